"""X for an operator that the user supplies, with weights on its rows and columns."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smca_accel.backend import Array, Backend, to_host
from smca_accel.operators.base import ColumnSubset, Operator, WithoutShortcuts, Wrapper


@dataclass(frozen=True, eq=False)
class MatrixLike(WithoutShortcuts):
    """Anything with `shape`, `@` and `.T` for host arrays, such as SciPy's `LinearOperator`."""

    matrix: Any
    backend: Backend

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def apply(self, q: Array, approximate: int = False) -> Array:
        return self._times(self.matrix, q)

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        return self._times(self.matrix.T, p)

    def restrict(self, columns: Array) -> Operator:
        return ColumnSubset.of(self, columns)

    def _times(self, matrix: Any, vectors: Array) -> Array:
        product = np.asarray(matrix @ to_host(vectors).T, dtype=np.float64)
        return self.backend.asarray(np.ascontiguousarray(product.T))


@dataclass(frozen=True, eq=False)
class Scaled(Wrapper, WithoutShortcuts):
    """X[i, j] = row_scales[i] * whole[i, j] * column_scales[j]."""

    whole: Operator
    row_scales: Array
    column_scales: Array

    def apply(self, q: Array, approximate: int = False) -> Array:
        return self.row_scales * self.whole.apply(q * self.column_scales, approximate)

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        return self.column_scales * self.whole.apply_adjoint(p * self.row_scales, approximate)

    def restrict(self, columns: Array) -> Operator:
        scales = self.backend.xp.take(self.column_scales, columns)
        return replace(self, whole=self.whole.restrict(columns), column_scales=scales)
