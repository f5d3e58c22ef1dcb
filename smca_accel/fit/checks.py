"""Where a component lies: in how few rows, and in what stretch of the genome."""

from functools import cached_property
from math import lgamma, log
from typing import NamedTuple

import numpy as np
import pandas as pd

from smca_accel.data.chromosomes import (
    UNPLACED,
    chromosome_codes,
    genome_places,
    has_places,
    placed_variants,
)
from smca_accel.errors import counted, name_some
from smca_accel.fit.evidence import (
    FEW_ROWS,
    MOST,
    ONE_REGION,
    STRUCTURE,
    Axis,
    Finding,
)
from smca_accel.qc.kinship import SECOND_DEGREE, Kinship

# "A few" is one row in a hundred, within these bounds.
_FEW = 5, 10
# Under a normal distribution, 12% of the rows carry half of the variance.
_SMALL_MASS_IN_A_COHORT, _SMALL_MASS_IN_A_TABLE = 0.08, 0.05
# One row is too few even in a small table, if it carries this much with at most this mass.
_LONE_SHARE, _LONE_MASS = 0.75, 1 / 6
# Families are looked for if at most this many rows, with at most this mass, carry half.
_FAMILY_ROWS, _FAMILY_MASS, _TWO_SIDED_FAMILY_MASS = 64, 0.25, 0.1
_UNRELATED_ROWS = 16
# An axis that rests on more of the rows than this is that of a breed, however related it is.
_BROAD = 1 / 3
# A population has this many unrelated members, this many standard deviations from the other rows.
_SMALLEST_POPULATION, _APART = 4, 2.5
_SMALL_POPULATION = Finding(
    STRUCTURE, "A few unrelated samples differ from the rest all over the genome."
)
# A region holds at most this share of the variants, so that a study of one locus has none. It
# extends as far as its variants contribute this many times the mean.
_MOST_VARIANTS, _ENRICHMENT = 0.25, 3
# The largest chance that so many of the selected variants would lie together at random.
_CHANCE = 0.01
# Noise favours blocks of linked variants too. They are smaller than this, or carry less than this.
_SMALL_BLOCK, _NEARLY_ALL = 15, 0.9


