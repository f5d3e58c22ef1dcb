"""How a PCA weighs its columns: one by one, or by a positive-definite matrix."""

from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.numbers import as_numbers
from smca_accel.data.tables import as_table, frame_of
from smca_accel.errors import InputError, name_some, spell
from smca_accel.models.encoding.dataset import variable_weights_of


def metric_of(
    variable_weights: Any, metric: Any, variables: pd.Index
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the metric's diagonal, and its symmetric square root unless it is diagonal."""
    if metric is None:
        return variable_weights_of(variable_weights, variables), None
    if variable_weights is not None:
        raise InputError(
            f"{spell('variable_weights')} and metric both weigh the columns. Give one."
        )
    if np.ndim(metric) < 2:
        return variable_weights_of(metric, variables), None
    matrix = _matrix(metric, variables)
    diagonal = matrix.diagonal().copy()
    if np.array_equal(matrix, np.diag(diagonal)):
        return variable_weights_of(diagonal, variables), None

    # The inverse of a covariance matrix is symmetric only to rounding.
    uneven = ~(np.abs(matrix - matrix.T) <= 1e-8 * np.sqrt(np.abs(np.outer(diagonal, diagonal))))
    if uneven.any():
        pair = variables[np.argwhere(uneven)[0]]
        raise InputError(
            f"metric must be symmetric and complete, but is not for {name_some(pair)}. Correct it."
        )
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    if values[0] <= 1e-14 * values[-1]:
        raise InputError(
            f"metric must be positive definite, but its eigenvalues run from {values[0]:.3g} to "
            f"{values[-1]:.3g}. Drop redundant columns, or add to its diagonal."
        )
    return diagonal, vectors * np.sqrt(values) @ vectors.T


def _matrix(metric: Any, variables: pd.Index) -> np.ndarray:
    frame = frame_of(as_table(metric))
    if frame.shape != (len(variables),) * 2:
        raise InputError(
            f"metric has shape {frame.shape}, but needs a row and a column for each of the "
            f"{len(variables):,} variables analysed."
        )
    if not isinstance(frame.columns, pd.RangeIndex):
        named = variables.isin(frame.columns) & variables.isin(frame.index)
        if not named.all():
            raise InputError(
                f"metric has no row and column named {name_some(variables[~named])}. Label both by "
                "the variables, or pass an array in their order."
            )
        frame = frame.loc[variables, variables]
    return as_numbers(frame)
