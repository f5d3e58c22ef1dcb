"""X for calls that the workers of a dask.distributed cluster hold, a range of variants each.

Everything on a worker is the result of a task, never scattered data. So the scheduler can compute
it again when a worker dies.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from types import ModuleType
from typing import Any, NamedTuple, Self
from uuid import uuid4

import numpy as np

from smca_accel import progress
from smca_accel.accel import choose_kernels, device_for
from smca_accel.backend import Array, Backend, backend_of, get_backend, to_host
from smca_accel.data.gaps import Gaps
from smca_accel.data.ranges import Range, ranges
from smca_accel.data.stored_calls import StoredCalls
from smca_accel.operators.blocked import BlockedOperator
from smca_accel.operators.packed import PackedOperator, code_sums, suited_kernels
from smca_accel.threads import kernel_threads

# What a dead worker leaves is spread over the others in pieces of at most this size.
_LARGEST_SHARE = 1 << 30
# A larger subset stays on the workers. A small one is worth sparing the round trips.
_FETCHED_PART, _ALWAYS_FETCHED = 1 / 20, 2048


class Share(NamedTuple):
    variants: Range
    packed: Any  # a future


class _Tables(NamedTuple):
    """The rest of a `PackedOperator`."""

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
        tasks = [_submit(calls, _count, (row_weights,), own.packed) for own in _shares(calls)]
        return calls.client.gather(tasks)

    @property
    def description(self) -> str:
        return f"packed, distributed in {len(self.blocks)} shares"

    @property
    def blocks(self) -> list[Range]:
        return [own.variants for own in _shares(self.calls)]

    def take_variables(self, variants: Array) -> Self:
        whole, first = self._taken(variants), 0
        for share, own in self._divided(to_host(variants)):
            packed = _submit(self.calls, _take, (own,), share.packed)
            whole.packed.on_workers.append(Share((first, first := first + len(own)), packed))
        return type(self)(whole)

    def _each(self, method: str, arguments: list[tuple[Any, ...]]) -> Iterator[Any]:
        tasks = [
            _submit(self.calls, _compute, (method, *map(_on_host, own)), share.packed, tables)
            for share, tables, own in zip(_shares(self.calls), self._tables, arguments, strict=True)
        ]
        while tasks:
            found = tasks.pop(0).result()
            yield found if isinstance(found, Gaps) else self.backend.asarray(found.astype(float))

    def _fetched(self, variants: np.ndarray) -> np.ndarray | None:
        few = len(variants) <= max(_ALWAYS_FETCHED, _FETCHED_PART * len(self.calls))
        if not (few and self.calls.allowance.has_room(len(variants) * self.calls.shape[1])):
            return None
        tasks = [
            _submit(self.calls, _fetch, (own,), share.packed)
            for share, own in self._divided(variants)
        ]
        return np.concatenate(self.calls.client.gather(tasks))

    def _divided(self, variants: np.ndarray) -> Iterator[tuple[Share, np.ndarray]]:
        """Increasing positions, as positions within the shares that have any."""
        for share in _shares(self.calls):
            if len(own := variants[slice(*variants.searchsorted(share.variants))]):
                yield share, own - share.variants[0]

    @cached_property
    def _tables(self) -> list[Any]:
        futures = []
        for share in _shares(self.calls):
            block = self._block(*share.variants, None)
            fields = tuple(_on_host(getattr(block, name)) for name in _Tables._fields)
            futures.append(_submit(self.calls, _tabulate, fields, share.packed))
        return futures


def _shares(calls: StoredCalls) -> list[Share]:
    if not calls.on_workers:
        with progress.task("Waiting for workers"):
            calls.client.wait_for_workers(1)
        workers = sorted(calls.client.nthreads())
        count = len(workers) * -(-calls.nbytes // (len(workers) * _LARGEST_SHARE))
        for number, own in enumerate(ranges(len(calls), -(-len(calls) // count))):
            place = {"workers": [workers[number % len(workers)]], "allow_other_workers": True}
            packed = _submit(calls, _load, (calls.for_worker(slice(*own)),), **place)
            calls.on_workers.append(Share(own, packed))
    return calls.on_workers


def _submit(
    calls: StoredCalls,
    task: Callable[..., Any],
    values: tuple[Any, ...],
    *futures: Any,
    **place: Any,
) -> Any:
    """Run `task(*values, *futures)`. Dask does not search inside the values, or hash them."""
    import dask

    key = f"smca{task.__name__}-{uuid4().hex}"
    # The vectors of one pass are no reason for its advice to scatter.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        return calls.client.submit(partial(task, values), *futures, key=key, **place)


def _on_host(value: Any) -> Any:
    return to_host(value) if hasattr(value, "shape") else value


def _on_device(backend: Backend, value: Any) -> Any:
    return backend.asarray(value) if isinstance(value, np.ndarray) else value


# The rest runs on the workers, each on its own back end.


def _load(values: tuple[StoredCalls]) -> Array:
    (calls,), backend = values, get_backend()
    with device_for(backend, calls.nbytes, 0):
        return backend.asarray(calls[:])


def _take(values: tuple[np.ndarray], packed: Array) -> Array:
    backend = backend_of(packed)
    with backend.activated():
        return backend.xp.take(packed, backend.asarray(values[0]), axis=0)


def _fetch(values: tuple[np.ndarray], packed: Array) -> np.ndarray:
    return to_host(_take(values, packed))


def _tabulate(values: tuple[Any, ...], packed: Array) -> _Tables:
    tables = _Tables(*(_on_device(backend_of(packed), own) for own in values))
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
        found = _on_host(getattr(operator, method)(*(_on_device(backend, x) for x in arguments)))
    # The bulk of a fit's traffic. Its last argument allows float32's error.
    return found.astype(np.float32) if method == "apply_adjoint" and arguments[-1] else found


def _kernels(packed: Array) -> ModuleType:
    return choose_kernels(backend_of(packed), 4 * packed.shape[0] * packed.shape[1])


def _thread_count() -> int:
    from distributed import get_worker

    return get_worker().state.nthreads
