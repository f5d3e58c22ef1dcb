"""One sparse component, as the best of several starts.

The problem is not convex. ALS runs on all the starts together, in rounds, and the worse half is
dropped after each round. The last start left is run to convergence.

Under a count, ALS usually finds the radius as it goes, by moving it in each half-step. A moving
radius can make the iterations cycle, which a fixed one cannot, so `search_radius` then bisects.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import floor, log10

from smca_accel.accel.interface import TIE_TOLERANCE
from smca_accel.backend import Array, to_host
from smca_accel.data.partition import Partition
from smca_accel.operators.base import Operator
from smca_accel.solver.als import Iterate, WorkingSet, alternate, reaches
from smca_accel.solver.component import Settings, Triplet
from smca_accel.solver.constraints import FEASIBILITY_TOLERANCE, ConstraintSet, HalfStep
from smca_accel.solver.half_step import exact_half_step, pocs_half_step
from smca_accel.solver.subsets import tries_all, unshrunk
from smca_accel.solver.vectors import best_distinct, divide, dot, first_maximum, largest, norm

_FIRST_STRIDE = 0.01
# Groups enter at radii about radius / count apart. In a far shorter interval, several enter at
# once.
_RESOLUTION = 1e-2
_MAX_TRIALS = 24
_LEAST_SHARE = 1e-4
_FIRST_GROWTH = 0.25
_ITERATIONS_ON_LEADING = 300
# The iterations of the first round. Each round halves the starts, so later ones can be longer.
_FIRST_ROUND = 6
# In the first round the starts are far from an optimum, and need be only roughly orthogonal.
_FIRST_ROUND_SLACK = 1e-2
# A moving radius can overshoot a large count by a few groups, which `search_radius` later removes.
# A start that exceeds the count by no more than this share has gained next to nothing by it.
_COUNT_SURPLUS = 0.01
_LONGEST_ROUND = 24
_ROUND_TOLERANCE = 1e-4
_MOVING_RADIUS_ITERATIONS = 100
_SETTLING_STEPS = 50
_SETTLED_MOVE = 1e-12
_SAME_START = 1 - 1e-4
# The working set holds the selected groups, and this many times as many of the next best.
_ROUND_RESERVE = 1
_FINAL_RESERVE = 3


def search_radius(
    rows: ConstraintSet,
    columns: ConstraintSet,
    start: Iterate,
    converge: Callable[[float, Iterate], Iterate],
) -> Iterate | None:
    """Return the converged iterate with `columns.count` groups, or else the most below that.

    `converge(radius, iterate)` runs ALS from one start at a fixed radius.
    """
    assert columns.count is not None
    low, high, stride = columns.least_radius, columns.full_radius, _FIRST_STRIDE
    radius = float(columns.group_norm(start.columns.x)[0, 0])
    # `start` has not converged, so its last digits depend on the back end's rounding.
    grain = 10 ** floor(log10(_RESOLUTION * max(low, radius) / columns.count))
    radius = max(low, grain * floor(radius / grain))
    best, most, last = None, 0, start
    for _ in range(_MAX_TRIALS):
        trial = converge(radius, last)
        q = trial.columns.x
        feasible = rows.contains(trial.rows.x) & columns.limited(radius).contains(q)
        selected = int(columns.n_selected(q)[0, 0]) if feasible[0, 0] else 0
        if selected:
            last = trial
        if selected > columns.count:
            high, radius = radius, max(radius * (1 - stride), (low + radius) / 2)
        else:
            if selected > most:
                best, most = trial, selected
            low, radius = radius, min(radius * (1 + stride), (radius + high) / 2)
        if most == columns.count or high - low <= _RESOLUTION * high / columns.count:
            break
        stride *= 3
    return best


def contribute(columns: ConstraintSet, q: Array) -> bool:
    """Return whether every selected group has a loading that is more than rounding."""
    assert columns.count is not None
    # The last group to be selected has a norm of about count ** -1.5.
    least = max(FEASIBILITY_TOLERANCE, _LEAST_SHARE * columns.count**-1.5)
    parts = columns.parts(q)
    return not columns.backend.xp.any((parts > 0) & (parts < least))


def meets_count(rows: ConstraintSet, columns: ConstraintSet, state: Iterate) -> bool:
    q = state.columns.x
    exact = columns.is_orthonormal(q) & (columns.n_selected(q) == columns.count)
    return bool((exact & rows.contains(state.rows.x))[0, 0]) and contribute(columns, q)


def on_leading_groups(
    working: WorkingSet, rows: ConstraintSet, start: Iterate, gradient: Array, settings: Settings
) -> tuple[WorkingSet, Iterate] | None:
    """Meet the count on the groups of `start` and the best others, or return None if that fails.

    Several groups can enter at one radius, so that no radius selects the count among all of them.
    Here the surplus groups are left out, and the radius grows until the rest are all selected.
    """
    columns, xp, count = working.constraints, rows.backend.xp, working.constraints.count
    assert count is not None
    q = start.columns.x
    breakpoints = columns.breakpoints(gradient - start.columns.multipliers @ columns.basis)
    scores = xp.where(columns.parts(q) > 0, 2.0, 0.0) + divide(breakpoints, largest(breakpoints))
    chosen = xp.argsort(xp.argsort(-xp.round(1e9 * scores[0, :]), stable=True)) < count
    leading = working.only(chosen)
    columns, radius = leading.constraints, float(columns.group_norm(q)[0, 0])
    state = start._replace(columns=HalfStep.cold(columns, 1)._replace(x=leading.adopt(q, working)))
    growth = _FIRST_GROWTH / count
    while (limited := columns.limited(max(radius, columns.least_radius) * (1 + growth))).is_sparse:
        state, _ = alternate(
            leading.operator,
            rows,
            limited,
            exact_half_step,
            state,
            tol=settings.tol,
            max_iter=min(settings.max_iter, _ITERATIONS_ON_LEADING),
            momentum=True,
        )
        if state.converged[0, 0] and meets_count(rows, columns, state):
            return leading, state
        growth *= 4
    return None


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
        self.whole = self.working = WorkingSet.everything(operator, columns)
        self.iterations = 0
        self.subset_size: int | None = None
        # The row vectors of all the starts after the first round, when they still differ.
        self._explored: Array | None = None

    def begin(self, starts: Array, pool: WorkingSet | None) -> None:
        if self.screens:
            offered = self.whole if pool is None or pool.operator is self.whole.operator else pool
            self.working = offered.narrow(
                offered.candidates(offered.breakpoints(starts), reserve=0)
            )
        self.state = Iterate.cold(self.rows, self.working.constraints, starts)

    def run_rounds(self) -> None:
        """Drop the worse half of the starts after each round, until one is left."""
        iterations, pool, slack = _FIRST_ROUND, self.whole, _FIRST_ROUND_SLACK
        while self.state.value.shape[0] > 1:
            self._run(max(_ROUND_TOLERANCE, self.settings.tol), iterations, slack)
            if self._explored is None:
                self._explored = self.state.rows.x
            self.state = self.state.take(self._best_starts(slack), self.backend)
            if self.screens:
                last = self.state.value.shape[0] == 1
                breakpoints = pool.breakpoints(self.state.rows.x, self.state.columns.multipliers)
                self._move(
                    pool, pool.candidates(breakpoints, _FINAL_RESERVE if last else _ROUND_RESERVE)
                )
                # After the first round the starts are near their optima, and need no full pass.
                pool = self.working
            iterations, slack = min(2 * iterations, _LONGEST_ROUND), 0.0

    def finish(self) -> Array:
        """Converge, and widen the working set until no other group would enter. Return Xᵀp."""
        while self.settings.widens_early and self.working is not self.whole:
            self._run(max(_ROUND_TOLERANCE, self.settings.tol), _LONGEST_ROUND)
            if self._complete(self.whole.operator.apply_adjoint(self.state.rows.x, True)):
                break
        while True:
            self._converge()
            self._settle_rows()
            gradient = self.whole.operator.apply_adjoint(self.state.rows.x)
            if self._complete(gradient):
                return gradient
            if self.iterations >= self.settings.max_iter:
                self.state = self.state._replace(converged=self.xp.zeros_like(self.state.converged))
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

    def _converge(self) -> None:
        settings, constraints = self.settings, self.working.constraints
        if constraints.count is None or constraints.takes_one_group:
            self._run(settings.tol, settings.max_iter)
            return

        def at_radius(radius: float, start: Iterate) -> Iterate:
            self.state = start
            self._run(
                settings.tol,
                settings.max_iter,
                constraints=replace(constraints, count=None, radius=radius),
            )
            return self.state

        self._run(settings.tol, _MOVING_RADIUS_ITERATIONS)
        settled = self.state.converged & constraints.contains(self.state.columns.x)
        if not (settled[0, 0] or constraints.may_overlap) and self.iterations < settings.max_iter:
            start = self.state
            self.state = search_radius(self.rows, constraints, start, at_radius) or start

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

    def _complete(self, gradient: Array) -> bool:
        """Return whether no group outside the working set would enter. If one would, widen it."""
        whole, state = self.whole, self.state
        if self.working is whole:
            return True
        breakpoints = whole.constraints.breakpoints(
            gradient - state.columns.multipliers @ whole.constraints.basis
        )
        inside = whole.marks(self.working)
        entering = reaches(breakpoints, state.columns.threshold) & ~inside
        if not self.xp.any(entering):
            return True
        wider = inside | whole.candidates(breakpoints, _FINAL_RESERVE)
        # The candidates usually include some of the entering groups, which can be very many.
        self._move(whole, wider | (entering & ~self.xp.any(wider & entering)))
        return False

    def _run(
        self,
        tol: float,
        max_iter: int,
        slack: float = 0.0,
        constraints: ConstraintSet | None = None,
    ) -> None:
        settings = self.settings
        self.state, used = alternate(
            self.working.operator,
            self.rows,
            constraints or self.working.constraints,
            partial(exact_half_step, slack=slack) if settings.exact else pocs_half_step,
            self.state,
            tol=tol,
            # At least one, so that even a fit cut short ends on an exact half-step.
            max_iter=max(1, min(max_iter, settings.max_iter - self.iterations)),
            momentum=settings.exact,
            approximate=settings.exact and tol > settings.tol,
        )
        self.iterations += used

    def _move(self, pool: WorkingSet, chosen: Array) -> None:
        """Make the working set the `chosen` groups of `pool`, together with those in use."""
        in_use = self.xp.any(self.working.constraints.parts(self.state.columns.x) > 0, axis=0)
        target = pool.narrow(chosen | pool.marks(self.working, in_use))
        step = self.state.columns
        both = target.adopt(self.xp.concat([step.x, step.held_at_zero]), self.working)
        x, held_at_zero = both[: step.x.shape[0], :], both[step.x.shape[0] :, :]
        self.state = self.state._replace(columns=step._replace(x=x, held_at_zero=held_at_zero))
        self.working = target

    def _best_starts(self, slack: float) -> Array:
        """Return the better half of the starts, without infeasible or repeated ones."""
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
        return self.backend.asarray(best, xp.int64)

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
