"""Linkage between neighbouring variants: the weights that make a block count once, and pruning."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from smca_accel import accel, progress
from smca_accel.accel.pairs import linked_in
from smca_accel.backend import Array, Backend, backend_of, get_backend, to_host
from smca_accel.data.chromosomes import (
    AUTOSOME,
    UNPLACED,
    chromosome_codes,
    chromosome_kinds,
    genome_order,
    genome_places,
    has_places,
    placed_variants,
)
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.numbers import ratio
from smca_accel.data.packing import COUNT_OF_CODE, MISSING_CODE, take_packed_samples, unpack_codes
from smca_accel.data.partition import evenly_spaced, ranges
from smca_accel.data.stored_calls import count_reading, with_samples
from smca_accel.operators.calls import Calls
from smca_accel.operators.transfer import resident
from smca_accel.solver.svd import rough_row_vectors

ROUNDING = 1 + 1e-12
_BYTES_AT_ONCE = 1 << 21
_PAIRS_AT_ONCE, _PAIRS_ON_A_GPU = 1 << 20, 1 << 23
_NEIGHBOURS, _BASES, _LEAST_R2 = 100, 10**6, 0.2
# With this many samples, an r² of 0.2 has a standard error of 0.02.
_MOST_SAMPLES = 1024
# Ancestry seldom hides linkage, so a pair whose plain r² is under this is not looked at again.
_LEAST_PLAIN_R2 = 0.05
_AXES, _VARIANTS_FOR_AXES, _VARIANTS_AT_ONCE = 10, 4_000, 256
# An axis of ancestry converges in a few iterations. Those of noise need not, as any will do.
_AXIS_TOLERANCE, _AXIS_ITERATIONS = 1e-5, 10
# With more variants, their correlations with the axes may have float32's error.
_MOST_EXACT_VARIANTS = 50_000
# The axes of fewer variants than this would be those variants themselves.
_LEAST_VARIANTS_FOR_AXES = 100
# The axes are estimates. Less than this share of a variant's variance is their error, not linkage.
_LEAST_RESIDUAL = 0.05
# In a shuffled file, neighbours have the mean r² of any pair, to within a few percent.
_PAIRS_COMPARED, _NEIGHBOURS_GAIN = 4_000, 1.2


class LinkedPairs(NamedTuple):
    """Pairs of variants, sorted by the later one and then from the furthest earlier one."""

    later: np.ndarray
    earlier: np.ndarray
    r2: np.ndarray  # with the sign of r


def linkage_weights(cohort: Genotypes, samples: np.ndarray) -> np.ndarray:
    """Return 1/ℓ for each variant, where ℓ is 1 plus its r² with each linked neighbour.

    The r² are those among `samples`, which are positions, and are what remains given ancestry.
    Variants that differ between populations are correlated anywhere, and must not lose weight for
    it. An unplaced variant has no neighbours, unless all are unplaced: their order then serves.
    """
    variants, scores, samples = cohort.variants, np.ones(cohort.shape[1]), _some_of(samples)
    placed, places = placed_variants(variants), np.zeros(cohort.shape[1], dtype=np.int64)
    if placed.any():
        places = genome_places(chromosome_codes(variants)[0], variants["position"])
    elif has_places(variants):
        places = genome_places(chromosome_codes(variants)[0], places)
    placed |= not placed.any()
    if _is_worth_copying(cohort, samples):
        count_reading(cohort.packed)
        packed = with_samples(cohort.packed, samples)
        cohort, samples = (
            Genotypes(packed, cohort.samples.iloc[samples], variants),
            np.arange(len(samples)),
        )
    ancestry = _Ancestry(cohort, samples)
    for pairs in linked_pairs(cohort, _NEIGHBOURS, _LEAST_PLAIN_R2, samples, filled=True):
        later, earlier, _ = pairs
        near = (abs(places[later] - places[earlier]) <= _BASES) & placed[later] & placed[earlier]
        later, earlier, r2 = (part[near] for part in pairs)
        r2 = ancestry.partial_r2(later, earlier, r2)
        linked = r2 > _LEAST_R2 * ROUNDING
        for positions in later, earlier:
            np.add.at(scores, positions[linked], r2[linked])
    return 1 / scores


def _is_worth_copying(cohort: Genotypes, samples: np.ndarray) -> bool:
    """Return whether a copy of the `samples` is small, and saves products with all the others."""
    on_host = isinstance(cohort.packed, np.ndarray) and get_backend().shares_host_memory
    return on_host and 2 * len(samples) <= cohort.shape[0]


class _Ancestry:
    """Each variant's correlations with the leading axes of the other half of the genome.

    Axes of its own half could be those of a long linked block, which would then explain itself.
    """

    def __init__(self, cohort: Genotypes, samples: np.ndarray) -> None:
        self._cohort, self._samples, self._order = cohort, samples, genome_order(cohort.variants)
        self._half = np.empty(len(self._order), dtype=np.intp)
        self._half[self._order] = np.arange(len(self._order)) >= len(self._order) // 2

    def partial_r2(self, later: np.ndarray, earlier: np.ndarray, r2: np.ndarray) -> np.ndarray:
        """Turn the signed r² of some pairs into what a regression on the axes leaves of it."""
        if not len(r2):
            return r2
        ours, theirs = (self._loadings[self._half[later], some] for some in (later, earlier))
        left = (np.maximum(1 - np.vecdot(each, each), _LEAST_RESIDUAL) for each in (ours, theirs))
        covariances = np.sign(r2) * np.sqrt(np.abs(r2)) - np.vecdot(ours, theirs)
        return np.minimum(covariances**2 / next(left) / next(left), 1)

    @cached_property
    def _loadings(self) -> np.ndarray:
        """The correlations with the axes for the first half and the second: (2, variants, axes)."""
        cohort, order, n_axes = self._cohort, self._order, min(_AXES, len(self._samples) // 10)
        middle, gap = len(order) // 2, len(order) // 10  # a block can lie across the middle
        autosomal = chromosome_kinds(cohort.variants) == AUTOSOME
        axes = np.zeros((2, n_axes, cohort.shape[0]))
        for half, others in enumerate([order[middle + gap :], order[: middle - gap]]):
            others = evenly_spaced(others[autosomal[others]], _VARIANTS_FOR_AXES)
            if n_axes and len(others) >= _LEAST_VARIANTS_FOR_AXES:
                axes[half][:, self._samples] = _leading_axes(cohort, others, self._samples, n_axes)
        if not axes.any():
            return np.zeros((2, len(order), 1))
        weights = np.isin(np.arange(cohort.shape[0]), self._samples) * 1.0
        calls = Calls.of(cohort.packed, weights, get_backend())
        operator = calls.plain_operator(_unit_table(calls.sums)[:, :, None], weights)
        vectors = calls.backend.asarray(axes.reshape(2 * n_axes, -1))
        products = operator.apply_adjoint(vectors, len(order) > _MOST_EXACT_VARIANTS)
        return np.ascontiguousarray(to_host(products).reshape(2, n_axes, -1).swapaxes(1, 2))


def _leading_axes(
    cohort: Genotypes, variants: np.ndarray, samples: np.ndarray, count: int
) -> np.ndarray:
    """Return `count` principal axes of a few variants, with zeros for those that do not exist."""
    weights, axes = np.ones(len(samples)), np.zeros((count, len(samples)))
    # This is work for the host, and a fit on a GPU should not have to compile kernels for it.
    host, n_cells = (
        backend_of(weights),
        len(variants) * len(samples) * get_backend().shares_host_memory,
    )
    calls = Calls(
        host, accel.choose_kernels(host, n_cells), _packed_at(cohort, variants, samples), weights
    )
    operator = calls.plain_operator(_unit_table(calls.counts)[:, :, None], weights)
    with accel.solving_with(calls.kernels):
        _, vectors = rough_row_vectors(
            operator, count, tol=_AXIS_TOLERANCE, max_iter=_AXIS_ITERATIONS, seed=0
        )
    axes[: len(vectors)] = vectors
    return axes


def _unit_table(counts: np.ndarray) -> np.ndarray:
    """Return the value of each code that centres a variant's dosages and gives them length 1."""
    dosages, called = np.nan_to_num(COUNT_OF_CODE).astype(float), np.arange(4) != MISSING_CODE
    table = (dosages - ratio(counts @ dosages, counts @ called)[:, None]) * called
    return ratio(table, np.sqrt(np.vecdot(counts, table**2))[:, None])


