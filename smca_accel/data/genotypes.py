"""A cohort's biallelic calls, kept packed as PLINK stores them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.labels import make_unique
from smca_accel.data.packing import (
    COUNT_OF_CODE,
    bytes_per_variant,
    pack,
    take_packed_samples,
    unpack_codes,
)
from smca_accel.data.ranges import ranges
from smca_accel.data.stored_calls import StoredCalls
from smca_accel.errors import InputError

_CALLS_AT_ONCE = 1 << 20


@dataclass(frozen=True, eq=False, repr=False)
class Genotypes:
    """Calls of samples by variants, as returned by `read`.

    In an analysis each variant is a variable whose levels 0, 1 and 2 count copies of `allele1`.

    Attributes
    ----------
    packed : uint8 array of shape (n_variants, ceil(n_samples / 4))
        Four calls a byte, in the layout of a .bed file. For a streamed or distributed cohort it is
        an object that reads the rows it is indexed with.
    samples : DataFrame
        One row per sample, indexed by a unique name, with what its file said as text.
    variants : DataFrame
        One row per variant, indexed by a unique name, with the .bim file's fields.

    Examples
    --------
    >>> Genotypes.from_array([[0, 1, 2], [2, -1, 0]]).take_variants([0, 2])
    Genotypes(2 samples x 2 variants)
    """

    packed: np.ndarray | StoredCalls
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
        stored = self.packed if isinstance(self.packed, StoredCalls) else None
        packed = self.packed[positions] if stored is None else stored.take_variants(positions)
        return Genotypes(packed, self.samples, self.variants.iloc[positions])

    def take_samples(self, positions: Any) -> "Genotypes":
        """The same for samples."""
        if _is_everything(positions, len(self.samples)):
            return self
        own, samples = np.arange(len(self.samples))[positions], self.samples.iloc[positions]
        if isinstance(self.packed, StoredCalls):
            return Genotypes(self.packed.take_samples(own), samples, self.variants)
        return Genotypes(take_packed_samples(self.packed, own), samples, self.variants)

    def to_frame(self) -> pd.DataFrame:
        """Unpack to copies of `allele1`, NaN where missing. Takes 16 times the memory."""
        counts = COUNT_OF_CODE[unpack_codes(self.packed[:], len(self.samples))]
        return pd.DataFrame(counts.T, index=self.samples.index, columns=self.variants.index)

    def __repr__(self) -> str:
        return "Genotypes({:,} samples x {:,} variants)".format(*self.shape)


def _is_everything(positions: Any, count: int) -> bool:
    """Then a mapped file need not be copied."""
    return np.array_equal(np.arange(count)[positions], np.arange(count))
