"""Numba kernels on coded tables. Twins: `portable.coded_lookup` and `coded_sums`.

Each handles one block of variables by rows, short enough for its vectors to stay in cache.
"""

from typing import Any

import numpy as np

from smca_accel.accel.cpu.compiling import helper, kernel
from smca_accel.accel.cpu.simd import aligned_zeros, load, store

_CACHED_ROWS = 256


@kernel
def lookup(
    codes: np.ndarray,
    offsets: np.ndarray,
    values: np.ndarray,
    variables: tuple[int, int],
    rows: tuple[int, int],
    lanes: Any,
) -> np.ndarray:
    """Return the share of a range of variables in the look-up, for a range of rows."""
    first_slot, stop_slot = offsets[variables[0]], offsets[variables[1]]
    by_slot = aligned_zeros(stop_slot - first_slot, lanes)
    _transpose(values[:, first_slot:stop_slot], by_slot[:, : len(values)])
    sums = aligned_zeros(_CACHED_ROWS, lanes)
    result = np.empty((len(values), rows[1] - rows[0]))
    for start in range(rows[0], rows[1], _CACHED_ROWS):
        stop = min(start + _CACHED_ROWS, rows[1])
        sums.fill(0)
        for variable in range(*variables):
            base = offsets[variable] - first_slot
            for row, code in enumerate(codes[variable][start:stop]):
                store(sums, row, load(sums, row, lanes) + load(by_slot, base + code, lanes))
        _transpose(sums[: stop - start, : len(values)], result[:, start - rows[0] : stop - rows[0]])
    return result


@kernel
def sums(
    codes: np.ndarray,
    offsets: np.ndarray,
    vectors: np.ndarray,
    variables: tuple[int, int],
    rows: tuple[int, int],
    lanes: Any,
) -> np.ndarray:
    """Return the share of a range of rows in the sums, for the slots of a range of variables."""
    first_slot, stop_slot = offsets[variables[0]], offsets[variables[1]]
    by_slot = aligned_zeros(stop_slot - first_slot, lanes)
    by_row = aligned_zeros(_CACHED_ROWS, lanes)
    for start in range(rows[0], rows[1], _CACHED_ROWS):
        stop = min(start + _CACHED_ROWS, rows[1])
        _transpose(vectors[:, start:stop], by_row[: stop - start, : len(vectors)])
        for variable in range(*variables):
            base = offsets[variable] - first_slot
            for row, code in enumerate(codes[variable][start:stop]):
                slot = base + code
                store(by_slot, slot, load(by_slot, slot, lanes) + load(by_row, row, lanes))
    result = np.empty((len(vectors), len(by_slot)))
    _transpose(by_slot[:, : len(vectors)], result)
    return result


@helper
def _transpose(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[j, i] = source[i, j]
