"""X for data that is a matrix of numbers already, dense or sparse."""

from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from smca_accel.accel import portable
from smca_accel.backend import Array, Backend, to_host
from smca_accel.data.packing import Gaps
from smca_accel.data.partition import Partition, ranges
from smca_accel.operators.base import MatrixLike, Operator

_MAX_GRAM_COLUMNS = 1024
_TILE_CELLS = 1 << 20
_GATHERED_AT_ONCE = 1 << 22


@dataclass(frozen=True, eq=False)
class DenseOperator(Operator):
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


@dataclass(frozen=True, eq=False)
class SparseOperator(Operator):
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
        return self._multiplier.apply_adjoint(scaled) - (scaled @ centred)[:, None] * centres

    def restrict(self, columns: Array) -> Operator:
        positions = to_host(columns)
        return replace(self, matrix=self.matrix[:, positions], centres=self.centres[positions])

    def project_rows(self, q: Array, approximate: int = False) -> Array:
        centres, centred, _ = self._on_device
        return self._multiplier.apply(q) - (q @ centres)[:, None] * centred

    def squared_distances(self, factors: Array | None = None) -> Array:
        if factors is not None:
            scales = to_host(factors)
            matrix = (self.matrix * scales).tocsr()
            return replace(self, matrix=matrix, centres=self.centres * scales).squared_distances()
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
    def _multiplier(self) -> "MatrixLike | DeviceMatrix":
        kind = MatrixLike if self.backend.shares_host_memory else DeviceMatrix
        return kind(self.matrix, self.backend)


class DeviceMatrix:
    """The products with a SciPy sparse matrix, in the Array API."""

    def __init__(self, matrix: Any, backend: Backend) -> None:
        # A zero in each row and each column, because no group of a partition may be empty.
        cells, padding = matrix.tocoo(), np.arange(max(matrix.shape))
        self.backend, self._n_stored = backend, len(cells.data)
        self.rows, self.columns = (
            Partition(np.append(positions, padding % size).astype(np.int64), backend)
            for positions, size in zip((cells.row, cells.col), matrix.shape, strict=True)
        )
        self.values = backend.asarray(np.append(cells.data, 0.0 * padding))

    @cached_property
    def is_stored(self) -> Array:
        """1 for the cells of the matrix, and 0 for the padding."""
        is_stored = self.backend.arange(self.rows.n_entries) < self._n_stored
        return self.backend.xp.astype(is_stored, self.values.dtype)

    def stored_values(self) -> np.ndarray:
        return to_host(self.values)[: self._n_stored].copy()

    def apply(self, vectors: Array) -> Array:
        return self._product(vectors, self.columns, self.rows)

    def apply_adjoint(self, vectors: Array) -> Array:
        return self._product(vectors, self.rows, self.columns)

    def _product(self, vectors: Array, source: Partition, target: Partition) -> Array:
        batches = ranges(vectors.shape[0], max(1, _GATHERED_AT_ONCE // source.n_entries))
        return self.backend.xp.concat(
            [target.sum(source.spread(vectors[a:b, :]) * self.values) for a, b in batches]
        )
