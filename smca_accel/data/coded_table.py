"""A table of categorical variables as small integer codes.

Columns that share a few values, as genotypes and scales do, are coded many at once. Hashing every
cell, column by column, would take longer than the analysis. The usual scales keep their order.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import compress, groupby
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.partition import ranges
from smca_accel.data.scales import natural_order, scale_order
from smca_accel.errors import CellTypeError
from smca_accel.threads import map_in_order

_BATCH_CELLS = 1 << 18
_MAX_VALUES, _MOST_IN_A_BYTE = 32, 255
_MAX_OBJECTS = 4096
_GLIMPSE = 8192
MISSING_LEVEL = "<missing>"


def column_batches(frame: pd.DataFrame) -> Iterator[list[Any]]:
    """Yield the arrays of the columns in order, in batches that share a kind of dtype."""
    # The public way builds a Series for each column, which takes ten times as long.
    quick = getattr(frame, "_iter_column_arrays", None)
    arrays = quick() if quick else (column.array for _, column in frame.items())
    for _, same in groupby(arrays, lambda array: (type(array), type(array.dtype))):
        columns = list(same)
        for first, stop in ranges(len(columns), max(1, _BATCH_CELLS // max(1, len(frame)))):
            yield columns[first:stop]


def code_together(columns: list[Any]) -> tuple[np.ndarray, list[list[Any]]] | None:
    """Return the codes and levels of a batch, or None unless it holds a few values."""
    dtype = columns[0].dtype
    kind = dtype.kind if isinstance(dtype, np.dtype) else ""
    if len(columns[0]) == 0:
        return None
    if isinstance(dtype, pd.CategoricalDtype):
        return _code_categoricals(columns)
    if kind in ("i", "u", "f"):
        shared = _code_integers(np.array(columns))
    elif kind == "O" or (isinstance(dtype, pd.StringDtype) and dtype.storage == "python"):
        shared = _code_texts([np.asarray(column) for column in columns])
    elif isinstance(dtype, pd.StringDtype):
        shared = _code_arrow_texts(columns)
    else:
        return None
    return shared and _without_unused(*shared)


def _code_categoricals(columns: list[Any]) -> tuple[np.ndarray, list[list[Any]]] | None:
    codes = np.array([column.codes for column in columns])
    if codes.dtype != np.int8:
        return None
    return (codes + 1).view(np.uint8), [_listed(column.dtype.categories) for column in columns]


def _code_integers(values: np.ndarray) -> tuple[np.ndarray, list[Any]] | None:
    low, high = (extreme.reduce(values, axis=None).item() for extreme in (np.fmin, np.fmax))
    if not (high - low < _MAX_VALUES and abs(low) < 100 and low == int(low)):
        return None
    if values.dtype.kind == "f":
        values = np.fmax(values, low - 1)  # which is what NaN becomes
    whole = values.astype(np.int16)
    if values.dtype.kind == "f" and not np.array_equal(whole, values):
        return None
    vocabulary = [type(low)(value) for value in range(int(low), int(high) + 1)]
    return (whole - int(low - 1)).astype(np.uint8), vocabulary


def _code_texts(columns: list[np.ndarray]) -> tuple[np.ndarray, list[Any]] | None:
    """Code texts by their addresses first, since readers reuse one object for equal texts."""
    addresses = np.frombuffer(b"".join([column.tobytes() for column in columns]), dtype=np.intp)
    if len(pd.unique(addresses[:_GLIMPSE])) > _MAX_OBJECTS:
        return None
    objects, distinct = pd.factorize(addresses, size_hint=_MAX_OBJECTS)
    if len(distinct) > _MAX_OBJECTS:
        return None
    cells = np.empty(len(distinct), dtype=np.intp)
    cells[objects] = np.arange(len(objects))
    values = [
        columns[column][row] for column, row in zip(*divmod(cells, len(columns[0])), strict=True)
    ]
    vocabulary = sorted({value for value in values if type(value) is str})
    others = pd.Series([value for value in values if type(value) is not str], dtype=object)
    if len(vocabulary) > _MAX_VALUES or others.notna().any():
        return None
    codes = [vocabulary.index(value) + 1 if type(value) is str else 0 for value in values]
    return np.array(codes, dtype=np.uint8).take(objects).reshape(len(columns), -1), vocabulary


def _code_arrow_texts(columns: list[Any]) -> tuple[np.ndarray, list[Any]] | None:
    """Code texts that pyarrow stores, as pandas has them wherever pyarrow is installed."""
    import pyarrow

    chunks = [chunk for column in columns for chunk in column.__arrow_array__().chunks]
    if len({chunk.type for chunk in chunks}) > 1:
        return None
    coded = pyarrow.concat_arrays(chunks).dictionary_encode(null_encoding="encode")
    if len(coded.dictionary) > _MAX_VALUES:
        return None
    values = coded.dictionary.to_pylist()
    vocabulary = sorted(value for value in values if value is not None)
    codes = [0 if value is None else vocabulary.index(value) + 1 for value in values]
    cells = np.array(codes, dtype=np.uint8).take(coded.indices.to_numpy())
    return cells.reshape(len(columns), -1), vocabulary


def _without_unused(codes: np.ndarray, vocabulary: list[Any]) -> tuple[np.ndarray, list[list[Any]]]:
    """Renumber each column by the values that it holds."""
    held = np.empty((len(codes), len(vocabulary)), dtype=bool)
    for code in range(len(vocabulary), 0, -1):
        held[:, code - 1] = (codes == code).any(axis=1)
        lacking = ~held[:, code - 1]
        codes[lacking] -= codes[lacking] > code
    return codes, [list(compress(vocabulary, is_held)) for is_held in held.tolist()]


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
    declared_scales, categoricals = dict[int, int](), set[int]()
    batches, names = list(column_batches(frame)), frame.columns.tolist()
    for batch, coded in zip(batches, map_in_order(code_together, batches), strict=True):
        first = len(all_levels)
        if isinstance(batch[0], pd.Categorical):
            categoricals.update(range(first, first + len(batch)))
            declared_scales |= {
                position: len(column.categories)
                for position, column in enumerate(batch, first)
                if column.ordered
            }
        if coded is not None:
            codes[first : first + len(batch)] = coded[0]
            all_levels += coded[1]
            continue
        for position, column in enumerate(batch, first):
            column_codes, levels = factorize(column, f"Column {names[position]!r}")
            if len(levels) >= _MOST_IN_A_BYTE and codes.dtype == np.uint8:
                codes = codes.astype(np.int32)
            np.add(column_codes, 1, out=codes[position], dtype=codes.dtype, casting="unsafe")
            all_levels.append(levels)
    for position, levels in enumerate(all_levels):
        if len(levels) > 2 and isinstance(levels[0], str) and position not in declared_scales:
            scale = natural_order(tuple(levels))
            # Categories that are not sorted have an order that somebody chose.
            if scale and (position not in categoricals or _is_sorted(levels)):
                all_levels[position] = _in_scale_order(codes[position], levels, scale)
    missing_codes = np.zeros(len(all_levels), dtype=np.int64)
    if missing_as_level:
        for position in np.flatnonzero(~codes.all(axis=1)).tolist():
            column_codes, levels, label = codes[position], all_levels[position], MISSING_LEVEL
            while label in levels:
                label = f"<{label}>"
            levels.append(label)
            column_codes[column_codes == 0] = missing_codes[position] = len(levels)
    return CodedTable(codes, all_levels, frame.index, frame.columns, missing_codes, declared_scales)


def _in_scale_order(codes: np.ndarray, levels: list[Any], scale: tuple[int, ...]) -> list[Any]:
    """Put the answers of a known scale in its order, before any others. This recodes in place."""
    if scale == tuple(range(len(scale))):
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
