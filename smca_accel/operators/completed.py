"""X for data whose gaps are filled: its operator, plus a sparse matrix on the missing cells."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, TypeVar

import numpy as np

from smca_accel.backend import Array, Backend, to_host
from smca_accel.data.packing import Gaps
from smca_accel.data.partition import ranges
from smca_accel.operators.base import MatrixLike, Operator, Wrapper
from smca_accel.operators.matrices import DeviceMatrix
from smca_accel.threads import map_in_order

Result = TypeVar("Result")

_BLOCK_ENTRIES, _DEVICE_BLOCK_ENTRIES = 1 << 18, 1 << 23
_GATHERED_AT_ONCE = 1 << 12


class Block:
    """Some columns. `matrix` is a csr_array of shape (those columns, n_rows)."""

    def __init__(self, columns: slice, matrix: Any, backend: Backend) -> None:
        self.columns, self._matrix = columns, matrix
        self.transposed: MatrixLike | DeviceMatrix = self._multiplier(backend)

    @property
    def matrix(self) -> Any:
        return self._matrix

    def rewrite(self, scores: Array, loadings: Array, masses: Array) -> np.ndarray:
        """Give each cell the inner product of its row of `scores` and its column's `loadings`.

        Return each column's weighted sums of the values, their squares, and their squared changes.
        """
        matrix, (scores, loadings, masses) = self._matrix, map(to_host, (scores, loadings, masses))
        columns = np.repeat(np.arange(len(loadings)), np.diff(matrix.indptr))
        values = np.empty(matrix.nnz)
        for tile in (slice(*bounds) for bounds in ranges(matrix.nnz, _GATHERED_AT_ONCE)):
            pair = scores.take(matrix.indices[tile], 0), loadings.take(columns[tile], 0)
            np.einsum("ij,ij->i", *pair, out=values[tile])
        sums = []
        for data in ((values - matrix.data) ** 2, values**2, values):
            matrix.data = data
            sums.append(matrix @ masses)
        return np.array(sums[::-1])

    def _multiplier(self, backend: Backend) -> MatrixLike | DeviceMatrix:
        return MatrixLike(self._matrix, backend)


class _DeviceBlock(Block):
    """A block whose values change on the device, and come back only if `matrix` is read."""

    transposed: DeviceMatrix
    _is_stale = False

    @property
    def matrix(self) -> Any:
        if self._is_stale:
            self._matrix.data, self._is_stale = self.transposed.stored_values(), False
        return self._matrix

    def rewrite(self, scores: Array, loadings: Array, masses: Array) -> np.ndarray:
        cells, xp = self.transposed, self.transposed.backend.xp
        values = cells.is_stored * sum(
            xp.take(loadings[:, axis], cells.rows.labels)
            * xp.take(scores[:, axis], cells.columns.labels)
            for axis in range(scores.shape[1])
        )
        terms = xp.stack([values, values**2, (values - cells.values) ** 2])
        cells.values, self._is_stale = values, True
        return to_host(cells.rows.sum(terms * xp.take(masses, cells.columns.labels)))

    def _multiplier(self, backend: Backend) -> DeviceMatrix:
        return DeviceMatrix(self._matrix, backend)


class Fills:
    """A sparse (n_rows, n_columns) matrix, in blocks of columns that threads can share out."""

    def __init__(self, parts: list[tuple[slice, Any]], backend: Backend) -> None:
        kind = Block if backend.shares_host_memory else _DeviceBlock
        self.blocks, self.backend = [kind(*part, backend) for part in parts], backend

    @classmethod
    def on(
        cls, gaps: Gaps, variable_of: np.ndarray, backend: Backend, value: float = 0.0
    ) -> "Fills":
        """Make the matrix with `value` in every gap. `variable_of` holds each column's variable."""
        from scipy.sparse import csr_array

        entries = _BLOCK_ENTRIES if backend.shares_host_memory else _DEVICE_BLOCK_ENTRIES
        # Even an empty column costs about as much as eight entries.
        sizes = (gaps.counts[variable_of] + 8).cumsum() // max(entries, gaps.n_rows)
        bounds = [0, *(np.flatnonzero(np.diff(sizes)) + 1).tolist(), len(variable_of)]

        def part(columns: slice) -> tuple[slice, Any]:
            cells = gaps.take(variable_of[columns])
            parts = np.full(len(cells.rows), value), cells.rows, cells.starts.astype(np.int32)
            return columns, csr_array(parts, (len(cells.starts) - 1, gaps.n_rows))

        return cls(list(map_in_order(part, list(map(slice, bounds, bounds[1:])))), backend)

    def apply(self, q: Array) -> Array:
        parts = self._each(lambda block: block.transposed.apply_adjoint(q[:, block.columns]))
        return reduce(add, parts)

    def apply_adjoint(self, p: Array) -> Array:
        parts = self._each(lambda block: block.transposed.apply(p))
        return self.backend.xp.concat(list(parts), axis=1)

    def rewrite(self, scores: np.ndarray, loadings: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """Do `Block.rewrite` for all the columns."""
        scores, loadings, masses = map(self.backend.asarray, (scores, loadings, masses))
        sums = self._each(lambda block: block.rewrite(scores, loadings[block.columns, :], masses))
        return np.hstack(list(sums))

    def restrict(self, columns: np.ndarray) -> "Fills":
        from scipy.sparse import vstack

        parts = []
        for block in self.blocks:
            first, stop = np.searchsorted(columns, [block.columns.start, block.columns.stop])
            if stop > first:
                parts.append(block.matrix[columns[first:stop] - block.columns.start])
        return Fills([(slice(0, len(columns)), vstack(parts, format="csr"))], self.backend)

    def _each(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        return (map_in_order if self.backend.shares_host_memory else map)(function, self.blocks)


@dataclass(frozen=True, eq=False)
class CompletedOperator(Wrapper):
    """X[i, j] = row_scales[i] * (x[i, j] + fills[i, j] − shifts[j]) * factors[j].

    x, the points of `whole`, is zero where `fills` has entries. The shifts and factors centre
    and scale the columns anew.
    """

    whole: Operator
    fills: Fills
    row_scales: Array
    shifts: Array
    factors: Array

    @property
    def description(self) -> str:
        return f"{self.whole.description}, with imputed cells"

    def apply(self, q: Array, approximate: int = False) -> Array:
        return self.row_scales * self.project_rows(q, approximate)

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        scaled = p * self.row_scales
        sums = self.whole.apply_adjoint(p, approximate)
        sums += self.fills.apply_adjoint(scaled)
        sums -= self.backend.xp.sum(scaled, axis=1, keepdims=True) * self.shifts
        sums *= self.factors
        return sums

    def restrict(self, columns: Array) -> Operator:
        take = self.backend.xp.take
        return replace(
            self,
            whole=self.whole.restrict(columns),
            fills=self.fills.restrict(to_host(columns)),
            shifts=take(self.shifts, columns),
            factors=take(self.factors, columns),
        )

    def project_rows(self, q: Array, approximate: int = False) -> Array:
        scaled = q * self.factors
        sums = self.whole.project_rows(scaled, approximate)
        return sums + self.fills.apply(scaled) - (scaled @ self.shifts)[:, None]

    def squared_distances(self, factors: Array | None = None) -> Array:
        scaled = self if factors is None else replace(self, factors=self.factors * factors)
        return scaled._squared_distances

    @cached_property
    def _squared_distances(self) -> Array:
        factors, centre = to_host(self.factors), self.shifts * self.factors
        filled = sum(
            block.matrix.power(2).T @ factors[block.columns] ** 2 for block in self.fills.blocks
        )
        uncentred = self.whole.squared_distances(self.factors) + self.backend.asarray(filled)
        centred = uncentred - 2 * self.project_rows(centre[None, :])[0, :] - centre @ centre
        return self.backend.xp.clip(centred, min=0.0)
