"""Close relatives and duplicates, found without a matrix of all the pairs."""

import heapq
from collections import defaultdict
from copy import copy
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from smca_accel import progress
from smca_accel.accel.pairs import SAMPLES_AT_ONCE, bit_planes, candidates_among, kinship, planes_of
from smca_accel.backend import Array, get_backend, namespace, to_host
from smca_accel.data.chromosomes import AUTOSOME, chromosome_kinds, genome_order
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.numbers import ratio
from smca_accel.data.packing import CODE_OF_COUNT, pack_codes
from smca_accel.data.partition import Range, evenly_spaced, ranges
from smca_accel.data.stored_calls import count_reading
from smca_accel.operators.calls import Calls
from smca_accel.operators.transfer import resident
from smca_accel.threads import map_in_order

# The least kinship of each relationship, from Manichaikul et al. (2010).
SECOND_DEGREE, DUPLICATE = 0.0884, 0.354
_RELATIONSHIPS = {
    "duplicate or twin": DUPLICATE,
    "first degree": 0.177,
    "second degree": SECOND_DEGREE,
    "third degree": 0.0442,
    "distant": -np.inf,
}
# The commonest variants among an even sample of them. They give a standard error of about 0.005.
_VARIANTS_READ, _VARIANTS_USED = 48_000, 16_000
_PAIRS_AT_ONCE, _VARIANTS_AT_ONCE = 1024, 512
# The accepted chance that any two unrelated samples pass for relatives.
_FALSE_ALARMS = 0.01
# For unlinked variants, the standard error is about this over the root of the heterozygous calls.
_LEAST_ERROR = 0.55
_STRETCHES = 16
_ROUGH_WORDS = 32  # of 64 variants each
_MOST_RELATIVES_EACH = 200
# Three generations of selfing leave less than this share of the expected heterozygous calls.
_INBRED_SHARE = 0.2
# The estimate is about 0 for unrelated members of one population, and this if they are half inbred.
_INBRED_KINSHIP = -1
# Two samples of one line differ by errors alone, at under this share of a usual pair's variants.
# It takes a few hundred pairs of variants to see that.
_IDENTICAL_LINES, _LEAST_WORDS = 0.1, 4


class RelatedPairs(NamedTuple):
    """Pairs of samples, as positions among those compared."""

    later: np.ndarray
    earlier: np.ndarray
    kinship: np.ndarray


