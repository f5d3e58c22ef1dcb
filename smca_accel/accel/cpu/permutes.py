"""The packed products for AVX-512, which keeps a table of 16 sums in a register.

The product tabulates the codes of two variants, and has a sample in each lane. The adjoint
tabulates the subsets of four samples, and has a variant in each lane. So both cost in proportion
to the number of vectors. Sums in float32 are short; totals are float64.
"""

from typing import Any

import numpy as np

from smca_accel.accel.cpu.avx512 import (
    NIBBLES,
    PLANES,
    ROW,
    add_by_nibble,
    add_by_plane,
    spread,
    store_first,
    transpose_words,
)
from smca_accel.accel.cpu.compiling import helper, kernel
from smca_accel.accel.cpu.simd import (
    aligned_zeros,
    load,
    load_bytes,
    outer_sum,
    prefetch,
    store,
)
from smca_accel.data.ranges import Range

_CHUNK = 4 * ROW  # the bytes in a row of keys: 256 samples
_STEPS = ROW // 2  # of the adjoint in a chunk, each of two words
_BLOCKS = 16  # of ROW variants, in a tile of the adjoint: 24 kB of keys
_KEYS, _SUMS, _CODES = (np.uint32(0),) * ROW, (0.0,) * ROW, (0.0,) * 4
_LOW_BITS, _LOW_PAIRS = 0x55555555, 0x33333333


def product(
    packed: np.ndarray,
    table: np.ndarray,
    vectors: np.ndarray,
    variants: Range,
    strip: Range,
    approximate: bool,
) -> np.ndarray:
    """The share of a range of variants in the product, for the samples in a strip of bytes."""
    lanes, row = _precision(len(vectors), approximate, float32_vectors=2)
    # Keys that serve few vectors are not worth keeping beyond the first cache.
    n_pairs = 16 if len(vectors) == 1 else 64
    return _product(packed, table, vectors, variants, strip, n_pairs, lanes, row)


