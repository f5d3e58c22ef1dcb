"""Dealing rows into folds."""

import numpy as np


def dealt(
    count: int, weights: np.ndarray, strata: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Each row's fold. The rows with weight are spread evenly, and so are those of each stratum."""
    keys = [] if strata is None else [strata]
    return np.argsort(np.lexsort((rng.permutation(len(weights)), *keys, weights > 0))) % count
