"""A cohort's biallelic calls, kept packed as PLINK stores them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.labels import make_unique
from smca_accel.data.ranges import Range, ranges
from smca_accel.errors import InputError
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
    """The inverse of `pack_codes`."""
    return _CODES_OF_BYTE[packed].view(np.uint8)[:, :n_samples]


def take_packed_samples(packed: np.ndarray, positions: np.ndarray) -> np.ndarray:
    taken = np.empty((len(packed), bytes_per_variant(len(positions))), dtype=np.uint8)
    n_slots = 4 * packed.shape[1]

    def take(tile: Range) -> None:
        codes = unpack_codes(packed[slice(*tile)], n_slots)
        taken[slice(*tile)] = pack_codes(codes.take(positions, axis=1))

    list(map_in_order(take, ranges(len(packed), max(1, _CALLS_AT_ONCE // n_slots))))
    return taken


@dataclass(frozen=True, eq=False, repr=False)
class Genotypes:
    """Calls of samples by variants, as returned by `read`.

    In an analysis each variant is a variable whose levels 0, 1 and 2 count copies of `allele1`.

    Attributes
    ----------
    packed : uint8 array of shape (n_variants, ceil(n_samples / 4))
        Four calls a byte, in the layout of a .bed file.
    samples : DataFrame
        One row per sample, indexed by a unique name, with what its file said as text.
    variants : DataFrame
        One row per variant, indexed by a unique name, with the .bim file's fields.
    """

    packed: np.ndarray
    samples: pd.DataFrame
    variants: pd.DataFrame

    def __post_init__(self) -> None:
        n_samples, n_variants = self.shape
        expected = (n_variants, bytes_per_variant(n_samples))
        if self.packed.shape != expected or self.packed.dtype != np.uint8:
            raise InputError(
                f"{n_samples:,} samples and {n_variants:,} variants need packed calls as uint8 "
                f"of shape {expected}, not {self.packed.dtype} of shape {self.packed.shape}."
            )

    @classmethod
    def from_array(cls, calls: Any) -> "Genotypes":
        """Pack copies of an allele, (n_samples, n_variants). NaN or a negative number is missing.

        A DataFrame's labels name the samples and variants. Otherwise they are numbered from 0.
        """
        labelled = isinstance(calls, pd.DataFrame)
        values = calls.to_numpy(np.float32, na_value=np.nan) if labelled else np.asanyarray(calls)
        if values.ndim != 2 or not values.size or values.dtype.kind not in "iuf":
            raise InputError(
                "Calls must be numbers in an array of samples by variants, not "
                f"{values.dtype} of shape {values.shape}."
            )
        packed = np.empty((values.shape[1], bytes_per_variant(len(values))), dtype=np.uint8)
        for first, stop in ranges(len(packed), max(1, _CALLS_AT_ONCE // len(values))):
            own = np.fmax(np.ma.filled(values[:, first:stop].T.astype(np.float64), -1), -1)
            if (bad := (own > 2) | (own != own.round())).any():
                variant, sample = np.argwhere(bad)[0]
                raise InputError(
                    f"Calls must be 0, 1 or 2, or NaN or −1 if missing, but [{sample}, "
                    f"{first + variant}] is {own[variant, sample]:g}. Recode it, or round dosages."
                )
            packed[first:stop] = pack(own.astype(np.int8))
        rows, columns = calls.axes if labelled else map(pd.RangeIndex, values.shape)
        names = make_unique(rows, "sample name"), make_unique(columns, "variant ID")
        return cls(packed, pd.DataFrame(index=names[0]), pd.DataFrame(index=names[1]))

    @property
    def shape(self) -> tuple[int, int]:
        """(n_samples, n_variants)"""
        return len(self.samples), len(self.variants)

    def take_variants(self, positions: Any) -> "Genotypes":
        """The cohort restricted to some variants: a slice, positions or a boolean mask."""
        if _is_everything(positions, len(self.variants)):
            return self
        return Genotypes(self.packed[positions], self.samples, self.variants.iloc[positions])

    def take_samples(self, positions: Any) -> "Genotypes":
        """The same for samples."""
        if _is_everything(positions, len(self.samples)):
            return self
        packed = take_packed_samples(self.packed, np.arange(len(self.samples))[positions])
        return Genotypes(packed, self.samples.iloc[positions], self.variants)

    def to_frame(self) -> pd.DataFrame:
        """Unpack to copies of `allele1`, NaN where missing. Takes 16 times the memory."""
        counts = COUNT_OF_CODE[unpack_codes(self.packed, len(self.samples))]
        return pd.DataFrame(counts.T, index=self.samples.index, columns=self.variants.index)

    def __repr__(self) -> str:
        return "Genotypes({:,} samples x {:,} variants)".format(*self.shape)


def _is_everything(positions: Any, count: int) -> bool:
    """Then a mapped file need not be copied."""
    return np.array_equal(np.arange(count)[positions], np.arange(count))
