"""A component and the calls behind it as the checks see them, and what a check reports."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from smca_accel.backend import Array, to_host
from smca_accel.data.chromosomes import AUTOSOME, SEX_CHROMOSOME, chromosome_kinds
from smca_accel.data.genotypes import Genotypes, ambiguous_variants, recorded_sexes
from smca_accel.data.numbers import ratio
from smca_accel.data.packing import CODE_OF_COUNT, COUNT_OF_CODE, MISSING_CODE
from smca_accel.data.partition import evenly_spaced
from smca_accel.fit.solution import Solution
from smca_accel.operators.base import Operator
from smca_accel.operators.calls import CallOperator, Calls
from smca_accel.qc.kinship import common_variants

_HETEROZYGOUS = CODE_OF_COUNT[1]
_SAMPLED_VARIANTS = 16_000
_LEAST_VARIANTS, _ENOUGH_TO_SHOW = 20, 200
STRUCTURE, NOISE, UNCHECKED = "structure", "noise", "unchecked"
FEW_ROWS, ONE_REGION, SEX = "few rows", "one region", "sex"
CALL_RATE, HETEROZYGOSITY = "call rate", "heterozygosity"
BATCH, NON_RESPONSE = "batch", "non-response"
ARTEFACTS = FEW_ROWS, ONE_REGION, SEX, CALL_RATE, HETEROZYGOSITY, BATCH, NON_RESPONSE
# A cause accounts for a component if it carries or predicts more than this share of it.
MOST = 0.5
# Drift shifts every variant. Leaving out the most shifted removes effects that only a few carry.
_TRIMMED_SHARE = 0.05


class CohortEvidence:
    """The calls behind a fit. Each figure is computed when it is first needed."""

    def __init__(self, cohort: Genotypes, calls: Calls, masses: np.ndarray) -> None:
        self.cohort, self.calls, self.masses = cohort, calls, masses
        self.kinds = chromosome_kinds(cohort.variants)
        autosomal = self.kinds == AUTOSOME
        self._autosomal = autosomal if autosomal.any() else ~autosomal
        # The samples' sums of squares at each set of variants, which an iteration needs again.
        self._squares: dict[bytes, Array] = {}

    @cached_property
    def sample_qc(self) -> pd.DataFrame:
        """Each sample's call rate, and the share of its autosomal calls that are heterozygous."""
        called, heterozygous = everywhere = _called_and_heterozygous(self.calls)
        if len(others := np.flatnonzero(~self._autosomal)):
            called, heterozygous = everywhere - self._counts_at(others)
        rates = everywhere[0] / len(self.kinds)
        return pd.DataFrame({"call_rate": rates, "heterozygosity": _rate(heterozygous, called)})

    @cached_property
    def variant_qc(self) -> pd.DataFrame:
        """Each variant's call rate and the frequency of allele 1, among the rows with weight."""
        sums = self.calls.sums
        none, one, two = (sums[:, code] for code in CODE_OF_COUNT)
        called = none + one + two
        rates = called / (called + sums[:, MISSING_CODE])
        return pd.DataFrame({"call_rate": rates, "allele_frequency": _rate(two + one / 2, called)})

    @cached_property
    def sex_measures(self) -> list[np.ndarray]:
        """The recorded sex, and the sex chromosomes' relative heterozygosity and call rate."""
        measures = [recorded_sexes(self.cohort)]
        if len(variants := np.flatnonzero(self.kinds == SEX_CHROMOSOME)):
            called, heterozygous = self._counts_at(variants)
            call_rates, rates = self.sample_qc.to_numpy().T
            measures += [_rate(heterozygous, called * rates), _rate(called, call_rates)]
        return measures

    @cached_property
    def common_variants(self) -> np.ndarray:
        return common_variants(self.cohort, np.flatnonzero(self.masses), self.calls.counts)

    def heterozygosity_at(self, variants: np.ndarray) -> np.ndarray:
        called, heterozygous = self._counts_at(evenly_spaced(variants, _SAMPLED_VARIANTS))
        return _rate(heterozygous, called)

    def predicted_by_ancestry(
        self, values: np.ndarray, excluded: np.ndarray, trim: float
    ) -> np.ndarray:
        """Predict each sample's value, up to a factor, from the variants that are not `excluded`.

        The prediction is the sum of the other samples' values, weighted by their genetic covariance
        with it. Only drift makes it good, since shifts that the allele frequency explains are
        taken out. The share `trim` of the variants that shift most is left out too.
        """
        variants = self.sampled_variants
        if (used := ~excluded[variants]).sum() < _LEAST_VARIANTS:
            return np.zeros(len(values))
        dosages, squares = self._sample
        masses, backend = self.masses, self.calls.backend
        centred = np.nan_to_num(values - weighted_mean(values, masses))
        shifts = to_host(dosages.apply_adjoint(backend.asarray(centred[None] * np.sqrt(masses))))[0]
        frequencies = self.variant_qc["allele_frequency"].to_numpy()[variants]
        trend = np.vander(frequencies, 3)
        shifts = shifts - trend @ np.linalg.lstsq(trend[used], shifts[used])[0]
        sizes = shifts**2 / (frequencies * (1 - frequencies))
        used &= sizes <= np.quantile(sizes[used], 1 - trim)
        factors = backend.asarray(np.stack([shifts * used, used]))
        if (key := used.tobytes()) not in self._squares:
            self._squares[key] = squares.project_rows(factors[1:, :])
        sums = dosages.project_rows(factors[:1, :]), self._squares[key]
        predicted, of_self = to_host(backend.xp.concat(sums))
        return predicted - of_self * centred * ratio(masses, 1 - masses)

    def predicted_by_gaps(self, values: np.ndarray, variants: np.ndarray) -> np.ndarray:
        """Predict each sample's value likewise, but from which of the `variants` it lacks."""
        masses, calls = self.masses, self.calls.take_variants(variants)
        on, rates = calls.backend.asarray, calls.sums[:, MISSING_CODE] / calls.sums.sum(axis=1)
        table = (np.arange(4) == MISSING_CODE) - rates[:, None]
        table = ratio(table, np.sqrt(rates * (1 - rates))[:, None])[:, :, None]
        gaps, squares = (calls.plain_operator(each, masses) for each in (table, table**2))
        predicted = gaps.project_rows(gaps.apply_adjoint(on(values[None] * np.sqrt(masses))))
        of_self = to_host(squares.project_rows(on(np.ones((1, len(variants))))))[0]
        return to_host(predicted)[0] - of_self * values * ratio(masses, 1 - masses)

    @cached_property
    def sampled_variants(self) -> np.ndarray:
        """Some of the autosomal variants that vary."""
        frequencies = self.variant_qc["allele_frequency"].to_numpy()
        varies = self._autosomal & (frequencies > 1e-9) & (frequencies < 1 - 1e-9)
        return evenly_spaced(np.flatnonzero(varies), _SAMPLED_VARIANTS)

    @cached_property
    def ambiguous(self) -> np.ndarray:
        return ambiguous_variants(self.cohort.variants)

    def dominance_share(self, scores: np.ndarray, variants: np.ndarray) -> float:
        """Return how much of the variants' link with `scores` the dosages do not account for."""
        calls = self.calls.take_variants(variants)
        by_code = calls.plain_operator(np.eye(4)[None], self.masses)
        vector = calls.backend.asarray(scores[None] * np.sqrt(self.masses))
        sums = to_host(by_code.apply_adjoint(vector)).reshape(-1, 4)[:, CODE_OF_COUNT]
        masses = calls.sums[:, CODE_OF_COUNT] / calls.sums.sum(axis=1, keepdims=True)
        shares = ratio(masses, masses.sum(axis=1, keepdims=True))
        sums -= shares * sums.sum(axis=1, keepdims=True)
        dosages = np.arange(3) - shares @ np.arange(3.0)[:, None]
        additive = ratio((sums * dosages).sum(axis=1) ** 2, (masses * dosages**2).sum(axis=1))
        return 1 - float(ratio(additive.sum(), ratio(sums**2, masses).sum()))

    def _counts_at(self, variants: np.ndarray) -> np.ndarray:
        return _called_and_heterozygous(self.calls.take_variants(variants))

    @cached_property
    def _sample(self) -> tuple[CallOperator, CallOperator]:
        """The operators of the sampled variants' centred dosages, and of their squares."""
        frequencies, variants = (
            self.variant_qc["allele_frequency"].to_numpy(),
            self.sampled_variants,
        )
        calls = self.calls.take_variants(variants).held()
        table = np.nan_to_num(COUNT_OF_CODE - 2 * frequencies[variants, None])[:, :, None]
        return calls.plain_operator(table, self.masses), calls.plain_operator(table**2, self.masses)


