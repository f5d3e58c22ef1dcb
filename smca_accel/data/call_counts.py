"""Counts of a cohort's calls, straight from the packed bytes."""

import numpy as np

from smca_accel.data.gaps import find_codes
from smca_accel.data.genotypes import MISSING_CODE, Genotypes, unpack_codes
from smca_accel.data.ranges import Range, ranges
from smca_accel.threads import map_in_order

_BYTES_AT_ONCE = 1 << 19
_LOW_BITS = np.uint64(0x5555555555555555)


def code_counts(cohort: Genotypes) -> np.ndarray:
    """How many samples hold each two-bit code: (n_variants, 4)."""
    n_samples, width = cohort.shape[0], cohort.packed.shape[1]

    def count(tile: Range) -> np.ndarray:
        padded = np.zeros((tile[1] - tile[0], -(-width // 8) * 8), dtype=np.uint8)
        padded[:, :width] = cohort.packed[slice(*tile)]
        # A file may hold anything after its last sample.
        padded[:, width - 1] &= 0xFF >> 2 * (-n_samples % 4)
        words = padded.view(np.uint64)
        low, high = words & _LOW_BITS, words >> np.uint64(1) & _LOW_BITS
        odd, upper, both = (
            np.bitwise_count(own).sum(axis=1, dtype=np.int64) for own in (low, high, low & high)
        )
        return np.column_stack([n_samples - odd - upper + both, odd - both, upper - both, both])

    return np.vstack([np.zeros((0, 4), dtype=np.int64), *map_in_order(count, _tiles(cohort))])


def missing_per_sample(cohort: Genotypes) -> np.ndarray:
    n_samples = cohort.shape[0]

    def count(tile: Range) -> np.ndarray:
        wanted = np.broadcast_to(np.arange(4) == MISSING_CODE, (tile[1] - tile[0], 4))
        _, rows = find_codes(cohort.packed[slice(*tile)], wanted, n_samples)
        return np.bincount(rows, minlength=n_samples)

    return sum(map_in_order(count, _tiles(cohort)), np.zeros(n_samples, dtype=np.int64))


def samples_without_calls(cohort: Genotypes) -> np.ndarray:
    """A mask. The first few variants usually settle it."""
    differences, uncalled = np.zeros_like(cohort.packed[:1]), np.ones(cohort.shape[0], dtype=bool)
    for tile in _tiles(cohort):
        differences |= np.bitwise_or.reduce(cohort.packed[slice(*tile)] ^ MISSING_CODE * 0x55)
        if not (uncalled := unpack_codes(differences, cohort.shape[0])[0] == 0).any():
            break
    return uncalled


def _tiles(cohort: Genotypes) -> list[Range]:
    return ranges(cohort.shape[1], max(1, _BYTES_AT_ONCE // cohort.packed.shape[1]))
