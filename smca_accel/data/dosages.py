"""Allele counts that two bits cannot hold: imputed dosages, and the calls of polyploids.

Each is a whole number of steps, written in base 4. One digit of one variant, over all the samples,
is packed as a variant's calls are. So whatever stores, streams or multiplies calls serves the
digits too.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from smca_accel.data.packing import pack, pack_codes
from smca_accel.data.stored_calls import with_samples, with_variants

MOST_COPIES = 15
# Seven digits hold this many steps, and a diploid dosage with three decimals is a whole number
# of them.
_STEPS = 16_000
_DIGITS_OF_BYTE = (np.arange(256)[:, None] >> [0, 2, 4, 6] & 3).astype(np.uint16).view("u8")[:, 0]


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