class Kinship:
    """The kinship among the `samples` of a cohort, from some of its autosomal variants.

    `variants` are the `common_variants`, if they are known already.
    """

    def __init__(
        self, cohort: Genotypes, samples: np.ndarray, variants: np.ndarray | None = None
    ) -> None:
        variants = common_variants(cohort, samples) if variants is None else variants
        # Relatives share long stretches, so the first few variants must come from everywhere.
        self._ranks = np.random.default_rng(0).permutation(len(variants))
        # The first are on the GPU if the calls are.
        self._searched = _planes_by_sample(cohort, variants[self._ranks], samples)
        flat = namespace(self._searched).reshape(self._searched, (-1,))
        self._planes = to_host(flat).view(np.uint64).reshape(self._searched.shape)

    @property
    def n_calls(self) -> np.ndarray:
        return np.bitwise_count(self._planes[:, 0]).sum(axis=1, dtype=np.int64)

    @property
    def is_inbred(self) -> bool:
        """Whether most samples have too few heterozygous calls for kinship to mean anything."""
        planes = self._some_planes
        called, same, low = np.unpackbits(planes.view(np.uint8), axis=2).swapaxes(0, 1)
        totals = called.sum(axis=0)
        frequencies = ratio(totals - same.sum(axis=0) + 2.0 * low.sum(axis=0), 2.0 * totals)
        shares = ratio(
            (called - same).sum(axis=1) + 0.0, called @ (2 * frequencies * (1 - frequencies))
        )
        if not np.median(shares) < _INBRED_SHARE:
            return False
        # Distant populations lack heterozygotes too, but their members are close to each other.
        values = kinship(planes[:, None], planes)[0]
        np.fill_diagonal(values, -np.inf)
        return bool(np.median(values.max(axis=1)) < _INBRED_KINSHIP)

    def between(self, ours: np.ndarray, theirs: np.ndarray, least: float = -np.inf) -> np.ndarray:
        """Return the kinship of each of a few samples with each of a few others.

        It is only rough for a pair that is clearly below `least`, which saves most of the work.
        """
        first = self._planes[:, :, :_ROUGH_WORDS]
        values, n_heterozygous = kinship(first[ours, None], first[theirs])
        unclear = np.argwhere(~(values + 2 / np.sqrt(n_heterozygous + 1) < least))
        for start, stop in ranges(len(unclear), _PAIRS_AT_ONCE // 4):
            row, column = unclear[start:stop].T
            values[row, column] = kinship(self._planes[ours[row]], self._planes[theirs[column]])[0]
        return values

    def least_detectable(self) -> float:
        """Return the kinship that a typical pair needs, to be told from chance."""
        n_heterozygous = kinship(self._some_planes, self._some_planes)[1]
        return float(self._by_chance(np.median(n_heterozygous)))

    def related_pairs(self, limit: float) -> RelatedPairs | None:
        """List the pairs whose kinship is above `limit`, and above what chance gives.

        Return None if they are so many that their list would grow with the square of the samples.
        """
        n_samples, least = len(self._planes), max(limit, self.least_detectable() / 2)
        candidates = candidates_among(self._searched, least, get_backend())

        def search(tile: Range) -> RelatedPairs:
            later, earlier = candidates(tile)
            values = np.full(len(later), -np.inf)
            for first, stop in ranges(len(later), _PAIRS_AT_ONCE):
                pairs = self._planes[later[first:stop]], self._planes[earlier[first:stop]]
                found, n_heterozygous = kinship(*pairs)
                values[first:stop] = np.where(found > self._by_chance(n_heterozygous), found, -1)
            related = values > limit
            return RelatedPairs(later[related], earlier[related], values[related])

        tiles, parts, n_pairs = ranges(n_samples, SAMPLES_AT_ONCE), [], 0
        with progress.task("Kinship", len(tiles)) as advance:
            for part in map_in_order(search, tiles):
                parts.append(part)
                if (n_pairs := n_pairs + len(part.later)) > _MOST_RELATIVES_EACH * n_samples:
                    return None
                advance(1)
        return RelatedPairs(*map(np.concatenate, zip(*parts, strict=True)))

    def identical_lines(self) -> RelatedPairs | None:
        """List the pairs of inbred lines that differ far less than a usual pair does.

        The alleles of two variants are read as one diploid call, so that the same search serves.
        """
        half = self._planes.shape[2] // 2
        (_, same, low), (_, other_same, other_low) = (
            self._planes[:, :, first : first + half].swapaxes(0, 1) for first in (0, half)
        )
        called, paired = same & other_same, copy(self)
        planes = np.stack([called, called & ~(low ^ other_low), low & other_low], axis=1)
        paired._planes, paired._searched = planes, planes.view(np.int64)
        paired._some_planes, paired._error = evenly_spaced(planes, len(self._some_planes)), 0.0
        later, earlier = np.tril_indices(len(paired._some_planes), -1)
        values = kinship(paired._some_planes[later], paired._some_planes[earlier])[0]
        if half < _LEAST_WORDS or not np.isfinite(usual := np.median(values)):
            return None
        return paired.related_pairs(0.5 - _IDENTICAL_LINES * (0.5 - usual))

    def _by_chance(self, n_heterozygous: np.ndarray) -> np.ndarray:
        n_pairs = max(1, len(self._planes) * (len(self._planes) - 1) // 2)
        z = NormalDist().inv_cdf(1 - _FALSE_ALARMS / n_pairs)
        # The error is relative to 1 − 2 × kinship, which is 0 for duplicates.
        return -np.expm1(-2 * z * self._error / np.sqrt(np.maximum(n_heterozygous, 1))) / 2

    @cached_property
    def _some_planes(self) -> np.ndarray:
        return evenly_spaced(self._planes, SAMPLES_AT_ONCE // 2)

    @cached_property
    def _error(self) -> float:
        """The standard error times the root of the heterozygous calls, which linkage increases.

        It comes from the difference between two halves of the genome, in which ancestry cancels.
        """
        planes, in_half = self._some_planes, self._ranks * _STRETCHES // len(self._ranks) % 2 == 1
        # As codes, the marks are homozygous calls of one kind or the other.
        mask = bit_planes(pack_codes(3 * in_half[None].astype(np.uint8)), len(in_half))[0, 2]
        later, earlier = np.tril_indices(len(planes), -1)
        (first, n_first), (second, n_second) = (
            kinship(planes[later] & half, planes[earlier] & half) for half in (mask, ~mask)
        )
        known = (n_first > 0) & (n_second > 0)
        first, second, counts = first[known], second[known], (n_first + n_second)[known]
        errors = np.abs(first - second) / 2 * np.sqrt(counts) / np.maximum(1 - first - second, 1)
        usual = np.median(errors) / NormalDist().inv_cdf(0.75) if known.any() else 0.0
        return max(_LEAST_ERROR, float(usual))


def relationship(value: float) -> str:
    return next(name for name, least in _RELATIONSHIPS.items() if value > least)


def family_weights(pairs: RelatedPairs, n_samples: int) -> np.ndarray:
    """Return 1/(1 + Σ2φ) over each sample's relatives, so that a family counts about once."""
    sums = (
        np.bincount(each, 2 * pairs.kinship, n_samples) for each in (pairs.later, pairs.earlier)
    )
    return 1 / (1 + next(sums) + next(sums))


def to_set_aside(pairs: RelatedPairs, n_calls: np.ndarray) -> dict[int, tuple[int, float]]:
    """Choose samples so that no pair is left. Map each to its closest relative that stays.

    The sample with the most relatives goes first, and of equal ones, that with fewer calls.
    """
    relatives: defaultdict[int, dict[int, float]] = defaultdict(dict)
    for later, earlier, value in zip(*(part.tolist() for part in pairs), strict=True):
        relatives[later][earlier] = relatives[earlier][later] = value
    degrees = {sample: len(others) for sample, others in relatives.items()}
    queue = [(-degree, n_calls[sample], -sample) for sample, degree in degrees.items()]
    heapq.heapify(queue)
    removed: dict[int, None] = {}
    while queue:
        negated, calls, key = heapq.heappop(queue)
        if (degree := degrees[-key]) and degree < -negated:
            heapq.heappush(queue, (-degree, calls, key))
        elif degree:
            removed[-key] = None
            for other in relatives[-key]:
                degrees[other] -= 1
    # A sample can return if all its relatives went after it.
    for sample in reversed(list(removed)):
        if all(other in removed for other in relatives[sample]):
            del removed[sample]
    return {
        sample: max(
            (pair for pair in relatives[sample].items() if pair[0] not in removed),
            key=lambda pair: pair[1],
        )
        for sample in sorted(removed)
    }


def common_variants(
    cohort: Genotypes,
    samples: np.ndarray,
    counts: np.ndarray | None = None,
    linkage: np.ndarray | None = None,
) -> np.ndarray:
    """Choose variants that are often heterozygous, in genome order.

    `counts` are the cohort's `Calls.counts`, if they are known already. With the `linkage` weights,
    a linked block gives about one variant, so that sharing it does not look like kinship.
    """
    order = genome_order(cohort.variants)
    if linkage is not None:
        totals = np.floor(linkage[order].cumsum() + 1e-6)
        order = order[np.diff(totals, prepend=-1) > 0]
    autosomal = chromosome_kinds(cohort.variants)[order] == AUTOSOME
    read = evenly_spaced(order[autosomal] if autosomal.any() else order, _VARIANTS_READ)
    if len(read) <= _VARIANTS_USED:
        return read
    counts = _counts_at(cohort, samples, read) if counts is None else counts[read]
    none, one, two = counts[:, CODE_OF_COUNT].T
    expected = (2 * none + one) * (2 * two + one) / np.maximum(none + one + two, 1)
    return read[np.sort(np.argsort(-expected, kind="stable")[:_VARIANTS_USED])]


def _counts_at(cohort: Genotypes, samples: np.ndarray, variants: np.ndarray) -> np.ndarray:
    on_host, backend = Calls.on_host(cohort, samples), get_backend()
    # One product with all the variants takes as long as counting the bits of a quarter of them.
    is_quicker = isinstance(cohort.packed, np.ndarray) and backend.shares_host_memory
    is_quicker &= len(samples) == cohort.shape[0] and cohort.shape[1] <= 4 * len(variants)
    if not is_quicker and resident(cohort.packed, cohort.shape[0], backend) is None:
        return on_host.sums_at(variants)
    return Calls.of(cohort.packed, on_host.row_weights, backend).sums[variants]


def _planes_by_sample(cohort: Genotypes, variants: np.ndarray, samples: np.ndarray) -> Array:
    backend = get_backend()
    if (on_gpu := resident(cohort.packed, cohort.shape[0], backend)) is not None:
        count_reading(on_gpu, len(variants) / cohort.shape[1])
        return planes_of(on_gpu, backend.asarray(variants), backend.asarray(samples), True)

    def transposed(packed: np.ndarray) -> np.ndarray:
        return planes_of(packed, np.arange(len(packed)), samples, True)

    tiles = ranges(len(variants), _VARIANTS_AT_ONCE)
    parts = Calls.on_host(cohort).map(transposed, [variants[slice(*tile)] for tile in tiles])
    planes = np.empty((len(samples), 3, -(-len(variants) // 64)), dtype=np.int64)
    for (first, _), part in zip(tiles, parts, strict=True):
        planes[:, :, first // 64 : first // 64 + part.shape[2]] = part
    return planes
