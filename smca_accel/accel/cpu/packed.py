"""Numba kernels on packed calls. Twins: `portable.packed_product` and `packed_adjoint`.

The product tabulates the codes of two variants, and has a sample in each lane of the keys. The
adjoint tabulates the subsets of four samples, and has a variant in each lane. Values are rounded
relative to the largest in their tile: to 26 bits with one *word*, to 52 with two, to 12 in a coarse
product, and to 7 with ONE_BYTE, where four vectors share a word.
"""

import numpy as np

from smca_accel.accel.cpu.compiling import allocating_helper, helper, kernel
from smca_accel.accel.cpu.lookups import (
    BITS,
    COARSE_BITS,
    DIGITS,
    MIDDLE_DIGIT,
    ROW,
    TABLE_BYTES,
    add_choices,
    store_digit,
    store_table,
    transpose_bytes,
)
from smca_accel.accel.cpu.simd import (
    any_set,
    as_float,
    clear,
    load,
    load_bytes,
    prefetch,
    size_as_integer,
    store,
    store_at,
    zeros,
)
from smca_accel.accel.interface import COARSE, ONE_BYTE, ROUNDED_TOGETHER
from smca_accel.data.partition import Range

# Tables in one sum. They and their keys stay in the first cache; over 512 would overflow.
_TILE = ROUNDED_TOGETHER // 2
_BLOCKS = 256 // ROW  # of ROW variants, which share a tile of the adjoint in the second cache
# Up to this many bytes each, the adjoint prefetches the next variants whole. Longer ones would not
# stay in that cache, so it prefetches the next tile of the same variants.
_MOST_FETCHED = 2048
# The adjoint has a *plane* of keys for each code but a variant's commonest, which is listed first
# here. The last plane is that of PLINK's missing call, and its many empty rows are skipped.
_PLANES = 3
_CODES = np.array([[0, 2, 3, 1], [1, 2, 3, 0], [2, 0, 3, 1], [3, 0, 2, 1]], dtype=np.uint8)
_KEYS, _SUMS, _FOUR = (np.uint32(0),) * (ROW // 4), (0.0,) * ROW, (0.0,) * 4
_BYTES, _TABLE = (np.uint8(0),) * ROW, (np.uint8(0),) * TABLE_BYTES
_LOW_BITS, _LOW_NIBBLES = 0x55555555, 0x0F0F0F0F
# Numba takes a quarter of a second to compile each power, even of constants.
_WORD, _LARGEST_COARSE = 2.0**BITS, 2.0**COARSE_BITS - 1


def empty_sums(n_vectors: int, n_bytes: int) -> np.ndarray:
    """Allocate the zeros in which `add_product` adds up a strip of `n_bytes`."""
    return np.zeros((-(-n_bytes // ROW), n_vectors, 4, ROW))


def in_sample_order(sums: np.ndarray) -> np.ndarray:
    """Rearrange `empty_sums` into one row for each vector, padded at its end."""
    by_lane = sums.reshape(*sums.shape[:3], 4, ROW // 4)
    return by_lane.transpose(1, 0, 4, 3, 2).reshape(sums.shape[1], -1)


@kernel
def add_product(
    packed: np.ndarray,
    table: np.ndarray,
    vectors: np.ndarray,
    variants: Range,
    first_byte: int,
    approximate: int,
    sums: np.ndarray,
) -> None:
    """Add the share of a range of variants, for the strip of samples from `first_byte` on."""
    n_vectors, n_bytes, width = len(vectors), packed.shape[1], table.shape[2]
    n_words, n_digits = _words(n_vectors, approximate)
    keys, tables = zeros(4 * _TILE, _KEYS), zeros(n_words * _TILE, _TABLE)
    by_level, values = zeros(2 * _TILE * width, _FOUR), zeros(2 * _TILE, _FOUR)
    units = zeros(DIGITS * n_words, 0.0)

    for first in range(variants[0], variants[1], 2 * _TILE):
        count = min(2 * _TILE, variants[1] - first)
        n_pairs = 2 * -(-count // 4)
        _transpose_tables(table[first : first + count], by_level)
        for vector in range(n_vectors):
            _code_values(by_level, vectors[vector, first * width :], count, width, values)
            _tabulate(values, n_pairs, approximate, vector * n_digits, tables, units)

        rows, origin = _readable(packed, first, 2 * n_pairs)
        ahead = 0
        for chunk in range(len(sums)):
            _pair_keys(rows, origin + first_byte + ROW * chunk, n_bytes, n_pairs, keys)
            for word in range(n_words):
                at = 4 * (chunk * n_vectors + DIGITS * word // n_digits)
                for place in range(4):
                    # The next tile's share of the strip, at an even pace.
                    while 4 * len(sums) * ahead < 2 * _TILE * (4 * chunk + place + 1):
                        position = (first + count + ahead) * n_bytes + first_byte
                        _fetch(packed, position, ROW * len(sums))
                        ahead += 1
                    targets = at + place, 4 * (chunk + 1) * n_vectors, 4
                    add_choices(
                        sums,
                        targets,
                        tables,
                        word * _TILE,
                        keys,
                        place * _TILE,
                        units,
                        DIGITS * word,
                        n_pairs,
                        None,
                        approximate,
                    )


@helper
def _words(n_vectors: int, approximate: int) -> tuple[int, int]:
    """Return the words that some vectors take, and the digits that each takes, used or not."""
    digits = 1 if approximate == ONE_BYTE else DIGITS if approximate else 2 * DIGITS
    return -(-n_vectors * digits // DIGITS), digits


@helper
def _transpose_tables(table: np.ndarray, by_level: np.ndarray) -> None:
    row = np.uint64(0)
    for variant in range(np.uint64(len(table))):
        for level in range(np.uint64(table.shape[2])):
            for code in range(4):
                by_level[row, code] = table[variant, code, level]
            row += np.uint64(1)


@helper
def _code_values(
    by_level: np.ndarray, vector: np.ndarray, count: int, width: int, values: np.ndarray
) -> None:
    """Store what each code of each variant adds to the product, and zeros past `count`."""
    clear(values)
    for level in range(np.uint64(width)):
        for variant in range(np.uint64(count)):
            column = variant * np.uint64(width) + level
            value = load(values, variant, _FOUR) + load(by_level, column, _FOUR) * vector[column]
            store(values, variant, value)


@helper
def _pair_keys(rows: np.ndarray, start: int, stride: int, n_pairs: int, keys: np.ndarray) -> None:
    """Join two variants' codes in nibbles, for each of the four places in a byte."""
    for pair in range(n_pairs):
        low = load_bytes(rows, start + 2 * pair * stride, _KEYS)
        high = load_bytes(rows, start + (2 * pair + 1) * stride, _KEYS)
        even = low & 0x33333333 | high << 2 & 0xCCCCCCCC
        odd = low >> 2 & 0x33333333 | high & 0xCCCCCCCC
        store(keys, pair, even & _LOW_NIBBLES)
        store(keys, pair + _TILE, odd & _LOW_NIBBLES)
        store(keys, pair + 2 * _TILE, even >> 4 & _LOW_NIBBLES)
        store(keys, pair + 3 * _TILE, odd >> 4 & _LOW_NIBBLES)


@kernel
def tabulate_samples(vectors: np.ndarray, approximate: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the tables and units that `store_adjoint` takes, in the order of `_plane_keys`."""
    n_vectors, n_samples = vectors.shape
    n_words, n_digits = _words(n_vectors, approximate)
    n_tiles = -(-n_samples // (4 * _TILE))
    units, values = zeros(DIGITS * n_tiles * n_words, 0.0), zeros(2 * _TILE, _FOUR)
    tables = zeros(n_tiles * n_words * _TILE, _TABLE)
    for tile in range(n_tiles):
        for vector in range(n_vectors):
            entries = vectors[vector, 4 * _TILE * tile :]
            for row in range(2 * _TILE):
                sample = row // 4 * 8 + row % 4
                left = entries[sample] if sample < len(entries) else 0.0
                right = entries[sample + 4] if sample + 4 < len(entries) else 0.0
                values[row, 1], values[row, 2], values[row, 3] = left, right, left + right
            first = DIGITS * tile * n_words + vector * n_digits
            _tabulate(values, np.intp(_TILE), approximate, first, tables, units)
    return tables, units


@kernel
def store_adjoint(
    packed: np.ndarray,
    table: np.ndarray,
    common_codes: np.ndarray,
    variants: Range,
    tables: np.ndarray,
    units: np.ndarray,
    totals: np.ndarray,
    approximate: int,
    result: np.ndarray,
) -> None:
    """Store the adjoint product for a range of variants. `totals` has each vector's sum."""
    n_vectors, n_bytes = len(totals), packed.shape[1]
    n_words, n_digits = _words(n_vectors, approximate)
    sums = zeros(_BLOCKS * n_vectors * _PLANES, _SUMS)
    keys, columns = zeros(_PLANES * _TILE + 1, _KEYS), zeros(16, _KEYS)
    flips = zeros(_BLOCKS * _PLANES * 2, _BYTES)
    steps, numbers = zeros(4 * ROW, _FOUR), zeros(_TILE + 1, 0)

    for first in range(variants[0], variants[1], _BLOCKS * ROW):
        count = min(_BLOCKS * ROW, variants[1] - first)
        n_blocks = -(-count // ROW)
        _store_flips(common_codes[first : first + count], flips)
        clear(sums)
        rows, origin = _readable(packed, first, ROW * n_blocks)
        ahead = (first + count) * n_bytes
        for tile, byte in enumerate(range(0, n_bytes, _TILE)):
            n_keys = min(_TILE, (n_bytes - byte + 1) // 2 * 2)
            for block in range(n_blocks):
                start = origin + ROW * block * n_bytes + byte
                n_rare = np.intp(0)
                for key in range(0, n_keys, 16):
                    transpose_bytes(rows, start + key, n_bytes, columns)
                    n_rare = _plane_keys(columns, flips, block, keys, key, numbers, n_rare)
                    if n_bytes <= _MOST_FETCHED:
                        ahead = _fetch(packed, ahead, 16 * ROW)
                        continue
                    for row in range(key * ROW // _TILE, (key + 16) * ROW // _TILE):
                        _fetch(packed, start + row * n_bytes + _TILE, _TILE)
                # An empty row makes their number even.
                store(keys, 2 * _TILE + n_rare, load(keys, 0, _KEYS) & 0)
                n_rare += n_rare % 2
                stop = _PLANES * (block + 1) * n_vectors
                for word in range(n_words):
                    at = _PLANES * (block * n_vectors + DIGITS * word // n_digits)
                    first_table, unit = (
                        _TILE * (tile * n_words + word),
                        DIGITS * (tile * n_words + word),
                    )
                    for plane in range(2):
                        targets = at + plane, stop, _PLANES
                        add_choices(
                            sums,
                            targets,
                            tables,
                            first_table,
                            keys,
                            plane * _TILE,
                            units,
                            unit,
                            n_keys,
                            None,
                            approximate,
                        )
                    if n_rare:
                        targets = at + 2, stop, _PLANES
                        add_choices(
                            sums,
                            targets,
                            tables,
                            first_table,
                            keys,
                            2 * _TILE,
                            units,
                            unit,
                            n_rare,
                            numbers,
                            approximate,
                        )
        for block in range(n_blocks):
            some = first + ROW * block, min(first + ROW * (block + 1), variants[1])
            block_sums = sums[_PLANES * block * n_vectors :]
            _store_levels(block_sums, totals, table, common_codes, some, steps, result)


@helper
def _store_flips(common_codes: np.ndarray, flips: np.ndarray) -> None:
    """Store, by block, plane, bit and lane, the XOR that sets that bit of the plane's code."""
    for variant in range(np.uint64(len(common_codes))):
        block, place = divmod(variant, np.uint64(ROW))
        lane = place % np.uint64(ROW // 4) * np.uint64(4) + place // np.uint64(ROW // 4)
        for plane in range(_PLANES):
            code = _CODES[common_codes[variant], plane + 1]
            row = np.uint64(2 * (_PLANES * np.intp(block) + plane))
            flips[row, lane], flips[row + np.uint64(1), lane] = (code & 1) - 1, (code >> 1) - 1


@helper
def _plane_keys(
    columns: np.ndarray,
    flips: np.ndarray,
    block: int,
    keys: np.ndarray,
    first_key: int,
    numbers: np.ndarray,
    n_rare: int,
) -> int:
    """Store the keys of each plane: one bit for each sample of two bytes, alternating.

    The last plane's rows go after the `n_rare` that it has. Returns their new number.
    """
    for column in range(0, 16, 2):
        left, right = load(columns, column, _KEYS), load(columns, column + 1, _KEYS)
        low = left & _LOW_BITS | right << 1 & ~_LOW_BITS
        high = left >> 1 & _LOW_BITS | right & ~_LOW_BITS
        for plane in range(_PLANES):
            at = 2 * ROW * (_PLANES * block + plane)
            bits = low ^ load_bytes(flips, at, _KEYS)
            bits = bits & (high ^ load_bytes(flips, at + ROW, _KEYS))
            for half in range(2):
                key, number = bits >> 4 * half & _LOW_NIBBLES, first_key + column + half
                if plane < 2:
                    store(keys, plane * _TILE + number, key)
                else:
                    store(keys, plane * _TILE + n_rare, key)
                    numbers[np.uint64(n_rare)] = number
                    n_rare += any_set(key)
    return n_rare


@helper
def _store_levels(
    sums: np.ndarray,
    totals: np.ndarray,
    table: np.ndarray,
    common_codes: np.ndarray,
    variants: Range,
    steps: np.ndarray,
    result: np.ndarray,
) -> None:
    """Turn a block's sums by vector and plane into the products with its levels."""
    count, width = np.uint64(variants[1] - variants[0]), np.uint64(table.shape[2])
    block_table, block_codes = table[variants[0] :], common_codes[variants[0] :]
    for variant in range(count):
        common, row = block_codes[variant], np.uint64(4) * variant
        for level in range(width):
            steps[row, level] = base = block_table[variant, common, level]
            for plane in range(np.uint64(1), np.uint64(4)):
                steps[row + plane, level] = (
                    block_table[variant, _CODES[common, plane], level] - base
                )
    for vector in range(len(totals)):
        plane_sums, total = sums[_PLANES * vector :], totals[vector]
        start = vector * result.shape[1] + variants[0] * table.shape[2]
        for variant in range(count):
            levels = load(steps, 4 * variant, _FOUR) * total
            for plane in range(_PLANES):
                levels += load(steps, 4 * variant + plane + 1, _FOUR) * plane_sums[plane, variant]
            store_at(result, start + variant * width, levels, width * (count - variant))


@helper
def _tabulate(
    values: np.ndarray,
    count: int,
    approximate: int,
    first: int,
    tables: np.ndarray,
    units: np.ndarray,
) -> None:
    """Make `count` tables from pairs of rows of `values`, in the digits from `first` on."""
    n_words, coarse = 1 if approximate else 2, approximate == COARSE
    # As integers, the magnitudes have a maximum that vectorises and does not lose a NaN.
    top = 0
    for position in range(np.uint64(8 * count)):
        top = max(top, size_as_integer(values, position))
    if approximate == ONE_BYTE:
        # The largest sum of two is seldom near twice the largest value.
        largest = _largest_sum(values, count)
        multiplier = (MIDDLE_DIGIT - 1) / max(largest, 1e-280)
        units[first], table = (
            1 / multiplier if top < 0x7FF << 52 else np.nan,
            first // DIGITS * _TILE,
        )
        for pair in range(count):
            store_digit(tables, table + pair, first % DIGITS, values, pair, multiplier)
        return
    # With a margin, so that nothing is rounded up to the next power of two.
    exponent = max((top >> 32) + 1 >> 20, 3 * BITS) - 1022
    multiplier = as_float(1023 + BITS - exponent << 52)
    if coarse and top < 0x7FF << 52:
        # With so few bits, the scale is fitted to the largest value instead of a power of two.
        multiplier = _LARGEST_COARSE / max(as_float(top), 1e-280)
    unit = 1 / multiplier if top < 0x7FF << 52 else np.nan
    for word in range(first // DIGITS, first // DIGITS + n_words):
        for pair in range(count):
            store_table(tables, word * _TILE + pair, values, pair, multiplier, coarse)
        units[DIGITS * word] = unit
        multiplier, unit = _WORD, unit / _WORD


@helper
def _largest_sum(values: np.ndarray, count: int) -> float:
    largest = 0.0
    for pair in range(np.uint64(count)):
        left = right = 0.0
        for code in range(4):
            left = max(left, abs(values[np.uint64(2) * pair, code]))
            right = max(right, abs(values[np.uint64(2) * pair + np.uint64(1), code]))
        largest = max(largest, left + right)
    return largest


@helper
def _fetch(packed: np.ndarray, position: int, n_bytes: int) -> int:
    """Prefetch the next bytes, since the CPU does not when keys are read across variants."""
    for ahead in range(position, position + n_bytes, 64):
        prefetch(packed, ahead)
    return position + n_bytes


@allocating_helper
def _readable(packed: np.ndarray, first: int, count: int) -> tuple[np.ndarray, int]:
    """Return an array and a position at which `count` variants, and a row more, can be read."""
    start, size = first * packed.shape[1], count * packed.shape[1] + ROW
    flat = packed.reshape(packed.size)
    if start + size <= len(flat):
        return flat, start
    padded = zeros(size, np.uint8(0))
    for position, byte in enumerate(flat[start:]):
        padded[position] = byte
    return padded, 0
