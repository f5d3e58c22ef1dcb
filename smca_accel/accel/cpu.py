"""Launchers of the Numba kernels, with the signatures of their twins in `portable`.

Work is cut into tasks by the data's shape alone and partial sums are added in task order, so
the result is the same to the last bit on any number of threads.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from smca_accel.accel import cpu_coded, cpu_packed
from smca_accel.accel.threads import map_in_order
from smca_accel.backend import Array, backend_of, to_host
from smca_accel.data.ranges import Range, ranges

NAME = "numba"

# A task of fewer cells ends before another thread has woken up.
_MIN_TASK_CELLS = 1 << 21
_MAX_PARTIAL_SUMS = 64
_STRIP_BYTES = 2048  # 8,192 samples, whose running sums fit in the L2 cache
_ADJOINT_VARIANTS = 2048  # likewise
_CODED_ROWS = 1 << 15


def packed_product(
    packed: Array, table: Array, vectors: Array, n_samples: int, approximate: bool = False
) -> Array:
    calls, table, host_vectors = _read_only(packed), _read_only(table), _read_only(vectors)
    n_variants, n_bytes = calls.shape
    result = np.zeros((len(host_vectors), 4 * n_bytes))
    tasks = list(
        product(
            ranges(n_variants, _task_length(n_variants, 4 * min(n_bytes, _STRIP_BYTES))),
            ranges(n_bytes, _STRIP_BYTES),
        )
    )

    def run(task: tuple[tuple[slice, Any], tuple[Range, Range]]) -> np.ndarray:
        (batch, lanes), (variants, strip) = task
        return cpu_packed.product(calls, table, host_vectors[batch], variants, strip, lanes)

    work = list(product(_batches(len(result), approximate), tasks))
    for ((batch, _), (_, (start, stop))), share in zip(work, map_in_order(run, work), strict=True):
        result[batch, 4 * start : 4 * stop] += share
    return backend_of(vectors).asarray(result[:, :n_samples])


def packed_adjoint(
    packed: Array, table: Array, vectors: Array, common_codes: Array, approximate: bool = False
) -> Array:
    calls, table, host_vectors = _read_only(packed), _read_only(table), to_host(vectors)
    common_codes = _read_only(common_codes)
    if calls.shape[1] < cpu_packed.TILE_BYTES:
        calls = _read_only(np.pad(calls, ((0, 0), (0, cpu_packed.TILE_BYTES - calls.shape[1]))))
    n_variants, n_bytes = calls.shape
    result = np.zeros((len(host_vectors), n_variants * table.shape[2]))
    n_tasks = max(-(-n_variants // _ADJOINT_VARIANTS), min(2, 4 * calls.size // _MIN_TASK_CELLS))

    work = []
    for batch, lanes in _batches(len(result), approximate):
        some = host_vectors[batch]
        by_sample = np.zeros((4 * n_bytes, len(lanes)), dtype=type(lanes[0]))
        by_sample[: some.shape[1], : len(some)] = some.T
        totals = some.sum(axis=1)
        work += [
            (by_sample, totals, common_codes, variants, lanes, result[batch])
            for variants in ranges(n_variants, -(-n_variants // n_tasks))
        ]
    list(map_in_order(lambda task: cpu_packed.adjoint(calls, table, *task), work))
    return backend_of(vectors).asarray(result)


def coded_lookup(codes: Array, offsets: Array, values: Array, approximate: bool = False) -> Array:
    result = np.zeros((values.shape[0], codes.shape[1]))
    for batch, _, rows, share in _coded_shares(cpu_coded.lookup, codes, offsets, values):
        result[batch, slice(*rows)] += share
    return backend_of(values).asarray(result)


def coded_sums(
    codes: Array, offsets: Array, vectors: Array, n_slots: int, approximate: bool = False
) -> Array:
    offsets = to_host(offsets)
    result = np.zeros((vectors.shape[0], n_slots))
    for batch, (first, stop), _, share in _coded_shares(cpu_coded.sums, codes, offsets, vectors):
        result[batch, offsets[first] : offsets[stop]] += share
    return backend_of(vectors).asarray(result)


def _coded_shares(
    kernel: Any, codes: Array, offsets: Array, vectors: Array
) -> Iterator[tuple[slice, Range, Range, np.ndarray]]:
    codes, offsets, vectors = _read_only(codes), _read_only(offsets), _read_only(vectors)
    n_variables, n_rows = codes.shape
    # A coded cell costs about four packed calls.
    length = _task_length(n_variables, 4 * min(n_rows, _CODED_ROWS))

    def run(task: tuple[tuple[slice, Any], Range, Range]) -> tuple[slice, Range, Range, np.ndarray]:
        (batch, lanes), variables, rows = task
        return batch, variables, rows, kernel(codes, offsets, vectors[batch], *task[1:], lanes)

    batches = _batches(len(vectors), approximate=False)
    tasks = product(batches, ranges(n_variables, length), ranges(n_rows, _CODED_ROWS))
    return map_in_order(run, list(tasks))


def _batches(n_vectors: int, approximate: bool) -> list[tuple[slice, Any]]:
    """Split the vectors among launches, each with its `lanes`: at most a cache line."""

    def lanes(count: int) -> tuple[Any, ...]:
        if count == 1:
            return (np.float64(0),)
        return (np.float32(0),) * (8 if count <= 8 else 16) if approximate else (np.float64(0),) * 8

    batches = ranges(n_vectors, 16 if approximate else 8)
    return [(slice(start, stop), lanes(stop - start)) for start, stop in batches]


def _task_length(n_variables: int, cells_each: int) -> int:
    """Variables per task: a multiple of the packed tile, so that only the last is padded."""
    n_tasks = min(max(1, n_variables * cells_each // _MIN_TASK_CELLS), _MAX_PARTIAL_SUMS)
    return max(64, 32 * -(-n_variables // (32 * n_tasks)))


def _read_only(array: Array) -> np.ndarray:
    """A contiguous host view. Numba compiles writable and read-only arrays separately."""
    view = np.ascontiguousarray(to_host(array)).view()
    view.flags.writeable = False
    return view
