"""The imputation of labels or genotypes by regularised iterative MCA."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.backend import Backend
from smca_accel.data.cells import missing_at
from smca_accel.data.intake import columns_of, frame_of, rows_of
from smca_accel.data.labels import positions_among
from smca_accel.data.table import encode
from smca_accel.models.imputing.completion import Effort, Imputation, completed
from smca_accel.models.imputing.guesses import Shares
from smca_accel.models.imputing.remarks import report_columns
from smca_accel.models.posing.categorical import mca_problem
from smca_accel.models.posing.level_options import LevelOptions
from smca_accel.models.posing.levels import LevelCoding
from smca_accel.models.posing.matching import matched
from smca_accel.models.posing.problem import Labels, NewRows, on_device
from smca_accel.models.posing.study import Study
from smca_accel.operators.completed import Block


@dataclass(frozen=True, eq=False)
class LevelFill:
    labels: Labels
    imputation: Imputation
    curve: pd.DataFrame | None = None

    @classmethod
    def fit(cls, study: Study, effort: Effort, max_levels: int) -> "LevelFill":
        options = LevelOptions("impute", max_levels=max_levels, for_analysis=False)
        with mca_problem(study, options, effort.n_components) as problem:
            margins, variables = problem.margins, problem.labels.variables
            n_levels = np.bincount(margins.variable_of_column, margins.centres > 0)
            report_columns(variables[n_levels == 0], variables[n_levels == 1])
            imputation = completed(problem, effort).imputation
        assert imputation is not None
        return cls(problem.labels, imputation)

    @property
    def inputs(self) -> pd.Index:
        return self.labels.variables

    @property
    def summary(self) -> dict[str, Any]:
        return self.imputation.summary

    def guess(self, table: Any, backend: Backend) -> Shares:
        whole = self.imputation.margins
        own, chosen, flipped = self._matched(table)
        margins = whole.take_variables(chosen)
        with on_device(own, backend, self.summary["n_components"]):
            new = NewRows(own, chosen, margins, flipped, backend, False, False)
            filled, _ = self.imputation.filled(new)
        owners, scales, gaps = margins.variable_of_column, margins.column_scales, filled.gaps
        units = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0)
        levels = self._level_of_column[chosen[whole.variable_of_column]]
        levels = np.where(flipped[owners], 2 - levels, levels)

        # The model also has gaps where a cell holds a level that it never saw.
        variables = gaps.variables
        wanted = missing_at(own, gaps.rows, variables)
        wanted &= (np.bincount(owners, margins.centres) > 0)[variables]
        numbers = wanted.cumsum() - 1

        def entries(block: Block) -> tuple[np.ndarray, ...]:
            matrix, first = block.matrix, block.columns.start
            local = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
            cells = (
                gaps.starts[owners[first + local]] + np.arange(matrix.nnz) - matrix.indptr[local]
            )
            kept = wanted[cells] & (margins.centres[first + local] > 0)
            columns = first + local[kept]
            shares = margins.centres[columns] + matrix.data[kept] * units[columns]
            return shares, numbers[cells[kept]], levels[columns]

        values, cells, names = map(
            np.concatenate, zip(*map(entries, filled.fills.blocks), strict=True)
        )
        places = columns_of(table).get_indexer(columns_of(own))[variables[wanted]]
        return Shares(gaps.rows[wanted], places, values, cells, names, self._names)

    def draw(self, table: Any, backend: Backend, rng: np.random.Generator) -> tuple[Shares, Shares]:
        shares = self.guess(table, backend)
        return shares, shares.drawn(rng)

    def indicator(self, table: Any, backend: Backend) -> pd.DataFrame:
        """The whole fuzzy table, which only a user's explicit request builds."""
        own, chosen, flipped = self._matched(table)
        margins, coded = self.imputation.margins, encode(frame_of(own))
        starts, shares = margins.first_columns, self.guess(own, backend)
        values = np.full((own.shape[0], starts[-1]), np.nan)
        for position, variable in enumerate(np.flatnonzero(chosen)):
            columns = np.arange(starts[variable], starts[variable + 1])
            known = self._names[self._level_of_column[columns]].tolist()
            found = positions_among(
                known[:: -1 if flipped[position] else 1], coded.levels[position]
            )
            ranks = np.array([-1, *found])[coded.codes[position]]
            if margins.centres[columns].any():
                values[:, columns] = ranks[:, None] == np.arange(len(columns))
        positions = shares.columns[shares.gaps]
        firsts = starts[:-1][chosen][positions]
        ranks = np.where(flipped[positions], 2 - shares.levels, shares.levels)
        columns = firsts + ranks - self._level_of_column[firsts]
        values[shares.rows[shares.gaps], columns] = shares.values
        return pd.DataFrame(values[:, self.labels.positions], rows_of(own), self.labels.columns)

    def _matched(self, table: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        return matched(table, self.inputs, np.ones(len(self.inputs), bool), self.labels.loci)

    @cached_property
    def _names(self) -> np.ndarray:
        """A genotype's three levels, or a label for each column."""
        coding = self.imputation.coding
        if not isinstance(coding, LevelCoding):
            return np.arange(3)
        names = np.full(len(self.imputation.shifts), None)
        flat = (level for own in coding.levels for level in own)
        names[self.labels.positions] = np.fromiter(flat, dtype=object)
        return names

    @cached_property
    def _level_of_column(self) -> np.ndarray:
        return np.arange(len(self.imputation.shifts)) % len(self._names)
