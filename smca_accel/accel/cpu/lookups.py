"""The packed products for any CPU, with the interface of `permutes`.

Both tabulate the 256 sums that a byte can stand for, so that one vector addition serves
several calls and every lane. Sums in the lanes' dtype are short; totals are float64.
"""

from typing import Any

import numpy as np

from smca_accel.accel.cpu.compiling import helper, kernel
from smca_accel.accel.cpu.simd import (
    aligned_zeros,
    batches,
    load,
    load_bytes,
    prefetch,
    store,
)
from smca_accel.data.ranges import Range

_QUADS = 8  # tables of four variants each in a tile: 128 kB, within the L2 cache
_TILES_PER_TOTAL = 32
_PAIRS = 2  # pairs of 64-bit words in a tile of samples: 256 kB of tables
_TILE_BYTES = 16 * _PAIRS
_LOW_BITS = np.uint64(0x5555555555555555)
_ONE, _BYTE = np.uint64(1), np.uint64(255)


def product(
    packed: np.ndarray,
    table: np.ndarray,
    vectors: np.ndarray,
    variants: Range,
    strip: Range,
    approximate: bool,
) -> np.ndarray:
    """The share of a range of variants in the product, for the samples in a strip of bytes."""
    shares = [
        _product(packed, table, vectors[batch], variants, strip, lanes)
        for batch, lanes in batches(len(vectors), approximate)
    ]
    return np.concatenate(shares)


def tabulate(vectors: np.ndarray, n_bytes: int, approximate: bool) -> tuple[Any, ...]:
    """The vectors in the form that `adjoint` takes."""
    forms = []
    for batch, lanes in batches(len(vectors), approximate):
        some = vectors[batch]
        by_sample = np.zeros((4 * max(n_bytes, _TILE_BYTES), len(lanes)), dtype=type(lanes[0]))
        by_sample[: some.shape[1], : len(some)] = some.T
        forms.append((batch, by_sample, some.sum(axis=1), lanes))
    return tuple(forms)


def adjoint(
    packed: np.ndarray,
    table: np.ndarray,
    common_codes: np.ndarray,
    variants: Range,
    result: np.ndarray,
    *forms: Any,
) -> None:
    """Store the adjoint product for a range of variants in `result`."""
    own = packed[slice(*variants)]
    if own.shape[1] < _TILE_BYTES:
        own = np.pad(own, ((0, 0), (0, _TILE_BYTES - own.shape[1])))
        own.flags.writeable = False
    result[:, variants[0] * table.shape[2] : variants[1] * table.shape[2]] = 0
    for batch, by_sample, totals, lanes in forms:
        _adjoint(own, table, by_sample, totals, common_codes, variants, lanes, result[batch])


@kernel
def _product(
    packed: np.ndarray,
    table: np.ndarray,
    vectors: np.ndarray,
    variants: Range,
    strip: Range,
    lanes: Any,
) -> np.ndarray:
    n_vectors, n_bytes = len(vectors), strip[1] - strip[0]
    result = np.zeros((n_vectors, 4 * n_bytes))
    sums = aligned_zeros(4 * n_bytes, lanes)
    values = aligned_zeros(16 * _QUADS, lanes)
    lookup = aligned_zeros(256 * _QUADS, lanes)
    keys = np.empty((_QUADS, 4 * n_bytes), dtype=np.uint8)

    for tile, first in enumerate(range(variants[0], variants[1], 4 * _QUADS)):
        stop = min(first + 4 * _QUADS, variants[1])
        _code_values(table, vectors, first, stop, values)
        for quad in range(_QUADS):
            _tabulate_quad(values, quad, lookup, lanes)
            _transpose_quad(packed, first + 4 * quad, stop - 1, strip, keys[quad])
        for row in range(np.uint64(4 * n_bytes)):
            total = load(sums, row, lanes)
            for quad in range(_QUADS):
                total += load(lookup, 256 * quad + keys[quad, row], lanes)
            store(sums, row, total)

        if stop == variants[1] or (tile + 1) % _TILES_PER_TOTAL == 0:
            for place in range(4):
                for byte in range(n_bytes):
                    for lane in range(n_vectors):
                        result[lane, 4 * byte + place] += sums[place * n_bytes + byte, lane]
            sums.fill(0)
    return result


@helper
def _code_values(
    table: np.ndarray, vectors: np.ndarray, first: int, stop: int, values: np.ndarray
) -> None:
    """What each code of each variant in the tile adds to each lane; zero past `stop`."""
    width = table.shape[2]
    values.fill(0)
    for lane in range(len(vectors)):
        for variant in range(first, stop):
            for code in range(4):
                value = 0.0
                for level in range(width):
                    value += table[variant, code, level] * vectors[lane, variant * width + level]
                values[4 * (variant - first) + code, lane] = value


@helper
def _tabulate_quad(values: np.ndarray, quad: int, lookup: np.ndarray, lanes: Any) -> None:
    base = 16 * quad
    for high in range(16):
        upper = load(values, base + 8 + high % 4, lanes) + load(
            values, base + 12 + high // 4, lanes
        )
        for second in range(4):
            rest = upper + load(values, base + 4 + second, lanes)
            for code in range(4):
                key = 16 * high + 4 * second + code
                store(lookup, 256 * quad + key, rest + load(values, base + code, lanes))


