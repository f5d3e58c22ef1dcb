"""X for a table whose columns are of several kinds, each with its own operator."""

from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import combinations
from operator import iadd
from types import ModuleType
from typing import Any

import numpy as np

from smca_accel.backend import Array, Backend, to_host
from smca_accel.data.packing import Gaps
from smca_accel.data.partition import ranges
from smca_accel.operators.base import Operator

_BATCH = 8


@dataclass(frozen=True, eq=False)
class JoinedOperator(Operator):
    """Column j of X is the next column of parts[part_of_column[j]], times factors[j]."""

    parts: list[Any]
    part_of_column: np.ndarray
    variable_of_column: np.ndarray
    factors: Array
    # The blocks of the Gram matrix, by their two parts. A reweighted copy shares them.
    gram_blocks: dict[tuple[Any, Any], Array] = field(default_factory=dict)

    @classmethod
    def of(
        cls, parts: list[Any], part_of_variable: np.ndarray, variable_of_column: np.ndarray
    ) -> "JoinedOperator":
        """Join the parts. Their numbers in `part_of_variable` need only be in the same order."""
        part_of_column = np.unique(part_of_variable, return_inverse=True)[1][variable_of_column]
        ones = parts[0].backend.zeros(len(part_of_column)) + 1.0
        return cls(parts, part_of_column, variable_of_column, ones)

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape[0], len(self.part_of_column)

    @property
    def backend(self) -> Backend:
        return self.parts[0].backend

    @property
    def kernels(self) -> ModuleType:
        return self.parts[0].kernels

    @property
    def description(self) -> str:
        return "; ".join(dict.fromkeys(part.description for part in self.parts))

    def apply(self, q: Array, approximate: int = False) -> Array:
        return reduce(iadd, (part.apply(piece, approximate) for part, piece in self._split(q)))

    def project_rows(self, q: Array, approximate: int = False) -> Array:
        products = (part.project_rows(piece, approximate) for part, piece in self._split(q))
        return reduce(iadd, products)

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        return self.joined([part.apply_adjoint(p, approximate) for part in self.parts])

    def squared_distances(self, factors: Array | None = None) -> Array:
        scales = self.backend.zeros(1, self.shape[1]) + (1.0 if factors is None else factors)
        return sum(part.squared_distances(piece[0, :]) for part, piece in self._split(scales))

    def column_gram(self) -> Array | None:
        xp, blocks = self.backend.xp, self.gram_blocks
        for part in self.parts:
            if (part, part) not in blocks:
                blocks[part, part] = part.column_gram()
            if blocks[part, part] is None:
                return None
        for earlier, later in combinations(self.parts, 2):
            if (earlier, later) not in blocks:
                units = xp.eye(later.shape[1], dtype=xp.float64, device=self.backend.device)
                columns = (later.apply(units[a:b, :]) for a, b in ranges(later.shape[1], _BATCH))
                blocks[later, earlier] = xp.concat(list(map(earlier.apply_adjoint, columns)))
                blocks[earlier, later] = blocks[later, earlier].T
        return self.joined([self.joined([blocks[a, b] for b in self.parts]).T for a in self.parts])

    def restrict(self, columns: Array) -> Operator:
        wanted = to_host(columns)
        owners, parts = self.part_of_column[wanted], []
        used, part_of_column = np.unique(owners, return_inverse=True)
        for number in used.tolist():
            within = np.searchsorted(self.positions[number], wanted[owners == number])
            part = self.parts[number]
            parts.append(
                part
                if len(within) == part.shape[1]
                else part.restrict(self.backend.asarray(within))
            )
        factors = self.backend.xp.take(self.factors, columns)
        return JoinedOperator(parts, part_of_column, self.variable_of_column[wanted], factors)

    def gaps(self) -> Gaps:
        each = [part.gaps() for part in self.parts]
        starts = np.concatenate([[0], *(gaps.counts for gaps in each)]).cumsum()
        stacked = Gaps(starts, np.concatenate([gaps.rows for gaps in each]), self.shape[0])
        return stacked.take(np.argsort(np.concatenate(self.variables)))

    def joined(self, pieces: list[Array]) -> Array:
        """Put the columns of a matrix for each part in the order of X, times their factors."""
        xp = self.backend.xp
        return xp.take(xp.concat(pieces, axis=1), self._order, axis=1) * self.factors

    @cached_property
    def positions(self) -> list[np.ndarray]:
        """The columns of X that each part holds."""
        return [np.flatnonzero(self.part_of_column == number) for number in range(len(self.parts))]

    @property
    def variables(self) -> list[np.ndarray]:
        """The variables that each part holds."""
        return [np.unique(self.variable_of_column[columns]) for columns in self.positions]

    @cached_property
    def _order(self) -> Array:
        return self.backend.asarray(np.argsort(np.concatenate(self.positions)))

    @cached_property
    def _on_device(self) -> list[Array]:
        return list(map(self.backend.asarray, self.positions))

    def _split(self, q: Array) -> list[tuple[Any, Array]]:
        scaled, take = q * self.factors, self.backend.xp.take
        return [
            (part, take(scaled, columns, axis=1))
            for part, columns in zip(self.parts, self._on_device, strict=True)
        ]
