"""X for data that is a matrix of numbers already."""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import ClassVar

import numpy as np

from smca_accel.accel import portable
from smca_accel.backend import Array, Backend, to_host
from smca_accel.data.gaps import Gaps
from smca_accel.data.ranges import ranges
from smca_accel.operators.base import Operator, WithoutShortcuts

_MAX_GRAM_COLUMNS = 1024
_TILE_CELLS = 1 << 20


@dataclass(frozen=True, eq=False)
class DenseOperator(WithoutShortcuts):
    """X[i, j] = row_scales[i] * matrix[i, j]."""

    backend: Backend
    matrix: Array
    row_scales: Array
    # Marks the missing cells, (n_rows, n_variables), of data that can have any.
    missing: np.ndarray | None = None

    kernels: ClassVar[ModuleType] = portable
    description: ClassVar[str] = "dense, portable"

    @classmethod
    def of(
        cls,
        matrix: np.ndarray,
        row_masses: np.ndarray,
        backend: Backend,
        missing: np.ndarray | None = None,
    ) -> "DenseOperator":
        # PyTorch takes only row-major memory without a copy, and DataFrames are column-major.
        on_device = backend.asarray(matrix.T).T if np.isfortran(matrix) else backend.asarray(matrix)
        return cls(backend, on_device, backend.asarray(np.sqrt(row_masses)), missing)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    def apply(self, q: Array, approximate: int = False) -> Array:
        product = self.project_rows(q)
        product *= self.row_scales
        return product

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        return (p * self.row_scales) @ self.matrix

    def column_gram(self) -> Array | None:
        if self.shape[1] > _MAX_GRAM_COLUMNS:
            return None
        tiles = (self.row_scales[rows][:, None] * self.matrix[rows, :] for rows in self._tiles)
        return sum(tile.T @ tile for tile in tiles)

    def restrict(self, columns: Array) -> Operator:
        # A DataFrame's columns are contiguous, and NumPy would take them cell by cell.
        by_columns = isinstance(self.matrix, np.ndarray) and np.isfortran(self.matrix)
        take = self.backend.xp.take
        matrix = (
            take(self.matrix.T, columns, axis=0).T
            if by_columns
            else take(self.matrix, columns, axis=1)
        )
        return replace(self, matrix=matrix, missing=None)

    def project_rows(self, q: Array, approximate: int = False) -> Array:
        return q @ self.matrix.T

    def gaps(self) -> Gaps:
        assert self.missing is not None
        return Gaps.of(self.missing.T)

    def squared_distances(self, factors: Array | None = None) -> Array:
        xp, scales = self.backend.xp, 1.0 if factors is None else factors
        tiles = (self.matrix[rows, :] * scales for rows in self._tiles)
        return xp.concat([xp.sum(tile**2, axis=1) for tile in tiles])

    def column_inertias(self) -> np.ndarray:
        parts = (self.row_scales[rows] ** 2 @ self.matrix[rows, :] ** 2 for rows in self._tiles)
        return to_host(sum(parts))

    @property
    def _tiles(self) -> list[slice]:
        n_rows, n_columns = self.shape
        return [slice(*rows) for rows in ranges(n_rows, max(1, _TILE_CELLS // n_columns))]
