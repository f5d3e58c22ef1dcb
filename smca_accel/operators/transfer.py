"""How packed calls reach a back end: copied once and kept there, or streamed in blocks."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smca_accel.accel import room_for_calls
from smca_accel.accel.cuda.device import Gpu
from smca_accel.accel.cuda.dispatch import gpu_of
from smca_accel.accel.cuda.products import empty_calls
from smca_accel.accel.interface import ROUNDED_TOGETHER
from smca_accel.backend import Array, Backend
from smca_accel.data.mapped_files import mapping_of, unchanged
from smca_accel.data.partition import Range, ranges
from smca_accel.data.stored_calls import CallArray, StoredCalls
from smca_accel.limits import MemoryBudget
from smca_accel.threads import map_in_order, thread_count

Packed = np.ndarray | StoredCalls

# Calls of up to this size are copied at once, and a thread reads at least the second.
_SMALL_BYTES, _BYTES_PER_THREAD = 1 << 24, 1 << 22


@dataclass
class _Kept:
    packed: Packed
    backend: Backend
    placed: Any = None


_kept: ContextVar[_Kept | None] = ContextVar("kept_calls", default=None)


@contextmanager
def keeping(packed: Packed, backend: Backend) -> Iterator[None]:
    """Inside a `with` block, `placed` copies these calls to a GPU only once."""
    token = _kept.set(_kept_as(packed, backend) or _Kept(packed, backend))
    try:
        yield
    finally:
        _kept.reset(token)


def _kept_as(packed: Packed, backend: Backend) -> _Kept | None:
    kept = _kept.get()
    return kept if kept and kept.packed is packed and kept.backend == backend else None


def placed(packed: Packed, n_samples: int, backend: Backend) -> Array | StoredCalls:
    """Return the calls as an array of `backend` if it has room for them, and else as a stream."""
    kept = _kept_as(packed, backend) or _Kept(packed, backend)
    if kept.placed is None:
        kept.placed = _placed(packed, n_samples, backend)
    return kept.placed


def resident(packed: Packed, n_samples: int, backend: Backend) -> Array | None:
    """Return the calls on a GPU if a fit keeps them there, so that other work can use them too."""
    if not (gpu_of(backend) and _kept_as(packed, backend)):
        return None
    calls = placed(packed, n_samples, backend)
    return None if isinstance(calls, StoredCalls) else calls


def _placed(packed: Packed, n_samples: int, backend: Backend) -> Array | StoredCalls:
    if isinstance(packed, StoredCalls) and (packed.cluster is not None or not gpu_of(backend)):
        return packed
    if packed.nbytes <= (room := room_for_calls(backend)):
        return uploaded(packed, backend)
    if not isinstance(packed, StoredCalls):
        return _stream_of(packed, n_samples, room)
    return packed if packed.budget.limit <= room else replace(packed, budget=MemoryBudget(room))


def _stream_of(packed: np.ndarray, n_samples: int, limit: int) -> StoredCalls:
    return StoredCalls((CallArray(packed),), np.arange(len(packed)), n_samples, MemoryBudget(limit))


def uploaded(packed: Packed, backend: Backend) -> Array:
    """Copy calls to the back end. A GPU gets padded rows, and the host holds a block at a time."""
    gpu, (n_variants, n_bytes) = gpu_of(backend), packed.shape
    if gpu is None:
        with unchanged(packed):
            return backend.asarray(packed[:] if isinstance(packed, StoredCalls) else packed)
    calls = empty_calls(gpu, n_variants, n_bytes)
    if not isinstance(packed, StoredCalls):
        if packed.nbytes <= _SMALL_BYTES:
            with unchanged(packed):
                calls[:, :n_bytes] = backend.asarray(packed)
            return calls
        packed = _stream_of(packed, 4 * n_bytes, packed.nbytes)
    for (first, stop), block in zip(blocks_of(packed), streamed(packed, backend), strict=True):
        calls[first:stop, :n_bytes] = block
    return calls


def blocks_of(calls: StoredCalls) -> list[Range]:
    length = calls.budget.block_length(calls.shape[1])
    return ranges(len(calls), length - length % ROUNDED_TOGETHER or length)


def streamed(calls: StoredCalls, backend: Backend) -> Iterator[Array]:
    """Yield each block while the next is on its way. A block is valid until the next is taken."""
    blocks, gpu = blocks_of(calls), gpu_of(backend)
    buffers = [
        _Buffer(calls, backend, stop - first)
        if gpu is None
        else _PinnedBuffer(calls, gpu, stop - first)
        for first, stop in blocks[:2]
    ]
    with ThreadPoolExecutor(1, thread_name_prefix="smca-reader") as reader:

        def start(number: int) -> Any:
            if gpu is not None:  # it may still be reading the memory that is about to be written
                gpu.synchronise()
            return reader.submit(buffers[number % 2].filled, *blocks[number])

        coming = start(0)
        for number in range(1, len(blocks) + 1):
            packed = coming.result()
            if number < len(blocks):
                coming = start(number)
            yield packed
            if (mapping := mapping_of(packed)) is not None:
                mapping.check()


class _Buffer:
    def __init__(self, calls: StoredCalls, backend: Backend, length: int) -> None:
        self._calls, self._backend = calls, backend
        self._host = np.empty((length, calls.shape[1]), np.uint8)

    def filled(self, first: int, stop: int) -> Array:
        # Mapping takes a fifth of the time of copying. Only a NumPy array shows what file it maps.
        if (
            self._backend.name == "numpy"
            and (mapped := self._calls.window(first, stop)) is not None
        ):
            return mapped
        return self._backend.asarray(self._calls.read(slice(first, stop), self._host))


class _PinnedBuffer:
    """A GPU takes calls faster than one thread reads them, so several threads share a block."""

    def __init__(self, calls: StoredCalls, gpu: Gpu, length: int) -> None:
        self._calls, self._gpu = calls, gpu
        self._host = gpu.pinned(length, calls.shape[1])
        self._device = gpu.empty(length, calls.shape[1], dtype="uint8")
        self._share = max(_BYTES_PER_THREAD // calls.shape[1], -(-length // thread_count()))

    def filled(self, first: int, stop: int) -> Array:
        def read(share: Range) -> None:
            self._calls.read(slice(first + share[0], first + share[1]), self._host[slice(*share)])

        list(map_in_order(read, ranges(stop - first, self._share)))
        self._gpu.copy_in(self._host[: stop - first], block := self._device[: stop - first, :])
        return block
