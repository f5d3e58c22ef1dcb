"""A table of categorical variables as small integer codes."""

from dataclasses import dataclass
from typing import Any

import array_api_compat
import numpy as np
import pandas as pd

from smca_accel.backend import to_host
from smca_accel.data.batch_coding import code_together, column_batches
from smca_accel.data.labels import make_unique
from smca_accel.errors import InputError
from smca_accel.threads import map_in_order

MISSING_LEVEL = "<missing>"


@dataclass(frozen=True, eq=False)
class CodedTable:
    """The cells of a table as positions among their variable's levels.

    Attributes
    ----------
    codes : uint8 or int32 array of shape (n_variables, n_rows)
        0 for a missing cell, otherwise 1 + the position of its level.
    levels : list of lists
        Each variable's levels, declared but unused ones included.
    """

    codes: np.ndarray
    levels: list[list[Any]]
    rows: pd.Index
    variables: pd.Index

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.variables)


def encode(data: Any, *, missing_as_level: bool = False) -> CodedTable:
    """Code a DataFrame or 2-D array. Every column is categorical, whatever its dtype."""
    frame = _as_frame(data)
    variables = make_unique(frame.columns.to_flat_index(), "column name")
    codes = np.empty(frame.shape[::-1], dtype=np.uint8)
    all_levels: list[list[Any]] = []
    batches = list(column_batches(frame))
    for batch, coded in zip(batches, map_in_order(code_together, batches), strict=True):
        first = len(all_levels)
        if coded is not None:
            codes[first : first + len(batch)] = coded[0]
            all_levels += coded[1]
            continue
        for position, column in enumerate(batch, first):
            own, levels = factorize(column, f"Column {frame.columns[position]!r}")
            if len(levels) >= np.iinfo(codes.dtype).max:
                codes = codes.astype(np.int32)
            np.add(own, 1, out=codes[position], dtype=codes.dtype, casting="unsafe")
            all_levels.append(levels)
    if missing_as_level:
        for position in np.flatnonzero(~codes.all(axis=1)).tolist():
            own, levels, label = codes[position], all_levels[position], MISSING_LEVEL
            while label in levels:
                label = f"<{label}>"
            levels.append(label)
            own[own == 0] = len(levels)
    return CodedTable(codes, all_levels, frame.index, variables)


def factorize(column: Any, subject: str) -> tuple[np.ndarray, list[Any]]:
    """An array's codes (-1 where missing) and levels: in their declared order, or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.codes, column.categories.tolist()
    try:
        codes, uniques = pd.factorize(column)
    except TypeError as error:
        raise InputError(
            f"{subject} holds values that cannot be labels ({error}). Convert them to text."
        ) from error
    levels = pd.Index(uniques, tupleize_cols=False).tolist()
    try:
        order = sorted(range(len(levels)), key=levels.__getitem__)
    except TypeError:  # numbers and text side by side
        order = sorted(range(len(levels)), key=lambda level: str(levels[level]))
    return np.append(np.argsort(order), -1)[codes], [levels[level] for level in order]


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, np.ma.MaskedArray):
        data = np.where(np.ma.getmaskarray(data), np.array(None), data.data)
    elif array_api_compat.is_array_api_obj(data):
        data = to_host(data)
    # As objects, or NumPy would turn a NaN beside text into the level "nan".
    array = data if isinstance(data, np.ndarray) else np.asarray(data, dtype=object)
    if array.ndim != 2:
        raise InputError(
            f"X must be a DataFrame, a 2-D array or Genotypes, but this {type(data).__name__} "
            f"has shape {array.shape}. To fit a file, pass smca_accel.read(path)."
        )
    return pd.DataFrame(array, columns=getattr(data, "columns", None))
