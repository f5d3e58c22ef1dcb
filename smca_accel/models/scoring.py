"""The sparsities that tuning tries. Each is fitted to the training rows and scored on the rest."""

from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from smca_accel.backend import Array, to_host
from smca_accel.encoding.imputation import free_columns
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError, spell
from smca_accel.fit.collect import collect
from smca_accel.fit.groups import Grouping
from smca_accel.fit.pipeline import FitTask
from smca_accel.fit.solve import classical_eigenvalues, solve_sparse
from smca_accel.fit.sparsity import SPARSITY_OPTIONS, Sparsity, SparsityOption
from smca_accel.models.parameters import is_auto
from smca_accel.models.resampling import Resampler
from smca_accel.solver.component import Limit, Limits
from smca_accel.solver.path import Point, follow_path
from smca_accel.solver.sgsvd import Infeasible, sgsvd

AUTO = "auto"
# A longer list of variables is hardly a selection, and costs as much as the rest of the path.
_MOST_VARIABLES = 1000
_LARGEST_RADIUS = 22
_N_COARSE, _N_FINE = 12, 8
# The values of each option when the rows and the columns are tuned together.
_N_FOR_ROWS, _N_FOR_COLUMNS = 4, 5

Setting = dict[str, Any]


class Grid(NamedTuple):
    # For each option that is tuned: a list of values, or AUTO.
    asked: dict[str, Any]

    @classmethod
    def of(cls, of_model: Sparsity, to_try: Sparsity) -> "Grid":
        """Tune what `to_try` lists and what the model marks "auto", or else the columns."""
        asked = {name: AUTO for name, value in of_model.options.items() if _has_auto(value)}
        asked |= {name: values for name, values in to_try.options.items() if values is not None}
        for name, values in asked.items():
            if not is_auto(values) and (
                np.ndim(values) != 1 or not len(values) or None in list(values)
            ):
                raise InputError(
                    f"To tune {spell(name)}, give a list of values or 'auto', not {values!r}."
                )
        return cls(asked or {of_model.column_option: AUTO})

    @property
    def options(self) -> list[SparsityOption]:
        return [SPARSITY_OPTIONS[name] for name in self.asked]

    def coarse(self, rows: Grouping, columns: Grouping) -> list[Setting]:
        """List the first settings to try, from the sparsest on."""
        axes = []
        for option, values in zip(self.options, self.asked.values(), strict=True):
            if is_auto(values):
                count = _N_FOR_ROWS if option.on_rows else _N_FOR_COLUMNS
                ends = _range(option, rows if option.on_rows else columns)
                values = _spaced(option, *ends, _N_COARSE if len(self.asked) == 1 else count)
            axes.append(sorted({np.asarray(value).item() for value in values}))
        return [dict(zip(self.asked, values, strict=True)) for values in product(*axes)]

    def fine(self, settings: list[Setting], best: int, both_sides: bool) -> list[Setting]:
        """List more settings just below the best one, or around it. A user's list gets none."""
        (name, tried), *others = self.asked.items()
        if others or not is_auto(tried) or best == len(settings) - 1:
            return []
        values = [setting[name] for setting in settings]
        ends = values[max(0, best - 1)], values[min(best + both_sides, len(values) - 1)]
        return [
            {name: new} for new in _spaced(self.options[0], *ends, _N_FINE + 2) if new not in values
        ]


def at_setting(sparsity: Sparsity, setting: Setting) -> dict[str, Any]:
    """Return the values that the tuned options of `sparsity` take at `setting`."""
    return {name: _with_value(sparsity.options[name], value) for name, value in setting.items()}


def _with_value(current: Any, value: Any) -> Any:
    """Return an option at one setting. In a list, `value` replaces "auto", or else the numbers."""
    if np.ndim(current) == 0:
        return value
    if _has_auto(current):
        return [value if is_auto(entry) else entry for entry in current]
    return [None if entry is None else value for entry in current]


def tuned_components(options: list[Any], count: int) -> list[int]:
    """List the components that a setting changes in any of the options."""
    marked = [_with_value(option, AUTO) for option in options]
    lists = [[values] * count if is_auto(values) else values for values in marked]
    return [index for index in range(count) if any(is_auto(values[index]) for values in lists)]


def _has_auto(value: Any) -> bool:
    return is_auto(value) if np.ndim(value) == 0 else any(map(is_auto, value))


def _range(option: SparsityOption, grouping: Grouping) -> tuple[float, float]:
    """Return the least and the greatest value that "auto" tries."""
    constraints = grouping.constraints
    if option.is_count:
        n_groups = int(grouping.live.sum())
        size = max(1, constraints.groups.n_entries / (3 * len(grouping.names)))
        most = max(1, min(n_groups - 1, max(20, _MOST_VARIABLES / size)))
        return 1 if grouping.memberships else min(5, 1 + n_groups // 50), most
    least, full = constraints.least_radius, grouping.full_radius
    most = min(least + 0.85 * (full - least), np.inf if option.on_rows else _LARGEST_RADIUS * least)
    # Single rows need a radius of at least √2, and more if some of them are alike.
    return max(least, full / 3) if constraints.keep_ties else least, most


def _spaced(option: SparsityOption, low: float, high: float, count: int) -> list[Any]:
    values = np.geomspace(low, high, count)
    if not option.is_count:
        inner = (float(f"{value:.3g}") for value in values[1:])
        return sorted({low, *(value for value in inner if value > low)})
    if high - low < count:
        return list(range(int(low), int(high) + 1))
    return sorted({round(value) for value in values})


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

    def __init__(
        self, resampler: Resampler, training: np.ndarray, problem: Problem, task: FitTask
    ) -> None:
        self._resampler, self._training = resampler, training
        self._problem, self._task, self._sparsity = problem, task, cast(Sparsity, task.sparsity)
        self.rows, self.columns = self._sparsity.groupings(problem)
        self._sets = self.rows.constraints, self.columns.constraints
        self.masses = resampler.weights * ~training * problem.sizes

    def fit_warm_start(self, candidates: list[Setting]) -> None:
        """Make the ordinary fit that starts the path: at the middle or next feasible setting."""
        problem, count, settings = self._problem, self._task.n_components, self._task.settings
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
            [self._sparsity.options[name] for name in last], len(result.components)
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
        self.solution = collect(problem, result.components, self.rows)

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
        sparsity = replace(self._sparsity, **at_setting(self._sparsity, setting))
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
        operator = self._problem.operator.restrict(point.entries)
        sign = np.copysign(1, to_host(point.p)[0] @ warm_start)
        return sign * to_host(operator.project_rows(point.q))[0]

    def _contributions(self, point: Point) -> pd.Series:
        variable_of = self._problem.margins.variable_of_column[to_host(point.entries)]
        used, places = np.unique(variable_of, return_inverse=True)
        shares = np.bincount(places, to_host(point.q)[0] ** 2)
        order = np.argsort(-shares.round(12), kind="stable")
        return pd.Series(shares[order], self._problem.labels.variables[used[order]])
