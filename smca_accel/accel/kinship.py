"""The KING-robust kinship of samples (Manichaikul et al. 2010), by counting bits.

The planes are those of `linkage.bit_planes`, but with a line for each sample and a bit for each
variant.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from smca_accel import accel
from smca_accel.accel.constants import FIRST_KINSHIP_WORDS, KINSHIP_SLACK
from smca_accel.accel.cuda.dispatch import from_any_thread, gpu_of, with_cuda_kernel
from smca_accel.backend import Array, Backend, to_host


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
    from smca_accel.accel.cpu import kinship

    return partial(kinship.candidates, planes)


def _bits(words: np.ndarray) -> np.ndarray:
    return np.bitwise_count(words).sum(axis=-1, dtype=np.int64)