def tabulate(vectors: np.ndarray, n_bytes: int, approximate: bool) -> tuple[Any, ...]:
    """The vectors in the form that `adjoint` takes."""
    lanes, row = _precision(len(vectors), approximate, float32_vectors=4)
    n_samples = 4 * _CHUNK * -(-n_bytes // _CHUNK)
    padded = np.zeros((len(lanes) * -(-len(vectors) // len(lanes)), n_samples))
    padded[: len(vectors), : vectors.shape[1]] = vectors
    return _subset_sums(padded, len(lanes), row), vectors.sum(axis=1), lanes


def _precision(n_vectors: int, approximate: bool, float32_vectors: int) -> tuple[Any, Any]:
    """The vectors whose sums fit in the registers together, and a row of their tables."""
    if approximate and n_vectors > 1:
        return (0,) * float32_vectors, (np.float32(0),) * ROW
    return (0,), _SUMS


@kernel
def _product(
    packed: np.ndarray,
    table: np.ndarray,
    vectors: np.ndarray,
    variants: Range,
    strip: Range,
    n_pairs: int,
    lanes: Any,
    row: Any,
) -> np.ndarray:
    n_bytes, together, width = strip[1] - strip[0], len(lanes), table.shape[2]
    n_groups, n_keys = -(-len(vectors) // together), 2 * -(-n_bytes // _CHUNK)
    sums = aligned_zeros(n_groups * n_keys * together * NIBBLES, _SUMS)
    keys, tables = aligned_zeros(n_keys * n_pairs, _KEYS), aligned_zeros(n_pairs * together, row)
    by_level, values = (
        aligned_zeros(2 * n_pairs * width, _CODES),
        aligned_zeros(2 * n_pairs, _CODES),
    )

    for first in range(variants[0], variants[1], 2 * n_pairs):
        count = min(2 * n_pairs, variants[1] - first)
        steps = (count + 1) // 2
        _pair_keys(packed, first, count, strip, keys, n_pairs)
        for variant in range(count):
            for level in range(width):
                for code in range(4):
                    by_level[variant * width + level, code] = table[first + variant, code, level]
        ahead = (first + count) * packed.shape[1]
        for group in range(n_groups):
            for lane in range(min(together, len(vectors) - group * together)):
                vector = vectors[group * together + lane, first * width :]
                _code_values(by_level, vector, count, width, values)
                for pair in range(steps):
                    low, high = load(values, 2 * pair, _CODES), load(values, 2 * pair + 1, _CODES)
                    store(tables, pair * together + lane, outer_sum(low, high))
            for key in range(n_keys):
                at = (group * n_keys + key) * together * NIBBLES
                add_by_nibble(sums, at, tables, 0, keys, key * n_pairs, steps, lanes)
                if group == 0 and n_bytes == packed.shape[1]:
                    for _ in range(n_pairs):
                        prefetch(packed, ahead)
                        ahead += 64

    result = np.empty((len(vectors), 2 * _CHUNK * n_keys))
    for vector in range(len(vectors)):
        for key in range(n_keys):
            at = ((vector // together * n_keys + key) * together + vector % together) * NIBBLES
            own = result[vector, 4 * _CHUNK * (key // 2) + key % 2 :]
            for nibble in range(NIBBLES):
                for word in range(ROW):
                    own[16 * word + 2 * nibble] = sums[at + nibble, word]
    return result[:, : 4 * n_bytes]


@helper
def _pair_keys(
    packed: np.ndarray, first: int, count: int, strip: Range, keys: np.ndarray, n_pairs: int
) -> None:
    """Join two variants' codes in nibbles: for each chunk its even samples, then its odd ones."""
    rows, origin = _readable(packed, first, count + 1)
    for pair in range((count + 1) // 2):
        start = origin + 2 * pair * packed.shape[1] + strip[0]
        for chunk in range(-(-(strip[1] - strip[0]) // _CHUNK)):
            low = load_bytes(rows, start + _CHUNK * chunk, _KEYS)
            high = load_bytes(rows, start + _CHUNK * chunk + packed.shape[1], _KEYS)
            at = 2 * chunk * n_pairs + pair
            store(keys, at, low & _LOW_PAIRS | high << 2 & ~_LOW_PAIRS)
            store(keys, at + n_pairs, low >> 2 & _LOW_PAIRS | high & ~_LOW_PAIRS)


@helper
def _readable(packed: np.ndarray, first: int, count: int) -> tuple[np.ndarray, int]:
    """An array and a position in it with `count` variants from `first` on, and a chunk more."""
    start, size = first * packed.shape[1], count * packed.shape[1] + _CHUNK
    flat = packed.reshape(packed.size)
    if start + size <= len(flat):
        return flat, start
    padded = np.zeros(size, dtype=np.uint8)
    for position, byte in enumerate(flat[start:]):
        padded[position] = byte
    return padded, 0


@helper
def _code_values(
    by_level: np.ndarray, vector: np.ndarray, count: int, width: int, values: np.ndarray
) -> None:
    """What each code of each variant adds to the product; zero past `count`."""
    values.fill(0)
    for level in range(np.uint64(width)):
        for variant in range(np.uint64(count)):
            column = variant * np.uint64(width) + level
            value = load(values, variant, _CODES) + load(by_level, column, _CODES) * vector[column]
            store(values, variant, value)


@kernel
def _subset_sums(vectors: np.ndarray, together: int, row: Any) -> np.ndarray:
    """The tables for each group of vectors, step and nibble, in the order of `_plane_keys`."""
    n_steps = vectors.shape[1] // 32
    tables = aligned_zeros(len(vectors) * n_steps * NIBBLES, row)
    bits = np.array([0.0, 1.0, 0.0, 1.0, 0.0, 0.0, 1.0, 1.0])
    odd, upper = load(bits, 0, _CODES), load(bits, 1, _CODES)
    for vector in range(len(vectors)):
        for step in range(n_steps):
            own = vectors[vector, 32 * step :]
            at = (vector // together * n_steps + step) * NIBBLES * together + vector % together
            for nibble in range(NIBBLES):
                low = odd * own[2 * nibble] + upper * own[2 * nibble + 16]
                high = odd * own[2 * nibble + 1] + upper * own[2 * nibble + 17]
                store(tables, at + nibble * together, outer_sum(low, high))
    return tables


@kernel
def adjoint(
    packed: np.ndarray,
    table: np.ndarray,
    common_codes: np.ndarray,
    variants: Range,
    result: np.ndarray,
    tables: np.ndarray,
    totals: np.ndarray,
    lanes: Any,
) -> None:
    """Store the adjoint product for a range of variants in `result`."""
    together, n_chunks = len(lanes), -(-packed.shape[1] // _CHUNK)
    n_groups = -(-len(result) // together)
    per_block = n_groups * together * PLANES
    sums, keys = (
        aligned_zeros(_BLOCKS * per_block, _SUMS),
        aligned_zeros(_BLOCKS * _STEPS * PLANES, _KEYS),
    )
    flips, words = aligned_zeros(_BLOCKS, _KEYS), aligned_zeros(ROW, _KEYS)
    scratch = aligned_zeros(PLANES + 1, _SUMS)

    for first in range(variants[0], variants[1], _BLOCKS * ROW):
        count = min(_BLOCKS * ROW, variants[1] - first)
        n_blocks = -(-count // ROW)
        for variant in range(count):
            flips[variant // ROW, variant % ROW] = common_codes[first + variant] * _LOW_BITS
        sums.fill(0)
        rows, origin = _readable(packed, first, ROW * n_blocks)
        ahead = (first + count) * packed.shape[1]
        for chunk in range(n_chunks):
            steps = min(_STEPS, -(-(packed.shape[1] - _CHUNK * chunk) // 8))
            for block in range(n_blocks):
                start = origin + ROW * block * packed.shape[1] + _CHUNK * chunk
                transpose_words(rows, start, packed.shape[1], words)
                _plane_keys(words, flips, block, keys)
            for group in range(n_groups):
                table_row = (group * n_chunks + chunk) * _STEPS * NIBBLES * together
                for block in range(n_blocks):
                    at, key_row = (
                        block * per_block + group * together * PLANES,
                        block * _STEPS * PLANES,
                    )
                    add_by_plane(sums, at, tables, table_row, keys, key_row, steps, lanes)
                    if group == 0:
                        for _ in range(ROW):
                            prefetch(packed, ahead)
                            ahead += 64
        for block in range(n_blocks):
            own = first + ROW * block, min(first + ROW * (block + 1), variants[1])
            _store_levels(
                sums[block * per_block :], totals, table, common_codes, own, scratch, words, result
            )


@helper
def _plane_keys(words: np.ndarray, flips: np.ndarray, block: int, keys: np.ndarray) -> None:
    """For each code but the common one, a bit for each sample of two words, which alternate."""
    flip = load(flips, block, _KEYS)
    for step in range(_STEPS):
        # After this XOR the common code reads 0.
        left, right = load(words, 2 * step, _KEYS) ^ flip, load(words, 2 * step + 1, _KEYS) ^ flip
        low = left & _LOW_BITS | right << 1 & ~_LOW_BITS
        high = left >> 1 & _LOW_BITS | right & ~_LOW_BITS
        at, both = (block * _STEPS + step) * PLANES, low & high
        store(keys, at, low ^ both)
        store(keys, at + 1, high ^ both)
        store(keys, at + 2, both)


@helper
def _store_levels(
    sums: np.ndarray,
    totals: np.ndarray,
    table: np.ndarray,
    common_codes: np.ndarray,
    variants: Range,
    scratch: np.ndarray,
    owners: np.ndarray,
    result: np.ndarray,
) -> None:
    """From a block's sums by vector and plane to its levels."""
    width = np.uint64(table.shape[2])
    variant, level, stop = np.uint64(variants[0]), np.uint64(0), variants[1] * table.shape[2]
    for column in range(variants[0] * table.shape[2], stop, ROW):
        count = min(ROW, stop - column)
        for lane in range(np.uint64(count)):
            common = common_codes[variant]
            scratch[PLANES, lane] = base = table[variant, common, level]
            for plane in range(PLANES):
                scratch[plane, lane] = table[variant, common ^ np.uint8(plane + 1), level] - base
            owners[0, lane] = variant - variants[0]
            level += np.uint64(1)
            if level == width:
                variant, level = variant + np.uint64(1), np.uint64(0)
        for vector in range(len(result)):
            value = load(scratch, PLANES, _SUMS) * totals[vector]
            for plane in range(PLANES):
                own = spread(load(sums, PLANES * vector + plane, _SUMS), load(owners, 0, _KEYS))
                value += load(scratch, plane, _SUMS) * own
            store_first(result, vector * result.shape[1] + column, value, count)