def _packed_at(cohort: Genotypes, variants: np.ndarray, samples: np.ndarray) -> np.ndarray:
    tiles = [variants[slice(*tile)] for tile in ranges(len(variants), _VARIANTS_AT_ONCE)]
    take = partial(take_packed_samples, positions=samples, in_parallel=False)
    return np.vstack(list(Calls.on_host(cohort).map(take, tiles)))


def _unit_dosages(cohort: Genotypes, variants: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Return a few variants' centred dosages, as rows of length 1 with zeros for missing calls."""
    codes = unpack_codes(_packed_at(cohort, variants, samples), len(samples))
    counts = np.column_stack([np.count_nonzero(codes == code, axis=1) for code in range(4)])
    return np.take_along_axis(_unit_table(counts), codes, axis=1)


def order_shows_linkage(cohort: Genotypes, samples: np.ndarray) -> bool:
    """Return whether neighbours in the file are more alike than other pairs of variants."""
    firsts, samples = (
        evenly_spaced(np.arange(cohort.shape[1] - 1), _PAIRS_COMPARED),
        _some_of(samples),
    )
    if len(firsts) < 2:
        return False
    ours, theirs = (_unit_dosages(cohort, firsts + step, samples) for step in (0, 1))
    others = np.roll(theirs, len(theirs) // 2, axis=0)
    near, far = (np.vecdot(ours, each) ** 2 for each in (theirs, others))
    chance = 3 * np.std(near - far) / np.sqrt(len(near))
    return bool(near.mean() > max(_NEIGHBOURS_GAIN * far.mean(), far.mean() + chance))


def linked_pairs(
    cohort: Genotypes,
    reach: int,
    r2: float,
    samples: np.ndarray | None = None,
    filled: bool = False,
) -> Iterator[LinkedPairs]:
    """Yield, in genome order, the pairs at most `reach` variants apart whose r² is above `r2`.

    A pair can span two chromosomes. With `samples`, only those are read. `filled` is as in
    `band_r2`.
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
    find = partial(_pairs_in, backend, is_large, reach, r2, filled, samples)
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
    filled: bool,
    samples: np.ndarray,
    packed: Array,
    variants: np.ndarray | None = None,
) -> LinkedPairs:
    variants = np.arange(len(packed)) if variants is None else variants
    limits = reach, r2 * ROUNDING, filled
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
