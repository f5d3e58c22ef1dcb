"""The MCA of an indicator table that the user made, whose cells may be fractions."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from smca_accel.backend import Backend
from smca_accel.data.labels import level_index
from smca_accel.data.numbers import as_numbers
from smca_accel.data.tables import frame_of
from smca_accel.errors import InputError, spell
from smca_accel.models.encoding.coding import Coding, Labels, NewRows
from smca_accel.models.encoding.dataset import Dataset
from smca_accel.models.encoding.level_options import LevelOptions, refuse_missing
from smca_accel.models.encoding.problem import Problem
from smca_accel.operators.base import DataOperator
from smca_accel.operators.dense import DenseOperator
from smca_accel.operators.margins import Margins

# Allows for shares that were printed with a few decimals.
_SUM_TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class FuzzyCoding(Coding):
    # The names of the table's columns, grouped by variable.
    sources: pd.Index
    variables: pd.Index

    def joint_columns(self, labels: Labels) -> pd.Index:
        return self.sources

    def encode(self, new: NewRows) -> tuple[DataOperator, float]:
        frame, variable_of = frame_of(new.table), new.margins.variable_of_column
        shares, observed = _shares(frame, self.variables, variable_of, new.refuse_missing)
        return _operator(shares, observed, new.margins, new.masses, new.backend), 1.0


def encode_fuzzy(dataset: Dataset, options: LevelOptions) -> Problem:
    if options.min_frequency or options.missing == "level":
        raise InputError(
            "With fuzzy=True the levels are the table's columns, so neither "
            f"{spell('min_frequency')} nor missing='level' applies. Add up or add the columns "
            "yourself."
        )
    frame = frame_of(dataset.table)
    pairs = [_variable_and_level(name) for name in frame.columns]
    variable_of, variables = pd.Index([pair[0] for pair in pairs], tupleize_cols=False).factorize()
    levels: list[list[object]] = [[] for _ in variables]
    for variable_number, (_, level) in zip(variable_of, pairs, strict=True):
        levels[variable_number].append(level)
    frame, variable_of = frame.iloc[:, np.argsort(variable_of, kind="stable")], np.sort(variable_of)

    shares, observed = _shares(frame, variables, variable_of, options.missing == "error")
    weights = dataset.weights @ shares
    if (empty := (weights <= 0) & shares[dataset.weights > 0].any(axis=0)).any():
        raise InputError(
            f"The shares in column {frame.columns[empty.argmax()]} add up to "
            f"{weights[empty][0]:g}, but a level's mass must be positive. Correct or drop it."
        )
    make_margins = options.margins(variables, levels.__getitem__, dataset.screening)
    margins = make_margins(dataset.weights, weights, np.bincount(variable_of))
    operator = _operator(shares, observed, margins, margins.row_masses, dataset.backend)
    # Unlike that of 0s and 1s, the spread of fractions does not follow from their mean.
    margins = replace(margins, column_inertias=operator.column_inertias())
    labels = Labels(
        frame.index, variables, level_index(variables, levels), np.arange(len(variable_of))
    )
    coding = FuzzyCoding(frame.columns, variables)
    return Problem(operator, margins, labels, coding, has_fractions=True)


def _variable_and_level(name: object) -> tuple[object, object]:
    parts = name.split("=", 1) if isinstance(name, str) else name
    if not (isinstance(parts, tuple | list) and len(parts) == 2):
        raise InputError(
            "With fuzzy=True each column must be named by a pair (variable, level) or as "
            f"'variable=level', but one is called {name!r}."
        )
    return parts[0], parts[1]


def _shares(
    frame: pd.DataFrame, variables: pd.Index, variable_of: np.ndarray, complete: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells, scaled to add up to 1 in each variable, and mark the observed ones."""
    shares, starts = as_numbers(frame), np.searchsorted(variable_of, np.arange(len(variables)))
    sums = np.add.reduceat(shares, starts, axis=1)
    observed = np.logical_or.reduceat(np.nan_to_num(shares, copy=False) != 0, starts, axis=1)
    if (bad := observed & ~(np.abs(sums - 1) <= _SUM_TOLERANCE)).any():
        row, variable = np.argwhere(bad)[0]
        raise InputError(
            f"The shares of {variables[variable]} add up to {sums[row, variable]:g} in row "
            f"{frame.index[row]}. They must add up to 1, or be all empty or zero if missing."
        )
    if complete:
        refuse_missing(np.count_nonzero(~observed, axis=0), variables)
    shares /= np.where(observed, sums, 1.0)[:, variable_of]
    return shares, observed[:, variable_of]


def _operator(
    shares: np.ndarray, observed: np.ndarray, margins: Margins, masses: np.ndarray, backend: Backend
) -> DenseOperator:
    """Make the operator. This centres and scales `shares` in place."""
    np.subtract(shares, margins.centres, out=shares, where=observed)
    shares *= margins.column_scales
    return DenseOperator.of(shares, masses, backend, ~observed[:, margins.first_columns[:-1]])
