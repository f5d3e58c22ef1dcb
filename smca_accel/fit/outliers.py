"""Rows that lie far out on a classical axis, found in rounds as smartpca finds them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from smca_accel.encoding.dataset import Screening
from smca_accel.errors import Rank, counted, name_some, notify

# Setting some aside can reveal others.
_ROUNDS = 5


def without_outliers(
    screening: Screening, rows: pd.Index, limit: float, fit: Callable[[Screening], np.ndarray]
) -> Screening:
    """Add the outliers to a screening. `fit` gives the standard coordinates that one leads to."""
    found: list[pd.DataFrame] = []
    for number in range(1, _ROUNDS + 1):
        distances = np.abs(fit(screening))
        far = distances.max(axis=0) > limit
        lines = {
            "round": number,
            "dimension": [f"dim{axis + 1}" for axis in distances[:, far].argmax(axis=0)],
            "standard_deviations": distances[:, far].max(axis=0),
        }
        if far.any() or not found:
            found.append(pd.DataFrame(lines, rows[far].rename("row")))
        screening = replace(screening, outliers=(outliers := pd.concat(found)))
        if not far.any():
            break
    beyond = f"over {limit:g} standard deviations out"
    notify(
        f"Set aside and then projected {counted(len(outliers), 'row')} {beyond}: "
        f"{name_some(outliers.index, 5)}."
        if len(outliers)
        else f"No row lies {beyond}.",
        rank=Rank.ROUTINE,
    )
    return screening
