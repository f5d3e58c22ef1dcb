"""Alternating least squares (ALS): the inner loop of Algorithm 1 of Guillemot et al. (2020).

It runs a batch of starts at once, and updates q before p so that it ends on the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import or_
from typing import Any, NamedTuple

from smca_accel.accel import with_kernel
from smca_accel.accel.interface import (
    ANY_GAIN,
    COARSE,
    GAIN_AT_FIXED_RADIUS,
    ITERATIONS_PER_READ,
    ONE_BYTE,
    PLAIN_GAIN,
    Progress,
)
from smca_accel.backend import Array, Backend, namespace, to_host
from smca_accel.data.partition import Partition, greatest, marked, ranges
from smca_accel.operators.base import Operator, reindex
from smca_accel.solver.constraints import ConstraintSet, HalfStep
from smca_accel.solver.half_step import HalfStepFunction, exact_half_step
from smca_accel.solver.root_search import find_root
from smca_accel.solver.vectors import dot, norm

# Under a count the radius moves, and it can become so small that every half-step is slow. After
# this many such iterations, `counts.search_radius` takes over.
_HARD_ITERATIONS_FOR_A_COUNT = 6
# If no feasible p is found in this many iterations, they are in a cycle, and each of them is slow.
_INFEASIBLE_ITERATIONS = 100
_LEAST_RESERVE = 32
# Covers the error of a full pass in float32, and groups that tie with the threshold.
_MARGIN = 1e-4
# A pass takes as many starts as keep its result within this many entries.
_MAX_GRADIENT_ENTRIES = 1 << 24
_LEAST_BATCH = 4
_PIECE = 1 << 15
_ASCENT_RESERVE, _ASCENT_ITERATIONS, _ASCENT_SLACK = 3, 8, 1e-2


class Iterate(NamedTuple):
    """The state of each start: p is `rows.x`, q is `columns.x`, and `value` is δ = pᵀXq."""

    rows: HalfStep
    columns: HalfStep
    value: Array  # (batch, 1), as is `converged`
    converged: Array

    @classmethod
    def cold(cls, rows: ConstraintSet, columns: ConstraintSet, p: Array) -> "Iterate":
        """Return the state of the starts `p` before their first iteration."""
        batch = p.shape[0]
        value, step = rows.backend.zeros(batch, 1), HalfStep.cold(rows, batch)._replace(x=p)
        return cls(step, HalfStep.cold(columns, batch), value, value > 0)

    def take(self, starts: Array, backend: Backend) -> "Iterate":
        value, converged = (backend.xp.take(field, starts, axis=0) for field in self[2:])
        return Iterate(
            self.rows.take(starts, backend), self.columns.take(starts, backend), value, converged
        )


def alternate(
    operator: Operator,
    rows: ConstraintSet,
    columns: ConstraintSet,
    half_step: HalfStepFunction,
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

    Half-steps first try the usual case without a check, and the iteration is repeated if one turns
    out hard. A GPU runs several iterations before the host reads their flags, and any that turn out
    to be needless are discarded.
    """
    backend, xp = operator.backend, operator.backend.xp
    gain_rule = PLAIN_GAIN
    if columns.count is not None:
        # The radius moves. With overlapping groups, δ need not rise even apart from that.
        gain_rule = ANY_GAIN if columns.may_overlap else GAIN_AT_FIXED_RADIUS
    # These read the device within their half-steps in any case.
    reads = backend.shares_host_memory or not momentum or rows.may_overlap or columns.may_overlap

    rules: tuple[Any, ...] = gain_rule, tol, momentum

    def advance(last: Iterate, before: Progress, careful: bool) -> tuple[Iterate, Progress]:
        q = half_step(
            columns, operator.apply_adjoint(before.lead, approximate), last.columns, careful
        )
        gradient = operator.apply(q.x, approximate)
        p = half_step(rows, gradient, last.rows, careful)
        progress = assess_iteration(
            gradient,
            p.x,
            last.rows.x,
            before.lead,
            q.x,
            last.columns.x,
            columns.groups,
            columns.weights,
            q.threshold,
            last.value,
            before.streak,
            before.flags,
            p.hard,
            q.hard,
            *rules,
        )
        return Iterate(p, q, progress.value, progress.converged), progress

    zeros, begins_hard = xp.zeros_like(start.value), start.rows.hard | start.columns.hard
    first_flags = xp.where(begins_hard, 2.0, zeros)
    state = start, Progress(start.value, start.converged, zeros, start.rows.x, first_flags)
    # A GPU learns this with the first flags, and so need not wait for it.
    hard, iteration, n_hard, n_infeasible = reads and bool(xp.any(begins_hard)), 0, 0, 0
    while iteration < max_iter and n_infeasible < _INFEASIBLE_ITERATIONS:
        if hard and rows.is_sparse:
            n_infeasible += not xp.any(rows.contains(state[0].rows.x))
        careful, trials = hard, [state]
        for _ in range(1 if careful or reads else min(ITERATIONS_PER_READ, max_iter - iteration)):
            trials.append(advance(*trials[-1], careful))
        flags = reduce(or_, map(int, to_host(trials[-1][1].flags)[:, 0]))
        if not careful and (hard := bool(flags // 4 ** (len(trials) - 1) & 2)):
            continue
        for age, trial in zip(range(len(trials) - 2, -1, -1), trials[1:], strict=True):
            hard, is_open = map(bool, divmod(flags // 4**age % 4, 2))
            if hard and not careful:
                break
            state, iteration, n_hard = trial, iteration + 1, n_hard + hard
            if not is_open or (
                columns.count is not None and n_hard >= _HARD_ITERATIONS_FOR_A_COUNT
            ):
                return state[0], iteration
    return state[0], iteration


@with_kernel
def assess_iteration(
    gradient: Array,
    p: Array,
    last_p: Array,
    lead: Array,
    q: Array,
    last_q: Array,
    groups: Partition,
    weights: Array,
    threshold: Array,
    last_value: Array,
    streak: Array,
    flags: Array,
    p_hard: Array,
    q_hard: Array,
    gain_rule: int,
    tol: float,
    momentum: bool,
) -> Progress:
    """Test an iteration for convergence, and extrapolate p if it stayed on course.

    `gradient` is X q. `groups`, `weights` and `threshold` are those of q.
    """
    xp, move, value = namespace(p), p - last_p, dot(p, gradient)
    moves = norm(move), norm(p - lead), norm(q - last_q)
    converged = xp.max(xp.concat(moves, axis=1), axis=1, keepdims=True) <= tol
    gain = (value - last_value) * float(gain_rule != ANY_GAIN)
    if gain_rule == GAIN_AT_FIXED_RADIUS:
        # λ* is the value's derivative with respect to the radius.
        radius, last_radius = ((groups.norms(x) @ weights)[:, None] for x in (q, last_q))
        gain = gain - threshold * (radius - last_radius)
    on_course = (gain >= -1e-13 * value) & (dot(p - lead, move) >= 0)
    streak = xp.where(on_course, streak + 1, 0.0)
    lead = p + xp.where(streak > 1, (streak - 1) / (streak + 2), 0.0) * move if momentum else p
    flags = 4 * (flags % 4**ITERATIONS_PER_READ)
    flags = flags + 2 * xp.astype(p_hard | q_hard, flags.dtype) + xp.astype(~converged, flags.dtype)
    return Progress(value, converged, streak, lead, flags)


@dataclass(frozen=True, eq=False)
class WorkingSet:
    """Some of the column groups, with the operator and the constraints restricted to them."""

    operator: Operator
    constraints: ConstraintSet
    entries: Array  # positions among all the columns
    groups: Array  # positions among all the groups
    # The precision of products that only screen. A subset keeps that of the whole.
    rough: int = COARSE

    @classmethod
    def everything(cls, operator: Operator, constraints: ConstraintSet) -> "WorkingSet":
        arange = constraints.backend.arange
        return cls(
            operator,
            constraints,
            arange(constraints.groups.n_entries),
            arange(constraints.n_groups),
            ONE_BYTE if operator.is_large else COARSE,
        )

    def narrow(self, chosen: Array) -> "WorkingSet":
        """Keep the groups marked in `chosen`, or all if that would save too little to copy."""
        chosen = to_host(chosen)
        is_most = 2 * namespace(chosen).count_nonzero(chosen) > self.constraints.n_groups
        return self if is_most else self.only(chosen)

    def only(self, chosen: Array) -> "WorkingSet":
        """Keep exactly the groups marked in `chosen`."""
        xp, chosen = self.constraints.backend.xp, to_host(chosen)
        entries, constraints = self.constraints.select(chosen)
        return WorkingSet(
            self.operator.restrict(entries),
            constraints,
            xp.take(self.entries, entries),
            marked(self.groups, chosen),
            self.rough,
        )

    def with_basis(self, basis: Array) -> "WorkingSet":
        """Return the same groups with another basis, which is given on all the columns."""
        if basis.shape[1] > self.constraints.groups.n_entries:
            basis = self.constraints.backend.xp.take(basis, self.entries, axis=1)
        return replace(self, constraints=replace(self.constraints, basis=basis))

    def adopt(self, vectors: Array, source: "WorkingSet") -> Array:
        """Move `vectors` from the columns of `source` to the columns of this set."""
        if source is self:
            return vectors
        return reindex(vectors, source.entries, self.entries, self.constraints.backend)

    def marks(self, subset: "WorkingSet", among: Array | None = None) -> Array:
        """Mark the groups here that belong to `subset`, or that `among` marks in it."""
        backend = self.constraints.backend
        among = subset.groups >= 0 if among is None else among
        return reindex(among[None, :], subset.groups, self.groups, backend)[0, :]

    def breakpoints(self, p: Array, multipliers: Array | None = None) -> Array:
        """Return each group's breakpoint for each start, by a pass over this set."""
        constraints, breakpoints = self.constraints, []
        n_entries, xp = constraints.groups.n_entries, constraints.backend.xp
        for first, stop in ranges(
            p.shape[0], max(_LEAST_BATCH, _MAX_GRADIENT_ENTRIES // n_entries)
        ):
            gradients = self.operator.apply_adjoint(p[first:stop, :], self.rough)
            # Work in pieces, since the temporary arrays of a whole batch would fit in no cache.
            if multipliers is not None:
                for start, end in ranges(n_entries, _PIECE):
                    gradients[:, start:end] -= (
                        multipliers[first:stop, :] @ constraints.basis[:, start:end]
                    )
            breakpoints.append(self.breakpoints_of(gradients))
            del gradients
        return breakpoints[0] if len(breakpoints) == 1 else xp.concat(breakpoints, axis=0)

    def breakpoints_of(self, gradients: Array) -> Array:
        """Return each group's breakpoint for each gradient, as many at once as fit in a cache."""
        backend, (batch, n_entries) = self.constraints.backend, gradients.shape
        at_once = max(1, 2 * _PIECE // n_entries)
        if at_once >= batch or not backend.shares_host_memory:
            return self.constraints.breakpoints(gradients)
        breakpoints = backend.zeros(batch, self.constraints.n_groups)
        for first, stop in ranges(batch, at_once):
            breakpoints[first:stop, :] = self.constraints.breakpoints(gradients[first:stop, :])
        return breakpoints

    def candidates(self, breakpoints: Array, reserve: int, least: int = _LEAST_RESERVE) -> Array:
        """Mark the groups that each start selects, and the next best ones.

        Those number `reserve` times the selected groups, and at least `least`.
        """
        constraints, xp = self.constraints, self.constraints.backend.xp
        count, chosen = constraints.count, []
        # A count cuts every start at the same rank, so a GPU sorts them together.
        at_once = (
            1 if count is None or constraints.backend.shares_host_memory else breakpoints.shape[0]
        )
        for first, stop in ranges(breakpoints.shape[0], at_once):
            rows, survivors = breakpoints[first:stop, :], count
            if survivors is None:
                root = find_root(
                    rows, constraints.weights, xp.full_like(rows[:, :1], constraints.radius)
                )
                survivors = int(xp.count_nonzero(root.direction))
            n_kept = survivors + max(reserve * survivors, least)
            chosen.append(reaches(rows, greatest(rows, n_kept)[:, :1]))
        return reduce(or_, chosen)


def reaches(breakpoints: Array, threshold: Array) -> Array:
    """Mark the groups at or above the threshold for some start."""
    return namespace(breakpoints).any(breakpoints >= threshold * (1 - _MARGIN), axis=0)


def ascent(
    operator: Operator, rows: ConstraintSet, columns: ConstraintSet, p: Array
) -> Iterator[float]:
    """From the starts `p`, yield rising lower bounds on the first δ².

    Each takes one coarse pass, and a few rough iterations on the groups that the pass favours.
    """
    whole, xp, best = WorkingSet.everything(operator, columns), operator.backend.xp, 0.0
    half_step = partial(exact_half_step, slack=_ASCENT_SLACK)
    while True:
        working = whole.narrow(whole.candidates(whole.breakpoints(p), _ASCENT_RESERVE))
        state, _ = alternate(
            working.operator,
            rows,
            working.constraints,
            half_step,
            Iterate.cold(rows, working.constraints, p),
            tol=_ASCENT_SLACK,
            max_iter=_ASCENT_ITERATIONS,
            momentum=True,
            approximate=COARSE,
        )
        feasible = working.constraints.contains(state.columns.x, _ASCENT_SLACK)
        best, p = max(best, float(xp.max(xp.where(feasible, state.value, 0.0))) ** 2), state.rows.x
        yield best
