"""X for calls that are not in memory: the packed operator, applied to one block after another.

Streamed calls are read anew in every pass. The workers of a dask.distributed cluster each hold a
range of variants. Everything on a worker is the result of a task, never scattered data, so the
scheduler can compute it again when a worker dies.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import add
from types import ModuleType
from typing import Any, NamedTuple, Self
from uuid import uuid4

import numpy as np

from smca_accel.accel import choose_kernels, device_for
from smca_accel.accel.interface import ROUNDED_TOGETHER
from smca_accel.backend import Array, Backend, backend_of, get_backend, to_host
from smca_accel.data.cluster import Cluster
from smca_accel.data.mapped_files import unchanged
from smca_accel.data.packing import Gaps
from smca_accel.data.partition import Range, ranges
from smca_accel.data.stored_calls import StoredCalls, count_reading
from smca_accel.operators.base import ColumnSubset, Operator, Wrapper
from smca_accel.operators.packed import (
    PackedOperator,
    code_sums,
    n_sweeps,
    pieces_by_variant,
    suited_kernels,
    variants_of,
)
from smca_accel.operators.transfer import blocks_of, streamed, uploaded
from smca_accel.threads import kernel_threads

# The calls are cut into shards of at most this size, so that those of a dead worker can be spread.
_LARGEST_SHARD = 1 << 30
# A subset of the variants is fetched if it is at most this share of them, as the shared pool is, or
# this number. Such calls take fewer bytes than the vectors that the rounds of ALS would send.
_FETCHED_PART, _ALWAYS_FETCHED = 1 / 8, 8192
# Shorter shards would become uneven if they ended between runs of ROUNDED_TOGETHER variants.
_LEAST_ALIGNED = 4 * ROUNDED_TOGETHER
_MASKED_BYTES = 1 << 28


@dataclass(frozen=True, eq=False)
class BlockedOperator(Wrapper):
    """Partial results are added in the order of the blocks, so that a run repeats exactly."""

    # Its `packed` is a `StoredCalls`, or calls that have yet to be masked.
    whole: PackedOperator

    pieces = pieces_by_variant

    @property
    @abstractmethod
    def blocks(self) -> list[Range]: ...

    @abstractmethod
    def take_variables(self, variants: Array) -> Self:
        """Restrict the operator to some variants, without reading or moving any calls."""

    @abstractmethod
    def _each(self, method: Callable[..., Any], arguments: list[tuple[Any, ...]]) -> Iterator[Any]:
        """Call `method` on the `PackedOperator` of each block, and yield the results in order."""

    def _fetched(self, variants: np.ndarray) -> np.ndarray | None:
        """Bring the calls of some variants into memory, or return None if they do not fit."""
        return None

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
        packed = self._fetched(variants)
        if packed is None:
            return ColumnSubset.of(self.take_variables(variants), within)
        count_reading(packed)
        resident = self.whole.take_variables(variants, uploaded(packed, self.backend))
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


class StreamedOperator(BlockedOperator):
    @staticmethod
    def code_sums(
        calls: StoredCalls, row_weights: np.ndarray, kernels: ModuleType, backend: Backend
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        return [
            code_sums(packed, row_weights, kernels, backend) for packed in streamed(calls, backend)
        ]

    @property
    def description(self) -> str:
        return f"{self.whole.description}, streamed"

    @property
    def blocks(self) -> list[Range]:
        return blocks_of(self.calls)

    def take_variables(self, variants: Array) -> Self:
        return type(self)(self._taken(variants))

    def _each(self, method: Callable[..., Any], arguments: list[tuple[Any, ...]]) -> Iterator[Any]:
        blocks = streamed(self.calls, self.backend)
        for block, packed, values in zip(self.blocks, blocks, arguments, strict=True):
            yield method(self._block(*block, packed), *values)

    def _fetched(self, variants: np.ndarray) -> np.ndarray | None:
        fits = self.calls.budget.has_room(len(variants) * self.calls.shape[1])
        return self.calls[variants] if fits else None


@dataclass(frozen=True, eq=False)
class MaskedOperator(BlockedOperator):
    """Calls on the device, with code 3 wherever `masks[patterns[k]]` has it, for variant k.

    Each block is masked when it is used, so the device needs no room for a second set of calls.
    """

    masks: Array
    patterns: Array

    @property
    def blocks(self) -> list[Range]:
        n_variants, n_bytes = self.whole.packed.shape
        return ranges(n_variants, max(1, min(_MASKED_BYTES // n_bytes, -(-n_variants // 8))))

    def take_variables(self, variants: Array) -> Self:
        patterns = self.backend.xp.take(self.patterns, self.backend.asarray(variants))
        return type(self)(self.whole.take_variables(variants), self.masks, patterns)

    def restrict(self, columns: Array) -> Operator:
        variants, within = variants_of(columns, self.whole.table.shape[2])
        return ColumnSubset.of(self.take_variables(variants).copied(), within)

    def copied(self) -> PackedOperator:
        """Return the same operator on a masked copy of the calls."""
        return replace(self.whole, packed=self._masked(0, self.patterns.shape[0]))

    def _each(self, method: Callable[..., Any], arguments: list[tuple[Any, ...]]) -> Iterator[Any]:
        for block, values in zip(self.blocks, arguments, strict=True):
            yield method(self._block(*block, self._masked(*block)), *values)

    def _masked(self, first: int, stop: int) -> Array:
        masked = self.backend.xp.take(self.masks, self.patterns[first:stop], axis=0)
        with unchanged(self.whole.mapping):
            masked |= self.whole.packed[first:stop, :]
        count_reading(masked)
        return masked


class Shard(NamedTuple):
    variants: Range
    packed: Any  # a future


class _Tables(NamedTuple):
    """The fields of a `PackedOperator` other than its calls, back end and kernels."""

    table: Array
    row_scales: Array
    common_codes: Array
    missing_codes: np.ndarray
    rarest: float


class DistributedOperator(BlockedOperator):
    @staticmethod
    def code_sums(
        calls: StoredCalls, row_weights: np.ndarray, kernels: ModuleType, backend: Backend
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        count_reading(calls, n_sweeps(row_weights))
        tasks = [_submit(calls, _count, (row_weights,), shard.packed) for shard in _shards(calls)]
        return list(_cluster(calls).results(tasks))

    @property
    def description(self) -> str:
        return f"packed, distributed in {len(self.blocks)} shares"

    @property
    def blocks(self) -> list[Range]:
        return [shard.variants for shard in _shards(self.calls)]

    def take_variables(self, variants: Array) -> Self:
        whole, first = self._taken(variants), 0
        for shard, positions in self._divided(to_host(variants)):
            packed = _submit(self.calls, _take, (positions,), shard.packed)
            whole.packed.on_workers.append(Shard((first, first := first + len(positions)), packed))
        return type(self)(whole)

    def _each(self, method: Callable[..., Any], arguments: list[tuple[Any, ...]]) -> Iterator[Any]:
        count_reading(self.calls, 2 if method is PackedOperator.row_gram else 1)
        tasks = [
            _submit(
                self.calls,
                _compute,
                (method, *map(_on_host, block_arguments)),
                shard.packed,
                tables,
            )
            for shard, tables, block_arguments in zip(
                _shards(self.calls), self._tables, arguments, strict=True
            )
        ]
        for result in _cluster(self.calls).results(tasks):
            yield result if isinstance(result, Gaps) else self.backend.asarray(result.astype(float))

    def _fetched(self, variants: np.ndarray) -> np.ndarray | None:
        few = len(variants) <= max(_ALWAYS_FETCHED, _FETCHED_PART * len(self.calls))
        if not (few and self.calls.budget.has_room(len(variants) * self.calls.shape[1])):
            return None
        tasks = [
            _submit(self.calls, _fetch, (positions,), shard.packed)
            for shard, positions in self._divided(variants)
        ]
        parts = _cluster(self.calls).results(tasks)
        # A worker with a GPU has padded its rows.
        return np.concatenate([part[:, : self.calls.shape[1]] for part in parts])

    def _divided(self, variants: np.ndarray) -> Iterator[tuple[Shard, np.ndarray]]:
        """Yield each shard that holds some of `variants`, with their positions in it."""
        for shard in _shards(self.calls):
            if len(inside := variants[slice(*variants.searchsorted(shard.variants))]):
                yield shard, inside - shard.variants[0]

    @cached_property
    def _tables(self) -> list[Any]:
        futures = []
        for shard in _shards(self.calls):
            block = self._block(*shard.variants, None)
            fields = tuple(_on_host(getattr(block, name)) for name in _Tables._fields)
            futures.append(_submit(self.calls, _tabulate, fields, shard.packed))
        return futures


def _cluster(calls: StoredCalls) -> Cluster:
    assert calls.cluster is not None
    return calls.cluster


def _shards(calls: StoredCalls) -> list[Shard]:
    if not calls.on_workers:
        workers = _cluster(calls).workers(calls.paths)
        count = len(workers) * -(-calls.nbytes // (len(workers) * _LARGEST_SHARD))
        length = -(-len(calls) // count)
        length += -length % ROUNDED_TOGETHER * (length > _LEAST_ALIGNED)
        shares = ranges(len(calls), length)
        tasks = [partial(_load, (calls.for_worker(slice(*share)),)) for share in shares]
        futures = _cluster(calls).spread(tasks, workers)
        calls.on_workers.extend(map(Shard, shares, futures))
    return calls.on_workers


def _submit(
    calls: StoredCalls,
    task: Callable[..., Any],
    values: tuple[Any, ...],
    *futures: Any,
) -> Any:
    """Run `task(*values, *futures)`. Dask does not search inside the values, or hash them."""
    import dask

    # A tuple puts the task in a group of its own. Dask places the tasks of a large group with few
    # inputs on any worker, which would copy whole shards.
    key = f"smca{task.__name__}-{uuid4().hex}", 0
    # Dask would advise scattering the vectors of each pass, which are needed only once.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        return _cluster(calls).client.submit(partial(task, values), *futures, key=key)


def _on_host(value: Any) -> Any:
    return to_host(value) if hasattr(value, "shape") else value


def _on_device(backend: Backend, value: Any) -> Any:
    return backend.asarray(value) if isinstance(value, np.ndarray) else value


# The rest runs on the workers, each on its own back end.


def _load(values: tuple[StoredCalls]) -> Array:
    (calls,), backend = values, get_backend()
    with device_for(backend, calls.nbytes, 0):
        return uploaded(calls, backend)


def _take(values: tuple[np.ndarray], packed: Array) -> Array:
    backend = backend_of(packed)
    with backend.activated():
        return backend.xp.take(packed, backend.asarray(values[0]), axis=0)


def _fetch(values: tuple[np.ndarray], packed: Array) -> np.ndarray:
    return to_host(_take(values, packed))


def _tabulate(values: tuple[Any, ...], packed: Array) -> _Tables:
    tables = _Tables(*(_on_device(backend_of(packed), value) for value in values))
    return tables._replace(missing_codes=_Tables(*values).missing_codes)


def _count(values: tuple[np.ndarray], packed: Array) -> tuple[np.ndarray, np.ndarray]:
    backend, kernels = backend_of(packed), _kernels(packed)
    with backend.activated(), kernel_threads(_thread_count()):
        return code_sums(packed, values[0], kernels, backend)


def _compute(values: tuple[Any, ...], packed: Array, tables: _Tables) -> np.ndarray | Gaps:
    (method, *arguments), backend = values, backend_of(packed)
    kernels = suited_kernels(_kernels(packed), tables.rarest)
    operator = PackedOperator(backend, kernels, packed, **tables._asdict())
    with backend.activated(), kernel_threads(_thread_count()):
        result = _on_host(method(operator, *(_on_device(backend, x) for x in arguments)))
    # Adjoint products are most of a fit's traffic, so they travel as float32 where that is allowed.
    approximate = method is PackedOperator.apply_adjoint and arguments[-1]
    return result.astype(np.float32) if approximate else result


def _kernels(packed: Array) -> ModuleType:
    return choose_kernels(backend_of(packed), 4 * packed.shape[0] * packed.shape[1])


def _thread_count() -> int:
    from distributed import get_worker

    return get_worker().state.nthreads
