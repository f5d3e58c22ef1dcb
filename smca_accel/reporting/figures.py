"""Every picture that a report's controls can ask for."""

from collections.abc import Mapping
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.chromosomes import has_places
from smca_accel.data.labels import as_list
from smca_accel.data.memberships import Memberships
from smca_accel.errors import InputError, name_some, whole_number
from smca_accel.models.analyses.base import Analysis
from smca_accel.models.analyses.results import RowAnalysis
from smca_accel.models.fitted import solution_of
from smca_accel.models.grouping.clusters import Clusters
from smca_accel.models.result_tables import Results
from smca_accel.models.stability import Stability
from smca_accel.models.tuning import Tuning
from smca_accel.reporting import charts, genome
from smca_accel.reporting.column_map import ColumnMap
from smca_accel.reporting.groups import tree
from smca_accel.reporting.names import Names
from smca_accel.reporting.page import Pictures
from smca_accel.reporting.plane import axis_titles, zoomable
from smca_accel.reporting.row_map import RowMap
from smca_accel.reporting.style import text

MOST_DIMENSIONS = 12
_ALL_PAIRS_UP_TO = 5
_MOST_COLOURINGS = 8
_ROWS_ON_THE_PATH = 1500


def analysis_of(result: Any) -> Any:
    model = result.model if isinstance(result, Tuning | Stability | Clusters) else result
    if not isinstance(model, Analysis) or not model.__sklearn_is_fitted__():
        raise InputError(
            f"Pictures are of a fitted analysis, and this {type(model).__name__} is not one. "
            "Call fit first or, for a panel, give its analysis_. smca pls draws those of two "
            "tables."
        )
    return model


def colourings_of_fit(model: Any) -> dict[str, Any]:
    groups = solution_of(model).row_groups
    return {} if groups is None else {"group": pd.Series(groups, model.row_coordinates_.index)}


def row_map_of(model: Any, colourings: Mapping[str, Any], **options: Any) -> RowMap:
    masses = model.row_masses_.to_numpy() if isinstance(model, RowAnalysis) else None
    return RowMap(model.row_coordinates_, axis_titles(model), colourings, masses, **options)


def chosen_rows(
    model: Any, pair: list[int], select: Any, min_contribution: float, min_cos2: float
) -> np.ndarray | None:
    """Return the positions of the rows that `plot.rows` is to draw, or None for all."""
    if select is None and not (min_contribution or min_cos2):
        return None
    points = model.row_coordinates_.iloc[:, pair]
    inertias = (points**2).sum(axis=1).to_numpy() * np.asarray(getattr(model, "row_masses_", 1.0))
    cos2 = model.row_cos2_.iloc[:, pair].sum(axis=1).to_numpy()
    is_chosen, most = (inertias >= min_contribution * inertias.sum()) & (cos2 >= min_cos2), None
    if isinstance(select, Integral):
        most = whole_number("select", select)
    elif select is not None:
        if unknown := [name for name in as_list(select) if name not in points.index]:
            raise InputError(
                f"select names {name_some(unknown)}, but the rows are {name_some(points.index)}."
            )
        is_chosen &= points.index.isin(as_list(select))
    if not is_chosen.any():
        raise InputError("No row is left to draw on these axes. Choose more.")
    order = np.argsort(-inertias, kind="stable")
    return order[is_chosen[order]][:most]


def planes_of(count: int) -> list[tuple[int, int]]:
    """List the pairs of dimensions that get a map."""
    pairs = combinations(range(min(count, MOST_DIMENSIONS)), 2)
    return [
        (first, second)
        for first, second in pairs
        if second < _ALL_PAIRS_UP_TO or second == first + 1
    ]


