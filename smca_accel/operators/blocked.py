"""X for calls that are not all at hand: the packed operator, applied to one block after another."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from types import ModuleType
from typing import Any, Self

import numpy as np

from smca_accel.backend import Array, Backend, to_host
from smca_accel.data.gaps import Gaps
from smca_accel.data.ranges import Range
from smca_accel.data.stored_calls import StoredCalls
from smca_accel.operators.base import ColumnSubset, Operator, WithoutShortcuts
from smca_accel.operators.packed import PackedOperator, variants_of


@dataclass(frozen=True, eq=False)
class BlockedOperator(WithoutShortcuts, ABC):
    """Partial results are added in the blocks' order, so a run repeats exactly."""

    # Its `packed` is a `StoredCalls`, so it cannot multiply.
    whole: PackedOperator

    @property
    @abstractmethod
    def blocks(self) -> list[Range]: ...

    @abstractmethod
    def take_variables(self, variants: Array) -> Self:
        """Without reading or moving any calls."""

    @abstractmethod
    def _each(self, method: str, arguments: list[tuple[Any, ...]]) -> Iterator[Any]:
        """The results of that method of each block's `PackedOperator`, in order."""

    @abstractmethod
    def _fetched(self, variants: np.ndarray) -> np.ndarray | None:
        """Their calls, unless those are too many for a working set."""

    @property
    def calls(self) -> StoredCalls:
        return self.whole.packed

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape

    @property
    def backend(self) -> Backend:
        return self.whole.backend

    @property
    def kernels(self) -> ModuleType:
        return self.whole.kernels

    def apply(self, q: Array, approximate: bool = False) -> Array:
        return self.whole.row_scales * self.project_rows(q, approximate)

    def project_rows(self, q: Array, approximate: bool = False) -> Array:
        arguments = [(q[:, own], approximate) for own in self._columns]
        return reduce(add, self._each("project_rows", arguments))

    def apply_adjoint(self, p: Array, approximate: bool = False) -> Array:
        result = self.backend.zeros(p.shape[0], self.shape[1])
        parts = self._each("apply_adjoint", [(p, approximate)] * len(self.blocks))
        for columns, part in zip(self._columns, parts, strict=True):
            result[:, columns] = part
        return result

    def row_gram(self, p: Array, approximate: bool = False) -> Array:
        return reduce(add, self._each("row_gram", [(p, approximate)] * len(self.blocks)))

    def squared_distances(self, factors: Array | None = None) -> Array:
        arguments = [(None if factors is None else factors[own],) for own in self._columns]
        return reduce(add, self._each("squared_distances", arguments))

    def gaps(self) -> Gaps:
        parts = list(self._each("gaps", [()] * len(self.blocks)))
        starts = np.concatenate([[0], *(own.counts for own in parts)]).cumsum()
        return Gaps(starts, np.concatenate([own.rows for own in parts]), self.shape[0])

    def restrict(self, columns: Array) -> Operator:
        variants, kept = variants_of(columns, self.whole.table.shape[2])
        packed = self._fetched(to_host(variants))
        if packed is None:
            return ColumnSubset.of(self.take_variables(variants), kept)
        resident = self.whole.take_variables(variants, self.backend.asarray(packed))
        self.calls.allowance.charge(packed.nbytes, resident)
        return ColumnSubset.of(resident, kept)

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
