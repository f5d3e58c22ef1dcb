"""A cohort's biallelic calls, kept packed as PLINK stores them.

Two bits cannot hold imputed dosages, or the calls of polyploids. Each of those is a whole number of
steps, written in base 4. One digit of one variant, over all the samples, is packed as a variant's
calls are. So whatever stores, streams or multiplies calls serves the digits too.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from smca_accel.data.chromosomes import factorized
from smca_accel.data.labels import make_unique
from smca_accel.data.mapped_files import unchanged
from smca_accel.data.packing import (
    COUNT_OF_CODE,
    MISSING_CODE,
    bytes_per_variant,
    pack,
    pack_codes,
    unpack_codes,
)
from smca_accel.data.partition import ranges
from smca_accel.data.stored_calls import (
    PassCounter,
    StoredCalls,
    count_reading,
    with_samples,
    with_variants,
)
from smca_accel.errors import InputError
from smca_accel.threads import map_in_order

MOST_COPIES = 15
# Seven digits hold this many steps, and a diploid dosage with three decimals is a whole number
# of them.
_STEPS = 16_000
_DIGITS_OF_BYTE = (np.arange(256)[:, None] >> [0, 2, 4, 6] & 3).astype(np.uint16).view("u8")[:, 0]
Result = TypeVar("Result")

_CALLS_AT_ONCE = 1 << 20
_SEXES = {"1": 0.0, "M": 0.0, "MALE": 0.0, "2": 1.0, "F": 1.0, "FEMALE": 1.0}
# Complementary bases add up to 0.
_BASES = {"A": 1, "T": -1, "C": 2, "G": -2}


@dataclass(frozen=True)
class DosageScale:
    ploidy: int
    # Whether every value is a whole number of copies.
    is_whole: bool

    @property
    def n_digits(self) -> int:
        return 2 if self.is_whole else 7

    @property
    def step(self) -> float:
        return 1.0 if self.is_whole else self.ploidy / _STEPS

    def rows_of(self, variants: np.ndarray) -> np.ndarray:
        """Return where the digits of some variants are, with the least significant first."""
        return (self.n_digits * variants[:, None] + np.arange(self.n_digits)).ravel()

    def digits(self, values: np.ndarray) -> np.ndarray:
        """Pack copies of allele 1, (n_variants, n_samples). A missing one, NaN, is stored as 0."""
        steps = np.rint(np.fmax(values, 0) / self.step).astype(np.uint16)
        planes = [
            pack_codes((steps >> 2 * digit).astype(np.uint8)) for digit in range(self.n_digits)
        ]
        return np.stack(planes, axis=1).reshape(len(values) * self.n_digits, -1)

    def values(self, digits: np.ndarray, n_samples: int) -> np.ndarray:
        """Return the inverse of `digits`, with 0 for a missing value."""
        words = np.zeros((len(digits) // self.n_digits, digits.shape[1]), dtype=np.uint64)
        for digit in range(self.n_digits):
            words |= (_DIGITS_OF_BYTE << np.uint64(2 * digit))[digits[digit :: self.n_digits]]
        steps = words.view(np.uint16)[:, :n_samples]
        return steps.astype(float) if self.is_whole else steps / (_STEPS / self.ploidy)

    def hard_calls(self, values: np.ndarray) -> np.ndarray:
        """Pack the nearest whole calls. Any mixture of the two alleles counts as heterozygous."""
        counts = (values >= 0.5).astype(np.int8) + (values >= self.ploidy - 0.5)
        counts[np.isnan(values)] = -1
        return pack(counts)


@dataclass(frozen=True, eq=False)
class Dosages:
    """The digits of a cohort's allele counts. Its hard calls say which are missing."""

    scale: DosageScale
    digits: Any  # (n_variants * n_digits, bytes per variant), stored as packed calls are

    def take_variants(self, positions: np.ndarray) -> "Dosages":
        return replace(self, digits=with_variants(self.digits, self.scale.rows_of(positions)))

    def take_samples(self, positions: np.ndarray) -> "Dosages":
        return replace(self, digits=with_samples(self.digits, positions))


