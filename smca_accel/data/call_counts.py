"""Counts of a cohort's calls, straight from the packed bytes."""

from collections.abc import Callable, Iterator
from functools import partial, reduce

import numpy as np

from smca_accel.data.gaps import find_codes
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.packing import MISSING_CODE, unpack_codes
from smca_accel.data.ranges import ranges
from smca_accel.data.stored_calls import map_tiles

_BYTES_AT_ONCE = 1 << 19
# With fewer variants in a tile, a result for each sample would be as large as the calls.
_LEAST_VARIANTS = 64
_LOW_BITS = np.uint64(0x5555555555555555)


def code_counts(cohort: Genotypes) -> np.ndarray:
    """Return how many samples hold each two-bit code: (n_variants, 4)."""
    return np.vstack([np.zeros((0, 4), dtype=np.int64), *_each(_count_codes, cohort)])


def missing_per_sample(cohort: Genotypes) -> np.ndarray:
    return sum(_each(_count_missing, cohort), np.zeros(cohort.shape[0], dtype=np.int64))


def samples_without_calls(cohort: Genotypes) -> np.ndarray:
    """Mark the samples that have no call at all. The first few variants usually settle it."""
    uncalled = np.ones(cohort.shape[0], dtype=bool)
    for part in slice(1), slice(1, 16), slice(16, None):
        if uncalled.any():
            uncalled = reduce(np.logical_and, _each(_uncalled, cohort, part), uncalled)
    return uncalled


def _count_codes(n_samples: int, packed: np.ndarray) -> np.ndarray:
    width = packed.shape[1]
    padded = np.zeros((len(packed), -(-width // 8) * 8), dtype=np.uint8)
    padded[:, :width] = packed
    # A file may hold anything after its last sample.
    padded[:, width - 1] &= 0xFF >> 2 * (-n_samples % 4)
    words = padded.view(np.uint64)
    low, high = words & _LOW_BITS, words >> np.uint64(1) & _LOW_BITS
    odd, upper, both = (
        np.bitwise_count(bits).sum(axis=1, dtype=np.int64) for bits in (low, high, low & high)
    )
    return np.column_stack([n_samples - odd - upper + both, odd - both, upper - both, both])


def _count_missing(n_samples: int, packed: np.ndarray) -> np.ndarray:
    wanted = np.broadcast_to(np.arange(4) == MISSING_CODE, (len(packed), 4))
    counts = np.bincount(find_codes(packed, wanted, n_samples)[1], minlength=n_samples)
    return counts.astype(np.min_scalar_type(len(packed)))


def _uncalled(n_samples: int, packed: np.ndarray) -> np.ndarray:
    differences = np.bitwise_or.reduce(packed ^ MISSING_CODE * 0x55, keepdims=True)
    return unpack_codes(differences, n_samples)[0] == 0


def _each(
    function: Callable[[int, np.ndarray], np.ndarray], cohort: Genotypes, part: slice = slice(None)
) -> Iterator[np.ndarray]:
    length = max(_LEAST_VARIANTS, _BYTES_AT_ONCE // cohort.packed.shape[1])
    tiles = [slice(*tile) for tile in ranges(cohort.shape[1], length)[part]]
    return map_tiles(partial(function, cohort.shape[0]), cohort.packed, tiles)
