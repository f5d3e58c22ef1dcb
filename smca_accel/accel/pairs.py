"""Statistics of pairs, by counting bits: the linkage of variants, and the kinship of samples.

Kinship is the KING-robust one (Manichaikul et al. 2010). Its planes are those of `bit_planes`, but
with a line for each sample and a bit for each variant.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from smca_accel import accel
from smca_accel.accel.cuda.dispatch import from_any_thread, gpu_of, with_cuda_kernel
from smca_accel.accel.interface import FIRST_KINSHIP_WORDS, KINSHIP_SLACK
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
        n, xx, yy = (
            _bit_count(called_x & called_y),
            _bit_count(same_x & called_y),
            _bit_count(same_y & called_x),
        )
        x, y = xx - 2 * _bit_count(low_x & called_y), yy - 2 * _bit_count(low_y & called_x)
        xy = _bit_count(both) - 2 * _bit_count(both & (low_x ^ low_y))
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
    from smca_accel.accel.cpu import pairs as compiled

    return compiled.band_r2


def _bit_count(words: np.ndarray) -> np.ndarray:
    return np.bitwise_count(words).sum(axis=1, dtype=np.float64)


def kinship(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair's kinship, and the number of heterozygous calls on which it rests.

    The planes are broadcast against each other. A pair with no such calls gets −∞.
    """
    (called_x, same_x, low_x), (called_y, same_y, low_y) = (
        np.moveaxis(planes, -2, 0) for planes in (ours, theirs)
    )
    both = called_x & called_y
    # The sum of the squared differences between the two samples' allele counts.
    squares = _bits(both & (same_x ^ same_y)) + 4 * _bits(same_x & same_y & (low_x ^ low_y))
    fewer = np.minimum(_bits(both & ~same_x), _bits(both & ~same_y))
    ratios = np.divide(squares, 4 * fewer, out=np.full(fewer.shape, np.inf), where=fewer > 0)
    return 0.5 - ratios, fewer


@with_cuda_kernel
def candidates(planes: Array, first: int, stop: int, limit: float) -> np.ndarray:
    """Mark the earlier samples whose kinship with each of `first:stop` may be above `limit`.

    The shape is (stop − first, stop). A pair is dropped as soon as the variants read so far put it
    clearly below the limit, and their number doubles at each step.
    """
    planes = to_host(planes).view(np.uint64)
    marks = np.arange(stop) < np.arange(first, stop)[:, None]
    n_words = FIRST_KINSHIP_WORDS
    while True:
        for sample, earlier in enumerate(marks, first):
            values, counts = kinship(
                planes[sample, :, :n_words], planes[:stop, :, :n_words][earlier]
            )
            slack = KINSHIP_SLACK / np.sqrt(np.maximum(counts, 1))
            earlier[earlier] = (counts == 0) | (values + slack > limit)
        if n_words >= planes.shape[2]:
            return marks
        n_words *= 2


def candidates_among(
    planes: np.ndarray, backend: Backend
) -> Callable[[int, int, float], np.ndarray]:
    """Bind `planes` to `candidates`, or to a kernel if there is a GPU or enough data for one."""
    if gpu := gpu_of(backend):
        with backend.activated():
            return partial(from_any_thread, gpu, candidates, backend.asarray(planes.view(np.int64)))
    if 64 * planes[:, 0].size < accel.MIN_CELLS_FOR_KERNELS:
        return partial(candidates, planes)
    from smca_accel.accel.cpu import pairs as compiled

    return partial(compiled.candidates, planes)


def _bits(words: np.ndarray) -> np.ndarray:
    return np.bitwise_count(words).sum(axis=-1, dtype=np.int64)
