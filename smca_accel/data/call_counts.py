"""Counts of a cohort's calls, straight from the packed bytes."""

from collections.abc import Callable, Iterator
from functools import partial, reduce

import numpy as np

from smca_accel.data.genotypes import Genotypes, map_counts
from smca_accel.data.numbers import Moments
from smca_accel.data.packing import MISSING_CODE, find_codes, pack_codes, unpack_codes
from smca_accel.data.partition import ranges
from smca_accel.data.stored_calls import map_tiles

_BYTES_AT_ONCE = 1 << 19
# With fewer variants in a tile, a result for each sample would be as large as the calls.
_LEAST_VARIANTS = 64
_ROUNDING = 1e-12
_LOW_BITS = np.uint64(0x5555555555555555)


def code_counts(
    cohort: Genotypes, variants: np.ndarray | None = None, samples: np.ndarray | None = None
) -> np.ndarray:
    """Return how many samples hold each two-bit code: (n_variants, 4).

    `variants` and `samples` are the positions of those to count. By default all are counted.
    """
    counted = np.zeros((1, cohort.shape[0]), dtype=np.uint8)
    counted[0, slice(None) if samples is None else samples] = 0b11
    count = partial(_count_codes, pack_codes(counted), int(np.count_nonzero(counted)))
    tiles = _tiles(cohort, cohort.shape[1] if variants is None else len(variants))
    parts = map_tiles(
        count, cohort.packed, tiles if variants is None else [variants[t] for t in tiles]
    )
    return np.vstack([np.zeros((0, 4), dtype=np.int64), *parts])


def dosage_moments(cohort: Genotypes, masses: np.ndarray) -> Moments:
    """Return the moments of each variant's dosages, under masses that add up to 1."""

    def of_tile(_: slice, values: np.ndarray) -> np.ndarray:
        missing = np.isnan(values)
        values[missing] = 0
        called = ~missing @ masses
        means = values @ masses / np.where(called > 0, called, 1.0)
        values -= means[:, None]
        values[missing] = 0
        return np.array([means, np.sqrt(np.square(values, out=values) @ masses)])

    means, deviations = np.hstack(list(map_counts(of_tile, cohort)))
    return Moments(0 * means, means, deviations * (deviations > _ROUNDING))


def missing_per_sample(cohort: Genotypes) -> np.ndarray:
    return sum(_each(_count_missing, cohort), np.zeros(cohort.shape[0], dtype=np.int64))


def samples_without_calls(cohort: Genotypes) -> np.ndarray:
    """Mark the samples that have no call at all. The first few variants usually settle it."""
    uncalled = np.ones(cohort.shape[0], dtype=bool)
    for part in slice(1), slice(1, 16), slice(16, None):
        if uncalled.any():
            uncalled = reduce(np.logical_and, _each(_uncalled, cohort, part), uncalled)
    return uncalled


def _count_codes(mask: np.ndarray, n_samples: int, packed: np.ndarray) -> np.ndarray:
    width = packed.shape[1]
    padded = np.zeros((len(packed), -(-width // 8) * 8), dtype=np.uint8)
    # The mask also clears what a file holds after its last sample.
    np.bitwise_and(packed, mask, out=padded[:, :width])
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
    tiles = _tiles(cohort, cohort.shape[1])[part]
    return map_tiles(partial(function, cohort.shape[0]), cohort.packed, tiles)


def _tiles(cohort: Genotypes, n_variants: int) -> list[slice]:
    length = max(_LEAST_VARIANTS, _BYTES_AT_ONCE // cohort.packed.shape[1])
    return [slice(*tile) for tile in ranges(n_variants, length)]
