"""The checks for a component that follows the samples' sex, call rate or heterozygosity.

Populations differ in all three. So a close link counts against a component only if ancestry does
not account for it.
"""

from functools import cached_property

import numpy as np

from smca_accel.data.chromosomes import SEX as SEX_CHROMOSOME
from smca_accel.data.coded_table import MISSING_LEVEL
from smca_accel.data.ranges import evenly_spaced
from smca_accel.models.assessment.cohort import correlation, weighted_mean
from smca_accel.models.assessment.finding import (
    CALL_RATE,
    HETEROZYGOSITY,
    MOST,
    SEX,
    Axis,
    Finding,
)
from smca_accel.models.assessment.regions import Genome

# Heterozygotes are examined if their loadings, less those of opposite sign, carry this share.
_ONE_SIDED = 0.3
_LEADING_VARIANTS = 2_000
# One sex has one copy of a sex chromosome, and so under this share of the other's heterozygosity.
_HEMIZYGOUS = 0.2
# Gaps draw rows to the origin visibly only if the call rate varies by this much.
_UNEVEN_CALL_RATE = 0.05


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
