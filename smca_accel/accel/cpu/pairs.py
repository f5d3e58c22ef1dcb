"""The Numba kernels of `accel.pairs`."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from smca_accel.accel.cpu.compiling import helper, kernel
from smca_accel.accel.cpu.simd import load, store, zeros
from smca_accel.accel.interface import FIRST_KINSHIP_WORDS, KINSHIP_SLACK
from smca_accel.data.partition import ranges

# The samples whose bits make one row, and that row as a vector.
_BLOCK = 512
_WORDS = (np.uint64(0),) * (_BLOCK // 64)
# Enough for the most opposite calls that `most_opposite` allows.
_COUNT_DIGITS = 10
_LARGEST_COUNT = 2**_COUNT_DIGITS - 1


def band_r2(
    planes: np.ndarray, reach: int, moments: np.ndarray | None = None, least: float = 0.0
) -> np.ndarray:
    """With the lines' own `moments`, the gaps are filled, and an r² below `least` may be left 0."""
    r2, figures, n_samples = np.zeros((len(planes), reach)), np.empty((3, 0)), 0.0
    if moments is not None:
        n_samples = float(np.bitwise_count(np.bitwise_or.reduce(planes[:, 0])).sum())
        figures = np.vstack([moments, n_samples - np.bitwise_count(planes[:, 0]).sum(axis=1)])
    _fill_band(planes, figures, n_samples, float(least), r2)
    return r2


