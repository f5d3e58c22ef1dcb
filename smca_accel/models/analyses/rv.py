"""The RV coefficient (Escoufier 1973)."""

from typing import Any

import numpy as np

from smca_accel.data.labels import aligned_table
from smca_accel.data.numbers import Moments, as_numbers, refuse_cells
from smca_accel.data.tables import as_table, frame_of
from smca_accel.docstrings import documented_by
from smca_accel.encoding.dataset import weights_of
from smca_accel.errors import InputError


@documented_by()
def rv_coefficient(X: Any, Y: Any, *, sample_weight: Any = None) -> float:
    """Measure how alike two configurations of the same rows are.

    Parameters
    ----------
    X : DataFrame or array of shape (n_rows, n_x)
        The first configuration.
    Y : DataFrame or array of shape (n_rows, n_y)
        The second configuration. If both name their rows, the rows are matched by name.
    sample_weight : array of shape (n_rows,)
        The weight of each row.

    Returns
    -------
    float
        The RV coefficient, from 0 to 1. It is 1 if one configuration is a shifted, rotated,
        mirrored or magnified copy of the other.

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
    cross, within_x, within_y = (np.linalg.norm(a.T @ b) for a, b in ((x, y), (x, x), (y, y)))
    return min(1.0, float(cross**2 / (within_x * within_y)))


def _configuration(frame: Any, masses: np.ndarray, name: str) -> np.ndarray:
    """Return the rows centred and weighted, in no more columns than there are rows."""
    values = as_numbers(frame)
    refuse_cells(np.isnan(values), values, frame, f"{name} must be complete", "Impute it first.")
    moments = Moments.of(values, masses)
    if not moments.deviations.any():
        raise InputError(f"All rows of {name} are the same, so it has no shape to compare.")
    moments.centre(values)
    values *= np.sqrt(masses) / moments.deviations.max()
    return np.linalg.qr(values.T).R.T if values.shape[1] > len(values) else values