@helper
def _transpose_quad(
    packed: np.ndarray, first: int, last: int, strip: Range, keys: np.ndarray
) -> None:
    """Turn bytes of four samples into bytes of four variants, ordered by place, then byte."""
    start, stop = strip
    n_bytes = stop - start
    a, b = packed[min(first, last)][start:stop], packed[min(first + 1, last)][start:stop]
    c, d = packed[min(first + 2, last)][start:stop], packed[min(first + 3, last)][start:stop]
    keys0, keys1 = keys[:n_bytes], keys[n_bytes : 2 * n_bytes]
    keys2, keys3 = keys[2 * n_bytes : 3 * n_bytes], keys[3 * n_bytes :]
    for i in range(n_bytes):
        even_ab, odd_ab = a[i] & 0x33 | (b[i] & 0x33) << 2, (a[i] & 0xCC) >> 2 | b[i] & 0xCC
        even_cd, odd_cd = c[i] & 0x33 | (d[i] & 0x33) << 2, (c[i] & 0xCC) >> 2 | d[i] & 0xCC
        keys0[i] = even_ab & 0x0F | even_cd << 4
        keys1[i] = odd_ab & 0x0F | odd_cd << 4
        keys2[i] = even_ab >> 4 | even_cd & 0xF0
        keys3[i] = odd_ab >> 4 | odd_cd & 0xF0


@kernel
def _adjoint(
    packed: np.ndarray,
    table: np.ndarray,
    by_sample: np.ndarray,
    totals: np.ndarray,
    common_codes: np.ndarray,
    variants: Range,
    lanes: Any,
    result: np.ndarray,
) -> None:
    """`packed` holds the range's own rows, at least a tile wide."""
    first, stop = variants
    n_bytes = packed.shape[1]
    sums = aligned_zeros(3 * (stop - first), lanes)
    lookup = aligned_zeros(256 * 8 * _PAIRS, lanes)

    for tile, fresh in enumerate(range(0, n_bytes, _TILE_BYTES)):
        # The last tile backs up to stay inside the row, and skips the samples it sees again.
        start = min(fresh, n_bytes - _TILE_BYTES)
        _tabulate_samples(by_sample, 4 * start, 4 * fresh, lookup, lanes)
        for variant in range(first, stop):
            position, row = (variant - first) * n_bytes + start, 3 * (variant - first)
            prefetch(packed, position + 16 * n_bytes + _TILE_BYTES - 1)
            # After this XOR the common code reads 0, and the other three are summed directly.
            flip = np.uint64(common_codes[variant]) * _LOW_BITS
            ones, twos = load(sums, row, lanes), load(sums, row + 1, lanes)
            threes = load(sums, row + 2, lanes)
            for pair in range(_PAIRS):
                left = load_bytes(packed, position + 16 * pair, flip) ^ flip
                right = load_bytes(packed, position + 16 * pair + 8, flip) ^ flip
                low = left & _LOW_BITS | (right & _LOW_BITS) << _ONE
                high = left >> _ONE & _LOW_BITS | right & ~_LOW_BITS
                is_one, is_two, is_three = low & ~high, high & ~low, low & high
                for byte in range(8):
                    base, shift = np.uint64(256 * (8 * pair + byte)), np.uint64(8 * byte)
                    ones += load(lookup, base + (is_one >> shift & _BYTE), lanes)
                    twos += load(lookup, base + (is_two >> shift & _BYTE), lanes)
                    threes += load(lookup, base + (is_three >> shift & _BYTE), lanes)
            store(sums, row, ones)
            store(sums, row + 1, twos)
            store(sums, row + 2, threes)

        last = fresh + _TILE_BYTES >= n_bytes
        if last or (tile + 1) % (2 * _TILES_PER_TOTAL) == 0:
            _add_levels(sums, totals * last, table, common_codes, variants, result)
            sums.fill(0)


@helper
def _tabulate_samples(
    by_sample: np.ndarray, first: int, first_fresh: int, lookup: np.ndarray, lanes: Any
) -> None:
    """Subset sums of the eight samples in each byte of two interleaved words' bit plane."""
    for byte in range(8 * _PAIRS):
        for bit in range(8):
            sample = first + 64 * (byte // 8) + 32 * (bit % 2) + 4 * (byte % 8) + bit // 2
            # Row 0 of `lookup`, the empty sum, stays zero.
            value = (
                load(by_sample, sample, lanes) if sample >= first_fresh else load(lookup, 0, lanes)
            )
            for key in range(256 * byte, 256 * byte + (1 << bit)):
                store(lookup, key + (1 << bit), load(lookup, key, lanes) + value)


@helper
def _add_levels(
    sums: np.ndarray,
    totals: np.ndarray,
    table: np.ndarray,
    common_codes: np.ndarray,
    variants: Range,
    result: np.ndarray,
) -> None:
    width = table.shape[2]
    for variant in range(*variants):
        common, row = common_codes[variant], 3 * (variant - variants[0])
        for level in range(width):
            base = table[variant, common, level]
            one = table[variant, common ^ 1, level] - base
            two = table[variant, common ^ 2, level] - base
            three = table[variant, common ^ 3, level] - base
            column = np.uint64(variant * width + level)
            for lane in range(np.uint64(len(result))):
                result[lane, column] += (
                    base * totals[lane]
                    + one * sums[row, lane]
                    + two * sums[row + 1, lane]
                    + three * sums[row + 2, lane]
                )
