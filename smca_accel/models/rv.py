"""The RV coefficient (Escoufier 1973)."""

from typing import Any

import numpy as np

from smca_accel.data.intake import as_table, frame_of
from smca_accel.data.labels import aligned_table
from smca_accel.data.moments import Moments
from smca_accel.data.numbers import as_numbers, refuse_cells
from smca_accel.errors import InputError
from smca_accel.models.posing.study import weights_of


def rv_coefficient(X: Any, Y: Any, *, sample_weight: Any = None) -> float:
    """How alike two configurations of the same rows are, from 0 to 1.

    It is 1 if one is a shifted, rotated, mirrored or magnified copy of the other.

    Parameters
    ----------
    X, Y : DataFrame or array, of shapes (n_rows, n_x) and (n_rows, n_y)
        If both name their rows, these are matched by name.
    sample_weight : array of shape (n_rows,), optional

    Examples
    --------
    >>> round(rv_coefficient([[0, 1], [1, 0], [3, 3]], [[2, 0], [0, -2], [6, -6]]), 9)
    1.0
    """
    first = frame_of(as_table(X))
    second = aligned_table(frame_of(as_table(Y)), first.index, "Y")
    weights = weights_of(sample_weight, first.index)
    if np.count_nonzero(weights) < 2:
        raise InputError("The RV coefficient needs at least 2 rows with weight.")
    masses = (weights / weights.sum())[:, None]
    x, y = _configuration(first, masses, "X"), _configuration(second, masses, "Y")
    cross, own_x, own_y = (np.linalg.norm(a.T @ b) for a, b in ((x, y), (x, x), (y, y)))
    return min(1.0, float(cross**2 / (own_x * own_y)))


def _configuration(frame: Any, masses: np.ndarray, name: str) -> np.ndarray:
    """Centred and weighted, in no more columns than rows."""
    values = as_numbers(frame)
    refuse_cells(np.isnan(values), values, frame, f"{name} must be complete", "Impute it first.")
    moments = Moments.of(values, masses)
    if not moments.deviations.any():
        raise InputError(f"All rows of {name} are the same, so it has no shape to compare.")
    moments.centre(values)
    values *= np.sqrt(masses) / moments.deviations.max()
    return np.linalg.qr(values.T).R.T if values.shape[1] > len(values) else values
