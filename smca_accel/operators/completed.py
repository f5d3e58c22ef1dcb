"""X for data whose gaps are filled: its operator, plus a sparse matrix on the missing cells."""

from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import cast

from smca_accel.backend import Array, Backend, to_host
from smca_accel.operators.base import GappedOperator, Operator, WithoutShortcuts
from smca_accel.operators.fills import Fills


@dataclass(frozen=True, eq=False)
class CompletedOperator(WithoutShortcuts):
    """X[i, j] = row_scales[i] * (x[i, j] + fills[i, j] − shifts[j]) * factors[j].

    x, the points of `observed`, is zero where `fills` has entries. The shifts and factors centre
    and scale the columns anew.
    """

    observed: GappedOperator
    fills: Fills
    row_scales: Array
    shifts: Array
    factors: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.observed.shape

    @property
    def backend(self) -> Backend:
        return self.observed.backend

    @property
    def kernels(self) -> ModuleType:
        return self.observed.kernels

    @property
    def description(self) -> str:
        return f"{self.observed.description}, with imputed cells"

    def apply(self, q: Array, approximate: int = False) -> Array:
        return self.row_scales * self.project_rows(q, approximate)

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        scaled = p * self.row_scales
        sums = self.observed.apply_adjoint(p, approximate)
        sums += self.fills.apply_adjoint(scaled)
        sums -= self.backend.xp.sum(scaled, axis=1, keepdims=True) * self.shifts
        sums *= self.factors
        return sums

    def restrict(self, columns: Array) -> Operator:
        take = self.backend.xp.take
        return replace(
            self,
            observed=cast(GappedOperator, self.observed.restrict(columns)),
            fills=self.fills.restrict(to_host(columns)),
            shifts=take(self.shifts, columns),
            factors=take(self.factors, columns),
        )

    def project_rows(self, q: Array, approximate: int = False) -> Array:
        scaled = q * self.factors
        sums = self.observed.project_rows(scaled, approximate)
        return sums + self.fills.apply(scaled) - (scaled @ self.shifts)[:, None]

    def squared_distances(self) -> Array:
        return self._squared_distances

    @cached_property
    def _squared_distances(self) -> Array:
        factors, centre = to_host(self.factors), self.shifts * self.factors
        filled = sum(
            block.matrix.power(2).T @ factors[block.columns] ** 2 for block in self.fills.blocks
        )
        uncentred = self.observed.squared_distances(self.factors) + self.backend.asarray(filled)
        centred = uncentred - 2 * self.project_rows(centre[None, :])[0, :] - centre @ centre
        return self.backend.xp.clip(centred, min=0.0)
