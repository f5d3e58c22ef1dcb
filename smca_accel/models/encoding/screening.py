"""The weights of a robust fit, and the close relatives that it sets aside."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from smca_accel.errors import InputError, spell


@dataclass(frozen=True, eq=False)
class Screening:
    """What the robust options found in the data. The default changes nothing."""

    ridge: float = 0.0
    # The factor on each variant's weight: 1/ℓ for linkage, or 0 off the autosomes.
    variant_weights: np.ndarray | None = None
    # A line for each row that is set aside, or None if relatives were not looked for.
    relatives: pd.DataFrame | None = None
    balances_row_groups: bool = False

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """Return the variables' weights times their factors."""
        if self.variant_weights is None:
            return weights
        if not (weights := weights * self.variant_weights).any():
            raise InputError(
                f"{spell('variable_weights')} is zero for every autosomal variant. Give one some "
                f"weight, or give {spell('autosomes_only=False')}."
            )
        return weights

    def stays(self, rows: pd.Index) -> np.ndarray:
        """Mark the rows that are not set aside."""
        return ~rows.isin([] if self.relatives is None else self.relatives.index)
