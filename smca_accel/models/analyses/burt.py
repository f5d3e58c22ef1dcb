"""The Burt table."""

from typing import Any

import numpy as np
import pandas as pd

from smca_accel.accel import choose_kernels
from smca_accel.backend import to_host
from smca_accel.data.coded_table import encode
from smca_accel.data.labels import level_index
from smca_accel.data.tables import labels_of
from smca_accel.docstrings import documented_by
from smca_accel.encoding.dataset import Dataset, weights_of
from smca_accel.errors import InputError, one_of
from smca_accel.fit.spectrum import MAX_SHORT_SIDE
from smca_accel.models.analyses.mca import BaseMCA


@documented_by(BaseMCA)
def burt_table(X: Any, *, sample_weight: Any = None, missing: str = "skip") -> pd.DataFrame:
    """Count the rows that hold each pair of levels.

    Parameters
    ----------
    sample_weight : array of shape (n_rows,)
        The weight with which each row counts.
    missing : {"skip", "level"}
        A missing cell is counted nowhere, or is a level in itself.

    Returns
    -------
    DataFrame of shape (n_levels, n_levels)
        The Burt table, indexed by (variable, level) on both axes.

    Examples
    --------
    >>> burt_table([["cat", "flat"], ["cat", "house"], ["dog", "house"]]).to_numpy()
    array([[2., 0., 1., 1.],
           [0., 1., 0., 1.],
           [1., 0., 1., 0.],
           [1., 1., 0., 2.]])
    """
    one_of("missing", missing, ("skip", "level"))
    dataset = Dataset.of(X)
    _refuse_too_many(dataset.table.shape[1], "variables")
    table = encode(labels_of(dataset.table), missing_as_level=missing == "level")
    backend = dataset.backend
    levels = level_index(table.variables, table.levels)
    _refuse_too_many(len(levels), "levels")
    offsets = np.cumsum([0, *(len(variable_levels) + 1 for variable_levels in table.levels)])
    arrays = table.codes, offsets, weights_of(sample_weight, table.rows)
    with backend.activated():
        kernels = choose_kernels(backend, table.codes.size)
        pairs = to_host(kernels.coded_pairs(*map(backend.asarray, arrays), int(offsets[-1])))
    slots = np.delete(np.arange(offsets[-1]), offsets[:-1])
    return pd.DataFrame(pairs[np.ix_(slots, slots)], levels, levels)


def _refuse_too_many(count: int, noun: str) -> None:
    if count > MAX_SHORT_SIDE:
        raise InputError(
            f"The Burt table of {count:,} {noun} is too large to build; the limit is "
            f"{MAX_SHORT_SIDE:,} levels. MCA(burt=True) analyses it without building it."
        )
