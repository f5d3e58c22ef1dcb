"""Weighted means and standard deviations that stay exact when a mean dwarfs its spread."""

from dataclasses import dataclass, fields

import numpy as np

from smca_accel.threads import map_in_order

# A spread this small beside the values is their own rounding, as between 0.1 + 0.2 and 0.3.
_ROUNDING = 2 * np.finfo(float).eps
_LONG_COLUMN = 1 << 16


@dataclass(frozen=True, eq=False)
class Moments:
    """The means and standard deviations of columns.

    Each mean is origin + offset, since one float cannot always hold it finely enough.
    """

    origins: np.ndarray
    offsets: np.ndarray
    # The standard deviations, with missing cells at the mean. A constant or empty column has
    # exactly 0.
    deviations: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, masses: np.ndarray) -> "Moments":
        """Compute the moments of columns that have NaN where missing.

        `masses` has the shape (n_rows, 1) or that of `values`, and adds up to 1 down the rows.
        """
        if (
            masses.shape[1] == 1
            and values.shape[1] > 1
            and len(values) >= _LONG_COLUMN
            and np.isfortran(values)
        ):
            # One column's temporary arrays stay in the cache.
            each = list(
                map_in_order(lambda column: cls.of(column[:, None], masses), list(values.T))
            )
            return cls(
                *(np.concatenate([getattr(one, name.name) for one in each]) for name in fields(cls))
            )
        masses = np.broadcast_to(masses, values.shape)
        counts = ~np.isnan(values) & (masses > 0)
        first = np.take_along_axis(values, counts.argmax(axis=0)[None, :], axis=0)[0]
        origins = np.where(counts.any(axis=0), first, 0.0)
        differences = np.subtract(values, origins, out=np.zeros_like(values), where=counts)
        # Work in units of the largest difference, so that no square overflows or vanishes.
        widest = np.maximum(differences.max(axis=0), -differences.min(axis=0))
        differences /= np.where(widest > 0, widest, 1.0)
        observed = masses.sum(axis=0, where=counts)
        offsets = np.einsum("ij,ij->j", masses, differences) / np.where(observed > 0, observed, 1.0)
        np.subtract(differences, offsets, out=differences, where=counts)
        deviations = widest * np.sqrt(np.einsum("ij,ij,ij->j", masses, differences, differences))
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
