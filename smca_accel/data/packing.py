"""Biallelic calls, four to a byte as PLINK stores them, and the positions of missing cells."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smca_accel.data.partition import Range, ranges
from smca_accel.threads import map_in_order

# The two-bit codes of a .bed file, for 0, 1 and 2 copies of allele 1, and for no call.
CODE_OF_COUNT = (0b11, 0b10, 0b00)
MISSING_CODE = 0b01
COUNT_OF_CODE = np.array([2, np.nan, 1, 0], dtype=np.float32)
# What each code becomes if the other allele is counted.
CODE_IF_FLIPPED = (0b11, 0b01, 0b10, 0b00)
_CALLS_AT_ONCE = 1 << 20
_CODES_OF_BYTE = (np.arange(256)[:, None] >> [0, 2, 4, 6] & 3).astype(np.uint8).view("u4")[:, 0]
_SCANNED_AT_ONCE = 1 << 19
_LOW_BITS = 0b01010101


def bytes_per_variant(n_samples: int) -> int:
    return (n_samples + 3) // 4


def pack(counts: np.ndarray) -> np.ndarray:
    """Pack int8 counts of allele 1, (n_variants, n_samples), with -1 for a missing call."""
    return pack_codes(np.array([*CODE_OF_COUNT, MISSING_CODE], dtype=np.uint8)[counts])


def pack_codes(codes: np.ndarray) -> np.ndarray:
    """Pack the two low bits of uint8 codes, (n_variants, n_samples), four to a byte."""
    padded = np.zeros((len(codes), 4 * bytes_per_variant(codes.shape[1])), dtype=np.uint8)
    np.bitwise_and(codes, 3, out=padded[:, : codes.shape[1]])
    words = padded.view("<u4")
    # One multiplication gathers the four pairs of bits in a word's top byte.
    words *= 0x01041040
    return (words >> 24).astype(np.uint8)


def unpack_codes(packed: np.ndarray, n_samples: int) -> np.ndarray:
    """Return the inverse of `pack_codes`."""
    return _CODES_OF_BYTE[packed].view(np.uint8)[:, :n_samples]


def transpose_packed(packed: np.ndarray) -> np.ndarray:
    """Return a packed line for each sample, and for each unused place in the last byte."""
    padded = np.pad(packed, ((0, -len(packed) % 4), (0, 0)))
    lines = padded.reshape(-1, 4, packed.shape[1]).transpose(1, 0, 2).copy()
    # A byte from each of four variants is a square of codes, which these swaps transpose.
    for upper, lower, shift, mask in (
        (0, 1, 2, 0x33),
        (2, 3, 2, 0x33),
        (0, 2, 4, 0xF),
        (1, 3, 4, 0xF),
    ):
        differences = (lines[upper] >> shift ^ lines[lower]) & mask
        lines[lower] ^= differences
        lines[upper] ^= differences << shift
    return lines.transpose(2, 0, 1).reshape(4 * packed.shape[1], -1)


def take_packed_samples(
    packed: np.ndarray, positions: np.ndarray, in_parallel: bool = True
) -> np.ndarray:
    """Return the packed calls of the samples at `positions`. Only their bytes are unpacked."""
    used, places = np.unique(positions // 4, return_inverse=True)
    slots, n_slots = 4 * places + positions % 4, max(1, 4 * len(used))
    if np.array_equal(slots, np.arange(n_slots)):
        return packed.take(used, axis=1)
    taken = np.empty((len(packed), bytes_per_variant(len(positions))), dtype=np.uint8)

    def take(tile: Range) -> None:
        codes = unpack_codes(packed[slice(*tile)].take(used, axis=1), n_slots)
        taken[slice(*tile)] = pack_codes(codes.take(slots, axis=1))

    tiles = ranges(len(packed), max(1, _CALLS_AT_ONCE // n_slots))
    list(map_in_order(take, tiles) if in_parallel else map(take, tiles))
    return taken


@dataclass(frozen=True, eq=False)
class Gaps:
    """The missing cells. Variable k lacks rows[starts[k] : starts[k + 1]], in increasing order."""

    starts: np.ndarray
    rows: np.ndarray
    n_rows: int

    @classmethod
    def of(cls, missing: np.ndarray) -> "Gaps":
        """Find the gaps from a mask of shape (n_variables, n_rows)."""
        return cls.scanned(lambda tile: np.nonzero(missing[tile]), *missing.shape)

    @classmethod
    def scanned(
        cls, find: Callable[[slice], tuple[np.ndarray, ...]], n_variables: int, n_rows: int
    ) -> "Gaps":
        """Collect the gaps in tiles. `find` gives those of a tile, as variables in it and rows."""

        def scan(tile: Range) -> tuple[np.ndarray, np.ndarray]:
            variables, rows = find(slice(*tile))
            return np.bincount(variables, minlength=tile[1] - tile[0]), rows.astype(np.int32)

        tiles = ranges(n_variables, max(1, 4 * _SCANNED_AT_ONCE // n_rows))
        counts, rows = zip(*map_in_order(scan, tiles), strict=True)
        return cls(np.concatenate([[0], *counts]).cumsum(), np.concatenate(rows), n_rows)

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def variables(self) -> np.ndarray:
        """The variable of each of `rows`."""
        return np.repeat(np.arange(len(self.starts) - 1), self.counts)

    def take(self, variables: np.ndarray) -> "Gaps":
        """Return the gaps of some variables, which may be repeated."""
        counts = self.starts[variables + 1] - self.starts[variables]
        starts = np.append(0, counts.cumsum())
        cells = np.repeat(self.starts[variables] - starts[:-1], counts) + np.arange(starts[-1])
        return Gaps(starts, self.rows[cells], self.n_rows)


def find_codes(packed: np.ndarray, wanted: np.ndarray, n_rows: int) -> tuple[np.ndarray, ...]:
    """The variants and rows of the calls whose code is marked in `wanted`, (n_variants, 4)."""
    hits = np.zeros_like(packed)
    for code in np.flatnonzero(wanted.any(axis=0)).tolist():
        coded = slice(None) if wanted[:, code].all() else np.flatnonzero(wanted[:, code])
        same = packed[coded] ^ (code * _LOW_BITS ^ 0xFF)
        same &= same >> 1
        hits[coded] |= same & _LOW_BITS
    places = np.flatnonzero(hits.view(np.uint8) != 0)
    bits = np.flatnonzero(np.unpackbits(hits.ravel()[places], bitorder="little").view(bool))
    variants, rows = np.divmod(4 * places[bits >> 3] + ((bits & 7) >> 1), 4 * packed.shape[1])
    return variants[rows < n_rows], rows[rows < n_rows]
