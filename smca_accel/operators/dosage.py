"""X for dosages, as the sum of two packed operators: one for their digits, one for the means."""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, Self

import numpy as np

from smca_accel.backend import Array, Backend, to_host
from smca_accel.data.genotypes import Genotypes, map_counts
from smca_accel.data.numbers import Moments
from smca_accel.data.packing import MISSING_CODE, Gaps
from smca_accel.operators.base import Operator
from smca_accel.operators.calls import Calls
from smca_accel.operators.packed import pieces_by_variant

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class DosageOperator(Operator):
    """X[i, k] = row_scales[i] * (slopes[k] * dosage[i, k] + intercepts[k]), or 0 if missing."""

    calls: Any  # the intercepts
    digits: Any
    # What `squared_distances` needs, which is not linear in the digits. `variants` are positions
    # in the cohort, and the slopes and intercepts are those of all of its variants.
    cohort: Genotypes
    variants: np.ndarray
    slopes: np.ndarray
    intercepts: np.ndarray

    pieces = pieces_by_variant

    @classmethod
    def of(
        cls,
        cohort: Genotypes,
        calls: Calls,
        slopes: np.ndarray,
        intercepts: np.ndarray,
        masses: np.ndarray,
    ) -> "DosageOperator":
        assert cohort.dosages is not None
        scale, is_missing = cohort.dosages.scale, np.arange(4) == MISSING_CODE
        missing = np.broadcast_to(is_missing, (len(slopes), 4))
        of_calls = calls.operator(
            np.outer(intercepts, ~is_missing)[:, :, None], masses, 1.0, missing
        )
        units = np.outer(slopes, scale.step * 4.0 ** np.arange(scale.n_digits)).ravel()
        digits = Calls.of(cohort.dosages.digits, np.ones_like(masses), calls.backend)
        table = np.outer(units, np.arange(4))[:, :, None]
        of_digits = digits.plain_operator(table, masses)
        return cls(of_calls, of_digits, cohort, np.arange(len(slopes)), slopes, intercepts)

    @property
    def shape(self) -> tuple[int, int]:
        return self.calls.shape

    @property
    def backend(self) -> Backend:
        return self.calls.backend

    @property
    def kernels(self) -> ModuleType:
        return self.digits.kernels

    @property
    def description(self) -> str:
        return f"{self.digits.description}, dosages"

    @property
    def n_digits(self) -> int:
        return self.digits.shape[1] // self.shape[1]

    def apply(self, q: Array, approximate: int = False) -> Array:
        return self.calls.apply(q, approximate) + self.digits.apply(self._by_digit(q), approximate)

    def project_rows(self, q: Array, approximate: int = False) -> Array:
        of_digits = self.digits.project_rows(self._by_digit(q), approximate)
        return self.calls.project_rows(q, approximate) + of_digits

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        xp, sums = self.backend.xp, self.digits.apply_adjoint(p, approximate)
        sums = xp.sum(xp.reshape(sums, (p.shape[0], -1, self.n_digits)), axis=2)
        return self.calls.apply_adjoint(p, approximate) + sums

    def restrict(self, columns: Array) -> Operator:
        return self._with("restrict", columns)

    def take_variables(self, variants: Array) -> Self:
        return self._with("take_variables", variants)

    def gaps(self) -> Gaps:
        return self.calls.gaps()

    def squared_distances(self, factors: Array | None = None) -> Array:
        cohort = self.cohort.take_variants(self.variants)
        slopes, intercepts = self.slopes[self.variants, None], self.intercepts[self.variants, None]
        weights = np.ones(self.shape[1]) if factors is None else to_host(factors) ** 2

        def of_tile(tile: slice, values: np.ndarray) -> np.ndarray:
            values *= slopes[tile]
            values += intercepts[tile]
            return weights[tile] @ np.fmax(np.square(values, out=values), 0, out=values)

        return self.backend.asarray(sum(map_counts(of_tile, cohort)))

    def _by_digit(self, q: Array) -> Array:
        return self.backend.xp.repeat(q, self.n_digits, axis=1)

    def _with(self, method: str, variants: Array) -> Self:
        rows = self.n_digits * variants[:, None] + self.backend.arange(self.n_digits)
        return replace(
            self,
            calls=getattr(self.calls, method)(variants),
            digits=getattr(self.digits, method)(self.backend.xp.reshape(rows, (-1,))),
            variants=self.variants[to_host(variants)],
        )


def dosage_moments(cohort: Genotypes, masses: np.ndarray) -> Moments:
    """Return the moments of each variant's dosages, under masses that add up to 1."""

    def of_tile(_: slice, values: np.ndarray) -> np.ndarray:
        missing = np.isnan(values)
        values[missing] = 0
        called = ~missing @ masses
        means = values @ masses / np.where(called > 0, called, 1.0)
        values -= means[:, None]
        values[missing] = 0
        return np.array([means, np.sqrt(np.square(values, out=values) @ masses)])

    means, deviations = np.hstack(list(map_counts(of_tile, cohort)))
    return Moments(0 * means, means, deviations * (deviations > _ROUNDING))
