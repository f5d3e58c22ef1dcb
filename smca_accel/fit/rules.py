"""The rules that name an artefact, in the order in which they are tried, and those of the notes.

Populations differ in sex ratio, call rate and heterozygosity. So a close link with one of those
counts against a component only if ancestry does not account for it.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from smca_accel.data.chromosomes import SEX_CHROMOSOME, has_places
from smca_accel.data.coded_table import MISSING_LEVEL
from smca_accel.data.partition import evenly_spaced
from smca_accel.fit.answers import extreme_answers, non_response
from smca_accel.fit.checks import Concentration, Genome, effective_number
from smca_accel.fit.evidence import (
    ARTEFACTS,
    BATCH,
    CALL_RATE,
    HETEROZYGOSITY,
    MOST,
    NOISE,
    SEX,
    STRUCTURE,
    Axis,
    Finding,
    correlation,
    weighted_mean,
)

# Heterozygotes are examined if their loadings, less those of opposite sign, carry this share.
_ONE_SIDED = 0.3
_LEADING_VARIANTS = 2_000
# Under drift, the leading twentieth of the variants carry 28% of a component.
_LEADING_SHARE, _CONCENTRATED = 0.05, 0.4
# Under this r², the other variants do not show a component at all.
_NOT_SHOWN = 0.1
# The power iterations on one half of the genome, the standard errors by which the other half must
# confirm their result, and the r² of a component with it.
_THIN_ITERATIONS, _THIN_ERRORS, _THIN_SHARE = 4, 5, 0.25


class Case:
    """A component with all that the rules measure of it. `kinds` are those of the chromosomes."""

    def __init__(self, axis: Axis, genome: Genome | None, kinds: np.ndarray | None) -> None:
        self.axis, self.cohort, self.genome = axis, axis.cohort, genome
        self.rows, self.region = Concentration(axis), genome and genome.region(axis.contributions)
        self.sex_chromosome_share, self.has_autosomes = np.nan, True
        if kinds is not None:
            variants = np.flatnonzero(kinds == SEX_CHROMOSOME)
            self.sex_chromosome_share = axis.contributions[variants].sum() if len(variants) else 0.0
            self.has_autosomes = len(variants) <= MOST * len(kinds)
        self.measures: dict[str, np.ndarray] = {}
        if (cohort := axis.cohort) is not None:
            self.measures[CALL_RATE] = cohort.sample_qc["call_rate"].to_numpy()
            self.measures[HETEROZYGOSITY] = cohort.sample_qc["heterozygosity"].to_numpy()
            if known := [m for m in cohort.sex_measures if not np.isnan(m).all()]:
                self.measures[SEX] = max(known, key=self.r2)

    def finding(self) -> Finding | None:
        """Return what the first rule that holds has found."""
        return next(filter(None, (rule(self) for rule in RULES)), None)

    def note(self, verdict: str, noise_ratio: float) -> str:
        return " ".join(filter(None, (rule(self, verdict, noise_ratio) for rule in NOTES)))

    def r2(self, values: np.ndarray) -> float:
        return correlation(values, self.axis.scores, self.axis.masses) ** 2

    def r2_with(self, name: str) -> float:
        return self.r2(self.measures[name]) if name in self.measures else np.nan

    def is_from_ancestry(self, name: str) -> bool:
        if name == SEX and self.sex_chromosome_share > MOST and self.has_autosomes:
            return False
        return self.axis.ancestry_explains(self.measures[name])

    @property
    def ambiguous_share(self) -> float:
        """The share that A/T and C/G variants carry."""
        return (
            np.nan
            if self.cohort is None
            else float(self.axis.contributions @ self.cohort.ambiguous)
        )

    @cached_property
    def of_rows(self) -> Finding | None:
        return self.rows.finding()

    @cached_property
    def is_its_own(self) -> bool:
        """Whether a few variants carry the component, and none of the others show it."""
        axis = self.axis
        if self.cohort is None or not axis.has_other_variants:
            return False
        n_others = int((1 - _LEADING_SHARE) * len(axis.contributions))
        leading = np.partition(axis.contributions, n_others)[n_others:].sum()
        return (axis.selected.any() or leading > _CONCENTRATED) and axis.ancestry_share < _NOT_SHOWN

    @property
    def follows_a_dense_axis(self) -> bool:
        return self.dense_share > _THIN_SHARE

    @cached_property
    def dense_share(self) -> float:
        """A sparse component's r² with an axis that both halves of the genome show, or else 0."""
        axis, genome = self.axis, self.genome
        if genome is None or not (axis.selected.any() and axis.has_other_variants):
            return 0.0
        is_later, dense = np.argsort(genome.order) >= len(genome.order) // 2, axis.scores
        for _ in range(_THIN_ITERATIONS):
            dense = axis.standardised_prediction(dense, is_later)
        confirmed = axis.standardised_prediction(dense, ~is_later)
        # In pure noise their correlation has a variance of 2/n.
        errors = axis.masses @ (dense * confirmed) / np.sqrt(2 * axis.masses @ axis.masses)
        return self.r2(dense + confirmed) if errors > _THIN_ERRORS else 0.0

    @cached_property
    def leading_variants(self) -> np.ndarray:
        """The variants that carry the larger half of the component, or a sample of them."""
        shares = self.axis.contributions
        descending = -np.sort(-shares[shares > 0])
        least = descending[np.searchsorted(descending.cumsum(), MOST)]
        return evenly_spaced(np.flatnonzero(shares >= least), _LEADING_VARIANTS)

    @cached_property
    def is_dominance(self) -> bool:
        """Whether the component opposes heterozygotes to both homozygotes, as drift does not."""
        axis, labels = self.axis, self.axis.solution.labels
        if self.cohort is None or not labels.has_levels or labels.ploidy > 2:
            return False
        loadings = axis.q.reshape(len(labels.variables), -1)[:, 1]
        if abs(loadings @ np.abs(loadings)) < _ONE_SIDED:
            return False
        return self.cohort.dominance_share(axis.scores, self.leading_variants) > MOST


