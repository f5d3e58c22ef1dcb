"""Linkage between neighbouring variants: the weights that make a block count once, and pruning."""

from collections.abc import Iterator
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from smca_accel import accel, progress
from smca_accel.accel.pairs import linked_in
from smca_accel.backend import Array, Backend, get_backend
from smca_accel.data.chromosomes import (
    UNPLACED,
    chromosome_codes,
    genome_order,
    genome_places,
    has_places,
)
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.partition import evenly_spaced, ranges
from smca_accel.data.stored_calls import count_reading
from smca_accel.operators.calls import Calls
from smca_accel.operators.transfer import resident

ROUNDING = 1 + 1e-12
_BYTES_AT_ONCE = 1 << 21
_PAIRS_AT_ONCE, _PAIRS_ON_A_GPU = 1 << 20, 1 << 23
_NEIGHBOURS, _BASES, _LEAST_R2 = 100, 10**6, 0.2
# With this many samples, an r² of 0.2 has a standard error of 0.02.
_MOST_SAMPLES = 1024


class LinkedPairs(NamedTuple):
    """Pairs of variants, sorted by the later one and then from the furthest earlier one."""

    later: np.ndarray
    earlier: np.ndarray
    r2: np.ndarray


def linkage_weights(cohort: Genotypes, samples: np.ndarray) -> np.ndarray:
    """Return 1/ℓ for each variant, where ℓ is 1 plus its r² with each linked neighbour.

    The r² are those among `samples`, which are positions. An unplaced variant has no neighbours.
    """
    variants, scores = cohort.variants, np.ones(cohort.shape[1])
    if not has_places(variants):
        return scores
    codes, keys = chromosome_codes(variants)
    places = genome_places(codes, variants["position"])
    placed = (keys != UNPLACED)[codes] & (variants["position"].to_numpy() > 0)
    for later, earlier, r2 in linked_pairs(cohort, _NEIGHBOURS, _LEAST_R2, _some_of(samples)):
        near = (places[later] - places[earlier] <= _BASES) & placed[later] & placed[earlier]
        for positions in later, earlier:
            np.add.at(scores, positions[near], r2[near])
    return 1 / scores


def linked_pairs(
    cohort: Genotypes, reach: int, r2: float, samples: np.ndarray | None = None
) -> Iterator[LinkedPairs]:
    """Yield, in genome order, the pairs at most `reach` variants apart whose r² is above `r2`.

    A pair can span two chromosomes. With `samples`, only those are read.
    """
    (n_samples, n_variants), order = cohort.shape, genome_order(cohort.variants)
    reach, samples = (
        min(reach, n_variants - 1),
        np.arange(n_samples) if samples is None else samples,
    )
    length = min(_BYTES_AT_ONCE // cohort.packed.shape[1], _PAIRS_AT_ONCE // max(1, reach))
    if (on_gpu := resident(cohort.packed, n_samples, get_backend())) is not None:
        length = _PAIRS_ON_A_GPU // max(reach, len(samples) // 20, 1)
    tiles = ranges(n_variants, max(1, reach, length))
    windows = [order[max(0, first - reach) : stop] for first, stop in tiles]
    # A cluster's workers each use the back end that they have.
    backend = None if getattr(cohort.packed, "cluster", None) else get_backend()
    is_large = len(samples) * n_variants >= accel.MIN_CELLS_FOR_KERNELS
    find = partial(_pairs_in, backend, is_large, reach, r2, samples)
    with progress.task("Linkage", len(tiles)) as advance:
        if on_gpu is None:
            pairs_by_tile = Calls.on_host(cohort).map(find, windows)
        else:
            count_reading(on_gpu, sum(map(len, windows)) / n_variants)
            pairs_by_tile = (find(on_gpu, window) for window in windows)
        for (first, _), positions, pairs in zip(tiles, windows, pairs_by_tile, strict=True):
            # The overlap with the tile before has been dealt with.
            new = pairs.later >= min(first, reach)
            yield LinkedPairs(
                positions[pairs.later[new]], positions[pairs.earlier[new]], pairs.r2[new]
            )
            advance(1)


def _some_of(samples: np.ndarray) -> np.ndarray:
    """Choose samples in runs of four, which are usually whole bytes and need no unpacking."""
    if len(samples) <= _MOST_SAMPLES:
        return samples
    runs = evenly_spaced(np.arange(len(samples) // 4), _MOST_SAMPLES // 4)
    return samples[(4 * runs[:, None] + np.arange(4)).ravel()]


def _pairs_in(
    backend: Backend | None,
    is_large: bool,
    reach: int,
    r2: float,
    samples: np.ndarray,
    packed: Array,
    variants: np.ndarray | None = None,
) -> LinkedPairs:
    variants = np.arange(len(packed)) if variants is None else variants
    limits = reach, r2 * ROUNDING
    places, values = linked_in(
        packed, variants, samples, *limits, backend or get_backend(), is_large
    )
    later, steps = np.divmod(places, max(1, reach))
    order = np.argsort(later * reach - steps, kind="stable")
    return LinkedPairs(later[order], (later - 1 - steps)[order], values[order])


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
