"""Alternating least squares on a batch of starts, with momentum."""

from typing import NamedTuple

from smca_accel.backend import Array, Backend
from smca_accel.operators.base import Operator
from smca_accel.solver.half_steps import HalfStep
from smca_accel.solver.side import Side, Step
from smca_accel.solver.vectors import dot, norm


class Iterate(NamedTuple):
    """Where each start stands: p is `rows.x`, q is `columns.x`, and value = pᵀXq."""

    rows: Step
    columns: Step
    value: Array  # (batch, 1), like the next
    converged: Array

    def take(self, starts: Array, backend: Backend) -> "Iterate":
        value, converged = (backend.xp.take(field, starts, axis=0) for field in self[2:])
        return Iterate(
            self.rows.take(starts, backend), self.columns.take(starts, backend), value, converged
        )


def alternate(
    operator: Operator,
    rows: Side,
    columns: Side,
    half_step: HalfStep,
    start: Iterate,
    *,
    tol: float,
    max_iter: int,
    momentum: bool,
    approximate: bool = False,
) -> tuple[Iterate, int]:
    """Solve for q, then p, until both move less than `tol`. Also returns the iterations used.

    With `momentum`, q is solved for a p carried further along its last move, which roughly takes
    the square root of the iterations needed on a flat spectrum. Every iterate stays feasible, and
    a start that overshoots or loses value goes back to plain steps.
    """
    xp = operator.backend.xp
    current, lead = start._replace(converged=xp.zeros_like(start.converged)), start.rows.x
    streak = xp.zeros_like(start.value)
    for iteration in range(1, max_iter + 1):
        last = current
        q = half_step(columns, operator.apply_adjoint(lead, approximate), last.columns)
        pull = operator.apply(q.x, approximate)
        p = half_step(rows, pull, last.rows)
        move = p.x - last.rows.x
        change = xp.maximum(xp.maximum(norm(move), norm(p.x - lead)), norm(q.x - last.columns.x))
        current = Iterate(p, q, dot(p.x, pull), change <= tol)
        if xp.all(current.converged):
            return current, iteration

        gain = current.value - last.value
        if columns.count is not None:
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
