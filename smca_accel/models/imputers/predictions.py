"""What a fitted imputer predicts for the gaps of a table."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from smca_accel.backend import Backend
from smca_accel.data.cells import with_cells
from smca_accel.data.tables import columns_of, frame_of, rows_of
from smca_accel.models.fitted import FitRecord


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
