"""A path on some of the rows, scored on the others."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from smca_accel.backend import to_host
from smca_accel.errors import InputError
from smca_accel.models.choosing.grids import Setting, tuned_components, with_value
from smca_accel.models.choosing.resampling import Resampler
from smca_accel.models.collecting import collect
from smca_accel.models.fitting import Selection, classical_eigenvalues, groupings, solve_sparse
from smca_accel.models.imputing.completion import free_columns
from smca_accel.models.plan import make_plan
from smca_accel.models.posing.problem import Problem
from smca_accel.models.posing.study import Study
from smca_accel.operators.base import DataOperator
from smca_accel.solver.component import Settings
from smca_accel.solver.decomposition import Infeasible, Sparsity, decompose
from smca_accel.solver.path import Point, follow_path


class PathFit(NamedTuple):
    """The components at one setting, fitted without the held-out rows."""

    eigenvalues: pd.Series
    # For each component whose columns are sparse: its variables' contributions, the largest first.
    contributions: dict[str, pd.Series]
    # Of every row: X q / √r.
    row_projections: pd.DataFrame


class Score(NamedTuple):
    """Its figures are of the components and sides that are tuned."""

    fit: PathFit
    fit_ratio: float
    zero_ratio: float
    # The groups that a component uses, on average.
    n_selected: int
    # Each row's squared length along the components.
    squares: np.ndarray


class Split:
    """The posed problem of the rows marked in `kept`."""

    def __init__(
        self,
        resampler: Resampler,
        kept: np.ndarray,
        problem: Problem,
        count: int,
        selection: Selection,
    ) -> None:
        self._resampler, self._kept, self._problem = resampler, kept, problem
        self._count, self._selection = count, selection
        self.rows, self.columns = groupings(problem, selection)
        self.masses = resampler.weights * ~kept * problem.sizes

    def anchor(self, candidates: list[Setting], study: Study, settings: Settings) -> None:
        """Make the ordinary fit that the path starts from: at the middle, or the next feasible."""
        problem, sides = self._problem, (self.rows.side, self.columns.side)
        *others, last = candidates[len(candidates) // 2 :]
        for setting in others:
            try:
                found = decompose(
                    problem.operator, *sides, self._plan(setting), settings, problem.guess
                )
                break
            except Infeasible:
                continue
        else:
            given = self.rows, self.columns, self._count, self._at(last), settings
            _, found = solve_sparse(problem.operator, *given, problem.guess)
        self._classical = classical_eigenvalues(problem.operator, found, settings)
        options = [getattr(self._selection, name) for name in last]
        self._tuned = tuned_components(options, len(found.components))
        if not len(self._tuned):
            raise InputError(
                f"None of the {len(found.components)} components that the data has room for is to "
                "be tuned. Mark one as 'auto'."
            )
        backend = problem.operator.backend
        # `collect` reorders the solver's vectors in place.
        self._anchor = [
            own.found._replace(
                q=backend.xp.asarray(own.found.q, copy=True),
                pull=None
                if own.found.pull is None
                else backend.xp.asarray(own.found.pull, copy=True),
            )
            for own in found.components
        ]
        self.solution = collect(problem, study, found.components, self.rows)

    @property
    def chance_inertia(self) -> float:
        """The share of the inertia that the same number of random directions would hold."""
        return len(self._tuned) / max(1, free_columns(self._problem.margins))

    def scores(self, settings: list[Setting]) -> list[Score | None]:
        """None where a setting is infeasible."""
        plans, sides = list(map(self._plan, settings)), (self.rows.side, self.columns.side)
        path = follow_path(self._problem.operator, *sides, plans, self._anchor)
        return [
            self._score(points, plan, setting) if len(points) == len(self._anchor) else None
            for points, plan, setting in zip(path, plans, settings, strict=True)
        ]

    def _at(self, setting: Setting) -> Selection:
        given = {
            name: with_value(getattr(self._selection, name), own) for name, own in setting.items()
        }
        selection = replace(self._selection, **given)
        radius = self._resampler.row_radius(selection.row_radius, self._kept)
        return replace(selection, row_radius=radius)

    def _plan(self, setting: Setting) -> list[Sparsity]:
        own = self._at(setting)
        return make_plan(
            *(self._count, self.rows, self.columns),
            row_radius=own.row_radius,
            column_radius=own.column_radius,
            n_variables=own.n_variables,
        )

    def _score(self, points: list[Point], plan: list[Sparsity], setting: Setting) -> Score:
        solution = self.solution
        projections, contributions = solution.row_projections.copy(), {}
        order = solution.diagnostics["order"] - 1
        for number, (dimension, index) in enumerate(order.items()):
            if (point := points[index]).p is not self._anchor[index].p:
                projections[number] = self._projected(point, solution.p[number])
            if any(plan[index][1:]):
                contributions[dimension] = self._contributions(point)
        eigenvalues = pd.Series([points[index].value ** 2 for index in order], order.index)
        fit = PathFit(eigenvalues, contributions, solution.table(projections, solution.labels.rows))

        # Large unconstrained components would drown the differences between settings.
        tuned = [points[index] for index in self._tuned]
        used = {"row_radius": np.mean([own.n_row_groups for own in tuned])}
        used["n_variables"] = used["column_radius"] = np.mean(
            [own.n_column_groups for own in tuned]
        )
        available = sum(
            (self.rows if name == "row_radius" else self.columns).live.sum() for name in setting
        )
        return Score(
            fit,
            fit_ratio=min(
                1.0, sum(own.value**2 for own in tuned) / self._classical[self._tuned].sum()
            ),
            zero_ratio=max(0.0, 1 - sum(used[name] for name in setting) / available),
            n_selected=round(sum(used[name] for name in setting)),
            squares=(projections[np.isin(order, self._tuned)] ** 2).sum(axis=0),
        )

    def _projected(self, point: Point, anchor: np.ndarray) -> Any:
        """With the sign of the anchor's component."""
        operator = cast(DataOperator, self._problem.operator.restrict(point.entries))
        sign = np.copysign(1, to_host(point.p)[0] @ anchor)
        return sign * to_host(operator.project_rows(point.q))[0]

    def _contributions(self, point: Point) -> pd.Series:
        owners = self._problem.margins.variable_of_column[to_host(point.entries)]
        used, places = np.unique(owners, return_inverse=True)
        shares = np.bincount(places, to_host(point.q)[0] ** 2)
        order = np.argsort(-shares.round(12), kind="stable")
        return pd.Series(shares[order], self._problem.labels.variables[used[order]])