def few_rows(case: Case) -> Finding | None:
    """A few rows, one or two families, or levels that few rows hold, carry it."""
    return case.of_rows if case.of_rows and case.of_rows.verdict in ARTEFACTS else None


def follows_sex(case: Case) -> Finding | None:
    r2, share = case.r2_with(SEX), case.sex_chromosome_share
    if r2 > MOST and not case.is_from_ancestry(SEX):
        where = f", and the sex chromosomes carry {share:.0%} of it" if share > MOST else ""
        return Finding(SEX, f"It follows the samples' sex (r² = {r2:.2f}){where}.")
    return None


# One sex has one copy of a sex chromosome, and so under this share of the other's heterozygosity.
_HEMIZYGOUS = 0.2


def unnamed_sex_chromosome(case: Case) -> Finding | None:
    """The samples at one end of the axis have no heterozygotes on one chromosome."""
    axis, cohort, genome = case.axis, case.cohort, case.genome
    if (
        cohort is None
        or genome is None
        or not has_places(cohort.cohort.variants)
        or not case.is_dominance
    ):
        return None
    chromosome = genome.leading_chromosome(axis.contributions)
    if chromosome is None or case.r2_with(HETEROZYGOSITY) > MOST:
        return None
    variants = np.flatnonzero(genome.codes == chromosome)
    rates, sides = cohort.heterozygosity_at(variants), (axis.scores > 0, axis.scores < 0)
    low, high = sorted(weighted_mean(rates, axis.masses * side) for side in sides)
    if case.r2(rates) <= MOST or low > _HEMIZYGOUS * high:
        return None
    name = cohort.cohort.variants["chromosome"].iloc[variants[0]]
    return Finding(
        SEX,
        f"It sets apart the samples with almost no heterozygous calls on chromosome {name}, "
        "which is therefore likely to be a sex chromosome.",
    )


# A sixth of all SNPs are A/T or C/G. This many of them seldom lead a component by chance.
_MOST_AMBIGUOUS, _LEAST_ON_THE_WRONG_STRAND = 0.25, 10


def strand_error(case: Case) -> Finding | None:
    """Merging files repairs the strand of every variant but those that are A/T or C/G."""
    if case.cohort is None or not 0 < (ambiguous := case.cohort.ambiguous).mean() < _MOST_AMBIGUOUS:
        return None
    shares = case.axis.contributions[ambiguous]
    if shares.sum() <= MOST or effective_number(shares) < _LEAST_ON_THE_WRONG_STRAND:
        return None
    return Finding(
        BATCH,
        f"The A/T and C/G variants are {ambiguous.mean():.0%} of all, but carry {shares.sum():.0%} "
        "of it, as they do when some samples were read on the other strand.",
    )


def levels_of_gaps(case: Case) -> Finding | None:
    """With missing="level", those levels carry it."""
    axis, labels = case.axis, case.axis.solution.labels
    if not labels.has_levels or MISSING_LEVEL not in (names := labels.columns.levels[1]):
        return None
    q = axis.q[labels.positions[labels.columns.codes[1] == names.get_loc(MISSING_LEVEL)]]
    if (share := q @ q) > MOST and not (axis.is_ancestry() or _calls_show_it(case)):
        return Finding(CALL_RATE, f"The levels of missing values carry {share:.0%} of it.")
    return None


