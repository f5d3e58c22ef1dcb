"""The checks for artefacts: a few rows, one region, sex, call rate and heterozygosity.

Populations differ in the last three. So a close link with one counts against a component only if
ancestry does not account for it.
"""

from functools import cached_property
from math import lgamma, log
from typing import NamedTuple

import numpy as np

from smca_accel.data.chromosomes import SEX_CHROMOSOME, UNPLACED, genome_places, has_places
from smca_accel.data.coded_table import MISSING_LEVEL
from smca_accel.data.partition import evenly_spaced
from smca_accel.encoding.coding import Labels
from smca_accel.errors import counted, name_some
from smca_accel.fit.evidence import (
    CALL_RATE,
    FEW_ROWS,
    HETEROZYGOSITY,
    MOST,
    ONE_REGION,
    SEX,
    STRUCTURE,
    Axis,
    Finding,
    correlation,
    weighted_mean,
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
# Heterozygotes are examined if their loadings, less those of opposite sign, carry this share.
_ONE_SIDED = 0.3
_LEADING_VARIANTS = 2_000
# One sex has one copy of a sex chromosome, and so under this share of the other's heterozygosity.
_HEMIZYGOUS = 0.2
# Gaps draw rows to the origin visibly only if the call rate varies by this much.
_UNEVEN_CALL_RATE = 0.05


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
        if are_related and n_families <= 2:
            return self._of_families(leading)
        if is_small and (n_families if are_related else self.n_rows) <= self._few:
            return _SMALL_POPULATION if self._is_population() else self._of_rows()
        return self._of_rare_levels()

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
        rare = np.flatnonzero(frequencies < (n_holders + 0.5) * unit)
        q = self._axis.q[rare[frequencies[rare] > 0]]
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


class SampleChecks:
    """A component's links with what is known of its samples. `kinds` are the chromosomes'."""

    def __init__(self, axis: Axis, genome: Genome | None, kinds: np.ndarray | None) -> None:
        self._axis, self._cohort, self._genome = axis, axis.cohort, genome
        self.sex_chromosome_share = np.nan
        self._mostly_sex_chromosomes = False
        if kinds is not None:
            variants = np.flatnonzero(kinds == SEX_CHROMOSOME)
            self.sex_chromosome_share = axis.contributions[variants].sum() if len(variants) else 0.0
            self._mostly_sex_chromosomes = len(variants) > MOST * len(kinds)
        self._measures: dict[str, np.ndarray] = {}
        if (cohort := axis.cohort) is not None:
            qc = cohort.sample_qc
            self._measures[CALL_RATE] = qc["call_rate"].to_numpy()
            self._measures[HETEROZYGOSITY] = qc["heterozygosity"].to_numpy()
            if known := [m for m in cohort.sex_measures if not np.isnan(m).all()]:
                self._measures[SEX] = max(known, key=self._r2)

    def r2_with(self, name: str) -> float:
        return self._r2(self._measures[name]) if name in self._measures else np.nan

    def sex(self) -> Finding | None:
        r2, share = self.r2_with(SEX), self.sex_chromosome_share
        if r2 > MOST and not self._is_from_ancestry(SEX):
            where = f", and the sex chromosomes carry {share:.0%} of it" if share > MOST else ""
            return Finding(SEX, f"It follows the samples' sex (r² = {r2:.2f}){where}.")
        return self._unnamed_sex_chromosome()

    def sex_chromosomes(self) -> Finding | None:
        share = self.sex_chromosome_share
        if share > MOST and not self._mostly_sex_chromosomes and not self._axis.is_ancestry():
            return Finding(SEX, f"The sex chromosomes carry {share:.0%} of it.")
        return None

    def call_rate(self) -> Finding | None:
        if (share := self._missing_level_share()) > MOST and not self._axis.is_ancestry():
            return Finding(CALL_RATE, f"The levels of missing values carry {share:.0%} of it.")
        if (r2 := self.r2_with(CALL_RATE)) > MOST and not self._is_from_ancestry(CALL_RATE):
            return Finding(CALL_RATE, f"It follows the samples' call rate (r² = {r2:.2f}).")
        return self._repeated_by_gaps()

    def heterozygosity(self) -> Finding | None:
        r2 = self.r2_with(HETEROZYGOSITY)
        if r2 > MOST and (self._is_dominance or not self._is_from_ancestry(HETEROZYGOSITY)):
            return Finding(
                HETEROZYGOSITY, f"It follows the samples' heterozygosity (r² = {r2:.2f})."
            )
        if self._cohort is not None and self._is_dominance:
            r2 = self._r2(self._cohort.heterozygosity_at(self._leading_variants))
            if r2 > MOST:
                cause = f"It follows the heterozygosity at its leading variants (r² = {r2:.2f})."
                return Finding(HETEROZYGOSITY, cause, is_slight=True)
        return None

    def _r2(self, values: np.ndarray) -> float:
        return correlation(values, self._axis.scores, self._axis.masses) ** 2

    def _is_from_ancestry(self, name: str) -> bool:
        if name == SEX and self.sex_chromosome_share > MOST and not self._mostly_sex_chromosomes:
            return False
        return self._axis.ancestry_explains(self._measures[name])

    def _missing_level_share(self) -> float:
        labels = self._axis.solution.labels
        if not labels.has_levels or MISSING_LEVEL not in (names := labels.columns.levels[1]):
            return 0.0
        q = self._axis.q[labels.positions[labels.columns.codes[1] == names.get_loc(MISSING_LEVEL)]]
        return float(q @ q)

    def _repeated_by_gaps(self) -> Finding | None:
        """Find an earlier axis again, with opposite signs in samples with few and many gaps."""
        if self._cohort is None:
            return None
        solution, masses, rates = self._axis.solution, self._axis.masses, self._measures[CALL_RATE]
        rates = rates - weighted_mean(rates, masses)
        if masses @ rates**2 < _UNEVEN_CALL_RATE**2:
            return None
        for earlier, scores in enumerate(solution.row_coordinates[: self._axis.number]):
            product = scores * rates
            product -= scores * (masses @ (product * scores)) / (masses @ scores**2)
            if (r2 := self._r2(product)) > MOST:
                return Finding(
                    CALL_RATE,
                    f"It repeats {solution.dimensions[earlier]}, with opposite signs in samples of "
                    f"high and low call rate (r² = {r2:.2f}).",
                )
        return None

    def _unnamed_sex_chromosome(self) -> Finding | None:
        """Find a chromosome on which the samples at one end of the axis have no heterozygotes."""
        axis, cohort, genome = self._axis, self._cohort, self._genome
        if cohort is None or genome is None or not self._is_dominance:
            return None
        chromosome = genome.leading_chromosome(axis.contributions)
        if chromosome is None or self.r2_with(HETEROZYGOSITY) > MOST:
            return None
        variants = np.flatnonzero(genome.codes == chromosome)
        rates = cohort.heterozygosity_at(variants)
        sides = axis.scores > 0, axis.scores < 0
        low, high = sorted(weighted_mean(rates, axis.masses * side) for side in sides)
        if self._r2(rates) <= MOST or low > _HEMIZYGOUS * high:
            return None
        name = cohort.cohort.variants["chromosome"].iloc[variants[0]]
        return Finding(
            SEX,
            f"It sets apart the samples with almost no heterozygous calls on chromosome {name}, "
            "which is therefore likely to be a sex chromosome.",
        )

    @cached_property
    def _leading_variants(self) -> np.ndarray:
        """The variants that carry the larger half of the component, or a sample of them."""
        shares = self._axis.contributions
        descending = -np.sort(-shares[shares > 0])
        least = descending[np.searchsorted(descending.cumsum(), MOST)]
        return evenly_spaced(np.flatnonzero(shares >= least), _LEADING_VARIANTS)

    @cached_property
    def _is_dominance(self) -> bool:
        """Whether the component opposes heterozygotes to both homozygotes, as drift does not."""
        axis, solution = self._axis, self._axis.solution
        if self._cohort is None or not solution.labels.has_levels or solution.labels.ploidy > 2:
            return False
        loadings = axis.q.reshape(len(solution.labels.variables), -1)[:, 1]
        if abs(loadings @ np.abs(loadings)) < _ONE_SIDED:
            return False
        return self._cohort.dominance_share(axis.scores, self._leading_variants) > MOST
