"""The Numba kernels of `accel.pairs`."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from smca_accel.accel.cpu.compiling import helper, kernel
from smca_accel.accel.interface import FIRST_KINSHIP_WORDS, KINSHIP_SLACK


def band_r2(planes: np.ndarray, reach: int, moments: np.ndarray | None = None) -> np.ndarray:
    """With the lines' own `moments`, the gaps are filled."""
    r2 = np.zeros((len(planes), reach))
    _fill_band(planes, np.empty((2, 0)) if moments is None else np.ascontiguousarray(moments), r2)
    return r2


@intrinsic
def count_bits(context: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _, builder, __, words: builder.ctpop(words[0])


@kernel
def _fill_band(planes: np.ndarray, moments: np.ndarray, r2: np.ndarray) -> None:
    for variant in range(len(planes)):
        for lag in range(1, min(r2.shape[1], variant) + 1):
            ours, theirs = planes[variant], planes[variant - lag]
            n = xx = yy = x_low = y_low = alike = opposite = 0
            for word in range(planes.shape[2]):
                both = ours[1, word] & theirs[1, word]
                n += count_bits(ours[0, word] & theirs[0, word])
                xx += count_bits(ours[1, word] & theirs[0, word])
                yy += count_bits(theirs[1, word] & ours[0, word])
                x_low += count_bits(ours[2, word] & theirs[0, word])
                y_low += count_bits(theirs[2, word] & ours[0, word])
                alike += count_bits(both)
                opposite += count_bits(both & (ours[2, word] ^ theirs[2, word]))
            x, y = xx - 2 * x_low, yy - 2 * y_low
            spread = float(n * xx - x * x) * float(n * yy - y * y)
            cross = float(n * (alike - 2 * opposite) - x * y)
            if moments.shape[1]:
                our_mean, their_mean = moments[0, variant], moments[0, variant - lag]
                cross = alike - 2 * opposite - their_mean * x - our_mean * y
                cross += n * our_mean * their_mean
                spread = moments[1, variant] * moments[1, variant - lag]
            if spread > 0:
                r2[variant, lag - 1] = cross * abs(cross) / spread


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
