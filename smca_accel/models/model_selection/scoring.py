"""A path of sparsities that is fitted to the training rows, and scored on the others."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from smca_accel.backend import Array, to_host
from smca_accel.errors import InputError
from smca_accel.models.fitting.collect import collect
from smca_accel.models.fitting.imputation import free_columns
from smca_accel.models.fitting.solve import FitTask, classical_eigenvalues, solve_sparse
from smca_accel.models.fitting.sparsity import SPARSITY_OPTIONS, Sparsity
from smca_accel.models.model_selection.grids import Setting, at_setting, tuned_components
from smca_accel.models.model_selection.resampling import Resampler
from smca_accel.operators.base import DataOperator
from smca_accel.solver.path import Point, follow_path
from smca_accel.solver.settings import Limit, Limits
from smca_accel.solver.sgsvd import Infeasible, sgsvd


class PathFit(NamedTuple):
    """The components at one setting, fitted without the held-out rows."""

    eigenvalues: pd.Series
    # For each component whose columns are sparse: its variables' contributions, the largest first.
    contributions: dict[str, pd.Series]
    # X q / √r, for every row.
    row_projections: pd.DataFrame


class Score(NamedTuple):
    """The score of one setting. It covers only the components and the limits that are tuned."""

    fit: PathFit
    fit_ratio: float
    zero_ratio: float
    # The groups that a component uses, on average.
    n_selected: int
    # Each row's squared length along the components.
    squares: np.ndarray


class Split:
    """The problem of the rows marked in `training`, and the masses of those held out."""

    def __init__(self, resampler: Resampler, training: np.ndarray, task: FitTask) -> None:
        self._resampler, self._training, self._task, self._problem = (
            resampler,
            training,
            task,
            task.problem,
        )
        self.rows, self.columns = task.sparsity.groupings(task.problem)
        self._sets = self.rows.constraints, self.columns.constraints
        self.masses = resampler.weights * ~training * task.problem.sizes

    def fit_warm_start(self, candidates: list[Setting]) -> None:
        """Make the ordinary fit that starts the path: at the middle or next feasible setting."""
        problem, dataset, count, settings, sparsity = self._task
        *others, last = candidates[len(candidates) // 2 :]
        for setting in others:
            with suppress(Infeasible):
                result = sgsvd(
                    problem.operator, *self._sets, self._plan(setting), settings, problem.guess
                )
                break
        else:
            arguments = self.rows, self.columns, count, self._at(last), settings, problem.guess
            _, result = solve_sparse(problem.operator, *arguments)
        self._classical = classical_eigenvalues(problem.operator, result, settings)
        self._tuned = tuned_components(
            [sparsity.options[name] for name in last], len(result.components)
        )
        if not self._tuned:
            raise InputError(
                f"None of the {len(result.components)} components that the data has room for is to "
                "be tuned. Mark one as 'auto'."
            )

        def copied(vector: Array | None) -> Array | None:
            return (
                None if vector is None else problem.operator.backend.xp.asarray(vector, copy=True)
            )

        # `collect` reorders the solver's vectors in place.
        triplets = (component.triplet for component in result.components)
        self._warm_start = [
            t._replace(q=copied(t.q), gradient=copied(t.gradient)) for t in triplets
        ]
        self.solution = collect(problem, dataset, result.components, self.rows)

    @property
    def chance_inertia(self) -> float:
        """The share of the inertia that the same number of random directions would hold."""
        return len(self._tuned) / max(1, free_columns(self._problem.margins))

    def scores(self, settings: list[Setting]) -> list[Score | None]:
        """Score each setting, or give None for one that is infeasible."""
        plans = list(map(self._plan, settings))
        path = follow_path(
            self._problem.operator, *self._sets, plans, self._warm_start, self._task.settings
        )
        return [
            self._score(points, plan, setting) if len(points) == len(self._warm_start) else None
            for points, plan, setting in zip(path, plans, settings, strict=True)
        ]

    def _at(self, setting: Setting) -> Sparsity:
        sparsity = replace(self._task.sparsity, **at_setting(self._task.sparsity, setting))
        return self._resampler.scaled(sparsity, self._training)

    def _plan(self, setting: Setting) -> list[Limits]:
        return self._at(setting).plan(self._task.n_components, self.rows, self.columns)

    def _score(self, points: list[Point], plan: list[Limits], setting: Setting) -> Score:
        solution = self.solution
        projections, contributions = solution.row_projections.copy(), {}
        order = solution.diagnostics["order"] - 1
        for number, (dimension, index) in enumerate(order.items()):
            if (point := points[index]).p is not self._warm_start[index].p:
                projections[number] = self._projected(point, solution.p[number])
            if plan[index].columns != Limit():
                contributions[dimension] = self._contributions(point)
        eigenvalues = pd.Series([points[index].value ** 2 for index in order], order.index)
        fit = PathFit(eigenvalues, contributions, solution.table(projections, solution.labels.rows))

        # Large unconstrained components would hide the differences between settings.
        tuned = [points[index] for index in self._tuned]
        used = available = 0.0
        for name in setting:
            on_rows = SPARSITY_OPTIONS[name].on_rows
            used += np.mean([t.n_row_groups if on_rows else t.n_column_groups for t in tuned])
            available += (self.rows if on_rows else self.columns).live.sum()
        return Score(
            fit,
            fit_ratio=min(1.0, sum(t.value**2 for t in tuned) / self._classical[self._tuned].sum()),
            zero_ratio=max(0.0, 1 - used / available),
            n_selected=round(used),
            squares=(projections[np.isin(order, self._tuned)] ** 2).sum(axis=0),
        )

    def _projected(self, point: Point, warm_start: np.ndarray) -> Any:
        """Project every row on a component, with the sign of the one that it started from."""
        operator = cast(DataOperator, self._problem.operator.restrict(point.entries))
        sign = np.copysign(1, to_host(point.p)[0] @ warm_start)
        return sign * to_host(operator.project_rows(point.q))[0]

    def _contributions(self, point: Point) -> pd.Series:
        variable_of = self._problem.margins.variable_of_column[to_host(point.entries)]
        used, places = np.unique(variable_of, return_inverse=True)
        shares = np.bincount(places, to_host(point.q)[0] ** 2)
        order = np.argsort(-shares.round(12), kind="stable")
        return pd.Series(shares[order], self._problem.labels.variables[used[order]])
