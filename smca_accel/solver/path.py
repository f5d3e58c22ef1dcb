"""Components at many sparsities, each started from the components of one ordinary fit.

One pass over the data serves every setting. Between passes, each setting runs ALS from a single
start on its working set. The tolerance is loose, since the error of an eigenvalue is about its
square.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from smca_accel import progress
from smca_accel.backend import Array
from smca_accel.operators.base import Operator, reindex
from smca_accel.solver.als import Iterate, WorkingSet, alternate, reaches
from smca_accel.solver.component import Limits, Settings, Triplet
from smca_accel.solver.constraints import ConstraintSet
from smca_accel.solver.half_step import exact_half_step
from smca_accel.solver.subsets import unshrunk

_TOLERANCE = 3e-3
_ITERATIONS = 12
_RESERVE = 1


class Point(NamedTuple):
    """One component at one setting."""

    p: Array  # (1, n_rows)
    entries: Array  # the columns outside which q is zero
    q: Array  # (1, len(entries))
    value: float
    n_row_groups: int
    n_column_groups: int


class _Solved(NamedTuple):
    working: WorkingSet
    state: Iterate


def follow_path(
    operator: Operator,
    rows: ConstraintSet,
    columns: ConstraintSet,
    plans: Sequence[Sequence[Limits]],
    warm_start: Sequence[Triplet],
    settings: Settings,
) -> list[list[Point]]:
    """For each plan, find a component from each of `warm_start`, until one is infeasible."""
    path = _Path(operator, rows, columns, len(plans), settings)
    with progress.task("Path", len(warm_start)) as advance:
        for index, triplet in enumerate(warm_start):
            alive = [number for number, points in enumerate(path.points) if len(points) == index]
            if all(limits == Limits() for plan in plans for limits in plan[: index + 1]):
                path.share(triplet)
            elif alive:
                path.extend({number: plans[number][index] for number in alive}, triplet)
            advance(1)
    return path.points


class _Path:
    def __init__(
        self,
        operator: Operator,
        rows: ConstraintSet,
        columns: ConstraintSet,
        n_plans: int,
        settings: Settings,
    ) -> None:
        self.settings = replace(settings, tol=_TOLERANCE, max_iter=_ITERATIONS)
        self.backend, self.xp = operator.backend, operator.backend.xp
        self.rows, self.whole = rows, WorkingSet.everything(operator, columns)
        self.points: list[list[Point]] = [[] for _ in range(n_plans)]

    def share(self, triplet: Triplet) -> None:
        """Add a leading unconstrained component, which is the same at every setting."""
        sizes = self.rows.n_groups, self.whole.constraints.n_groups
        for points in self.points:
            points.append(Point(triplet.p, self.whole.entries, triplet.q, triplet.value, *sizes))

    def extend(self, limits_of: dict[int, Limits], warm_start: Triplet) -> None:
        xp, whole = self.xp, self.whole
        breakpoints = whole.constraints.breakpoints(
            warm_start.value * warm_start.q if warm_start.gradient is None else warm_start.gradient
        )
        solved = {
            number: self._solve(number, limits, warm_start.p, breakpoints)
            for number, limits in limits_of.items()
        }
        if screened := [
            number for number, solution in solved.items() if solution.working.constraints.is_sparse
        ]:
            breakpoints = whole.breakpoints(
                xp.concat([solved[number].state.rows.x for number in screened])
            )
            for place, number in enumerate(screened):
                (working, state), current = solved[number], breakpoints[place : place + 1, :]
                entering = reaches(current, state.columns.threshold)
                inside = xp.count_nonzero(xp.take(entering, working.groups))
                if xp.count_nonzero(entering) > inside:
                    solved[number] = self._solve(number, limits_of[number], state.rows.x, current)
        for number, current in solved.items():
            if point := self._point(number, limits_of[number], *current):
                self.points[number].append(point)

    def _solve(self, number: int, limits: Limits, p: Array, breakpoints: Array) -> _Solved:
        constraints = self.whole.constraints.limited(*limits.columns)
        working = replace(self.whole, constraints=constraints)
        if constraints.is_sparse:
            working = working.narrow(working.candidates(breakpoints, _RESERVE))
        earlier = (
            reindex(earlier_point.q, earlier_point.entries, working.entries, self.backend)
            for earlier_point in self.points[number]
        )
        columns = replace(
            working.constraints, basis=self.xp.concat([working.constraints.basis, *earlier])
        )
        rows = self._rows(number, limits)
        start = Iterate.cold(rows, columns, p)
        state, _ = alternate(
            working.operator,
            rows,
            columns,
            exact_half_step,
            start,
            tol=_TOLERANCE,
            max_iter=_ITERATIONS,
            momentum=True,
            approximate=not rows.is_sparse,
        )
        return _Solved(replace(working, constraints=columns), state)

    def _rows(self, number: int, limits: Limits) -> ConstraintSet:
        basis = self.xp.concat([self.rows.basis, *(point.p for point in self.points[number])])
        return replace(self.rows.limited(*limits.rows), basis=basis)

    def _point(
        self, number: int, limits: Limits, working: WorkingSet, state: Iterate
    ) -> Point | None:
        rows, columns = self._rows(number, limits), replace(working.constraints, count=None)
        p, q = state.rows.x, state.columns.x
        if self.settings.refit and working.constraints.is_sparse:
            solved, _ = unshrunk(working, rows, q, p, self.settings, thorough=False)
            if solved is None:
                return None
            p, q = solved.state.rows.x, working.adopt(solved.state.columns.x, solved.working)
            state, columns = solved.state, replace(columns, radius=None)
        if not (rows.contains(p) & columns.contains(q))[0, 0]:
            return None
        used = self.xp.nonzero(q[0, :])[0]
        sizes = int(rows.n_selected(p)[0, 0]), int(columns.n_selected(q)[0, 0])
        entries, loadings = self.xp.take(working.entries, used), self.xp.take(q, used, axis=1)
        return Point(p, entries, loadings, float(state.value[0, 0]), *sizes)