@dataclass(frozen=True, eq=False, repr=False)
class Genotypes:
    """The calls of a cohort's samples at biallelic variants, as `read` returns them.

    In an analysis each variant is a variable whose levels 0, 1 and 2 count copies of `allele1`.

    Parameters
    ----------
    packed : uint8 array of shape (n_variants, ceil(n_samples / 4))
        The calls, four to a byte, in the layout of a .bed file. For a streamed or distributed
        cohort it is an object that reads the rows it is indexed with.
    samples : DataFrame
        One line for each sample, indexed by a unique name. It holds the fields of its file as text.
    variants : DataFrame
        One line for each variant, indexed by a unique name. It holds the fields of a .bim file.
    dosages : object, optional
        Imputed dosages or polyploid calls, which `read` provides and `to_frame` shows. `packed`
        then holds the nearest whole calls.

    Examples
    --------
    >>> Genotypes.from_array([[0, 1, 2], [2, -1, 0]]).take_variants([0, 2])
    Genotypes(2 samples x 2 variants)
    """

    packed: np.ndarray | StoredCalls
    samples: pd.DataFrame
    variants: pd.DataFrame
    dosages: Dosages | None = None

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
        """Pack an array of allele counts.

        Parameters
        ----------
        calls : array or DataFrame of shape (n_samples, n_variants)
            The copies of an allele: 0, 1 or 2, with NaN or a negative number where a call is
            missing. A DataFrame's labels name the samples and variants, which are otherwise
            numbered from 0.

        Returns
        -------
        Genotypes
            The packed cohort.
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
            block = np.fmax(np.ma.filled(values[:, first:stop].T.astype(np.float64), -1), -1)
            if (bad := (block > 2) | (block != block.round())).any():
                variant, sample = np.argwhere(bad)[0]
                raise InputError(
                    f"Calls must be 0, 1 or 2, or NaN or −1 if missing, but [{sample}, "
                    f"{first + variant}] is {block[variant, sample]:g}. Recode it, or round "
                    "dosages."
                )
            packed[first:stop] = pack(block.astype(np.int8))
        rows, columns = calls.axes if labelled else map(pd.RangeIndex, values.shape)
        names = make_unique(rows, "sample name"), make_unique(columns, "variant ID")
        return cls(packed, pd.DataFrame(index=names[0]), pd.DataFrame(index=names[1]))

    @property
    def shape(self) -> tuple[int, int]:
        """The number of samples and the number of variants."""
        return len(self.samples), len(self.variants)

    @property
    def ploidy(self) -> int:
        """The number of copies of a chromosome, which is the largest count of an allele."""
        return 2 if self.dosages is None else self.dosages.scale.ploidy

    def take_variants(self, positions: Any) -> "Genotypes":
        """Restrict the cohort to some variants.

        Parameters
        ----------
        positions : slice, array of positions or boolean mask
            The variants to keep.

        Returns
        -------
        Genotypes
            The cohort with those variants.
        """
        if _is_everything(positions, len(self.variants)):
            return self
        dosages = self.dosages and self.dosages.take_variants(np.arange(self.shape[1])[positions])
        packed = with_variants(self.packed, positions)
        return Genotypes(packed, self.samples, self.variants.iloc[positions], dosages)

    def take_samples(self, positions: Any) -> "Genotypes":
        """Restrict the cohort to some samples.

        Parameters
        ----------
        positions : slice, array of positions or boolean mask
            The samples to keep.

        Returns
        -------
        Genotypes
            The cohort with those samples.
        """
        if _is_everything(positions, len(self.samples)):
            return self
        indices, samples = np.arange(len(self.samples))[positions], self.samples.iloc[positions]
        dosages = self.dosages and self.dosages.take_samples(indices)
        return Genotypes(with_samples(self.packed, indices), samples, self.variants, dosages)

    def to_frame(self) -> pd.DataFrame:
        """Unpack the calls, which takes 16 times their memory.

        Returns
        -------
        DataFrame of shape (n_samples, n_variants)
            The copies or the dosage of `allele1`, with NaN where a call is missing.
        """
        counts = allele_counts(self, np.arange(self.shape[1]))
        return pd.DataFrame(counts.T, index=self.samples.index, columns=self.variants.index)

    def __repr__(self) -> str:
        return "Genotypes({:,} samples x {:,} variants)".format(*self.shape)


def allele_counts(cohort: Genotypes, variants: np.ndarray) -> np.ndarray:
    """Return the copies of allele 1, (n_variants, n_samples), with NaN where a call is missing."""
    with unchanged(cohort.packed):
        codes = unpack_codes(cohort.packed[variants], cohort.shape[0])
    if (dosages := cohort.dosages) is None:
        return COUNT_OF_CODE[codes]
    values = dosages.scale.values(dosages.digits[dosages.scale.rows_of(variants)], cohort.shape[0])
    values[codes == MISSING_CODE] = np.nan
    return values


def map_counts(
    function: Callable[[slice, np.ndarray], Result], cohort: Genotypes
) -> Iterator[Result]:
    """Yield `function` of each tile of variants and of its `allele_counts`, in order."""
    for packed in _stores_of(cohort):
        count_reading(packed)
    tiles = ranges(cohort.shape[1], max(1, _CALLS_AT_ONCE // 4 // cohort.shape[0]))
    return map_in_order(
        lambda tile: function(slice(*tile), allele_counts(cohort, np.arange(*tile))), tiles
    )


def passes_over(table: object, counter: PassCounter) -> float | None:
    """Return how many times `counter` has read all of a cohort, or None for another table."""
    if not isinstance(table, Genotypes):
        return None
    n_bytes = counter.n_bytes(table.packed.shape[1])
    return round(n_bytes / sum(packed.nbytes for packed in _stores_of(table)), 1)


def recorded_sexes(cohort: Genotypes) -> np.ndarray:
    """Return 0 for each male, 1 for each female, and NaN where the sex is not known."""
    if "sex" not in cohort.samples:
        return np.full(cohort.shape[0], np.nan)
    codes, spellings = pd.factorize(cohort.samples["sex"], use_na_sentinel=False)
    return np.array([_SEXES.get(str(spelling).upper(), np.nan) for spelling in spellings])[codes]


def ambiguous_variants(variants: pd.DataFrame) -> np.ndarray:
    """Mark the A/T and C/G variants, whose alleles read the same on both strands."""
    if not {"allele1", "allele2"} <= set(variants.columns):
        return np.zeros(len(variants), dtype=bool)
    bases = []
    for column in "allele1", "allele2":
        codes, spellings = factorized(variants[column])
        bases.append(np.array([_BASES.get(str(text).upper(), 9) for text in spellings])[codes])
    return bases[0] + bases[1] == 0


def _stores_of(cohort: Genotypes) -> list[Any]:
    return [cohort.packed] if cohort.dosages is None else [cohort.packed, cohort.dosages.digits]


def _is_everything(positions: Any, count: int) -> bool:
    """Return whether `positions` takes all in order, so that a mapped file need not be copied."""
    return np.array_equal(np.arange(count)[positions], np.arange(count))