def weighted_mean(values: np.ndarray, masses: np.ndarray) -> float:
    """Return the mean over the rows that have a value."""
    return float(ratio(np.nan_to_num(values) @ masses, ~np.isnan(values) @ masses))


def correlation(values: np.ndarray, scores: np.ndarray, masses: np.ndarray) -> float:
    """Return the weighted correlation over the rows that have a value, or 0 if nothing varies."""
    known = masses * ~np.isnan(values)
    x, y = (np.nan_to_num(v - weighted_mean(v, known)) for v in (values, scores))
    spreads = known @ x**2, known @ y**2
    # Too few values, or a spread that is only rounding, would give any correlation.
    if known.sum() < 0.5 or spreads[0] <= 1e-20 * (known @ np.nan_to_num(values) ** 2):
        return 0.0
    return float(ratio(known @ (x * y), np.sqrt(spreads[0] * spreads[1])))


def _called_and_heterozygous(calls: Calls) -> np.ndarray:
    """Count each sample's calls, and those that are heterozygous: (2, n_samples)."""
    missing, heterozygous = calls.row_counts([MISSING_CODE, _HETEROZYGOUS])
    return np.array([calls.packed.shape[0] - missing, heterozygous]) + 0.0


def _rate(counts: np.ndarray, totals: np.ndarray) -> np.ndarray:
    return np.divide(counts, totals, out=np.full(len(counts), np.nan), where=totals > 0)