def follows_call_rate(case: Case) -> Finding | None:
    r2 = case.r2_with(CALL_RATE)
    if r2 > MOST and not (case.is_from_ancestry(CALL_RATE) or _calls_show_it(case)):
        return Finding(CALL_RATE, f"It follows the samples' call rate (r² = {r2:.2f}).")
    return None


# Gaps draw rows to the origin visibly only if the call rate varies by this much.
_UNEVEN_CALL_RATE = 0.05


def repeated_by_gaps(case: Case) -> Finding | None:
    """It is an earlier axis again, with opposite signs in samples with few and with many gaps."""
    if case.cohort is None:
        return None
    solution, masses, rates = case.axis.solution, case.axis.masses, case.measures[CALL_RATE]
    rates = rates - weighted_mean(rates, masses)
    if masses @ rates**2 < _UNEVEN_CALL_RATE**2:
        return None
    for earlier, scores in enumerate(solution.row_coordinates[: case.axis.number]):
        product = scores * rates
        product -= scores * (masses @ (product * scores)) / (masses @ scores**2)
        if (r2 := case.r2(product)) > MOST and not _calls_show_it(case):
            return Finding(
                CALL_RATE,
                f"It repeats {solution.dimensions[earlier]}, with opposite signs in samples of "
                f"high and low call rate (r² = {r2:.2f}).",
            )
    return None


def _calls_show_it(case: Case) -> bool:
    """Gaps can follow species, as in RAD data. An axis that the observed calls show is real."""
    return case.axis.observed_share > MOST


def one_region(case: Case) -> Finding | None:
    return case.genome.finding(case.axis, case.region) if case.genome and case.region else None


def on_sex_chromosomes(case: Case) -> Finding | None:
    share = case.sex_chromosome_share
    if share > MOST and case.has_autosomes and not case.axis.is_ancestry():
        return Finding(SEX, f"The sex chromosomes carry {share:.0%} of it.")
    return None


def follows_heterozygosity(case: Case) -> Finding | None:
    r2 = case.r2_with(HETEROZYGOSITY)
    if r2 > MOST and (case.is_dominance or not case.is_from_ancestry(HETEROZYGOSITY)):
        return Finding(HETEROZYGOSITY, f"It follows the samples' heterozygosity (r² = {r2:.2f}).")
    if case.cohort is not None and case.is_dominance:
        r2 = case.r2(case.cohort.heterozygosity_at(case.leading_variants))
        if r2 > MOST:
            cause = f"It follows the heterozygosity at its leading variants (r² = {r2:.2f})."
            return Finding(HETEROZYGOSITY, cause, is_slight=True)
    return None


def plate(case: Case) -> Finding | None:
    """A plate miscalls a few variants, and has gaps of its own. Gaps alone follow ancestry too."""
    if case.is_its_own and (r2 := case.axis.gap_share) > MOST:
        return Finding(
            BATCH,
            f"Only its own variants show it, and the pattern of missing calls predicts it "
            f"(r² = {r2:.2f}), as it does for one plate or run.",
        )
    return None


def small_population(case: Case) -> Finding | None:
    """This is no artefact: a few unrelated rows carry it, and differ all over the genome."""
    return case.of_rows


RULES: list[Callable[[Case], Finding | None]] = [
    few_rows,
    follows_sex,
    unnamed_sex_chromosome,
    strand_error,
    levels_of_gaps,
    lambda case: non_response(case.axis),
    follows_call_rate,
    repeated_by_gaps,
    one_region,
    on_sex_chromosomes,
    follows_heterozygosity,
    plate,
    small_population,
]

# Nearer to the floor than this, the other variants would show little even of ancestry.
_CLEARLY_ABOVE = 1.25


def only_its_own_variants(case: Case, verdict: str, noise_ratio: float) -> str:
    if verdict == STRUCTURE and noise_ratio > _CLEARLY_ABOVE and case.is_its_own:
        return "Only these variants show it. It can be a trait, selection, or a batch."
    return ""


def too_thin(case: Case, verdict: str, _: float) -> str:
    """A cline spread over the genome is real, although no few variants capture it."""
    if verdict == NOISE and case.follows_a_dense_axis:
        return (
            f"It follows an axis (r² = {case.dense_share:.2f}) that both halves of the genome "
            "show, but that is spread too thinly for so few variants. Select more."
        )
    return ""


NOTES: list[Callable[[Case, str, float], str]] = [
    only_its_own_variants,
    too_thin,
    lambda case, verdict, _: "" if verdict in (NOISE, *ARTEFACTS) else extreme_answers(case.axis),
]
