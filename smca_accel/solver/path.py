"""Components at many sparsities, each started from those of one ordinary fit.

One pass over the data serves every setting. Between passes each setting runs ALS on its own working
set, without a race and to a loose tolerance: the error of an eigenvalue is about its square.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from smca_accel import progress
from smca_accel.backend import Array
from smca_accel.operators.base import Operator, reindex
from smca_accel.solver.als import Iterate, alternate
from smca_accel.solver.component import Found
from smca_accel.solver.decomposition import Sparsity
from smca_accel.solver.half_steps import exact_half_step
from smca_accel.solver.side import Side, Step
from smca_accel.solver.working_set import WorkingSet, reaches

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
    rows: Side,
    columns: Side,
    plans: Sequence[Sequence[Sparsity]],
    anchor: Sequence[Found],
) -> list[list[Point]]:
    """For each plan, a component from each of `anchor`, up to the first that is infeasible."""
    path = _Path(operator, rows, columns, len(plans))
    with progress.task("Path", len(anchor)) as advance:
        for index, found in enumerate(anchor):
            alive = [number for number, own in enumerate(path.points) if len(own) == index]
            if found.row_step is None and all(
                not any(own) for plan in plans for own in plan[: index + 1]
            ):
                path.share(found)
            elif alive:
                path.extend({number: plans[number][index] for number in alive}, found)
            advance(1)
    return path.points


class _Path:
    def __init__(self, operator: Operator, rows: Side, columns: Side, n_plans: int) -> None:
        self.backend, self.xp = operator.backend, operator.backend.xp
        self.rows, self.whole = rows, WorkingSet.everything(operator, columns)
        self.points: list[list[Point]] = [[] for _ in range(n_plans)]

    def share(self, found: Found) -> None:
        """A leading unconstrained component is the same at every setting."""
        sizes = self.rows.n_groups, self.whole.side.n_groups
        for own in self.points:
            own.append(Point(found.p, self.whole.entries, found.q, found.value, *sizes))

    def extend(self, asked: dict[int, Sparsity], anchor: Found) -> None:
        xp, whole = self.xp, self.whole
        levels = whole.side.levels(anchor.value * anchor.q if anchor.pull is None else anchor.pull)
        solved = {
            number: self._solve(number, own, anchor.p, levels) for number, own in asked.items()
        }
        if screened := [number for number, own in solved.items() if own.working.side.is_sparse]:
            levels = whole.levels(xp.concat([solved[number].state.rows.x for number in screened]))
            for place, number in enumerate(screened):
                (working, state), own = solved[number], levels[place : place + 1, :]
                entering = reaches(own, state.columns.threshold)
                inside = xp.count_nonzero(xp.take(entering, working.groups))
                if xp.count_nonzero(entering) > inside:
                    solved[number] = self._solve(number, asked[number], state.rows.x, own)
        for number, own in solved.items():
            if point := self._point(number, asked[number], *own):
                self.points[number].append(point)

    def _solve(self, number: int, sparsity: Sparsity, p: Array, levels: Array) -> _Solved:
        side = self.whole.side.limited(sparsity.column_radius, sparsity.column_count)
        working = replace(self.whole, side=side)
        if side.is_sparse:
            working = working.narrow(working.contenders(levels, _RESERVE))
        earlier = (
            reindex(own.q, own.entries, working.entries, self.backend)
            for own in self.points[number]
        )
        columns = replace(working.side, basis=self.xp.concat([working.side.basis, *earlier]))
        rows, zero = self._rows(number, sparsity), self.backend.zeros(1, 1)
        start = Iterate(Step.cold(rows, 1)._replace(x=p), Step.cold(columns, 1), zero, zero > 0)
        state, _ = alternate(
            *(working.operator, rows, columns, exact_half_step, start),
            tol=_TOLERANCE,
            max_iter=_ITERATIONS,
            momentum=True,
            approximate=not rows.is_sparse,
        )
        return _Solved(replace(working, side=columns), state)

    def _rows(self, number: int, sparsity: Sparsity) -> Side:
        basis = self.xp.concat([self.rows.basis, *(own.p for own in self.points[number])])
        return replace(self.rows.limited(sparsity.row_radius), basis=basis)

    def _point(
        self, number: int, sparsity: Sparsity, working: WorkingSet, state: Iterate
    ) -> Point | None:
        rows, columns = self._rows(number, sparsity), replace(working.side, count=None)
        p, q = state.rows.x, state.columns.x
        if not (rows.admits(p) & columns.admits(q))[0, 0]:
            return None
        used = self.xp.nonzero(q[0, :])[0]
        sizes = int(rows.n_selected(p)[0, 0]), int(columns.n_selected(q)[0, 0])
        entries, loadings = self.xp.take(working.entries, used), self.xp.take(q, used, axis=1)
        return Point(p, entries, loadings, float(state.value[0, 0]), *sizes)