class Finding(NamedTuple):
    verdict: str
    # A sentence that says what was found.
    cause: str
    # Noise is often a little concentrated. Such a finding gives way if the noise floor explains it.
    is_slight: bool = False


@dataclass(frozen=True, eq=False)
class Axis:
    """A component, with the calls behind it if the data are genotypes and are at hand."""

    solution: Solution
    number: int
    cohort: CohortEvidence | None
    # X with its gaps as they were, if it is at hand.
    operator: Operator | None = None

    @property
    def masses(self) -> np.ndarray:
        return self.solution.margins.row_masses

    @cached_property
    def scores(self) -> np.ndarray:
        """The rows' standard coordinates."""
        return ratio(self.solution.p[self.number], np.sqrt(self.masses))

    @property
    def q(self) -> np.ndarray:
        return self.solution.q[self.number]

    @cached_property
    def contributions(self) -> np.ndarray:
        return self.solution.squares_by_variable(self.q[None])[0]

    @cached_property
    def selected(self) -> np.ndarray:
        """Marks the selected variables, if they are few enough to leave others to compare with."""
        used = self.contributions > 0
        return used if used.mean() <= MOST else np.zeros_like(used)

    def is_ancestry(self, excluded: np.ndarray | None = None) -> bool:
        """Return whether the variants that are neither selected nor `excluded` show it too."""
        if excluded is None:
            return self.ancestry_share > MOST
        return self._ancestry_share(self.scores, self._with_selected(excluded)) > MOST

    @property
    def has_other_variants(self) -> bool:
        """Whether enough variants are left for `ancestry_share` to mean anything."""
        if self.cohort is None:
            return False
        return int((~self.selected[self.cohort.sampled_variants]).sum()) >= _ENOUGH_TO_SHOW

    @cached_property
    def ancestry_share(self) -> float:
        """The r² between the component and what the unselected variants predict of it."""
        return self._share_of(self._by_others)

    @cached_property
    def observed_share(self) -> float:
        """The same for the observed calls alone, whose prediction does not shrink with the gaps."""
        if self.cohort is None:
            return 0.0
        return self._share_of(ratio(self._by_others, self.cohort.sample_qc["call_rate"].to_numpy()))

    @cached_property
    def gap_share(self) -> float:
        """The r² between the component and what the pattern of missing calls predicts of it."""
        if self.cohort is None:
            return 0.0
        return self._share_of(
            self.cohort.predicted_by_gaps(self.scores, self.cohort.sampled_variants)
        )

    @cached_property
    def _by_others(self) -> np.ndarray:
        if self.cohort is None:
            return np.zeros(len(self.masses))
        return self.cohort.predicted_by_ancestry(self.scores, self.selected, _TRIMMED_SHARE)

    def _share_of(self, predicted: np.ndarray) -> float:
        return max(0.0, correlation(self._apart(predicted), self.scores, self.masses)) ** 2

    def _apart(self, predicted: np.ndarray) -> np.ndarray:
        """Take the larger components out of a prediction."""
        larger = ratio(self.solution.p[: self.number], np.sqrt(self.masses))
        return predicted - larger @ (self.masses * predicted) @ larger

    def ancestry_explains(self, measure: np.ndarray) -> bool:
        """Return whether ancestry accounts for this component's link with a measure of the rows."""
        # A large selection holds most of the variants that show ancestry, so it has to stay in.
        unused = self.selected & (self.selected.mean() <= _TRIMMED_SHARE)
        return self._ancestry_share(measure, unused) > MOST

    def predicted_by_ancestry(
        self, values: np.ndarray, excluded: np.ndarray | None = None, trim: float = 0.0
    ) -> np.ndarray:
        """Predict `values` from the unselected variants, apart from the larger components."""
        return self._predicted(values, self._with_selected(excluded), trim)

    def standardised_prediction(self, values: np.ndarray, excluded: np.ndarray) -> np.ndarray:
        """Predict likewise from all the variants but the `excluded`, with mean 0 and variance 1."""
        predicted = self._predicted(values, excluded, 0.0)
        predicted = predicted - self.masses @ predicted
        return ratio(predicted, np.sqrt(self.masses @ predicted**2))

    def _with_selected(self, excluded: np.ndarray | None) -> np.ndarray:
        return self.selected if excluded is None else self.selected | excluded

    def _ancestry_share(self, values: np.ndarray, unused: np.ndarray) -> float:
        """Return the r² between this component and what ancestry predicts of `values`."""
        sign = np.sign(correlation(values, self.scores, self.masses))
        predicted = self._predicted(values, unused, _TRIMMED_SHARE)
        return max(0.0, sign * correlation(predicted, self.scores, self.masses)) ** 2

    def _predicted(self, values: np.ndarray, unused: np.ndarray, trim: float) -> np.ndarray:
        if self.cohort is None:
            return np.zeros(len(values))
        return self._apart(self.cohort.predicted_by_ancestry(values, unused, trim))
