"""X for calls that are read anew in every pass."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any, Self

import numpy as np

from smca_accel.backend import Array, Backend
from smca_accel.data.ranges import Range, ranges
from smca_accel.data.stored_calls import StoredCalls
from smca_accel.operators.blocked import BlockedOperator
from smca_accel.operators.packed import code_sums


class StreamedOperator(BlockedOperator):
    @staticmethod
    def code_sums(
        calls: StoredCalls, row_weights: np.ndarray, kernels: ModuleType, backend: Backend
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        return [
            code_sums(packed, row_weights, kernels, backend) for packed in _stream(calls, backend)
        ]

    @property
    def description(self) -> str:
        return f"{self.whole.description}, streamed"

    @property
    def blocks(self) -> list[Range]:
        return _blocks(self.calls)

    def take_variables(self, variants: Array) -> Self:
        return type(self)(self._taken(variants))

    def _each(self, method: Callable[..., Any], arguments: list[tuple[Any, ...]]) -> Iterator[Any]:
        stream = _stream(self.calls, self.backend)
        for block, packed, values in zip(self.blocks, stream, arguments, strict=True):
            yield method(self._block(*block, packed), *values)

    def _fetched(self, variants: np.ndarray) -> np.ndarray | None:
        fits = self.calls.budget.has_room(len(variants) * self.calls.shape[1])
        return self.calls[variants] if fits else None


def _blocks(calls: StoredCalls) -> list[Range]:
    return ranges(len(calls), calls.budget.block_length(calls.shape[1]))


def _stream(calls: StoredCalls, backend: Backend) -> Iterator[Array]:
    """Yield each block while the next is being read. A block is valid until the next is taken."""
    blocks = [slice(*block) for block in _blocks(calls)]
    buffers = [
        np.empty((block.stop - block.start, calls.shape[1]), np.uint8) for block in blocks[:2]
    ]
    with ThreadPoolExecutor(1, thread_name_prefix="smca-reader") as reader:
        coming = reader.submit(calls.read, blocks[0], buffers[0])
        for number in range(1, len(blocks) + 1):
            packed = coming.result()
            if number < len(blocks):
                coming = reader.submit(calls.read, blocks[number], buffers[number % 2])
            yield backend.asarray(packed)
