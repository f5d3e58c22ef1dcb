"""Numba kernels on coded tables. Their twins are the functions `portable.coded_*`.

Each handles one block of variables by rows, short enough for its vectors to stay in cache. The Burt
table crosses bundles of variables, since a bundle of two quarters the work.
"""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from smca_accel.accel.cpu.compiling import helper, kernel
from smca_accel.accel.cpu.simd import load, store, zeros

_CACHED_ROWS = 256
# Two bundles' table of sums then fits in the first cache.
_MAX_JOINT_CODES = 64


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
    by_slot = zeros(stop_slot - first_slot, lanes)
    _transpose(values[:, first_slot:stop_slot], by_slot[:, : len(values)])
    sums = zeros(_CACHED_ROWS, lanes)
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
    by_slot = zeros(stop_slot - first_slot, lanes)
    by_row = zeros(_CACHED_ROWS, lanes)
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


class Bundle(NamedTuple):
    """Consecutive variables, coded as one."""

    codes: np.ndarray
    slots: slice
    members: np.ndarray  # (n_joint_codes, n_slots): 1 for the slots that a joint code stands for


def bundle(codes: np.ndarray, offsets: np.ndarray) -> list[Bundle]:
    sizes, bundles, first = np.diff(offsets).tolist(), [], 0
    while first < len(sizes):
        joint, stop = codes[first].copy(), first + 1
        while stop < len(sizes) and prod(sizes[first : stop + 1]) <= _MAX_JOINT_CODES:
            joint, stop = joint * sizes[stop] + codes[stop], stop + 1
        bundle_sizes = sizes[first:stop]
        digits = np.indices(bundle_sizes).reshape(len(bundle_sizes), -1)
        members = np.hstack(
            [np.eye(size)[digit] for size, digit in zip(bundle_sizes, digits, strict=True)]
        )
        bundles.append(Bundle(joint, slice(offsets[first], offsets[stop]), members))
        first = stop
    return bundles


def cross(left: Bundle, right: Bundle, weights: np.ndarray) -> np.ndarray:
    """Return the block of the Burt table for the slots of two bundles."""
    sums = np.zeros((len(left.members), len(right.members)))
    _add_pairs(left.codes, right.codes, weights, sums)
    return left.members.T @ sums @ right.members


@kernel
def _add_pairs(left: np.ndarray, right: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(weights)):
        sums[left[row], right[row]] += weights[row]
