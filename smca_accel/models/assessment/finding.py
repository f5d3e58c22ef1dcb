"""One component as the checks see it, and what a check reports."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smca_accel.models.assessment.cohort import CohortEvidence, correlation
from smca_accel.models.fitting.solution import Solution, ratio

STRUCTURE, NOISE, UNCHECKED = "structure", "noise", "unchecked"
FEW_ROWS, ONE_REGION, SEX = "few rows", "one region", "sex"
CALL_RATE, HETEROZYGOSITY = "call rate", "heterozygosity"
ARTEFACTS = FEW_ROWS, ONE_REGION, SEX, CALL_RATE, HETEROZYGOSITY
# A cause accounts for a component if it carries or predicts more than this share of it.
MOST = 0.5
# Drift shifts every variant. Leaving out the most shifted removes effects that only a few carry.
_TRIMMED_SHARE = 0.05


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

    def is_ancestry(self, excluded: np.ndarray | None = None, least: float = MOST) -> bool:
        """Return whether the variants that are neither selected nor `excluded` show it too."""
        return self._ancestry_share(self.scores, self._with_selected(excluded)) > least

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
        predicted = self.cohort.predicted_by_ancestry(values, unused, trim)
        larger = ratio(self.solution.p[: self.number], np.sqrt(self.masses))
        return predicted - larger @ (self.masses * predicted) @ larger
