"""X for calls that are not in memory: the packed operator, applied to one block after another."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, Self

import numpy as np

from smca_accel.backend import Array, to_host
from smca_accel.data.gaps import Gaps
from smca_accel.data.ranges import Range
from smca_accel.data.stored_calls import StoredCalls
from smca_accel.operators.base import ColumnSubset, Operator, Wrapper
from smca_accel.operators.packed import ByVariant, PackedOperator, variants_of


@dataclass(frozen=True, eq=False)
class BlockedOperator(Wrapper, ByVariant, ABC):
    """Partial results are added in the order of the blocks, so that a run repeats exactly."""

    # This cannot multiply by itself, since its `packed` is a `StoredCalls`.
    whole: PackedOperator

    @property
    @abstractmethod
    def blocks(self) -> list[Range]: ...

    @abstractmethod
    def take_variables(self, variants: Array) -> Self:
        """Restrict the operator to some variants, without reading or moving any calls."""

    @abstractmethod
    def _each(self, method: Callable[..., Any], arguments: list[tuple[Any, ...]]) -> Iterator[Any]:
        """Call `method` on the `PackedOperator` of each block, and yield the results in order."""

    @abstractmethod
    def _fetched(self, variants: np.ndarray) -> np.ndarray | None:
        """Bring the calls of some variants into memory, or return None if they do not fit."""

    @property
    def calls(self) -> StoredCalls:
        return self.whole.packed

    def apply(self, q: Array, approximate: int = False) -> Array:
        return self.whole.row_scales * self.project_rows(q, approximate)

    def project_rows(self, q: Array, approximate: int = False) -> Array:
        arguments = [(q[:, columns], approximate) for columns in self._columns]
        return reduce(add, self._each(PackedOperator.project_rows, arguments))

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        result = self.backend.zeros(p.shape[0], self.shape[1])
        parts = self._each(PackedOperator.apply_adjoint, [(p, approximate)] * len(self.blocks))
        for columns, part in zip(self._columns, parts, strict=True):
            result[:, columns] = part
        return result

    def row_gram(self, p: Array, approximate: int = False) -> Array:
        return reduce(
            add, self._each(PackedOperator.row_gram, [(p, approximate)] * len(self.blocks))
        )

    def squared_distances(self, factors: Array | None = None) -> Array:
        arguments = [(None if factors is None else factors[columns],) for columns in self._columns]
        return reduce(add, self._each(PackedOperator.squared_distances, arguments))

    def gaps(self) -> Gaps:
        parts = list(self._each(PackedOperator.gaps, [()] * len(self.blocks)))
        starts = np.concatenate([[0], *(part.counts for part in parts)]).cumsum()
        return Gaps(starts, np.concatenate([part.rows for part in parts]), self.shape[0])

    def restrict(self, columns: Array) -> Operator:
        variants, within = variants_of(columns, self.whole.table.shape[2])
        packed = self._fetched(to_host(variants))
        if packed is None:
            return ColumnSubset.of(self.take_variables(variants), within)
        resident = self.whole.take_variables(variants, self.backend.asarray(packed))
        self.calls.budget.charge(packed.nbytes, resident)
        return ColumnSubset.of(resident, within)

    def _taken(self, variants: Array) -> PackedOperator:
        return self.whole.take_variables(variants, self.calls.take_variants(to_host(variants)))

    def _block(self, first: int, stop: int, packed: Array) -> PackedOperator:
        whole = self.whole
        return replace(
            whole,
            packed=packed,
            table=whole.table[first:stop, ...],
            common_codes=whole.common_codes[first:stop],
            missing_codes=whole.missing_codes[first:stop],
        )

    @property
    def _columns(self) -> list[slice]:
        width = self.whole.table.shape[2]
        return [slice(width * first, width * stop) for first, stop in self.blocks]