class Figures(Pictures):
    def __init__(self, results: Results, colourings: Mapping[str, Any]) -> None:
        super().__init__()
        model, tuning, stability = results.model, results.tuning, results.stability
        groups = solution_of(model).groupings(results.sums)
        self.associations = charts.Associations(model)
        self.dimensions = list(solution_of(model).dimensions[:MOST_DIMENSIONS])
        sparse = solution_of(model).diagnostics["sparse_columns"].to_numpy()
        self.first_shown = int(sparse[:MOST_DIMENSIONS].argmax())
        self.planes = planes_of(len(self.dimensions))
        if results.clusters is not None:
            colourings = {"cluster": results.clusters.labels, **colourings}
            self.add("tree", tree(results.clusters))
        titles = Names(solution_of(model)).variables(pd.Index(list(colourings), dtype=object))
        colourings = dict(list(zip(titles, colourings.values(), strict=True))[:_MOST_COLOURINGS])
        self.colourings = [*colourings, None]
        labels, self._model = solution_of(model).labels, model
        self._has_levels = labels.has_levels and labels.loci is None
        self.n_groupings = len(groups)
        self.add("scree", charts.scree(model))
        if self.planes:
            self._add_maps(model, colourings)
        for component, dimension in enumerate(self.dimensions):
            self._add_variables(component, groups)
            if stability is not None and dimension in stability.frequencies:
                by_group = stability.group_frequencies is not None
                if (stability.frequencies[dimension] > 0).sum() > charts.BARS:
                    self.add(
                        f"frequencies/{component}", charts.frequency_curve(stability, dimension)
                    )
                self.add(
                    f"frequent/{component}", charts.frequency_bars(stability, dimension, by_group)
                )
        if tuning is not None:
            self._add_path(tuning, dict(list(colourings.items())[:1]))

        if results.tests is not None:
            self._add_tests(results.tests, results.fdr)

    def _add_tests(self, tests: pd.DataFrame, rate: float) -> None:
        names: dict[Any, str] = dict(enumerate(self.dimensions))
        if tests.attrs.get("drift_dimensions"):
            names["drift"] = "drift"
        layout = genome.GenomeLayout(tests, tests.index) if has_places(tests) else None
        for key, test in names.items():
            self.add(f"quantiles/{key}", genome.quantiles(tests, test))
            if layout is not None:
                self.add(f"manhattan/{key}", genome.manhattan(tests, test, rate, layout))

    def _add_maps(self, model: Any, colourings: Mapping[str, Any]) -> None:
        rows, columns = row_map_of(model, colourings), ColumnMap(model)
        for number, pair in enumerate(self.planes):
            for place, colouring in enumerate(self.colourings):
                self.add(f"rows/{number}/{place}", zoomable(rows.spec(pair, colouring)))
            if columns.has_dots:
                self.add(f"columns/{number}", zoomable(columns.spec(pair, with_controls=True)))
            if columns.has_correlations:
                self.add(f"circle/{number}", zoomable(columns.circle(pair)))
            if not self.associations.has_genome:
                self.add(f"biplot/{number}", zoomable(columns.biplot(pair, rows, None)))

    def _add_variables(self, component: int, groups: Mapping[str, Memberships]) -> None:
        nouns = [("variable", None), *groups.items()]
        for place, (noun, memberships) in enumerate(nouns):
            for key, contributions in ("strengths", False), ("contributions", True):
                bars = self.associations.bars(component, memberships, text(noun), contributions)
                self.add(f"{key}/{component}/{place}", bars)
        if self._has_levels:
            self.add(f"levels/{component}", charts.level_contributions(self._model, component))
        if self.associations.has_genome:
            self.add(f"genome/{component}", self.associations.genome(component))

    def _add_path(self, tuning: Tuning, colourings: Mapping[str, Any]) -> None:
        feasible = [(line, fit) for line, fit in enumerate(tuning.path) if fit is not None]
        for step, (line, fit) in enumerate(feasible):
            self.add(f"curve/{step}", charts.tuning_curve(tuning, line))
            names = list(dict.fromkeys([*fit.contributions, *fit.eigenvalues.index]))[:2]
            if len(names) == 2:
                points = fit.row_projections[names]
                drawn = RowMap(points, names, colourings, most=_ROWS_ON_THE_PATH, key=f"path{step}")
                self.add(f"path/{step}", drawn.spec((0, 1), next(iter(colourings), None), None))
