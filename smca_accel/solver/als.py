"""Alternating least squares (ALS): the inner loop of Algorithm 1 of Guillemot et al. (2020).

It runs a batch of starts at once, and updates q before p so that it ends on the rows.
"""

from typing import NamedTuple

from smca_accel.backend import Array, Backend
from smca_accel.operators.base import Operator
from smca_accel.solver.projection.constraints import ConstraintSet, Step
from smca_accel.solver.projection.half_step import HalfStep
from smca_accel.solver.vectors import dot, norm

# Under a count the radius moves, and it can become so small that every half-step is slow. After
# this many such iterations, `count_search` takes over.
_HARD_ITERATIONS_FOR_A_COUNT = 6


class Iterate(NamedTuple):
    """The state of each start: p is `rows.x`, q is `columns.x`, and `value` is δ = pᵀXq."""

    rows: Step
    columns: Step
    value: Array  # (batch, 1), as is `converged`
    converged: Array

    def take(self, starts: Array, backend: Backend) -> "Iterate":
        value, converged = (backend.xp.take(field, starts, axis=0) for field in self[2:])
        return Iterate(
            self.rows.take(starts, backend), self.columns.take(starts, backend), value, converged
        )


def alternate(
    operator: Operator,
    rows: ConstraintSet,
    columns: ConstraintSet,
    half_step: HalfStep,
    start: Iterate,
    *,
    tol: float,
    max_iter: int,
    momentum: bool,
    approximate: int = False,
) -> tuple[Iterate, int]:
    """Solve for q and then p until both move less than `tol`. Also return the iterations used.

    With `momentum`, q is solved for a p that is extrapolated along its last move. On a flat
    spectrum this needs about the square root of the iterations. Every iterate stays feasible, and a
    start that overshoots or loses value goes back to plain steps.

    The host reads from the device once in each iteration, for the whole batch. Half-steps first try
    the usual case without a check, and the iteration is repeated if one turns out hard.
    """
    xp = operator.backend.xp

    def advance(last: Iterate, lead: Array, careful: bool) -> tuple[Iterate, bool, bool]:
        """Return the next iterate, whether a half-step was hard, and whether all converged."""
        q = half_step(columns, operator.apply_adjoint(lead, approximate), last.columns, careful)
        gradient = operator.apply(q.x, approximate)
        p = half_step(rows, gradient, last.rows, careful)
        moves = norm(p.x - last.rows.x), norm(p.x - lead), norm(q.x - last.columns.x)
        converged = xp.max(xp.concat(moves, axis=1), axis=1, keepdims=True) <= tol
        flags = xp.astype(xp.stack([xp.any(p.hard | q.hard), xp.all(converged)]), xp.int8)
        hard, done = divmod(int(2 * flags[0] + flags[1]), 2)
        return Iterate(p, q, dot(p.x, gradient), converged), bool(hard), bool(done)

    current, lead, streak = start, start.rows.x, xp.zeros_like(start.value)
    hard = bool(xp.any(start.rows.hard | start.columns.hard))
    n_hard = 0
    for iteration in range(1, max_iter + 1):
        last, careful = current, hard
        current, hard, done = advance(last, lead, careful)
        if hard and not careful:
            current, hard, done = advance(last, lead, careful=True)
        n_hard += hard
        if done or (columns.count is not None and n_hard >= _HARD_ITERATIONS_FOR_A_COUNT):
            return current, iteration

        p, q = current.rows, current.columns
        move = p.x - last.rows.x
        gain = current.value - last.value
        if columns.count is not None and columns.may_overlap:
            gain = 0 * gain  # with overlapping groups, δ need not rise
        elif columns.count is not None:
            # The radius moves, and λ* is the value's derivative with respect to it.
            gain = gain - q.threshold * (
                columns.group_norm(q.x) - columns.group_norm(last.columns.x)
            )
        on_course = (gain >= -1e-13 * current.value) & (dot(p.x - lead, move) >= 0)
        streak = xp.where(on_course, streak + 1, 0.0)
        lead = p.x
        if momentum:
            lead = lead + xp.where(streak > 1, (streak - 1) / (streak + 2), 0.0) * move
    return current, max_iter
