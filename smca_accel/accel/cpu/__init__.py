"""Launchers of the Numba kernels, with the signatures of their twins in `portable`.

Work is cut into tasks by the data's shape alone and partial sums are added in task order, so
the result is the same to the last bit on any number of threads.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from smca_accel.accel.cpu import avx512, burt, coded, lookups, permutes
from smca_accel.accel.cpu.simd import batches
from smca_accel.accel.threads import map_in_order
from smca_accel.backend import Array, backend_of, to_host
from smca_accel.data.ranges import Range, ranges

NAME = "numba"

# A task of fewer calls times vectors ends before another thread has woken up.
_MIN_TASK_CELLS = 1 << 23
_MAX_PARTIAL_SUMS = 64
_STRIP_BYTES = 2048  # 8,192 samples, whose running sums fit in the L2 cache
_GRAM_VARIANTS = 1024  # whose levels stay in cache between the two products
_CODED_ROWS = 1 << 15

_packed: Any = permutes if avx512.is_available() else lookups


def packed_product(
    packed: Array, table: Array, vectors: Array, n_samples: int, approximate: bool = False
) -> Array:
    calls, table, host_vectors = _read_only(packed), _read_only(table), _read_only(vectors)
    n_variants, n_bytes = calls.shape
    result = np.zeros((len(host_vectors), 4 * n_bytes))
    length = _task_length(n_variants, 4 * min(n_bytes, _STRIP_BYTES) * len(result))
    tasks = list(product(ranges(n_variants, length), ranges(n_bytes, _STRIP_BYTES)))

    def run(task: tuple[Range, Range]) -> np.ndarray:
        return _packed.product(calls, table, host_vectors, *task, approximate)

    for (_, (start, stop)), share in zip(tasks, map_in_order(run, tasks), strict=True):
        result[:, 4 * start : 4 * stop] += share
    return backend_of(vectors).asarray(result[:, :n_samples])


def packed_adjoint(
    packed: Array, table: Array, vectors: Array, common_codes: Array, approximate: bool = False
) -> Array:
    calls, table, common_codes = _read_only(packed), _read_only(table), _read_only(common_codes)
    n_variants, n_bytes = calls.shape
    result = np.empty((vectors.shape[0], n_variants * table.shape[2]))
    forms = _packed.tabulate(to_host(vectors), n_bytes, approximate)

    def run(variants: Range) -> None:
        _packed.adjoint(calls, table, common_codes, variants, result, *forms)

    length = _task_length(n_variants, 4 * n_bytes * len(result))
    list(map_in_order(run, ranges(n_variants, length)))
    return backend_of(vectors).asarray(result)


def packed_gram(
    packed: Array, table: Array, vectors: Array, common_codes: Array, approximate: bool = False
) -> Array:
    calls, table, common_codes = _read_only(packed), _read_only(table), _read_only(common_codes)
    (n_variants, n_bytes), (n_vectors, n_samples) = calls.shape, vectors.shape
    forms = _packed.tabulate(to_host(vectors), n_bytes, approximate)

    def run(variants: Range) -> np.ndarray:
        share = np.zeros((n_vectors, 4 * n_bytes))
        # Reused, because fresh pages cost as much as a short product.
        space = np.empty(n_vectors * _GRAM_VARIANTS * table.shape[2])
        for first in range(*variants, _GRAM_VARIANTS):
            own, everyone = (
                (calls[first:], table[first:]),
                (0, min(_GRAM_VARIANTS, variants[1] - first)),
            )
            levels = space[: n_vectors * everyone[1] * table.shape[2]].reshape(n_vectors, -1)
            _packed.adjoint(*own, common_codes[first:], everyone, levels, *forms)
            levels.flags.writeable = False
            for start, stop in ranges(n_bytes, _STRIP_BYTES):
                strip = _packed.product(*own, levels, everyone, (start, stop), approximate)
                share[:, 4 * start : 4 * stop] += strip
        return share

    tasks = ranges(n_variants, _task_length(n_variants, 4 * n_bytes * n_vectors))
    return backend_of(vectors).asarray(reduce(np.add, map_in_order(run, tasks))[:, :n_samples])


def coded_lookup(codes: Array, offsets: Array, values: Array, approximate: bool = False) -> Array:
    result = np.zeros((values.shape[0], codes.shape[1]))
    for batch, _, rows, share in _coded_shares(coded.lookup, codes, offsets, values):
        result[batch, slice(*rows)] += share
    return backend_of(values).asarray(result)


def coded_sums(
    codes: Array, offsets: Array, vectors: Array, n_slots: int, approximate: bool = False
) -> Array:
    offsets = to_host(offsets)
    result = np.zeros((vectors.shape[0], n_slots))
    for batch, (first, stop), _, share in _coded_shares(coded.sums, codes, offsets, vectors):
        result[batch, offsets[first] : offsets[stop]] += share
    return backend_of(vectors).asarray(result)


def coded_pairs(codes: Array, offsets: Array, weights: Array, n_slots: int) -> Array:
    bundles = burt.bundle(to_host(codes), to_host(offsets))
    pairs, host_weights = list(combinations_with_replacement(bundles, 2)), _read_only(weights)
    result = np.zeros((n_slots, n_slots))

    def run(task: Range) -> None:
        for left, right in pairs[slice(*task)]:
            block = burt.cross(left, right, host_weights)
            result[left.slots, right.slots], result[right.slots, left.slots] = block, block.T

    list(map_in_order(run, ranges(len(pairs), max(1, _MIN_TASK_CELLS // (4 * len(host_weights))))))
    return backend_of(weights).asarray(result)


def _coded_shares(
    kernel: Any, codes: Array, offsets: Array, vectors: Array
) -> Iterator[tuple[slice, Range, Range, np.ndarray]]:
    codes, offsets, vectors = _read_only(codes), _read_only(offsets), _read_only(vectors)
    n_variables, n_rows = codes.shape
    # A coded cell costs about as much as sixteen packed calls.
    length = _task_length(n_variables, 16 * min(n_rows, _CODED_ROWS))

    def run(task: tuple[tuple[slice, Any], Range, Range]) -> tuple[slice, Range, Range, np.ndarray]:
        (batch, lanes), variables, rows = task
        return batch, variables, rows, kernel(codes, offsets, vectors[batch], *task[1:], lanes)

    launches = batches(len(vectors), approximate=False)
    tasks = product(launches, ranges(n_variables, length), ranges(n_rows, _CODED_ROWS))
    return map_in_order(run, list(tasks))


def _task_length(n_variables: int, cells_each: int) -> int:
    """Variables per task: a multiple of the packed tile, so that only the last is padded."""
    n_tasks = min(max(1, n_variables * cells_each // _MIN_TASK_CELLS), _MAX_PARTIAL_SUMS)
    n_tasks = 1 << n_tasks.bit_length() - 1  # shared evenly by the usual numbers of threads
    return max(64, 32 * -(-n_variables // (32 * n_tasks)))


def _read_only(array: Array) -> np.ndarray:
    """A contiguous host view. Numba compiles writable and read-only arrays separately."""
    view = np.ascontiguousarray(to_host(array)).view()
    view.flags.writeable = False
    return view
