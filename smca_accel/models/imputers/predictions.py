"""What a fitted imputer predicts for the gaps of a table, and the writing of it into them."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import pandas as pd

from smca_accel.backend import Backend
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.mapped_files import unchanged
from smca_accel.data.packing import CODE_OF_COUNT, COUNT_OF_CODE, MISSING_CODE
from smca_accel.data.tables import columns_of, frame_of, rows_of
from smca_accel.errors import InputError, counted, name_some, notify, spell
from smca_accel.models.fitted import FitRecord

AnyTable = TypeVar("AnyTable", pd.DataFrame, Genotypes)

_IMPUTE = "missing='impute'"


def numbers_at(table: AnyTable, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return some cells of a table of numbers, with NaN where one is missing."""
    if isinstance(table, Genotypes):
        return COUNT_OF_CODE[_held(table)[columns, rows >> 2] >> 2 * (rows & 3) & 3]
    return table.to_numpy(dtype=np.float64)[rows, columns]


def missing_at(table: AnyTable, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if isinstance(table, Genotypes):
        return np.isnan(numbers_at(table, rows, columns))
    return table.isna().to_numpy()[rows, columns]


def with_cells(
    table: AnyTable, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> AnyTable:
    """Return a copy of `table` in which the given cells hold `values`."""
    if isinstance(table, Genotypes):
        counts = np.nan_to_num(values.astype(float), nan=3).astype(np.intp)
        packed, shifts = np.array(_held(table)), (2 * (rows & 3)).astype(np.uint8)
        codes = np.array([*CODE_OF_COUNT, MISSING_CODE], dtype=np.uint8)[counts]
        np.bitwise_and.at(packed, (columns, rows >> 2), ~(np.uint8(3) << shifts))
        np.bitwise_or.at(packed, (columns, rows >> 2), codes << shifts)
        return replace(table, packed=packed)
    if values.dtype == np.float64 and set(table.dtypes) == {values.dtype}:
        cells = table.to_numpy(copy=True)
        cells[rows, columns] = values
        return pd.DataFrame(cells, table.index, table.columns, copy=False)
    parts = dict(enumerate(column.reset_index(drop=True) for _, column in table.items()))
    for position, in_column in pd.Series(columns).groupby(columns).indices.items():
        cells = parts[position].to_numpy(dtype=object, copy=True)
        cells[rows[in_column]] = values[in_column]
        parts[position] = _in_kind(pd.Series(cells, dtype=object), parts[position].dtype)
    return pd.DataFrame(parts).set_axis(table.index).set_axis(table.columns, axis=1)


def _held(cohort: Genotypes) -> np.ndarray:
    if cohort.dosages is not None:
        raise InputError(
            "Dosages and polyploid calls cannot be filled in place. Give `to_frame()` of them, or "
            f"fit them with {spell(_IMPUTE)}."
        )
    if not isinstance(cohort.packed, np.ndarray):
        raise InputError(
            "Filling or hiding calls needs a cohort that is held in memory. Read it without a "
            f"client and with a larger {spell('memory_limit')}, or fit it with {spell(_IMPUTE)}."
        )
    with unchanged(cohort.packed):
        return cohort.packed


def _in_kind(cells: pd.Series, dtype: Any) -> pd.Series:
    """Convert cells to their column's dtype if that is exact, or else to floats or objects."""
    present = cells.dropna()
    if isinstance(dtype, pd.CategoricalDtype):
        new = present[~present.isin(dtype.categories)].unique()
        return cells.astype(pd.CategoricalDtype([*dtype.categories, *new], dtype.ordered))
    for candidate in (dtype, np.float64):
        with suppress(TypeError, ValueError, OverflowError):
            converted = cells.astype(candidate)
            if converted.dropna().tolist() == present.tolist():
                return converted
    return cells


@dataclass(frozen=True, eq=False)
class Predictions:
    """One value for each gap of a table of measurements."""

    # Each gap's position in the table.
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @property
    def order(self) -> np.ndarray:
        """The order that sorts `values` by row, and then by column."""
        return np.lexsort((self.columns, self.rows))

    def into(self, table: Any) -> Any:
        return with_cells(frame_of(table), self.rows, self.columns, self.values)

    def index(self, table: Any) -> pd.MultiIndex:
        """Return the labels of `values`."""
        labels = rows_of(table).to_flat_index()[self.rows], columns_of(table)[self.columns]
        return pd.MultiIndex.from_arrays(labels, names=["row", "variable"])

    def losses(self, truth: np.ndarray) -> np.ndarray:
        """Return the squared error in each gap, given what it really held."""
        return (self.values - truth) ** 2

    def within(self, ranges: np.ndarray, names: pd.Index, clips: bool) -> Self:
        """Clip numbers to their columns' `ranges`, (2, n_columns), or point out those outside."""
        columns = self.measured_columns
        low, high = np.where(columns >= 0, ranges[:, columns], np.nan)
        below, above = self.values < low, self.values > high
        if clips:
            return replace(self, values=np.where(below, low, np.where(above, high, self.values)))
        if (outside := below | above).any():
            negative = int((below & (low >= 0) & (self.values < 0)).sum())
            option = spell("bounds='observed'")
            notify(
                f"Filled {counted(int(outside.sum()), 'cell')} with a value outside the observed "
                f"range, in: {name_some(names[np.unique(columns[outside])])}. "
                + f"Of these, {negative:,} are negative, as no observed value is. " * (negative > 0)
                + f"To keep them within that range, give {option}."
            )
        return self

    @property
    def measured_columns(self) -> np.ndarray:
        """The column of each of `values`, or −1 where that is the share of a level."""
        return self.columns


@dataclass(frozen=True, eq=False)
class LevelPredictions(Predictions):
    """For each gap of a table of labels, one value for each level of its variable."""

    # The gap of each value, and the position of its level in `names`.
    gaps: np.ndarray
    levels: np.ndarray
    names: np.ndarray

    @property
    def order(self) -> np.ndarray:
        return np.lexsort((self.columns[self.gaps], self.rows[self.gaps]))

    @property
    def measured_columns(self) -> np.ndarray:
        return np.full(len(self.values), -1)

    def into(self, table: Any) -> Any:
        labels = self.names[self.levels[self._leaders(self.values)]]
        return with_cells(table, self.rows, self.columns, labels)

    def index(self, table: Any) -> pd.MultiIndex:
        cells = super().index(table)[self.gaps]
        labels = *map(cells.get_level_values, range(2)), self.names[self.levels]
        return pd.MultiIndex.from_arrays(labels, names=[*cells.names, "level"])

    def losses(self, truth: np.ndarray) -> np.ndarray:
        """Return the Brier score in each gap, given the level that it really held."""
        is_true = self.names.astype(float)[self.levels] == truth[self.gaps]
        return 1 + np.bincount(self.gaps, self.values * (self.values - 2 * is_true), len(truth))

    def drawn(self, rng: np.random.Generator) -> "LevelPredictions":
        """Draw one level for each gap, with probabilities proportional to the positive shares."""
        scores = np.maximum(self.values, 0) / rng.standard_exponential(len(self.values))
        values = np.zeros_like(self.values)
        values[self._leaders(scores)] = 1
        return replace(self, values=values)

    def _leaders(self, scores: np.ndarray) -> np.ndarray:
        """Return, for each gap, the position of the first of its largest scores."""
        best, first = np.full(len(self.rows), -np.inf), np.full(len(self.rows), len(scores))
        np.maximum.at(best, self.gaps, scores)
        # Rounding must not decide a tie, or back ends would disagree.
        leading = np.flatnonzero(scores >= best[self.gaps] - 1e-12)
        np.minimum.at(first, self.gaps[leading], leading)
        return first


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

    @property
    def measured_columns(self) -> np.ndarray:
        return np.where(self.measured, self.columns[self.gaps], -1)


class ImputerModel(FitRecord, Protocol):
    """What an imputer learns in `fit`."""

    @property
    def curve(self) -> pd.DataFrame | None:
        """The cross-validation that chose its number of components, if one did."""

    @property
    def summary(self) -> dict[str, Any]:
        """The model's n_components, noise, iterations and converged."""

    def predict(self, table: Any, backend: Backend) -> Predictions:
        """Predict every gap, except in a column of which the fit saw nothing."""

    def draw(
        self, table: Any, backend: Backend, rng: np.random.Generator
    ) -> tuple[Predictions, Predictions]:
        """Return the predictions, and a random draw around them."""
