"""The masses and inertias of an MCA, which follow from the levels' weights alone."""

from dataclasses import dataclass, replace

import numpy as np

from smca_accel.errors import InputError


@dataclass(frozen=True, eq=False)
class Margins:
    """Host arrays that define X = Dr^½ (Z/K − 1cᵀ) Dc^−½.

    With f a level's frequency among its variable's observed cells, an entry of X is
    √r (z − f) / √(K f), and 0 where the cell is missing. K counts the informative variables,
    those with two observed levels or more; other variables and unobserved levels get zero
    columns.
    """

    row_masses: np.ndarray
    variable_of_level: np.ndarray
    informative: np.ndarray
    frequencies: np.ndarray
    level_inertias: np.ndarray
    n_informative: int

    @classmethod
    def from_weights(
        cls, row_weights: np.ndarray, level_weights: np.ndarray, n_levels: np.ndarray
    ) -> "Margins":
        """From the rows' weights, their sum in each level, and each variable's level count."""
        variable = np.repeat(np.arange(len(n_levels)), n_levels)
        held = level_weights > 0
        informative = np.bincount(variable, held) > 1
        if not informative.any():
            raise InputError(
                f"None of the {len(n_levels):,} variables takes two different values among the "
                f"{np.count_nonzero(row_weights):,} rows with weight, so there is nothing to "
                "analyse. Check that this is the right table."
            )
        total, n_informative = row_weights.sum(), int(informative.sum())
        observed = np.bincount(variable, level_weights)
        frequencies = level_weights / np.where(informative, observed, np.inf)[variable]
        inertias = (informative * observed / (total * n_informative))[variable]
        inertias *= held - frequencies
        return cls(row_weights / total, variable, informative, frequencies, inertias, n_informative)

    def take_variables(self, chosen: np.ndarray) -> "Margins":
        """The part about the variables marked in `chosen`, with the masses of the whole."""
        levels = chosen[self.variable_of_level]
        return replace(
            self,
            variable_of_level=(chosen.cumsum() - 1)[self.variable_of_level[levels]],
            informative=self.informative[chosen],
            frequencies=self.frequencies[levels],
            level_inertias=self.level_inertias[levels],
        )

    @property
    def level_masses(self) -> np.ndarray:
        return self.frequencies / self.n_informative

    @property
    def level_scales(self) -> np.ndarray:
        """1 / √(K f), and 0 for a level without mass."""
        root = np.sqrt(self.n_informative * self.frequencies)
        return np.divide(1.0, root, out=np.zeros_like(root), where=root > 0)
