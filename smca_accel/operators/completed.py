"""X for data whose gaps are filled: its operator, plus a sparse matrix on the missing cells."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np

from smca_accel.backend import Array, Backend, to_host
from smca_accel.data.gaps import Gaps
from smca_accel.operators.base import GappedOperator, Operator, WithoutShortcuts
from smca_accel.operators.sparse import multiplier
from smca_accel.threads import map_in_order

Result = TypeVar("Result")

_BLOCK_ENTRIES = 1 << 18


@dataclass(frozen=True, eq=False)
class Block:
    columns: slice
    # A csr_array of shape (its columns, n_rows).
    matrix: Any


class Fills:
    """A sparse (n_rows, n_columns) matrix, in blocks of columns that threads can share out."""

    def __init__(self, blocks: list[Block], backend: Backend) -> None:
        self.blocks, self.backend = blocks, backend
        self._multipliers: dict[tuple[int, bool], Callable[[Array], Array]] = {}

    @classmethod
    def on(
        cls, gaps: Gaps, variable_of: np.ndarray, backend: Backend, value: float = 0.0
    ) -> "Fills":
        """Make the matrix with `value` in every gap. `variable_of` holds each column's variable."""
        from scipy.sparse import csr_array

        # Even an empty column costs about as much as eight entries.
        sizes = (gaps.counts[variable_of] + 8).cumsum() // max(_BLOCK_ENTRIES, gaps.n_rows)
        bounds = [0, *(np.flatnonzero(np.diff(sizes)) + 1).tolist(), len(variable_of)]

        def block(columns: slice) -> Block:
            cells = gaps.take(variable_of[columns])
            parts = np.full(len(cells.rows), value), cells.rows, cells.starts.astype(np.int32)
            return Block(columns, csr_array(parts, (len(cells.starts) - 1, gaps.n_rows)))

        return cls(list(map_in_order(block, list(map(slice, bounds, bounds[1:])))), backend)

    def apply(self, q: Array) -> Array:
        return reduce(add, self._each(lambda block: self._times(block, False)(q[:, block.columns])))

    def apply_adjoint(self, p: Array) -> Array:
        parts = self._each(lambda block: self._times(block, True)(p))
        return self.backend.xp.concat(list(parts), axis=1)

    def rewritten(self, write: Callable[[Block], Result]) -> list[Result]:
        """Let `write` change each block's values in place."""
        self._multipliers.clear()
        return list(map_in_order(write, self.blocks))

    def restrict(self, columns: np.ndarray) -> "Fills":
        from scipy.sparse import vstack

        parts = []
        for block in self.blocks:
            first, stop = np.searchsorted(columns, [block.columns.start, block.columns.stop])
            if stop > first:
                parts.append(block.matrix[columns[first:stop] - block.columns.start])
        return Fills([Block(slice(0, len(columns)), vstack(parts, format="csr"))], self.backend)

    def _each(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        return (map_in_order if self.backend.shares_host_memory else map)(function, self.blocks)

    def _times(self, block: Block, adjoint: bool) -> Callable[[Array], Array]:
        if (key := (block.columns.start, adjoint)) not in self._multipliers:
            matrix = block.matrix if adjoint else block.matrix.T
            self._multipliers[key] = multiplier(matrix, self.backend)
        return self._multipliers[key]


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
