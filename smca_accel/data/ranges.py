"""Long axes cut into pieces."""

import numpy as np

Range = tuple[int, int]


def ranges(count: int, step: int) -> list[Range]:
    """Return the (start, stop) of each run of `step` positions below `count`."""
    return [(start, min(start + step, count)) for start in range(0, count, step)]


def evenly_spaced(positions: np.ndarray, limit: int) -> np.ndarray:
    """Return all of `positions`, or `limit` of them that are evenly spread."""
    if len(positions) <= limit:
        return positions
    return positions[np.arange(limit) * len(positions) // limit]
