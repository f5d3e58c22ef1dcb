"""X with each row replaced by the barycentre of its group."""

from dataclasses import dataclass, replace
from typing import cast

from smca_accel.backend import Array
from smca_accel.operators.base import DataOperator, Operator, WithoutShortcuts, Wrapper


@dataclass(frozen=True, eq=False)
class BetweenGroups(Wrapper, WithoutShortcuts):
    """X = contrastsᵀ contrasts whole. Rows are still placed by their own cells."""

    whole: DataOperator
    # Orthonormal row vectors that span the differences between the groups.
    contrasts: Array

    def apply(self, q: Array, approximate: int = False) -> Array:
        return self.whole.apply(q, approximate) @ self.contrasts.T @ self.contrasts

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        return self.whole.apply_adjoint(p @ self.contrasts.T @ self.contrasts, approximate)

    def restrict(self, columns: Array) -> Operator:
        return replace(self, whole=cast(DataOperator, self.whole.restrict(columns)))

    def project_rows(self, q: Array, approximate: int = False) -> Array:
        return self.whole.project_rows(q, approximate)

    def squared_distances(self) -> Array:
        return self.whole.squared_distances()
