"""Launchers of the Numba kernels, with the signatures of their twins in `portable`.

Work is cut into tasks by the data's shape alone and partial sums are added in task order, so
the result is the same to the last bit on any number of threads.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import combinations_with_replacement, product
from operator import or_
from typing import Any

import numpy as np

from smca_accel.accel.cpu import coded
from smca_accel.accel.cpu.half_step import minimise_dual as minimise_dual
from smca_accel.accel.cpu.half_step import shrink as shrink
from smca_accel.accel.cpu.half_step import usual_half_step as usual_half_step
from smca_accel.accel.cpu.iteration import assess_iteration as assess_iteration
from smca_accel.accel.cpu.packed import (
    add_product,
    empty_sums,
    in_sample_order,
    store_adjoint,
    tabulate_samples,
)
from smca_accel.accel.interface import COARSE, ROUNDED_TOGETHER, scaling_input, scaling_output
from smca_accel.backend import Array, backend_of, to_host
from smca_accel.data.partition import Range, ranges
from smca_accel.threads import map_in_order

NAME = "numba"

# A task of fewer calls times vectors ends before another thread has woken up.
_MIN_TASK_CELLS = 1 << 23
_MAX_PARTIAL_SUMS = 64
_LEAST_SUMMED_VARIANTS = 512
_STRIP_BYTES = 2048  # 8,192 samples, whose running sums fit in the L2 cache
_GRAM_VARIANTS = 2048  # whose levels stay in cache between the two products
# A product copies the variants that it needs, if they are at most this share and this many bytes.
_MOST_USED, _MOST_COPIED, _ZEROS_SAMPLED = 0.7, 1 << 25, 97
_CODED_ROWS = 1 << 15
_CODED_LANES = 8


@scaling_output
def packed_product(
    packed: Array, table: Array, vectors: Array, n_samples: int, approximate: int = False
) -> Array:
    calls, table, host_vectors = _read_only(packed), _read_only(table), _read_only(vectors)
    calls, table, host_vectors = _without_zeros(calls, table, host_vectors)
    (n_variants, n_bytes), n_vectors = calls.shape, len(host_vectors)
    strips = {
        start: empty_sums(n_vectors, stop - start) for start, stop in ranges(n_bytes, _STRIP_BYTES)
    }
    cells, most = 4 * min(n_bytes, _STRIP_BYTES) * n_vectors, -(-_MAX_PARTIAL_SUMS // len(strips))
    length = _summing_length(n_variants, cells, approximate, most)
    tasks = list(product(ranges(n_variants, length), strips))

    def run(task: tuple[Range, int]) -> np.ndarray:
        sums = np.zeros_like(strips[task[1]])
        add_product(calls, table, host_vectors, *task, int(approximate), sums)
        return sums

    for (_, start), share in zip(tasks, map_in_order(run, tasks), strict=True):
        strips[start] += share
    result = in_sample_order(np.concatenate(list(strips.values())))
    return backend_of(vectors).asarray(result[:, :n_samples])


@scaling_input
def packed_adjoint(
    packed: Array, table: Array, vectors: Array, common_codes: Array, approximate: int = False
) -> Array:
    calls, table, common_codes = _read_only(packed), _read_only(table), _read_only(common_codes)
    n_variants, n_bytes = calls.shape
    result = np.empty((vectors.shape[0], n_variants * table.shape[2]))
    tables = _sample_tables(vectors, approximate)

    def run(variants: Range) -> None:
        store_adjoint(calls, table, common_codes, variants, *tables, result)

    length = _task_length(n_variants, 4 * n_bytes * len(result))
    list(map_in_order(run, ranges(n_variants, length)))
    return backend_of(vectors).asarray(result)


def packed_gram(
    packed: Array, table: Array, vectors: Array, common_codes: Array, approximate: int = False
) -> Array:
    calls, table, common_codes = _read_only(packed), _read_only(table), _read_only(common_codes)
    (n_variants, n_bytes), (n_vectors, n_samples) = calls.shape, vectors.shape
    tables, width = _sample_tables(vectors, approximate), table.shape[2]

    def run(variants: Range) -> np.ndarray:
        sums = empty_sums(n_vectors, n_bytes)
        # Reused, because fresh pages cost as much as a short product.
        levels = np.empty((n_vectors, _GRAM_VARIANTS * width))
        for first in range(*variants, _GRAM_VARIANTS):
            arrays = (calls[first:], table[first:])
            some = (0, min(_GRAM_VARIANTS, variants[1] - first))
            store_adjoint(*arrays, common_codes[first:], some, *tables, levels)
            add_product(*arrays, _read_only(levels), some, 0, int(approximate), sums)
        return sums

    tasks = ranges(n_variants, _summing_length(n_variants, 4 * n_bytes * n_vectors, approximate))
    result = in_sample_order(reduce(np.add, map_in_order(run, tasks)))
    return backend_of(vectors).asarray(result[:, :n_samples])


def _sample_tables(vectors: Array, approximate: int) -> tuple[Any, ...]:
    """Return the vectors as `store_adjoint` takes them."""
    host_vectors, approximate = _read_only(vectors), int(approximate)
    return *tabulate_samples(host_vectors, approximate), host_vectors.sum(axis=1), approximate


def _without_zeros(
    calls: np.ndarray, table: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Leave out the variants on which every vector is zero, as most are for a sparse vector."""
    if (vectors[0, ::_ZEROS_SAMPLED] != 0).mean() >= _MOST_USED:
        return calls, table, vectors
    by_variant = vectors.reshape(len(vectors), len(calls), -1)
    is_used, width = (vectors != 0).any(axis=0), table.shape[2]
    (used,) = reduce(or_, (is_used[level::width] for level in range(width))).nonzero()
    if not 0 < len(used) < _MOST_USED * len(calls) or len(used) * calls.shape[1] > _MOST_COPIED:
        return calls, table, vectors
    vectors = by_variant.take(used, axis=1).reshape(len(vectors), -1)
    return tuple(map(_read_only, (calls.take(used, axis=0), table.take(used, axis=0), vectors)))


