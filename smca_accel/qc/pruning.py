"""LD pruning, by the rule of `plink2 --indep-pairwise WINDOW 1 R2`."""

from itertools import groupby
from operator import itemgetter

import numpy as np

from smca_accel.data.chromosomes import UNPLACED, chromosome_codes, has_places
from smca_accel.data.genotypes import Genotypes
from smca_accel.qc.linkage import ROUNDING, linked_pairs


def unlinked(cohort: Genotypes, frequencies: np.ndarray, r2: float, window: int) -> np.ndarray:
    """Mark the variants that stay. Of a linked pair, the one with the rarer minor allele goes."""
    chromosomes = np.zeros(cohort.shape[1], dtype=int)
    if has_places(cohort.variants):
        chromosomes, keys = chromosome_codes(cohort.variants)
        # Unplaced variants are not neighbours, so each gets a chromosome of its own.
        unplaced = (keys == UNPLACED)[chromosomes]
        chromosomes = np.where(unplaced, -1 - np.arange(len(unplaced)), chromosomes)
    stays, minor = [True] * cohort.shape[1], frequencies.tolist()
    for found in linked_pairs(cohort, window - 1, r2):
        together = chromosomes[found.later] == chromosomes[found.earlier]
        pairs = np.column_stack([found.later, found.earlier])[together]
        for later, linked in groupby(pairs.tolist(), itemgetter(0)):
            for _, earlier in linked:
                if stays[earlier]:
                    rarer = earlier if minor[earlier] * ROUNDING < minor[later] else later
                    stays[rarer] = False
                    if rarer == later:
                        break
    return np.array(stays)
