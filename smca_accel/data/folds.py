"""The assignment of rows to folds."""

import numpy as np


def assign_folds(
    count: int, weights: np.ndarray, strata: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Return each row's fold. Rows with weight, and those of each stratum, are spread evenly."""
    keys = [] if strata is None else [strata]
    return np.argsort(np.lexsort((rng.permutation(len(weights)), *keys, weights > 0))) % count
