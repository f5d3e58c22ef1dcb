"""The kernel of `accel.kinship.candidates`."""

import numpy as np

from smca_accel.accel.constants import FIRST_KINSHIP_WORDS, KINSHIP_SLACK
from smca_accel.accel.cpu.compiling import helper, kernel
from smca_accel.accel.cpu.linkage import count_bits


def candidates(planes: np.ndarray, first: int, stop: int, limit: float) -> np.ndarray:
    marks = np.zeros((stop - first, stop), dtype=np.bool_)
    _mark(planes, first, float(limit), marks)
    return marks


@kernel
def _mark(planes: np.ndarray, first: int, limit: float, marks: np.ndarray) -> None:
    stop = marks.shape[1]
    # The earlier sample is the outer loop, so that the few later ones stay in the cache.
    for other in range(stop):
        for sample in range(max(first, other + 1), stop):
            marks[sample - first, other] = _may_be_related(planes, sample, other, limit)


@helper
def _may_be_related(planes: np.ndarray, sample: int, other: int, limit: float) -> bool:
    squares = ours = theirs = start = 0
    end, n_words = FIRST_KINSHIP_WORDS, planes.shape[2]
    while start < n_words:
        # Unsigned, so that Numba does not check for a negative index.
        for word in range(np.uint64(start), np.uint64(end if end < n_words else n_words)):
            both = planes[sample, 0, word] & planes[other, 0, word]
            same_x, same_y = planes[sample, 1, word], planes[other, 1, word]
            differ = planes[sample, 2, word] ^ planes[other, 2, word]
            squares += count_bits(both & (same_x ^ same_y))
            squares += 4 * count_bits(same_x & same_y & differ)
            ours += count_bits(both & ~same_x)
            theirs += count_bits(both & ~same_y)
        fewer = ours if ours < theirs else theirs
        if fewer > 0 and 0.5 - squares / (4 * fewer) + KINSHIP_SLACK / np.sqrt(fewer) <= limit:
            return False
        start, end = end, 2 * end
    return True
