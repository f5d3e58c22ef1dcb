"""Biallelic calls, four to a byte, as PLINK stores them."""

import numpy as np

from smca_accel.data.ranges import Range, ranges
from smca_accel.threads import map_in_order

# The two-bit codes of a .bed file, for 0, 1 and 2 copies of allele 1, and for no call.
CODE_OF_COUNT = (0b11, 0b10, 0b00)
MISSING_CODE = 0b01
COUNT_OF_CODE = np.array([2, np.nan, 1, 0], dtype=np.float32)
# What each code becomes if the other allele is counted.
CODE_IF_FLIPPED = (0b11, 0b01, 0b10, 0b00)
_CALLS_AT_ONCE = 1 << 20
_CODES_OF_BYTE = (np.arange(256)[:, None] >> [0, 2, 4, 6] & 3).astype(np.uint8).view("u4")[:, 0]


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
