"""The Burt table."""

from typing import Any

import numpy as np
import pandas as pd

from smca_accel.accel import choose_kernels
from smca_accel.backend import to_host
from smca_accel.data.intake import frame_of
from smca_accel.data.labels import level_index
from smca_accel.data.table import encode
from smca_accel.errors import InputError, one_of
from smca_accel.models.corrections import MAX_SHORT_SIDE
from smca_accel.models.posing.study import Study, weights_of


def burt_table(X: Any, *, sample_weight: Any = None, missing: str = "skip") -> pd.DataFrame:
    """The number, or the weight, of the rows that hold each pair of levels.

    Parameters
    ----------
    X : DataFrame, 2-D array of codes, or Genotypes, of shape (n_rows, n_variables)
    sample_weight : array of shape (n_rows,), optional
    missing : {"skip", "level"}
        A missing cell is counted nowhere, or is a level of its own.

    Examples
    --------
    >>> burt_table([["cat", "flat"], ["cat", "house"], ["dog", "house"]]).to_numpy()
    array([[2., 0., 1., 1.],
           [0., 1., 0., 1.],
           [1., 0., 1., 0.],
           [1., 1., 0., 2.]])
    """
    one_of("missing", missing, ("skip", "level"))
    study = Study.of(X)
    _refuse_too_many(study.table.shape[1], "variables")
    table, backend = (
        encode(frame_of(study.table), missing_as_level=missing == "level"),
        study.backend,
    )
    levels = level_index(table.variables, table.levels)
    _refuse_too_many(len(levels), "levels")
    offsets = np.cumsum([0, *(len(own) + 1 for own in table.levels)])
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
