"""Weighted means and standard deviations that stay exact when a mean dwarfs its spread."""

from dataclasses import dataclass

import numpy as np

# A spread this small beside the values is their own rounding, as between 0.1 + 0.2 and 0.3.
_ROUNDING = 2 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Moments:
    """Each column's mean is origin + offset: one float cannot always hold it finely enough."""

    origins: np.ndarray
    offsets: np.ndarray
    # With missing cells at the mean. Exactly zero for a constant or empty column.
    deviations: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, masses: np.ndarray) -> "Moments":
        """`masses`, (n_rows, 1) or like `values`, add up to 1 down the rows. NaN is missing."""
        masses = np.broadcast_to(masses, values.shape)
        counts = ~np.isnan(values) & (masses > 0)
        first = np.take_along_axis(values, counts.argmax(axis=0)[None, :], axis=0)[0]
        origins = np.where(counts.any(axis=0), first, 0.0)
        gaps = np.subtract(values, origins, out=np.zeros_like(values), where=counts)
        # In units of the widest gap, so that no square overflows or vanishes.
        widest = np.maximum(gaps.max(axis=0), -gaps.min(axis=0))
        gaps /= np.where(widest > 0, widest, 1.0)
        observed = masses.sum(axis=0, where=counts)
        offsets = np.einsum("ij,ij->j", masses, gaps) / np.where(observed > 0, observed, 1.0)
        np.subtract(gaps, offsets, out=gaps, where=counts)
        deviations = widest * np.sqrt(np.einsum("ij,ij,ij->j", masses, gaps, gaps))
        return cls(origins, widest * offsets, deviations * (widest > _ROUNDING * np.abs(origins)))

    @property
    def means(self) -> np.ndarray:
        return self.origins + self.offsets

    def centre(self, values: np.ndarray) -> None:
        """Subtract the means in place. A missing cell becomes zero."""
        values -= self.origins
        values -= self.offsets
        values[np.isnan(values)] = 0

    def take(self, chosen: np.ndarray) -> "Moments":
        return Moments(self.origins[chosen], self.offsets[chosen], self.deviations[chosen])
