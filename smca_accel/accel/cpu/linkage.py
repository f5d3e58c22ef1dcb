"""The kernel of `accel.linkage.band_r2`."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from smca_accel.accel.cpu.compiling import kernel


def band_r2(planes: np.ndarray, reach: int) -> np.ndarray:
    r2 = np.zeros((len(planes), reach))
    _fill_band(planes, r2)
    return r2


@intrinsic
def count_bits(context: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _, builder, __, words: builder.ctpop(words[0])


@kernel
def _fill_band(planes: np.ndarray, r2: np.ndarray) -> None:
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
            if spread > 0:
                r2[variant, lag - 1] = float(n * (alike - 2 * opposite) - x * y) ** 2 / spread