def coded_lookup(codes: Array, offsets: Array, values: Array, approximate: int = False) -> Array:
    result = np.zeros((values.shape[0], codes.shape[1]))
    for batch, _, rows, share in _coded_shares(coded.lookup, codes, offsets, values):
        result[batch, slice(*rows)] += share
    return backend_of(values).asarray(result)


def coded_sums(
    codes: Array, offsets: Array, vectors: Array, n_slots: int, approximate: int = False
) -> Array:
    offsets = to_host(offsets)
    result = np.zeros((vectors.shape[0], n_slots))
    for batch, (first, stop), _, share in _coded_shares(coded.sums, codes, offsets, vectors):
        result[batch, offsets[first] : offsets[stop]] += share
    return backend_of(vectors).asarray(result)


def coded_pairs(codes: Array, offsets: Array, weights: Array, n_slots: int) -> Array:
    bundles = coded.bundle(to_host(codes), to_host(offsets))
    pairs, host_weights = list(combinations_with_replacement(bundles, 2)), _read_only(weights)
    result = np.zeros((n_slots, n_slots))

    def run(task: Range) -> None:
        for left, right in pairs[slice(*task)]:
            block = coded.cross(left, right, host_weights)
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

    launches = [
        (slice(start, stop), (0.0,) * (1 if stop - start == 1 else _CODED_LANES))
        for start, stop in ranges(len(vectors), _CODED_LANES)
    ]
    tasks = product(launches, ranges(n_variables, length), ranges(n_rows, _CODED_ROWS))
    return map_in_order(run, list(tasks))


def _task_length(n_variables: int, cells_each: int, most: int = _MAX_PARTIAL_SUMS) -> int:
    """Return the variants per task. It is a multiple of 64, so only the last task is padded."""
    n_tasks = min(max(1, n_variables * cells_each // _MIN_TASK_CELLS), most)
    n_tasks = 1 << n_tasks.bit_length() - 1  # shared evenly by the usual numbers of threads
    return 64 * -(-n_variables // (64 * n_tasks))


def _summing_length(
    n_variants: int, cells_each: int, approximate: int, most: int = _MAX_PARTIAL_SUMS
) -> int:
    """Return the variants per task, for tasks that must clear and add up their own sums."""
    least = min(_LEAST_SUMMED_VARIANTS, _task_length(n_variants, _MIN_TASK_CELLS, 2))
    length = max(least, _task_length(n_variants, cells_each, most))
    return length + -length % ROUNDED_TOGETHER if approximate >= COARSE else length


def _read_only(array: Array) -> np.ndarray:
    """Return a contiguous host view. Numba compiles writable and read-only arrays separately."""
    view = np.ascontiguousarray(to_host(array)).view()
    view.setflags(write=False)
    return view
