"""LD pruning, by the rule of `plink2 --indep-pairwise WINDOW 1 R2`."""

from itertools import groupby
from operator import itemgetter

import numpy as np

from smca_accel import progress
from smca_accel.accel.linkage import band_r2_for, bit_planes
from smca_accel.data.chromosomes import chromosome_codes, genome_places, has_places
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.ranges import Range, ranges
from smca_accel.threads import map_in_order

_BYTES_AT_ONCE = 1 << 21
_PAIRS_AT_ONCE = 1 << 20
_ROUNDING = 1 + 1e-12


def unlinked(cohort: Genotypes, frequencies: np.ndarray, r2: float, window: int) -> np.ndarray:
    """Marks the variants that stay. Of a linked pair, the one with the rarer minor allele goes."""
    (n_samples, n_variants), variants = cohort.shape, cohort.variants
    order, chromosomes = np.arange(n_variants), np.zeros(n_variants, dtype=int)
    if has_places(variants):
        chromosomes, _ = chromosome_codes(variants["chromosome"])
        order = np.argsort(genome_places(chromosomes, variants["position"]), kind="stable")
    reach, band_r2 = min(window, n_variants) - 1, band_r2_for(n_samples * n_variants)

    def linked_pairs(tile: Range) -> np.ndarray:
        """Along the genome; and for each variant, from the furthest before it."""
        own = order[max(0, tile[0] - reach) : tile[1]]
        band = band_r2(bit_planes(cohort.packed[own], n_samples), reach)
        overlap = len(own) - (tile[1] - tile[0])
        later, steps = np.nonzero(band[overlap:, ::-1] > r2 * _ROUNDING)
        pairs = own[overlap + np.column_stack([later, later - reach + steps])]
        return pairs[chromosomes[pairs[:, 0]] == chromosomes[pairs[:, 1]]]

    length = min(_BYTES_AT_ONCE // cohort.packed.shape[1], _PAIRS_AT_ONCE // max(1, reach))
    tiles = ranges(n_variants, max(1, reach, length))
    kept, minor = [True] * n_variants, frequencies.tolist()
    with progress.task("Pruning", len(tiles)) as advance:
        for pairs in map_in_order(linked_pairs, tiles):
            for later, own in groupby(pairs.tolist(), itemgetter(0)):
                for _, earlier in own:
                    if kept[earlier]:
                        kept[earlier if minor[earlier] * _ROUNDING < minor[later] else later] = (
                            False
                        )
                        if not kept[later]:
                            break
            advance(1)
    return np.array(kept)
