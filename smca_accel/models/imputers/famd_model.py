"""The imputation of labels and measurements together, by regularised iterative FAMD."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from smca_accel.backend import Backend
from smca_accel.data.tables import columns_of
from smca_accel.encoding.coding import Labels, NewRows, Shapes
from smca_accel.encoding.dataset import Dataset
from smca_accel.encoding.imputation import ImputationSettings, completed, report_columns
from smca_accel.encoding.incomplete import Imputation
from smca_accel.encoding.mixed import LABELS, MixedCoding, MixedOptions, mixed_problem
from smca_accel.encoding.problem import on_device
from smca_accel.fit.matching import matched
from smca_accel.models.imputers.predictions import LevelPredictions, missing_at, with_cells


@dataclass(frozen=True, eq=False)
class MixedPredictions(LevelPredictions):
    """A gap in a measurement has one value, which is the number itself."""

    # Marks the values that are numbers.
    measured: np.ndarray

    def into(self, table: Any) -> Any:
        leaders = self._leaders(self.values)
        cells = np.where(
            self.measured[leaders], self.values[leaders], self.names[self.levels[leaders]]
        )
        return with_cells(table, self.rows, self.columns, cells)

    def losses(self, truth: np.ndarray) -> np.ndarray:
        shares = replace(self, names=np.where(self.names == "", np.nan, self.names))
        losses, gaps = LevelPredictions.losses(shares, truth), self.gaps[self.measured]
        losses[gaps] = (self.values[self.measured] - truth[gaps]) ** 2
        return losses


@dataclass(frozen=True, eq=False)
class FAMDImputerModel:
    labels: Labels
    imputation: Imputation
    # Marks the variables of which something was observed.
    known: np.ndarray
    curve: pd.DataFrame | None = None

    @classmethod
    def fit(
        cls, dataset: Dataset, settings: ImputationSettings, options: MixedOptions
    ) -> "FAMDImputerModel":
        with mixed_problem(dataset, options, settings.n_components) as problem:
            variables = problem.labels.variables
            known = dataset.weights @ cast(pd.DataFrame, dataset.table).notna().to_numpy() > 0
            report_columns(variables[~known], variables[known & ~problem.margins.informative])
            imputation = completed(problem, settings).imputation
        assert imputation is not None
        return cls(problem.labels, imputation, known)

    @property
    def inputs(self) -> pd.Index:
        return self.labels.variables

    @property
    def summary(self) -> dict[str, Any]:
        return self.imputation.summary

    def expected_shapes(self) -> Shapes:
        return [*self.imputation.expected_shapes(self.labels), (self.inputs.shape, [self.known])]

    def predict(self, table: Any, backend: Backend) -> MixedPredictions:
        margins, (measured, origins, units) = self.imputation.margins, self._units
        ordered, chosen, flipped = matched(
            table, self.inputs, np.ones(len(self.inputs), bool), None
        )
        with on_device(ordered, backend, self.summary["n_components"]):
            filled, _ = self.imputation.filled(
                NewRows(ordered, chosen, margins, flipped, backend, False, False)
            )
        gaps, (columns, cells, fills) = filled.gaps, filled.entries()
        # The model also has gaps where a cell holds a level that it never saw.
        wanted = (
            missing_at(cast(pd.DataFrame, ordered), gaps.rows, gaps.variables)
            & self.known[gaps.variables]
        )
        shown = wanted[cells] & (measured | (margins.centres > 0))[columns]
        columns, names = columns[shown], np.full(len(units), None)
        names[self.labels.positions] = self.labels.columns.get_level_values("level")
        return MixedPredictions(
            rows=gaps.rows[wanted],
            columns=columns_of(table).get_indexer(self.inputs)[gaps.variables[wanted]],
            values=origins[columns] + fills[shown] * units[columns],
            gaps=(wanted.cumsum() - 1)[cells[shown]],
            levels=columns,
            names=names,
            measured=measured[columns],
        )

    def draw(
        self, table: Any, backend: Backend, rng: np.random.Generator
    ) -> tuple[MixedPredictions, MixedPredictions]:
        """Draw a label by its shares, and a number with the variance that the axes leave of it."""
        single, model = self.predict(table, backend), self.imputation.model
        columns, count = single.levels, len(model.axes)
        # An axis has the squared norm 1 − σ²/λ, and holds λ − σ² of the variance.
        left = 1 - (model.axes**2).sum(axis=1)
        explained = (
            self.imputation.noise / np.maximum(left, 1e-12) @ model.axes**2
            if count
            else 0 * model.factors
        )
        spreads = np.sqrt(np.maximum(1 - explained, 0)) / model.factors * self._units[2]
        numbers = single.values + spreads[columns] * rng.standard_normal(len(columns))
        return single, replace(
            single, values=np.where(single.measured, numbers, single.drawn(rng).values)
        )

    @cached_property
    def _units(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which columns are numbers, and the origins and units that turn a fill into its value."""
        margins = self.imputation.margins
        scales, origins = margins.column_scales, margins.centres.copy()
        units = np.divide(1, scales, out=0 * scales, where=scales > 0)
        measured = np.zeros(len(scales), bool)
        for kind, coding, ours in cast(MixedCoding, self.imputation.coding).each():
            if kind != LABELS:
                columns = ours[margins.variable_of_column]
                measured[columns], origins[columns] = True, coding.moments.means
                units[columns] *= coding.scales
        return measured, origins, units
