"""The correlations of neighbouring variants' calls, by counting bits."""

from collections.abc import Callable
from functools import partial

import numpy as np

from smca_accel import accel
from smca_accel.accel.cuda.dispatch import from_any_thread, gpu_of, with_cuda_kernel
from smca_accel.backend import Array, Backend, to_host
from smca_accel.data.packing import MISSING_CODE

_LOW_BITS = np.uint64(0x5555555555555555)


def bit_planes(packed: np.ndarray, n_samples: int) -> np.ndarray:
    """Return three bits for each call: is called, is homozygous, is homozygous for allele 2.

    The shape is (n_variants, 3, n_words).
    """
    padded = np.full((len(packed), -(-packed.shape[1] // 16) * 16), MISSING_CODE * 0x55, np.uint8)
    padded[:, : packed.shape[1]] = packed
    last, used = packed.shape[1] - 1, 0xFF >> 2 * (-n_samples % 4)
    padded[:, last] = packed[:, last] & used | MISSING_CODE * 0x55 & ~used
    words = padded.view(np.uint64)
    low, high = (
        bits[:, ::2] & _LOW_BITS | (bits[:, 1::2] & _LOW_BITS) << 1 for bits in (words, words >> 1)
    )
    return np.stack([~low | high, ~(low ^ high), low & high], axis=1)


@with_cuda_kernel
def band_r2(planes: Array, reach: int) -> np.ndarray:
    """Return each variant's r² with the `reach` variants before it, over samples called in both.

    It is 0 where either does not vary.
    """
    planes = to_host(planes).view(np.uint64)
    r2 = np.zeros((len(planes), reach))
    for lag in range(1, min(reach + 1, len(planes))):
        (called_x, same_x, low_x), (called_y, same_y, low_y) = (
            part.swapaxes(0, 1) for part in (planes[lag:], planes[:-lag])
        )
        # The calls count as 1, 0 and −1.
        both = same_x & same_y
        n, xx, yy = _bits(called_x & called_y), _bits(same_x & called_y), _bits(same_y & called_x)
        x, y = xx - 2 * _bits(low_x & called_y), yy - 2 * _bits(low_y & called_x)
        xy = _bits(both) - 2 * _bits(both & (low_x ^ low_y))
        spread = (n * xx - x * x) * (n * yy - y * y)
        np.divide((n * xy - x * y) ** 2, spread, out=r2[lag:, lag - 1], where=spread > 0)
    return r2


def band_r2_for(n_cells: int, backend: Backend) -> Callable[[np.ndarray, int], np.ndarray]:
    """Return `band_r2`, or a kernel if there is a GPU or enough data to repay loading one."""
    if gpu := gpu_of(backend):

        def on_device(planes: np.ndarray, reach: int) -> Array:
            return band_r2(backend.asarray(planes.view(np.int64)), reach)

        return partial(from_any_thread, gpu, on_device)
    if n_cells < accel.MIN_CELLS_FOR_KERNELS:
        return band_r2
    from smca_accel.accel.cpu import linkage

    return linkage.band_r2


def _bits(words: np.ndarray) -> np.ndarray:
    return np.bitwise_count(words).sum(axis=1, dtype=np.float64)
