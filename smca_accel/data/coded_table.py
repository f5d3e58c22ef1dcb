"""A table of categorical variables as small integer codes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.batch_coding import code_together, column_batches
from smca_accel.data.scales import scale_order
from smca_accel.errors import CellTypeError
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
    missing_codes : array of shape (n_variables,)
        The code of the level made for missing cells, or 0.
    declared_scales : dict
        The number of categories of each variable that is an ordered categorical, by its position.
    """

    codes: np.ndarray
    levels: list[list[Any]]
    rows: pd.Index
    variables: pd.Index
    missing_codes: np.ndarray
    declared_scales: dict[int, int] = field(default_factory=dict)

    def scale_of(self, variable: int) -> list[int]:
        """Return the positions of a variable's levels that form a scale, in its order."""
        if variable in self.declared_scales:
            return list(range(self.declared_scales[variable]))
        return list(scale_order(tuple(self.levels[variable])))


def encode(frame: pd.DataFrame, *, missing_as_level: bool = False) -> CodedTable:
    """Code every column of `frame` as a categorical variable, whatever its dtype."""
    codes = np.empty(frame.shape[::-1], dtype=np.uint8)
    all_levels: list[list[Any]] = []
    declared_scales, declared_orders = {}, set()
    batches = list(column_batches(frame))
    for batch, coded in zip(batches, map_in_order(code_together, batches), strict=True):
        first = len(all_levels)
        if coded is not None:
            codes[first : first + len(batch)] = coded[0]
            all_levels += coded[1]
            continue
        for position, column in enumerate(batch, first):
            column_codes, levels = factorize(column, f"Column {frame.columns[position]!r}")
            if len(levels) >= np.iinfo(codes.dtype).max:
                codes = codes.astype(np.int32)
            np.add(column_codes, 1, out=codes[position], dtype=codes.dtype, casting="unsafe")
            all_levels.append(levels)
            if isinstance(column.dtype, pd.CategoricalDtype):
                if column.dtype.ordered:
                    declared_scales[position] = len(levels)
                if column.dtype.ordered or not _is_sorted(levels):
                    declared_orders.add(position)
    for position, levels in enumerate(all_levels):
        if len(levels) > 2 and isinstance(levels[0], str) and position not in declared_orders:
            all_levels[position] = _in_scale_order(codes[position], levels)
    missing_codes = np.zeros(len(all_levels), dtype=np.int64)
    if missing_as_level:
        for position in np.flatnonzero(~codes.all(axis=1)).tolist():
            column_codes, levels, label = codes[position], all_levels[position], MISSING_LEVEL
            while label in levels:
                label = f"<{label}>"
            levels.append(label)
            column_codes[column_codes == 0] = missing_codes[position] = len(levels)
    return CodedTable(codes, all_levels, frame.index, frame.columns, missing_codes, declared_scales)


def _in_scale_order(codes: np.ndarray, levels: list[Any]) -> list[Any]:
    """Put the answers of a known scale in its order, before any others. This recodes in place."""
    if not (scale := scale_order(tuple(levels))) or scale == tuple(range(len(scale))):
        return levels
    order = [*scale, *sorted(set(range(len(levels))) - set(scale))]
    codes[:] = np.append(0, 1 + np.argsort(order)).astype(codes.dtype).take(codes)
    return [levels[level] for level in order]


def _listed(categories: pd.Index) -> list[Any]:
    """List the categories. For texts that pyarrow stores, `tolist` takes ten times as long."""
    values = categories.array
    if isinstance(values, pd.arrays.ArrowStringArray):
        return values.__arrow_array__().to_pylist()
    return categories.tolist()


def _is_sorted(levels: list[Any]) -> bool:
    return all(isinstance(level, str) for level in levels) and levels == sorted(levels)


def factorize(column: Any, subject: str) -> tuple[np.ndarray, list[Any]]:
    """Return a column's codes, with -1 where missing, and its levels: as declared, or sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.codes, _listed(column.dtype.categories)
    try:
        codes, uniques = pd.factorize(column)
    except TypeError as error:
        raise CellTypeError(
            f"{subject} holds values that cannot be labels ({error}): this argument must be made "
            "of strings or numbers. Convert them to text."
        ) from error
    levels = pd.Index(uniques, tupleize_cols=False).tolist()
    try:
        order = sorted(range(len(levels)), key=levels.__getitem__)
    except TypeError:  # numbers and text side by side
        order = sorted(range(len(levels)), key=lambda level: str(levels[level]))
    return np.append(np.argsort(order), -1)[codes], [levels[level] for level in order]
