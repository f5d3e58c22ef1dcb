"""The check for a component that describes one stretch of a chromosome."""

from functools import cached_property
from math import lgamma, log
from typing import NamedTuple

import numpy as np

from smca_accel.data.chromosomes import UNPLACED, genome_places, has_places
from smca_accel.models.assessment.finding import MOST, ONE_REGION, Axis, Finding
from smca_accel.models.encoding.coding import Labels

# A region holds at most this share of the variants, so that a study of one locus has none. It
# extends as far as its variants contribute this many times the mean.
_MOST_VARIANTS, _ENRICHMENT = 0.25, 3
# The largest chance that so many of the selected variants would lie together at random.
_CHANCE = 0.01
# Noise favours blocks of linked variants too. They are smaller than this, or carry less than this.
_SMALL_BLOCK, _NEARLY_ALL = 15, 0.9


class Region(NamedTuple):
    # Its variants, as a range of `Genome.order`.
    first: int
    stop: int
    share: float


class Genome:
    """The variants of a fit in the order of their places."""

    def __init__(self, labels: Labels) -> None:
        assert labels.loci is not None
        self._loci = labels.loci
        self.codes, keys = labels.chromosomes
        self._placed = keys != UNPLACED

    @classmethod
    def of(cls, labels: Labels) -> "Genome | None":
        return cls(labels) if has_places(labels.loci) else None

    @cached_property
    def order(self) -> np.ndarray:
        return np.argsort(genome_places(self.codes, self._loci["position"]), kind="stable")

    def leading_chromosome(self, contributions: np.ndarray) -> int | None:
        """Return the code of the chromosome that carries most of a component, if one does."""
        shares = np.bincount(self.codes, contributions) * self._placed
        return int(shares.argmax()) if shares.max() > MOST else None

    def region(self, contributions: np.ndarray) -> Region | None:
        """Find the stretch of a chromosome that carries most of a component, if one does."""
        if (chromosome := self.leading_chromosome(contributions)) is None:
            return None
        start, end = np.searchsorted(self.codes[self.order], [chromosome, chromosome + 1])
        shares, n_variants = contributions[self.order[start:end]], len(contributions)
        excess = np.append(0, (shares - _ENRICHMENT / n_variants).cumsum())
        stop = int((excess - np.minimum.accumulate(excess)).argmax())
        first = int(excess[: stop + 1].argmin())
        share, size = float(shares[first:stop].sum()), (stop - first) / n_variants
        if share <= MOST or size > _MOST_VARIANTS:
            return None
        inside = _effective_number(shares[first:stop])
        expected = size * _effective_number(contributions)
        log_chance = inside * log(expected) - expected - lgamma(inside + 1) - log(size)
        return Region(start + first, start + stop, share) if log_chance < log(_CHANCE) else None

    def name(self, region: Region) -> str:
        ends = self._loci.iloc[self.order[[region.first, region.stop - 1]]]
        return "{}:{}-{}".format(ends["chromosome"].iloc[0], *ends["position"])

    def finding(self, axis: Axis, region: Region) -> Finding | None:
        """Report the region, unless the rest of the genome shows the same axis."""
        first, stop, share = region
        # Linkage reaches beyond the variants that contribute most.
        margin, nearby = (stop - first) // 2, np.zeros(len(self.codes), dtype=bool)
        nearby[self.order[max(0, first - margin) : stop + margin]] = True
        if axis.is_ancestry(excluded=nearby):
            return None
        is_slight = (
            share < _NEARLY_ALL
            or _effective_number(axis.contributions[self.order[first:stop]]) < _SMALL_BLOCK
        )
        return Finding(
            ONE_REGION, f"The variants in {self.name(region)} carry {share:.0%} of it.", is_slight
        )


def _effective_number(shares: np.ndarray) -> float:
    """Return the number of equal shares that would be as evenly spread."""
    return float(shares.sum() ** 2 / (shares @ shares))
