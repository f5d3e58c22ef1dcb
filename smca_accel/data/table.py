"""A table of categorical variables as small integer codes."""

from dataclasses import dataclass
from typing import Any

import array_api_compat
import numpy as np
import pandas as pd

from smca_accel.backend import to_host
from smca_accel.data.labels import make_unique
from smca_accel.errors import InputError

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
    all_levels = []
    for position, (name, column) in enumerate(frame.items()):
        column_codes, levels = factorize(column, f"Column {name!r}")
        if missing_as_level and (column_codes < 0).any():
            column_codes = np.where(column_codes < 0, len(levels), column_codes)
            label = MISSING_LEVEL
            while label in levels:
                label = f"<{label}>"
            levels.append(label)
        if len(levels) > np.iinfo(codes.dtype).max:
            codes = codes.astype(np.int32)
        codes[position] = column_codes + 1
        all_levels.append(levels)
    return CodedTable(codes, all_levels, frame.index, variables)


def factorize(column: pd.Series, subject: str) -> tuple[np.ndarray, list[Any]]:
    """Codes (-1 where missing) and levels: in their declared order, or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.codes.astype(np.intp), column.array.categories.tolist()
    try:
        codes, uniques = pd.factorize(column.array)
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
