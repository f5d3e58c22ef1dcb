"""Multiple imputation, which shows how uncertain the imputed cells and the rows' positions are."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.errors import silenced, warn_unconverged
from smca_accel.models.analyses.base import Model
from smca_accel.models.encoding.dataset import Dataset
from smca_accel.models.imputers.predictions import ImputerModel, Predictions


@dataclass(frozen=True, eq=False, repr=False)
class MultipleImputation:
    """Plausible completions of one table. Iterate over it to get them, one at a time.

    Attributes
    ----------
    cells : DataFrame
        A line for each imputed cell, or for labels each of its levels: the single `imputed` value
        or share, the `mean` and `std` of its draws, and `model_std`, the part of that spread
        which comes from not knowing the model.
    row_coordinates : DataFrame of shape (n_rows, n_components)
        In the analysis of the singly imputed table.
    row_draws : array of shape (n_imputations, n_rows, n_components)
        The rows of each completion, on the axes of that analysis.
    converged : array of shape (n_imputations,)
    """

    cells: pd.DataFrame
    row_coordinates: pd.DataFrame
    row_draws: np.ndarray
    converged: np.ndarray
    _draws: list[Predictions] = field(repr=False)
    _complete: Callable[[Predictions], Any] = field(repr=False)

    @property
    def row_spread(self) -> pd.DataFrame:
        """The standard deviation of each of `row_coordinates`: zero for a complete row."""
        spreads = (self.row_draws - self.row_draws[0]).std(axis=0, ddof=1)
        return pd.DataFrame(spreads, self.row_coordinates.index, self.row_coordinates.columns)

    def __len__(self) -> int:
        return len(self._draws)

    def __getitem__(self, number: int) -> Any:
        return self._complete(self._draws[number])

    def __repr__(self) -> str:
        return f"MultipleImputation({len(self)} completions of {len(self.row_coordinates):,} rows)"


def bootstrap(
    dataset: Dataset,
    fit: Callable[[Dataset], ImputerModel],
    single: Predictions,
    analysis: Model,
    complete: Callable[[Predictions], Any],
    rngs: list[np.random.Generator],
) -> MultipleImputation:
    """Refit to randomly weighted rows, and draw. Unlike resampling, this never loses a level."""
    table, predictions, draws, positions, converged = dataset.table, [], [], [], []
    with progress.task("Drawing", len(rngs)) as advance, silenced():
        for rng in rngs:
            weights = dataset.weights * rng.standard_exponential(len(dataset.weights))
            model = fit(replace(dataset, weights=weights / weights.max()))
            prediction, draw = model.draw(table, dataset.backend, rng)
            predictions.append(prediction.values)
            draws.append(replace(single, values=draw.values))
            positions.append(analysis.transform(draw.into(table)).to_numpy())
            converged.append(model.summary["converged"])
            advance(1)
    if not all(converged):
        warn_unconverged(f"{converged.count(False)} of the {len(rngs)} imputations")
    drawn = np.array([draw.values for draw in draws])
    figures = {
        "imputed": single.values,
        "mean": drawn.mean(axis=0),
        "std": drawn.std(axis=0, ddof=1),
        "model_std": np.std(predictions, axis=0, ddof=1),
    }
    cells = pd.DataFrame(figures, single.index(table)).iloc[single.order]
    return MultipleImputation(
        cells, analysis.row_coordinates_, np.array(positions), np.array(converged), draws, complete
    )
