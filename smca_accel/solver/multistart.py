"""One sparse component, as the best of several starts.

The problem is not convex. ALS runs on all the starts together, in rounds, and the worse half is
dropped after each round. The last start left is run to convergence.

Most groups are far below the threshold, so there are three nested sets of them. The iterations use
the *working set*. That is renewed from the *pool*, which at first all the components share. A pass
over the *whole* renews the pool, and in the end checks that no other group would enter.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from math import ceil, floor, prod

from smca_accel.accel.interface import COARSE, ONE_BYTE, TIE_TOLERANCE
from smca_accel.backend import Array, to_host
from smca_accel.data.partition import Partition
from smca_accel.operators.base import Operator
from smca_accel.solver.als import Iterate, WorkingSet, alternate, reaches
from smca_accel.solver.component import Settings, Triplet
from smca_accel.solver.constraints import ConstraintSet
from smca_accel.solver.counts import (
    Found,
    contribute,
    meets_count,
    on_leading_groups,
    search_radius,
)
from smca_accel.solver.half_step import exact_half_step, pocs_half_step
from smca_accel.solver.starts import SMALL_MATRIX
from smca_accel.solver.subsets import tries_all, unshrunk
from smca_accel.solver.vectors import best_distinct, dot, first_maximum, largest, norm

# The iterations of each round. Each halves the starts, so later ones can be longer. On a working
# set they are shorter, unless the matrix is small. That misranks the starts a little more often.
_ROUNDS, _SCREENED_ROUNDS = (6, 12, 24), (4, 6, 9, 13)
# Starts that are far from an optimum need be only roughly orthogonal.
_SLACK = 1e-2
# A moving radius can overshoot a large count by a few groups, which `search_radius` later removes.
# A start that exceeds the count by no more than this share has gained next to nothing by it.
_COUNT_SURPLUS = 0.01
_ROUGH_TOLERANCE = 1e-4
# A start gets this many iterations to settle roughly, and a moving radius that many more.
_ROUGH_ITERATIONS, _MOVING_RADIUS_ITERATIONS = 300, 100
# At each of these tolerances, a fixed radius is given up if it misses the count by that share.
_STAGES = (1e-4, 0.015), (1e-6, 0.0)
_SETTLING_STEPS = 50
_SETTLED_MOVE = 1e-12
_SAME_START = 1 - 1e-4
# A working set holds the selected groups, and this many times as many of the next best.
_ROUND_RESERVE, _FINAL_RESERVE = 1, 2
# So does a pool: the first of these that leaves out most groups. It has at least that share of
# them.
_POOL_RESERVES, _POOL_SHARE = (7, 3), 1 / 32
# A working set still suits a p that has moved by the first of these, and a pool by the second.
_WORKING_REACH, _POOL_REACH = 0.1, 0.4
# While p moves further, the working set is renewed this often, for at most that many iterations.
_RENEWAL_ITERATIONS, _APPROACH_ITERATIONS = 12, 120
# Meeting the other groups costs δ a few percent. A start that keeps less of it has lost its axis.
_USUALLY_KEPT, _MOST_RESUMED = 0.92, 3
# The shared pool serves until this many starts are left. A full pass with them costs as much as
# with one.
_FINALISTS = 4
# With fewer starts, a product's time is mostly that of reading the calls, at any precision.
_LEAST_COARSE_BATCH, _LEAST_BYTE_BATCH = 3, 8


def find_component(
    operator: Operator,
    rows: ConstraintSet,
    columns: ConstraintSet,
    starts: Array,
    pool: WorkingSet | None,
    settings: Settings,
) -> Triplet:
    """Return the best triplet reached from `starts`, (n_starts, n_rows): a feasible one if any is.

    `pool` holds the column groups among which the starts first select. None stands for all.
    """
    search = _ComponentSearch(operator, rows, columns, settings)
    search.begin(starts, pool)
    refits, tied = settings.refit and search.screens, None
    # If every subset is tried, the shrunk component has nothing to add.
    if not (refits and tries_all(search.whole, rows)):
        search.run_rounds()
        gradient = search.finish()
        if search.screens and not refits and not columns.may_overlap:
            tied = search.tied_groups(gradient)
    if refits or search.misses_count(tied):
        if refits or not search.admit_leading_groups(gradient):
            search.take_best_subset(starts)
        gradient, tied = operator.apply_adjoint(search.state.rows.x), None
    state = search.state
    return Triplet(
        p=state.rows.x,
        q=search.whole.adopt(state.columns.x, search.working),
        value=float(state.value[0, 0]),
        iterations=search.iterations,
        converged=bool(state.converged[0, 0]),
        gradient=gradient,
        tied=tied,
        row_step=state.rows,
        subset_size=search.subset_size,
    )


class _ComponentSearch:
    """The search for one component: the starts that are left, and their working set."""

    def __init__(
        self, operator: Operator, rows: ConstraintSet, columns: ConstraintSet, settings: Settings
    ) -> None:
        self.backend, self.xp = operator.backend, operator.backend.xp
        self.rows, self.settings = rows, settings
        # POCS leaves no exact zeros, so no column can be set aside.
        self.screens = settings.exact and columns.is_sparse
        self.whole = self.pool = self.working = WorkingSet.everything(operator, columns)
        self.subset_size: int | None = None
        self._rough_tolerance = max(_ROUGH_TOLERANCE, settings.tol)
        # The row vectors of all the starts after the first round, when they still differ.
        self._explored: Array | None = None
        # The δ and the row vector of each start that was dropped, with the last first.
        self._dropped: list[tuple[float, Array]] = []

    def begin(self, starts: Array, pool: WorkingSet | None) -> None:
        self.iterations = 0
        # The row vectors for which a full pass chose the pool.
        self._centres: Array | None = None
        if self.screens:
            if pool is None or pool.groups.shape == self.whole.groups.shape:
                pool = self.whole
            breakpoints = pool.breakpoints(starts)
            self.pool, self.working = pool, pool.narrow(pool.candidates(breakpoints, reserve=0))
        self.state = Iterate.cold(self.rows, self.working.constraints, starts)
        if self.working is not self.whole and pool is self.whole and starts.shape[0] == 1:
            self._renew_pool(breakpoints)

    def run_rounds(self) -> None:
        """Drop the worse half of the starts after each round, until one is left."""
        number = 0
        while self.state.value.shape[0] > 1:
            is_screened = self.working is not self.whole
            is_small = prod(self.whole.operator.shape) <= SMALL_MATRIX
            lengths = _SCREENED_ROUNDS if is_screened and not is_small else _ROUNDS
            slack = _SLACK * (is_screened or not number)
            self._run(self._rough_tolerance, lengths[min(number, len(lengths) - 1)], slack)
            if not number:
                self._explored = self.state.rows.x
            self._drop_the_worse_half(slack)
            is_due = self.pool is self.whole or self.state.value.shape[0] <= _FINALISTS
            if self.screens and self._centres is None and is_due:
                self._renew_pool(self._breakpoints(self.whole))
            elif self.screens:
                self._move(
                    self.pool, self.pool.candidates(self._breakpoints(self.pool), _ROUND_RESERVE)
                )
            number += 1

    def finish(self) -> Array:
        """Finish the last start and, if that loses its axis, some that were dropped. Return Xᵀp.

        Under a count, a few linked variants can take over a start: as their loadings grow, the
        radius shrinks, and the other variants lose theirs.
        """
        pool, gradient = self.pool, self._finish_one()
        for value, p in self._dropped[:_MOST_RESUMED]:
            if self.working is self.whole or self.state.value[0, 0] >= _USUALLY_KEPT * value:
                break
            best, worth = (self.working, self.state, gradient, self.iterations), self._worth()
            self.begin(p, pool)
            gradient = self._finish_one()
            if self._worth() <= worth:
                self.working, self.state, gradient, self.iterations = best
        return gradient

    def misses_count(self, tied: Array | None) -> bool:
        """Return whether there is a count that is not met, and that no tie accounts for."""
        constraints, q = self.working.constraints, self.state.columns.x
        if constraints.count is None or self.iterations >= self.settings.max_iter:
            return not (constraints.count is None or constraints.contains(q)[0, 0])
        if not self.state.converged[0, 0]:
            return True
        if meets_count(self.rows, constraints, self.state):
            return False
        if tied is None or not constraints.contains(q)[0, 0]:
            return True
        dropped = ~self.whole.marks(self.working, constraints.parts(q)[0, :] > 0)
        return not self.xp.any(tied & dropped) or not contribute(constraints, q)

    def admit_leading_groups(self, gradient: Array) -> bool:
        """Try to meet the count by adding the best groups that were left out."""
        constraints = self.working.constraints
        # With hardly more groups than constraints, a radius seldom helps, and is slow to try.
        if constraints.may_overlap or (constraints.count or 0) <= 1 + constraints.basis.shape[0]:
            return False
        z = self.xp.take(gradient, self.working.entries, axis=1)
        found = on_leading_groups(self.working, self.rows, self.state, z, self.settings)
        if found is not None:
            self.working, self.state = found
            self._settle_rows()
        return found is not None

    def take_best_subset(self, starts: Array) -> None:
        """Replace the shrunk component by the best one on as many groups, if there is any."""
        p, q = self.state.rows.x, self.whole.adopt(self.state.columns.x, self.working)
        others = starts if self._explored is None else self._explored
        solved, size = unshrunk(
            self.whole, self.rows, q, self.xp.concat([p, others]), self.settings
        )
        if solved is not None:
            self.working, self.state, self.subset_size = solved.working, solved.state, size
            self.iterations += solved.iterations
            self._settle_rows()

    def _worth(self) -> float:
        """Return δ, or 0 unless the start has converged and is feasible."""
        state, columns = self.state, self.working.constraints
        is_met = columns.contains(state.columns.x) & self.rows.contains(state.rows.x)
        return float(self.xp.where(is_met & state.converged, state.value, 0.0)[0, 0])

    def _finish_one(self) -> Array:
        """Converge, and widen the working set until no other group would enter. Return Xᵀp."""
        whole = self.whole
        if self.working is not whole and self._centres is None:
            self._run_on_pool(self._rough_tolerance, _APPROACH_ITERATIONS, until_slow=True)
            self._renew_pool(self._breakpoints(whole))
        while True:
            self._converge()
            self._settle_rows()
            gradient = whole.operator.apply_adjoint(self.state.rows.x)
            if self.working is whole:
                return gradient
            breakpoints = whole.constraints.breakpoints(
                gradient - self.state.columns.multipliers @ whole.constraints.basis
            )
            if not self.xp.any(entering := self._entering(whole, breakpoints)):
                return gradient
            self._mark_unconverged()
            if self.iterations >= self.settings.max_iter:
                return gradient
            self._renew_pool(breakpoints, entering)

    def _converge(self) -> None:
        """Converge within the pool. Under a count, that may take a search among fixed radii."""
        settings, constraints = self.settings, self.working.constraints
        has_count = constraints.count is not None and not constraints.takes_one_group
        is_screened = self.working is not self.whole
        if is_screened:
            self._run_on_pool(self._rough_tolerance, _ROUGH_ITERATIONS)
        if not has_count:
            self._run_on_pool(settings.tol, settings.max_iter)
            return
        if self.state.converged[0, 0] or not is_screened or constraints.may_overlap:
            self._run_on_pool(settings.tol, _MOVING_RADIUS_ITERATIONS)
        settled = self.state.converged & self.working.constraints.contains(self.state.columns.x)
        if settled[0, 0] or constraints.may_overlap:
            return
        for stages in (_STAGES, ()) if is_screened else ((),):
            if self.iterations >= settings.max_iter:
                return
            start = self.working, self.state
            self.working, self.state = (
                search_radius(self.rows, start, partial(self._at_radius, stages)) or start
            )
            if meets_count(self.rows, self.working.constraints, self.state):
                return

    def _at_radius(
        self, stages: Sequence[tuple[float, float]], radius: float, start: Found
    ) -> Found:
        """Converge at a fixed radius, or only until one of the `stages` shows that it is wrong."""
        (self.working, self.state), settings = start, self.settings
        for tol, error in [
            *(stage for stage in stages if stage[0] > settings.tol),
            (settings.tol, 0),
        ]:
            self._run_on_pool(tol, settings.max_iter, radius)
            constraints = self.working.constraints
            count, selected = (
                constraints.count or 0,
                int(constraints.n_selected(self.state.columns.x)[0, 0]),
            )
            if tol > settings.tol and abs(selected - count) > error * count:
                self._mark_unconverged()
                break
        return self.working, self.state

    def _run_on_pool(
        self, tol: float, max_iter: int, radius: float | None = None, until_slow: bool = False
    ) -> None:
        """Run ALS, and let in the groups of the pool that would enter: often, if p moves fast."""
        last, is_final = (
            min(self.iterations + max_iter, self.settings.max_iter),
            tol <= self.settings.tol,
        )
        length = shortest = max_iter if is_final else _RENEWAL_ITERATIONS
        while self.working is not self.pool:
            p, length = self.state.rows.x, min(length, last - self.iterations)
            is_cut_short = self._run(tol, length, radius=radius) < length
            has_converged, is_slow, has_left_pool = self._status(p)
            has_ended = is_cut_short or has_converged
            if has_left_pool:
                self._renew_pool(self._breakpoints(self.whole))
                is_slow = has_ended = False
            breakpoints = self._breakpoints(self.pool)
            is_complete = not self.xp.any(entering := self._entering(self.pool, breakpoints))
            if (is_complete and has_ended) or (until_slow and is_slow):
                return
            self._mark_unconverged()
            if self.iterations >= last:
                return
            if not (is_complete and is_slow):
                self._admit(self.pool, breakpoints, entering, keeps_all=is_final or is_slow)
            length = 4 * length if is_slow else shortest
        self._run(tol, last - self.iterations, radius=radius)

    def _status(self, last_p: Array) -> list[bool]:
        """Read at once whether p has converged, is near `last_p`, and is too far for the pool."""
        xp, p = self.xp, self.state.rows.x
        centres = p if self._centres is None or self.pool is self.whole else self._centres
        has_left = xp.min(norm(p - centres), keepdims=True) > _POOL_REACH
        flags = self.state.converged, norm(p - last_p) < _WORKING_REACH, has_left
        return to_host(xp.concat(flags))[:, 0].tolist()

    def _mark_unconverged(self) -> None:
        self.state = self.state._replace(converged=self.xp.zeros_like(self.state.converged))

    def _settle_rows(self) -> None:
        """Repeat a half-step that depended on the previous p, until p depends on q alone."""
        step = self.state.rows
        if not (self.rows.is_sparse and step.shift[0, 0] > 0):
            return
        gradient = self.working.operator.apply(self.state.columns.x)
        for _ in range(_SETTLING_STEPS):
            last, step = step, exact_half_step(self.rows, gradient, step)
            if not self.rows.contains(step.x)[0, 0]:
                return
            self.state = self.state._replace(rows=step, value=dot(step.x, gradient))
            if norm(step.x - last.x)[0, 0] <= _SETTLED_MOVE:
                return

    def _breakpoints(self, among: WorkingSet) -> Array:
        return among.breakpoints(self.state.rows.x, self.state.columns.multipliers)

    def _entering(self, among: WorkingSet, breakpoints: Array) -> Array:
        """Mark the groups outside the working set that the last half-step would have selected."""
        return reaches(breakpoints, self.state.columns.threshold) & ~among.marks(self.working)

    def _admit(
        self, among: WorkingSet, breakpoints: Array, entering: Array, keeps_all: bool
    ) -> None:
        """Choose the working set anew. If it `keeps_all` its groups, that cannot go on for ever."""
        chosen = among.candidates(breakpoints, _FINAL_RESERVE)
        if keeps_all:
            chosen = chosen | among.marks(self.working)
        # The candidates usually include some of the entering groups, which can be very many.
        self._move(among, chosen | (entering & ~self.xp.any(chosen & entering)))

    def _renew_pool(self, breakpoints: Array, entering: Array | None = None) -> None:
        """From the breakpoints of all the groups, choose a pool and a working set within it."""
        whole, n_starts = self.whole, breakpoints.shape[0]
        if entering is None:
            self._move(whole, whole.candidates(breakpoints, _ROUND_RESERVE))
        else:
            self._admit(whole, breakpoints, entering, keeps_all=True)
        least = int(_POOL_SHARE * whole.constraints.n_groups / n_starts)
        needed = whole.marks(self.working) | self._selected_before
        for reserve in _POOL_RESERVES:
            self.pool = whole.narrow(needed | whole.candidates(breakpoints, reserve, least))
            if self.pool is not whole:
                break
        self._centres = self.state.rows.x

    @cached_property
    def _selected_before(self) -> Array:
        """Mark the groups of earlier sparse components, which orthogonality can bring in."""
        xp, constraints = self.xp, self.whole.constraints
        used = constraints.basis != 0
        most = ceil(_POOL_SHARE * used.shape[1])
        is_sparse = xp.count_nonzero(used, axis=1, keepdims=True) < most
        entries = xp.astype(
            xp.any(used & is_sparse, axis=0, keepdims=True), constraints.basis.dtype
        )
        return constraints.breakpoints(entries)[0, :] > 0

    def _run(
        self, tol: float, max_iter: int, slack: float = 0.0, radius: float | None = None
    ) -> int:
        """Run ALS on the working set, at a `radius` if one is given. Return the iterations used."""
        settings, constraints, batch = (
            self.settings,
            self.working.constraints,
            self.state.value.shape[0],
        )
        # The last start gains so little in an iteration that any error would stop its momentum.
        approximate = int(settings.exact and tol > settings.tol and batch > 1)
        if approximate and self.whole.operator.is_large and batch >= _LEAST_COARSE_BATCH:
            approximate = ONE_BYTE if batch >= _LEAST_BYTE_BATCH else COARSE
        self.state, used = alternate(
            self.working.operator,
            self.rows,
            constraints if radius is None else replace(constraints, count=None, radius=radius),
            partial(exact_half_step, slack=slack) if settings.exact else pocs_half_step,
            self.state,
            tol=tol,
            # At least one, so that even a fit cut short ends on an exact half-step.
            max_iter=max(1, min(max_iter, settings.max_iter - self.iterations)),
            momentum=settings.exact,
            approximate=approximate,
        )
        self.iterations += used
        return used

    def _move(self, pool: WorkingSet, chosen: Array) -> None:
        """Make the working set the `chosen` groups of `pool`, together with those in use."""
        in_use = self.xp.any(self.working.constraints.parts(self.state.columns.x) > 0, axis=0)
        target = pool.narrow(chosen | pool.marks(self.working, in_use))
        step = self.state.columns
        both = target.adopt(self.xp.concat([step.x, step.held_at_zero]), self.working)
        x, held_at_zero = both[: step.x.shape[0], :], both[step.x.shape[0] :, :]
        self.state = self.state._replace(columns=step._replace(x=x, held_at_zero=held_at_zero))
        self.working = target

    def _drop_the_worse_half(self, slack: float) -> None:
        """Keep the better half of the starts, without infeasible or repeated ones."""
        xp, (p, q, scores) = self.xp, (self.state.rows.x, self.state.columns.x, self.state.value)
        feasible = scores
        if self.settings.exact:
            columns = self.working.constraints
            met = columns.contains(q, slack)
            if columns.count is not None:
                nearly = columns.n_selected(q) <= floor((1 + _COUNT_SURPLUS) * columns.count)
                met = met | (nearly & columns.is_orthonormal(q, slack))
            met = met & self.rows.contains(p, slack)
            feasible = xp.where(met, scores, -1.0)
        table = to_host(xp.concat([scores, feasible, (p @ p.T) * (q @ q.T)], axis=1)).T
        scores, feasible, repeats = table[:1], table[1:2], table[2:] > _SAME_START
        count = max(1, scores.shape[1] // 2)
        best = best_distinct(feasible, repeats, count, 0.0) or [int(first_maximum(scores)[0, 0])]
        others = (i for i in range(p.shape[0]) if not any(repeats[j, i] for j in best))
        ranked = sorted(((float(feasible[0, i]), i) for i in others), reverse=True)
        self._dropped[:0] = [(value, p[i : i + 1, :]) for value, i in ranked if value > 0]
        self.state = self.state.take(self.backend.asarray(best, xp.int64), self.backend)

    def tied_groups(self, gradient: Array) -> Array:
        """Mark the groups with equal gradients whose loadings differ, or that a count left out."""
        xp, constraints, state = self.xp, self.working.constraints, self.state
        z = xp.take(gradient, self.working.entries, axis=1)
        gradients = constraints.breakpoints(z)[0, :]
        loadings = constraints.breakpoints(state.columns.x)[0, :]
        tolerance, ordered = TIE_TOLERANCE * xp.max(gradients), xp.sort(gradients)
        if not xp.any(ordered[1:] - ordered[:-1] <= tolerance):
            return self.backend.zeros(self.whole.constraints.n_groups, dtype=xp.bool)
        ties = Partition.of_ties(gradients, tolerance)
        uneven = ties.norms(loadings - ties.averaged(loadings)) > 1e-6
        tied = ties.spread(uneven)
        if (
            constraints.count is not None
            and int(constraints.n_selected(state.columns.x)[0, 0]) < constraints.count
        ):
            breakpoints = constraints.breakpoints(
                z - state.columns.multipliers @ constraints.basis
            )[0, :]
            sizes = ties.sum(xp.ones_like(gradients))
            waiting = xp.where((loadings == 0) & (ties.spread(sizes) > 1), breakpoints, 0.0)
            tied = tied | (
                (waiting > 0) & (waiting >= largest(waiting[None, :])[0, 0] * (1 - 1e-9))
            )
        return self.whole.marks(self.working, tied)
