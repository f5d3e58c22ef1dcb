"""How well each number of components predicts cells that were hidden from it."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.packing import COUNT_OF_CODE, MISSING_CODE
from smca_accel.data.tables import columns_of, rows_of
from smca_accel.encoding.dataset import Dataset
from smca_accel.errors import InputError, name_some, notify, silenced, spell, warn_unconverged
from smca_accel.models.imputers.predictions import ImputerModel, numbers_at, with_cells
from smca_accel.operators.calls import Calls

# With this many hidden cells the error is known to about 1%, so further folds are skipped.
ENOUGH_CELLS = 50_000

FitImputer = Callable[[Dataset, int], ImputerModel]


class Effort(NamedTuple):
    max_components: int = 5
    n_folds: int = 10
    max_cells: int = ENOUGH_CELLS


def error_curve(
    dataset: Dataset, fit: FitImputer, units: np.ndarray, effort: Effort, seed: int
) -> pd.DataFrame:
    """Cross-validate on a table of numbers. Each column's losses are divided by its `units`."""
    counts = list(range(effort.max_components + 1))
    troubles = defaultdict[str, dict[Any, None]](dict)
    folds, losses, weights = list(_folds(dataset, effort, seed)), [], []
    converged = np.ones(len(counts), dtype=bool)
    with progress.task("Cross-validating", len(folds) * len(counts)) as advance, silenced():
        for rows, columns, truth in folds:
            table = with_cells(dataset.table, rows, columns, np.full(len(rows), np.nan))
            for trouble, names in _troubles(table, rows, columns).items():
                troubles[trouble] |= dict.fromkeys(names)
            hidden, fold_losses = pd.Index(rows * table.shape[1] + columns), []
            for count in list(counts):
                model = fit(replace(dataset, table=table), count)
                advance(1)
                if model.summary["n_components"] < count:  # the data has no room for more
                    del counts[count:]
                    break
                converged[count] &= model.summary["converged"]
                predictions = model.predict(table, dataset.backend)
                places = hidden.get_indexer(
                    predictions.rows * np.int64(table.shape[1]) + predictions.columns
                )
                fold_losses.append(
                    (predictions.losses(truth[places]) / units[predictions.columns])[places >= 0]
                )
            losses.append(fold_losses)
            weights.append(dataset.weights[predictions.rows[places >= 0]])

    for trouble, names in troubles.items():
        if names:
            notify(f"In some folds, {trouble}: {name_some(names)}.")
    cells = np.hstack([fold[: len(counts)] for fold in losses]) if losses else np.zeros((1, 0))
    if cells.shape[1] < 2:
        raise InputError(
            f"Too few cells are observed to cross-validate. Give {spell('n_components')}."
        )
    curve = _curve(cells, np.concatenate(weights)).assign(converged=converged[: len(counts)])
    if len(unfinished := curve.index[~curve["converged"]]):
        warn_unconverged(f"some folds with {name_some(unfinished)} components")
    return curve


def _curve(losses: np.ndarray, weights: np.ndarray) -> pd.DataFrame:
    masses = weights / weights.sum()
    errors = losses @ masses
    spreads = np.sqrt((losses - errors[:, None]) ** 2 @ masses**2)
    numbers = pd.RangeIndex(len(errors), name="n_components")
    return pd.DataFrame({"error": errors, "standard_error": spreads}, numbers)


def _folds(dataset: Dataset, effort: Effort, seed: int) -> Iterator[tuple[np.ndarray, ...]]:
    """Return the rows, columns and values of disjoint sets of observed cells."""
    (n_rows, n_columns), (_, n_folds, left) = dataset.table.shape, effort
    size = min(n_rows * n_columns, n_folds * left)
    cells = np.random.default_rng(seed).choice(n_rows * n_columns, size, replace=False)
    rows, columns = np.divmod(cells, n_columns)
    truth = numbers_at(dataset.table, rows, columns)
    for fold in np.array_split(
        np.flatnonzero(~np.isnan(truth) & (dataset.weights[rows] > 0)), n_folds
    ):
        if len(fold) and left > len(fold) // 2:
            left -= len(fold)
            yield rows[fold], columns[fold], truth[fold]


def _troubles(table: Any, rows: np.ndarray, columns: np.ndarray) -> dict[str, pd.Index]:
    """Name the rows and columns that hiding these cells has left empty or constant."""
    touched = np.unique(columns)
    if isinstance(table, Genotypes):
        counts = Calls.on_host(table).sums_at(touched)
        values = np.where(counts > 0, COUNT_OF_CODE, np.nan).T
        empty_rows = Calls.on_host(table).row_counts([MISSING_CODE])[0][rows] == table.shape[1]
    else:
        values = table.to_numpy()[:, touched]
        empty_rows = np.isnan(table.to_numpy()).all(axis=1)[rows]
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    names, subject = columns_of(table)[touched], "nothing was left of these"
    return {
        f"{subject} rows, which were predicted by the average": rows_of(table)[rows[empty_rows]],
        f"{subject} columns, which were not scored": names[np.isnan(low)],
        "one value was left of these columns, which was their prediction": names[low == high],
    }
