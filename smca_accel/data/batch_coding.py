"""Coding of many columns at once, when they share a few values as genotypes and scales do.

Hashing every cell, column by column, would take longer than the analysis.
"""

from collections.abc import Iterator
from itertools import compress, groupby
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.ranges import ranges

_BATCH_CELLS = 1 << 18
_MAX_VALUES = 32
_MAX_OBJECTS = 4096
_GLIMPSE = 8192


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
    """Return the codes and levels of a batch, or None unless it holds a few integers or texts."""
    dtype = columns[0].dtype
    kind = dtype.kind if isinstance(dtype, np.dtype) else ""
    if len(columns[0]) == 0:
        return None
    if kind in ("i", "u", "f"):
        shared = _code_integers(np.array(columns))
    elif kind == "O" or (isinstance(dtype, pd.StringDtype) and dtype.storage == "python"):
        shared = _code_texts([np.asarray(column) for column in columns])
    elif isinstance(dtype, pd.StringDtype):
        shared = _code_arrow_texts(columns)
    else:
        return None
    return shared and _without_unused(*shared)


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