class Concentration:
    """How few rows carry a component."""

    def __init__(self, axis: Axis) -> None:
        self._axis, self._masses = axis, axis.masses
        self._shares = axis.solution.p[axis.number] ** 2
        descending = -np.sort(-self._shares)
        self.n_rows = _needed_for_half(descending)
        # Only the leading rows are ranked, since a table can have millions.
        least = descending[: 2 * _FAMILY_ROWS + 2][-1]
        leading = np.flatnonzero(self._shares >= least)
        self._order = leading[np.argsort(-self._shares[leading].round(12), kind="stable")]
        carriers = self._order[: self.n_rows]
        if self.n_rows > len(carriers):
            carriers = self._shares >= descending[self.n_rows - 1]
        self._mass = self._masses[carriers].sum()
        self._few = int(np.clip(np.count_nonzero(self._masses) // 100, *_FEW))
        in_a_table = axis.solution.labels.loci is None
        self._small_mass = _SMALL_MASS_IN_A_TABLE if in_a_table else _SMALL_MASS_IN_A_COHORT

    def finding(self) -> Finding | None:
        """Report a few rows or, with the verdict of structure, a small population."""
        axis, top = self._axis, self._order[0]
        is_small = self._mass <= self._small_mass + 1e-9
        is_lone = self._shares[top] > _LONE_SHARE and self._masses[top] <= _LONE_MASS
        if is_lone or (is_small and self.n_rows == 1):
            return self._of_rows()
        # Rows that were selected are meant to be few.
        if axis.solution.sparse_rows[axis.number]:
            return None
        n_families = _needed_for_half(np.array([self._shares[f].sum() for f in self._families]))
        leading = self._families[:n_families]
        rows = np.hstack(leading)
        are_related = len(rows) > n_families and self._shares[rows].sum() > MOST
        if are_related and n_families <= 2 and self._breadth <= _BROAD:
            return self._of_families(leading)
        if is_small and (n_families if are_related else self.n_rows) <= self._few:
            return _SMALL_POPULATION if self._is_population() else self._of_rows()
        return self._of_rare_levels()

    @property
    def _breadth(self) -> float:
        """The mass of rows that would carry the component if they had equal coordinates."""
        return 1 / float(self._shares @ self._axis.scores**2)

    def _of_rows(self) -> Finding:
        rows = self._order[: self.n_rows]
        names, verb = self._axis.solution.labels.rows[rows], "carry" if len(rows) > 1 else "carries"
        cause = (
            f"{counted(len(rows), 'row')} ({name_some(names, 5)}) {verb} "
            f"{self._shares[rows].sum():.0%} of it."
        )
        return Finding(FEW_ROWS, cause, is_slight=len(rows) > 1)

    def _of_families(self, families: list[np.ndarray]) -> Finding:
        rows = np.hstack(families)
        kin = "one family" if len(families) == 1 else f"{len(families)} families"
        return Finding(
            FEW_ROWS,
            f"{len(rows)} close relatives or duplicates in {kin} "
            f"({name_some(self._axis.solution.labels.rows[rows], 5)}) carry "
            f"{self._shares[rows].sum():.0%} of it.",
        )

    def _of_rare_levels(self) -> Finding | None:
        solution = self._axis.solution
        unit = solution.weighting.unit_mass
        n_holders = min(self._few, int(self._small_mass / unit + 1e-9))
        if not (solution.labels.has_levels and n_holders):
            return None
        frequencies = solution.margins.centres
        q = self._axis.q.compress((frequencies < (n_holders + 0.5) * unit) & (frequencies > 0))
        if (share := q @ q) <= MOST or self._is_population():
            return None
        cause = f"Levels that at most {counted(n_holders, 'row')} hold carry {share:.0%} of it."
        return Finding(FEW_ROWS, cause, is_slight=True)

    def _is_population(self) -> bool:
        """Return whether enough unrelated rows stand out together, and all over the genome."""
        scores = self._axis.scores
        typical = np.abs(scores[self._order[: self.n_rows]]).min()
        scores = scores * np.sign(scores[self._order[0]])
        outlying = scores >= typical / 2
        n_families = sum(bool(outlying[family].any()) for family in self._families)
        if n_families < _SMALLEST_POPULATION:
            return False
        predicted = self._axis.predicted_by_ancestry(scores)
        others = predicted[~outlying & (self._masses > 0)]
        return bool(np.median(predicted[outlying]) > others.mean() + _APART * others.std())

    @cached_property
    def _families(self) -> list[np.ndarray]:
        """The leading rows, with close relatives together, by decreasing share."""
        cohort, rows = self._axis.cohort, self._order[: 2 * self.n_rows + 2]
        rows = rows[self._masses[rows] > 0]
        signs = np.sign(self._axis.scores[rows])
        one_sided = abs(signs[: self.n_rows].sum()) == self.n_rows
        small = self._mass <= (_FAMILY_MASS if one_sided else _TWO_SIDED_FAMILY_MASS)
        if cohort is None or self.n_rows > _FAMILY_ROWS or not small:
            return list(rows[: 2 * _FAMILY_ROWS, None])
        others = np.setdiff1d(np.flatnonzero(self._masses), rows)
        others = others[np.argsort(self._shares[others].round(12), kind="stable")[:_UNRELATED_ROWS]]
        kinship = Kinship(cohort.cohort, np.append(rows, others), cohort.common_variants)
        values = kinship.between(
            np.arange(len(rows)), np.arange(len(rows) + len(others)), SECOND_DEGREE
        )
        # In a cross, everyone is related. A family is closer than its members are to the rest.
        usual = max(0.0, np.median(values[:, len(rows) :])) if len(others) else 0.0
        among = values[:, : len(rows)]
        linked = np.tril((among > usual + SECOND_DEGREE) & (signs[:, None] == signs), -1)
        if linked.any():
            linked &= among > usual + kinship.least_detectable()
        labels = np.arange(len(rows))
        for ours, theirs in np.argwhere(linked):
            labels[labels == labels[ours]] = labels[theirs]
        families = [rows[labels == label] for label in np.unique(labels)]
        return sorted(families, key=lambda family: -self._shares[family].sum())


def _needed_for_half(shares: np.ndarray) -> int:
    return min(len(shares), int(np.searchsorted(shares.cumsum(), MOST + 1e-9)) + 1)


class Region(NamedTuple):
    # Its variants, as a range of `Genome.order`.
    first: int
    stop: int
    share: float


class Genome:
    """The variants of a fit in the order of their places."""

    def __init__(self, loci: pd.DataFrame) -> None:
        # If no variant has a place, the order of the file stands for that of the genome.
        self._has_map = bool(placed_variants(loci).any())
        self._loci, self.codes, self._placed = loci, np.zeros(len(loci), dtype=np.intp), np.ones(1)
        if has_places(loci):
            self.codes, keys = chromosome_codes(loci)
            self._placed = (keys != UNPLACED) | (not self._has_map)
        # Where each run of one chromosome begins. A sorted file has few.
        self._runs = np.flatnonzero(np.diff(self.codes, prepend=-1))

    @cached_property
    def order(self) -> np.ndarray:
        positions = self._loci["position"] if self._has_map else 0
        return np.argsort(genome_places(self.codes, positions), kind="stable")

    def leading_chromosome(self, contributions: np.ndarray) -> int | None:
        """Return the code of the chromosome that carries most of a component, if one does."""
        of_runs = np.add.reduceat(contributions, self._runs)
        shares = np.bincount(self.codes[self._runs], of_runs) * self._placed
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
        inside = effective_number(shares[first:stop])
        expected = size * effective_number(contributions)
        log_chance = inside * log(expected) - expected - lgamma(inside + 1) - log(size)
        return Region(start + first, start + stop, share) if log_chance < log(_CHANCE) else None

    def name(self, region: Region) -> str:
        ends = self._loci.iloc[self.order[[region.first, region.stop - 1]]]
        if not self._has_map:
            return "{} to {}".format(*ends.index)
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
            or effective_number(axis.contributions[self.order[first:stop]]) < _SMALL_BLOCK
        )
        return Finding(
            ONE_REGION, f"The variants in {self.name(region)} carry {share:.0%} of it.", is_slight
        )


def effective_number(shares: np.ndarray) -> float:
    """Return the number of equal shares that would be as evenly spread."""
    return float(shares.sum() ** 2 / (shares @ shares))
