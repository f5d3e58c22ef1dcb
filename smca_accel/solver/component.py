"""One sparse component: race a batch of starts on working sets, then finish the winner."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from smca_accel.accel.tolerances import TIE_TOLERANCE
from smca_accel.backend import Array
from smca_accel.data.partition import Partition
from smca_accel.operators.base import Operator
from smca_accel.solver.als import Iterate, alternate
from smca_accel.solver.count_search import on_leading_groups, search_radius
from smca_accel.solver.half_steps import exact_half_step, pocs_half_step
from smca_accel.solver.side import Side, Step
from smca_accel.solver.vectors import dot, first_maximum, largest, norm
from smca_accel.solver.working_set import WorkingSet, reaches

# Each heat halves the starts, so later heats can afford to be longer.
_FIRST_HEAT = 6
# Starts that are still looking for their basin need be only roughly orthogonal.
_FIRST_HEAT_SLACK = 1e-2
_LONGEST_HEAT = 24
_HEAT_TOLERANCE = 1e-4
_MOVING_RADIUS_ITERATIONS = 100
_SETTLING_STEPS = 50
_SETTLED = 1e-12
_SAME_START = 1 - 1e-4
# Groups kept behind the survivors, as a multiple of them.
_HEAT_RESERVE = 1
_FINAL_RESERVE = 3


@dataclass(frozen=True)
class Settings:
    solver: str
    n_starts: int
    tol: float
    max_iter: int
    seed: int

    @property
    def exact(self) -> bool:
        return self.solver == "exact"


class Found(NamedTuple):
    p: Array  # (1, n_rows)
    q: Array  # (1, n_columns)
    value: float
    iterations: int
    converged: bool
    # Xᵀp, of the shape of q; None where that is value · q.
    pull: Array | None = None
    # Marks the column groups that the data could not rank, but the constraint had to.
    tied: Array | None = None
    # The last half-step on the rows; None if they came from an SVD.
    row_step: Step | None = None


def find_component(
    operator: Operator,
    rows: Side,
    columns: Side,
    starts: Array,
    pool: WorkingSet | None,
    settings: Settings,
) -> Found:
    """The best component reached from `starts`, (n_starts, n_rows), feasible if any is.

    `pool` holds the column groups that the starts first choose from; None is all.
    """
    search = _Search(operator, rows, columns, settings)
    search.begin(starts, pool)
    search.race()
    pull = search.finish()
    state, ranks_groups = search.state, search.screens and not columns.is_covered
    return Found(
        p=state.rows.x,
        q=search.whole.adopt(state.columns.x, search.working),
        value=float(state.value[0, 0]),
        iterations=search.iterations,
        converged=bool(state.converged[0, 0]),
        pull=pull,
        tied=search.tied_groups(pull) if ranks_groups else None,
        row_step=state.rows,
    )


class _Search:
    def __init__(self, operator: Operator, rows: Side, columns: Side, settings: Settings) -> None:
        self.backend, self.xp = operator.backend, operator.backend.xp
        self.rows, self.settings = rows, settings
        # POCS leaves no exact zeros, so no column can be set aside.
        self.screens = settings.exact and columns.is_sparse
        self.whole = self.working = WorkingSet.everything(operator, columns)
        self.iterations = 0

    def begin(self, starts: Array, pool: WorkingSet | None) -> None:
        batch = starts.shape[0]
        value = self.backend.zeros(batch, 1)
        if self.screens:
            offered = self.whole if pool is None or pool.operator is self.whole.operator else pool
            self.working = offered.narrow(offered.contenders(offered.levels(starts), reserve=0))
        p = Step.cold(self.rows, batch)._replace(x=starts)
        self.state = Iterate(p, Step.cold(self.working.side, batch), value, value > 0)

    def race(self) -> None:
        """Drop the laggards after each heat until one start is left."""
        heat, pool, slack = _FIRST_HEAT, self.whole, _FIRST_HEAT_SLACK
        while self.state.value.shape[0] > 1:
            self._run(max(_HEAT_TOLERANCE, self.settings.tol), heat, slack)
            self.state = self.state.take(self._leaders(slack), self.backend)
            if self.screens:
                last = self.state.value.shape[0] == 1
                levels = pool.levels(self.state.rows.x, self.state.columns.multipliers)
                self._move(pool, pool.contenders(levels, _FINAL_RESERVE if last else _HEAT_RESERVE))
                # After the first heat the starts are near their optima, and need no full pass.
                pool = self.working
            heat, slack = min(2 * heat, _LONGEST_HEAT), 0.0

    def finish(self) -> Array:
        """Converge, and widen the working set until no group outside it would enter. Give Xᵀp."""
        while True:
            self._converge()
            self._settle_rows()
            pull = self.whole.operator.apply_adjoint(self.state.rows.x)
            if self._complete(pull):
                return pull
            if self.iterations >= self.settings.max_iter:
                self.state = self.state._replace(converged=self.xp.zeros_like(self.state.converged))
                return pull

    def _converge(self) -> None:
        settings, side = self.settings, self.working.side
        if side.count is None or side.takes_one_group:
            self._run(settings.tol, settings.max_iter)
            return

        def at_radius(radius: float, start: Iterate) -> Iterate:
            self.state = start
            self._run(
                settings.tol, settings.max_iter, side=replace(side, count=None, radius=radius)
            )
            return self.state

        self._run(settings.tol, _MOVING_RADIUS_ITERATIONS)
        settled = self.state.converged & side.admits(self.state.columns.x)
        if not settled[0, 0] and self.iterations < settings.max_iter:
            start, limits = self.state, (settings.tol, settings.max_iter)
            found = None if side.is_covered else search_radius(self.rows, side, start, at_radius)
            self.state = found or on_leading_groups(
                self.working.operator, self.rows, side, start, *limits
            )

    def _settle_rows(self) -> None:
        """Repeat a half-step that leant on the p before it, until p is a function of q alone."""
        step = self.state.rows
        if not (self.rows.is_sparse and step.shift[0, 0] > 0):
            return
        pull = self.working.operator.apply(self.state.columns.x)
        for _ in range(_SETTLING_STEPS):
            last, step = step, exact_half_step(self.rows, pull, step)
            if not self.rows.admits(step.x)[0, 0]:
                return
            self.state = self.state._replace(rows=step, value=dot(step.x, pull))
            if norm(step.x - last.x)[0, 0] <= _SETTLED:
                return

    def _complete(self, pull: Array) -> bool:
        """Whether no group outside the working set would enter. If one would, widen the set."""
        whole, state = self.whole, self.state
        if self.working is whole:
            return True
        levels = whole.side.levels(pull - state.columns.multipliers @ whole.side.basis)
        inside = whole.marks(self.working)
        entering = reaches(levels, state.columns.threshold) & ~inside
        if not self.xp.any(entering):
            return True
        wider = inside | whole.contenders(levels, _FINAL_RESERVE)
        # Usually the contenders include the newcomers; all of them can be very many.
        self._move(whole, wider if self.xp.any(wider & entering) else wider | entering)
        return False

    def _run(self, tol: float, max_iter: int, slack: float = 0.0, side: Side | None = None) -> None:
        settings = self.settings
        self.state, used = alternate(
            self.working.operator,
            self.rows,
            side or self.working.side,
            partial(exact_half_step, slack=slack) if settings.exact else pocs_half_step,
            self.state,
            tol=tol,
            # At least one, so that even a fit cut short ends on an exact half-step.
            max_iter=max(1, min(max_iter, settings.max_iter - self.iterations)),
            momentum=settings.exact,
            approximate=settings.exact and slack > 0,
        )
        self.iterations += used

    def _move(self, pool: WorkingSet, chosen: Array) -> None:
        """Work on the `chosen` groups of `pool`, and on those in use."""
        in_use = self.xp.any(self.working.side.parts(self.state.columns.x) > 0, axis=0)
        target = pool.narrow(chosen | pool.marks(self.working, in_use))
        step = self.state.columns
        x, idle = (target.adopt(vectors, self.working) for vectors in (step.x, step.idle))
        self.state = self.state._replace(columns=step._replace(x=x, idle=idle))
        self.working = target

    def _leaders(self, slack: float) -> Array:
        """The better half of the starts, less the infeasible ones and repeats."""
        xp, state = self.xp, self.state
        scores = state.value
        if self.settings.exact:
            feasible = self.rows.admits(state.rows.x, slack)
            feasible = feasible & self.working.side.admits(state.columns.x, slack)
            if not xp.any(feasible):
                return first_maximum(scores.T)[0, :]
            scores = xp.where(feasible, scores, 0.0)
        p, q = state.rows.x, state.columns.x
        repeats = (p @ p.T) * (q @ q.T) > _SAME_START
        leaders: list[int] = []
        while len(leaders) < max(1, scores.shape[0] // 2) and (not leaders or xp.any(scores > 0)):
            leaders.append(leader := int(first_maximum(scores.T)[0, 0]))
            scores = xp.where(repeats[:, leader : leader + 1], 0.0, scores)
        return self.backend.asarray(leaders, xp.int64)

    def tied_groups(self, pull: Array) -> Array:
        """Mark groups of equal pull whose loadings differ, or that a count had to leave out."""
        xp, side, state = self.xp, self.working.side, self.state
        z = xp.take(pull, self.working.entries, axis=1)
        pulls = side.levels(z)[0, :]
        loadings = side.levels(state.columns.x)[0, :]
        ties = Partition.of_ties(pulls, TIE_TOLERANCE * xp.max(pulls))
        uneven = ties.norms(loadings - ties.averaged(loadings)) > 1e-6
        tied = ties.spread(uneven)
        if side.count is not None and int(side.n_selected(state.columns.x)[0, 0]) < side.count:
            levels = side.levels(z - state.columns.multipliers @ side.basis)[0, :]
            sizes = ties.sum(xp.ones_like(pulls))
            waiting = xp.where((loadings == 0) & (ties.spread(sizes) > 1), levels, 0.0)
            tied = tied | (
                (waiting > 0) & (waiting >= largest(waiting[None, :])[0, 0] * (1 - 1e-9))
            )
        return self.whole.marks(self.working, tied)
