"""A cohort's biallelic calls, kept packed as PLINK stores them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.errors import InputError

# The two-bit codes of a .bed file, for 0, 1 and 2 copies of allele 1, and for no call.
CODE_OF_COUNT = (0b11, 0b10, 0b00)
MISSING_CODE = 0b01
COUNT_OF_CODE = np.array([2, np.nan, 1, 0], dtype=np.float32)
# What each code becomes if the other allele is counted.
CODE_IF_FLIPPED = (0b11, 0b01, 0b10, 0b00)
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


@dataclass(frozen=True, eq=False, repr=False)
class Genotypes:
    """Calls of samples by variants, as returned by `read`.

    In an analysis each variant is a variable whose levels 0, 1 and 2 count copies of `allele1`.

    Attributes
    ----------
    packed : uint8 array of shape (n_variants, ceil(n_samples / 4))
        Four calls a byte, in the layout of a .bed file.
    samples : DataFrame
        One row per sample, indexed by a unique name, with the .fam file's fields as text.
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

    @property
    def shape(self) -> tuple[int, int]:
        """(n_samples, n_variants)"""
        return len(self.samples), len(self.variants)

    def take_variants(self, positions: Any) -> "Genotypes":
        """The cohort restricted to some variants: a slice, positions or a boolean mask."""
        return Genotypes(self.packed[positions], self.samples, self.variants.iloc[positions])

    def to_frame(self) -> pd.DataFrame:
        """Unpack to copies of `allele1`, NaN where missing. Takes 16 times the memory."""
        counts = COUNT_OF_CODE[unpack_codes(self.packed, len(self.samples))]
        return pd.DataFrame(counts.T, index=self.samples.index, columns=self.variants.index)

    def __repr__(self) -> str:
        return "Genotypes({:,} samples x {:,} variants)".format(*self.shape)
