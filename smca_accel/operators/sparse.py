"""X for a SciPy sparse matrix less a rank-one centre, which would fill it if subtracted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from smca_accel.accel import portable
from smca_accel.backend import Array, Backend, to_host
from smca_accel.data.partition import Partition
from smca_accel.data.ranges import ranges
from smca_accel.operators.base import Operator, WithoutShortcuts
from smca_accel.operators.wrapped import MatrixLike

_GATHERED_AT_ONCE = 1 << 22


@dataclass(frozen=True, eq=False)
class SparseOperator(WithoutShortcuts):
    """X[i, j] = √row_masses[i] * (matrix[i, j] − centred[i] * centres[j])."""

    backend: Backend
    matrix: Any  # a csr_array
    centres: np.ndarray
    centred: np.ndarray
    row_masses: np.ndarray

    kernels: ClassVar[ModuleType] = portable

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def description(self) -> str:
        return f"sparse, {'scipy' if self.backend.shares_host_memory else 'portable'}"

    def apply(self, q: Array, approximate: int = False) -> Array:
        return self._on_device[2] * self.project_rows(q)

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        centres, centred, row_scales = self._on_device
        scaled = p * row_scales
        return self._adjoint(scaled) - (scaled @ centred)[:, None] * centres

    def restrict(self, columns: Array) -> Operator:
        positions = to_host(columns)
        return replace(self, matrix=self.matrix[:, positions], centres=self.centres[positions])

    def project_rows(self, q: Array, approximate: int = False) -> Array:
        centres, centred, _ = self._on_device
        return self._product(q) - (q @ centres)[:, None] * centred

    def squared_distances(self) -> Array:
        squares, present = self._stored_squares()
        absent = self.centres @ self.centres - present @ self.centres**2
        return self.backend.asarray(squares.sum(axis=1) + self.centred * np.maximum(absent, 0))

    def column_inertias(self) -> np.ndarray:
        squares, present = self._stored_squares()
        absent = np.maximum(self.row_masses @ self.centred - self.row_masses @ present, 0)
        return self.row_masses @ squares + absent * self.centres**2

    def _stored_squares(self) -> tuple[Any, Any]:
        """Return the centred squares of the stored cells, and a matrix with ones in their places.

        Expanding the square instead would cancel where a table is near independence.
        """
        matrix = self.matrix
        squares = (matrix.data - self.centres[matrix.indices]) ** 2
        layout = matrix.indices, matrix.indptr
        filled = (type(matrix)((d, *layout), matrix.shape) for d in (squares, squares * 0 + 1))
        return next(filled), next(filled)

    @cached_property
    def _on_device(self) -> tuple[Array, ...]:
        arrays = self.centres, self.centred.astype(float), np.sqrt(self.row_masses)
        return tuple(map(self.backend.asarray, arrays))

    @cached_property
    def _product(self) -> Callable[[Array], Array]:
        return multiplier(self.matrix, self.backend)

    @cached_property
    def _adjoint(self) -> Callable[[Array], Array]:
        return multiplier(self.matrix.T, self.backend)


def multiplier(matrix: Any, backend: Backend) -> Callable[[Array], Array]:
    """Return a function that multiplies `matrix` by vectors: by SciPy, or in the Array API."""
    if backend.shares_host_memory:
        return MatrixLike(matrix, backend).apply
    # A zero in each row, because no group of a partition may be empty.
    cells, every_row = matrix.tocoo(), np.arange(matrix.shape[0])
    rows = Partition(backend.asarray(np.append(cells.row, every_row).astype(np.int64)))
    columns = backend.asarray(np.append(cells.col, 0 * every_row).astype(np.int64))
    values, xp = backend.asarray(np.append(cells.data, 0 * every_row)), backend.xp

    def multiply(vectors: Array) -> Array:
        batches = ranges(vectors.shape[0], max(1, _GATHERED_AT_ONCE // rows.n_entries))
        return xp.concat(
            [rows.sum(xp.take(vectors[a:b, :], columns, axis=1) * values) for a, b in batches]
        )

    return multiply
