"""The imputation of labels or genotypes by regularised iterative MCA."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.backend import Backend
from smca_accel.data.coded_table import encode
from smca_accel.data.labels import positions_among
from smca_accel.data.tables import columns_of, labels_of, rows_of
from smca_accel.encoding.categorical import mca_problem
from smca_accel.encoding.coding import Labels, NewRows, Shapes
from smca_accel.encoding.dataset import Dataset
from smca_accel.encoding.imputation import ImputationSettings, completed, report_columns
from smca_accel.encoding.incomplete import Imputation
from smca_accel.encoding.levels import LevelOptions
from smca_accel.encoding.problem import on_device
from smca_accel.fit.matching import matched
from smca_accel.models.imputers.predictions import LevelPredictions, missing_at


@dataclass(frozen=True, eq=False)
class MCAImputerModel:
    labels: Labels
    imputation: Imputation
    curve: pd.DataFrame | None = None

    @classmethod
    def fit(
        cls, dataset: Dataset, settings: ImputationSettings, max_levels: int
    ) -> "MCAImputerModel":
        options = LevelOptions("impute", max_levels=max_levels, for_analysis=False)
        with mca_problem(dataset, options, settings.n_components) as problem:
            margins, variables = problem.margins, problem.labels.variables
            n_levels = np.bincount(margins.variable_of_column, margins.centres > 0)
            report_columns(variables[n_levels == 0], variables[n_levels == 1])
            imputation = completed(problem, settings).imputation
        assert imputation is not None
        return cls(problem.labels, imputation)

    @property
    def inputs(self) -> pd.Index:
        return self.labels.variables

    @property
    def summary(self) -> dict[str, Any]:
        return self.imputation.summary

    def expected_shapes(self) -> Shapes:
        return self.imputation.expected_shapes(self.labels)

    def predict(self, table: Any, backend: Backend) -> LevelPredictions:
        whole = self.imputation.margins
        ordered, chosen, flipped = self._matched(table)
        margins = whole.take_variables(chosen)
        with on_device(ordered, backend, self.summary["n_components"]):
            new = NewRows(ordered, chosen, margins, flipped, backend, False, False)
            filled, _ = self.imputation.filled(new)
        variable_of, scales, gaps = margins.variable_of_column, margins.column_scales, filled.gaps
        units = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0)
        levels = self._level_of_column[chosen[whole.variable_of_column]]
        levels = np.where(flipped[variable_of], 2 - levels, levels)

        # The model also has gaps where a cell holds a level that it never saw.
        variables = gaps.variables
        wanted = missing_at(ordered, gaps.rows, variables)
        wanted &= (np.bincount(variable_of, margins.centres) > 0)[variables]
        columns, cells, fills = filled.entries()
        shown = wanted[cells] & (margins.centres[columns] > 0)
        columns, cells = columns[shown], (wanted.cumsum() - 1)[cells[shown]]
        values, names = margins.centres[columns] + fills[shown] * units[columns], levels[columns]
        places = columns_of(table).get_indexer(columns_of(ordered))[variables[wanted]]
        return LevelPredictions(gaps.rows[wanted], places, values, cells, names, self._names)

    def draw(
        self, table: Any, backend: Backend, rng: np.random.Generator
    ) -> tuple[LevelPredictions, LevelPredictions]:
        shares = self.predict(table, backend)
        return shares, shares.drawn(rng)

    def indicator(self, table: Any, backend: Backend) -> pd.DataFrame:
        """Build the whole fuzzy indicator table, which is done only when a user asks for it."""
        ordered, chosen, flipped = self._matched(table)
        margins, coded = self.imputation.margins, encode(labels_of(ordered))
        starts, shares = margins.first_columns, self.predict(ordered, backend)
        values = np.full((ordered.shape[0], starts[-1]), np.nan)
        for position, variable in enumerate(np.flatnonzero(chosen)):
            columns = np.arange(starts[variable], starts[variable + 1])
            known = self._names[self._level_of_column[columns]].tolist()
            positions_known = positions_among(
                known[:: -1 if flipped[position] else 1], coded.levels[position]
            )
            ranks = np.array([-1, *positions_known])[coded.codes[position]]
            if margins.centres[columns].any():
                values[:, columns] = ranks[:, None] == np.arange(len(columns))
        positions = shares.columns[shares.gaps]
        firsts = starts[:-1][chosen][positions]
        ranks = np.where(flipped[positions], 2 - shares.levels, shares.levels)
        columns = firsts + ranks - self._level_of_column[firsts]
        values[shares.rows[shares.gaps], columns] = shares.values
        return pd.DataFrame(values[:, self.labels.positions], rows_of(ordered), self.labels.columns)

    def _matched(self, table: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        return matched(table, self.inputs, np.ones(len(self.inputs), bool), self.labels.loci)

    @cached_property
    def _names(self) -> np.ndarray:
        """The three levels of a genotype, or else the level of each column."""
        if not (table_levels := self.imputation.coding.table_levels):
            return np.arange(3)
        names = np.full(len(self.imputation.shifts), None)
        flat = (level for levels in table_levels for level in levels)
        names[self.labels.positions] = np.fromiter(flat, dtype=object)
        return names

    @cached_property
    def _level_of_column(self) -> np.ndarray:
        return np.arange(len(self.imputation.shifts)) % len(self._names)