@intrinsic
def count_bits(context: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _, builder, __, words: builder.ctpop(words[0])


@kernel
def _fill_band(
    planes: np.ndarray, figures: np.ndarray, n_samples: float, least: float, r2: np.ndarray
) -> None:
    """`figures` is empty, or holds each line's mean, sum of squares and number of gaps."""
    n_words, is_filled = np.uint64(planes.shape[2]), figures.shape[1] > 0
    for x_line in range(np.uint64(len(planes))):
        for lag in range(np.uint64(min(r2.shape[1], np.intp(x_line)))):
            y_line, alike, opposite = x_line - lag - np.uint64(1), 0, 0
            for word in range(n_words):
                both = planes[x_line, 1, word] & planes[y_line, 1, word]
                alike += count_bits(both)
                opposite += count_bits(both & (planes[x_line, 2, word] ^ planes[y_line, 2, word]))
            xy, x_mean, y_mean, spread = alike - 2 * opposite, 0.0, 0.0, 0.0
            if is_filled:
                x_mean, y_mean = figures[0, x_line], figures[0, y_line]
                spread = figures[1, x_line] * figures[1, y_line]
                # Most pairs are too weak whatever their gaps, each of which counts for 1.5 at most.
                most = abs(xy - n_samples * x_mean * y_mean) + 1.5 * (
                    figures[2, x_line] + figures[2, y_line]
                )
                if most * most < least * spread * (1 - 1e-9):
                    continue
            n = xx = yy = x_low = y_low = 0
            for word in range(n_words):
                x_called, y_called = planes[x_line, 0, word], planes[y_line, 0, word]
                n += count_bits(x_called & y_called)
                xx += count_bits(planes[x_line, 1, word] & y_called)
                yy += count_bits(planes[y_line, 1, word] & x_called)
                x_low += count_bits(planes[x_line, 2, word] & y_called)
                y_low += count_bits(planes[y_line, 2, word] & x_called)
            x, y = xx - 2 * x_low, yy - 2 * y_low
            if is_filled:
                cross = xy - y_mean * x - x_mean * y + n * x_mean * y_mean
            else:
                cross, spread = float(n * xy - x * y), float(n * xx - x * x) * float(n * yy - y * y)
            if spread > 0:
                r2[x_line, lag] = cross * abs(cross) / spread


def candidates(
    planes: np.ndarray, first: int, stop: int, limit: float, among: np.ndarray | None = None
) -> np.ndarray:
    """`among` has a bit for each pair that is to be looked at. By default all are."""
    marks = np.zeros((stop - first, stop), dtype=np.bool_)
    if among is None:
        among = np.full((stop - first, -(-stop // 64)), ~np.uint64(0))
    _mark(planes, first, float(limit), among, marks)
    return marks


@kernel
def _mark(
    planes: np.ndarray, first: int, limit: float, among: np.ndarray, marks: np.ndarray
) -> None:
    # The earlier samples are the outer loop, so that the few later ones stay in the cache.
    for word in range(-(-marks.shape[1] // 64)):
        for row in range(len(marks)):
            bits = among[row, word]
            while bits:
                lower = bits - np.uint64(1)
                other, bits = 64 * word + count_bits(lower & ~bits), bits & lower
                if other < first + row:
                    marks[row, other] = _may_be_related(planes, first + row, other, limit)


@helper
def _may_be_related(planes: np.ndarray, sample: int, other: int, limit: float) -> bool:
    squares = ours = theirs = start = 0
    end, n_words = FIRST_KINSHIP_WORDS, planes.shape[2]
    while start < n_words:
        # Unsigned, so that Numba does not check for a negative index.
        for word in range(np.uint64(start), np.uint64(end if end < n_words else n_words)):
            both = planes[sample, 0, word] & planes[other, 0, word]
            same_x, same_y = planes[sample, 1, word], planes[other, 1, word]
            differ = planes[sample, 2, word] ^ planes[other, 2, word]
            squares += count_bits(both & (same_x ^ same_y))
            squares += 4 * count_bits(same_x & same_y & differ)
            ours += count_bits(both & ~same_x)
            theirs += count_bits(both & ~same_y)
        fewer = ours if ours < theirs else theirs
        if fewer > 0 and 0.5 - squares / (4 * fewer) + KINSHIP_SLACK / np.sqrt(fewer) <= limit:
            return False
        start, end = end, 2 * end
    return True


class Opposites:
    """Does `seldom_opposite` for hundreds of earlier samples at once, with a bit for each.

    For each homozygous call of the later sample, it adds the row that marks the opposite call in
    the others. The counts are held as one row for each binary digit (Harley and Seal's method).
    """

    def __init__(self, planes: np.ndarray) -> None:
        self._planes, n_rows = planes, 2 * 64 * planes.shape[2]
        # The last row is empty, and pads the lists of rows.
        self._rows = np.zeros((-(-len(planes) // _BLOCK), n_rows + 1, _BLOCK // 8), dtype=np.uint8)
        for rows, (first, stop) in zip(self._rows, ranges(len(planes), _BLOCK), strict=True):
            # This is `packbits` along the samples, for eight rows at a time.
            marks, packed = (
                self._homozygous(first, stop).view(np.uint64),
                np.zeros((_BLOCK // 8, n_rows // 8), np.uint64),
            )
            for bit in range(8):
                packed[: len(marks[bit::8])] |= marks[bit::8] << np.uint64(bit)
            rows[:-1] = packed.view(np.uint8).T

    def __call__(self, first: int, stop: int, most: np.ndarray) -> np.ndarray:
        own, n_rows = self._homozygous(first, stop), self._rows.shape[1] - 1
        lists = np.full((stop - first, n_rows // 2), n_rows, dtype=np.uint32)
        for listed, marks in zip(lists, own, strict=True):
            places = np.flatnonzero(marks)
            listed[: len(places)] = (places + n_rows // 2) % n_rows
        among = np.empty((stop - first, -(-stop // _BLOCK) * len(_WORDS)), dtype=np.uint64)
        _count_rows(self._rows.view(np.uint64), lists, own.sum(axis=1, dtype=np.int64), most, among)
        return among

    def _homozygous(self, first: int, stop: int) -> np.ndarray:
        """Mark each sample's homozygous calls of allele 1, and then those of allele 2."""
        _, same, low = self._planes[first:stop].swapaxes(0, 1)
        return np.unpackbits(np.hstack([same & ~low, low]).view(np.uint8), axis=1).view(np.bool_)


@kernel
def _count_rows(
    rows: np.ndarray, lists: np.ndarray, lengths: np.ndarray, most: np.ndarray, among: np.ndarray
) -> None:
    digits, n_blocks = (
        zeros(_COUNT_DIGITS, _WORDS),
        among.shape[1] // len(_WORDS),
    )
    for block in range(n_blocks):
        of_block = rows[block]
        for sample in range(len(lists)):
            listed, over = lists[sample], load(of_block, len(of_block) - 1, _WORDS)
            # The counts begin so high that they overflow on passing `most`.
            start = _LARGEST_COUNT - most[sample]
            for digit in range(_COUNT_DIGITS):
                store(digits, digit, over | -(start >> digit & 1))
            ones, twos = load(digits, 0, _WORDS), load(digits, 1, _WORDS)
            fours, eights = load(digits, 2, _WORDS), load(digits, 3, _WORDS)
            for at in range(0, lengths[sample], 16):
                ones, twos, fours, left = _add_eight(ones, twos, fours, of_block, listed, at)
                ones, twos, fours, right = _add_eight(ones, twos, fours, of_block, listed, at + 8)
                eights, carry = _add_three(eights, left, right)
                for digit in range(4, _COUNT_DIGITS):
                    held = load(digits, digit, _WORDS)
                    store(digits, digit, held ^ carry)
                    carry = held & carry
                over = over | carry
            store(among, sample * n_blocks + block, over ^ -1)


@helper
def _add_eight(
    ones: Any, twos: Any, fours: Any, rows: np.ndarray, listed: np.ndarray, at: int
) -> Any:
    """Add eight of the listed rows to three digits. Return those, and what is carried from them."""
    ones, twos, left = _add_four(ones, twos, rows, listed, at)
    ones, twos, right = _add_four(ones, twos, rows, listed, at + 4)
    fours, carry = _add_three(fours, left, right)
    return ones, twos, fours, carry


@helper
def _add_four(ones: Any, twos: Any, rows: np.ndarray, listed: np.ndarray, at: int) -> Any:
    first, second = listed[np.uint64(at)], listed[np.uint64(at + 1)]
    ones, left = _add_three(ones, load(rows, first, _WORDS), load(rows, second, _WORDS))
    first, second = listed[np.uint64(at + 2)], listed[np.uint64(at + 3)]
    ones, right = _add_three(ones, load(rows, first, _WORDS), load(rows, second, _WORDS))
    twos, carry = _add_three(twos, left, right)
    return ones, twos, carry


@helper
def _add_three(first: Any, second: Any, third: Any) -> Any:
    """Add three rows of bits. Return the bits of the sum, and those that are carried."""
    odd = second ^ third
    return first ^ odd, second & third | first & odd
