"""LD pruning, by the rule of `plink2 --indep-pairwise WINDOW 1 R2`."""

from functools import partial
from itertools import groupby
from operator import itemgetter

import numpy as np

from smca_accel import progress
from smca_accel.accel.linkage import band_r2_for, bit_planes
from smca_accel.data.chromosomes import chromosome_codes, genome_places, has_places
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.ranges import ranges
from smca_accel.data.stored_calls import map_tiles

_BYTES_AT_ONCE = 1 << 21
_PAIRS_AT_ONCE = 1 << 20
_ROUNDING = 1 + 1e-12


def unlinked(cohort: Genotypes, frequencies: np.ndarray, r2: float, window: int) -> np.ndarray:
    """Mark the variants that stay. Of a linked pair, the one with the rarer minor allele goes."""
    (n_samples, n_variants), variants = cohort.shape, cohort.variants
    order, chromosomes = np.arange(n_variants), np.zeros(n_variants, dtype=int)
    if has_places(variants):
        chromosomes, _ = chromosome_codes(variants["chromosome"])
        order = np.argsort(genome_places(chromosomes, variants["position"]), kind="stable")
    reach = min(window, n_variants) - 1
    length = min(_BYTES_AT_ONCE // cohort.packed.shape[1], _PAIRS_AT_ONCE // max(1, reach))
    tiles = ranges(n_variants, max(1, reach, length))
    windows = [order[max(0, first - reach) : stop] for first, stop in tiles]
    find = partial(_linked_pairs, n_samples, n_variants, reach, r2)
    stays, minor = [True] * n_variants, frequencies.tolist()
    with progress.task("Pruning", len(tiles)) as advance:
        pairs_by_tile = map_tiles(find, cohort.packed, windows)
        for (first, _), positions, pairs in zip(tiles, windows, pairs_by_tile, strict=True):
            # The overlap with the tile before has been dealt with.
            pairs = positions[pairs[pairs[:, 0] >= min(first, reach)]]
            pairs = pairs[chromosomes[pairs[:, 0]] == chromosomes[pairs[:, 1]]]
            for later, linked in groupby(pairs.tolist(), itemgetter(0)):
                for _, earlier in linked:
                    if stays[earlier]:
                        rarer = earlier if minor[earlier] * _ROUNDING < minor[later] else later
                        stays[rarer] = False
                        if rarer == later:
                            break
            advance(1)
    return np.array(stays)


def _linked_pairs(
    n_samples: int, n_variants: int, reach: int, r2: float, packed: np.ndarray
) -> np.ndarray:
    """List the linked pairs as positions in `packed`: the later variant, then the earlier.

    They are sorted by the later variant, and then from the furthest earlier one to the nearest.
    """
    band = band_r2_for(n_samples * n_variants)(bit_planes(packed, n_samples), reach)
    later, steps = np.nonzero(band[:, ::-1] > r2 * _ROUNDING)
    return np.column_stack([later, later - reach + steps])
