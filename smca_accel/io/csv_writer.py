"""Tables as CSV files, with labels that stay text and numbers that read back exactly."""

import csv
import re
from collections.abc import Iterable
from itertools import starmap
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import orjson
import pandas as pd

from smca_accel.data.partition import ranges

_LINES_AT_ONCE, _LINES_IN_CACHE = 10_000, 100
_FORMULA = re.compile(r"\s*[=+\-@]")
_SIGNED_NUMBER = re.compile(r"[+-][\d.,]*\d\.?(?:[eE][+-]?\d+)?")


def write_csv(
    labels: pd.DataFrame, figures: pd.DataFrame, path: Path, last: pd.Series | None = None
) -> None:
    """Write the columns of `labels`, of `figures` and then `last`, with NaN blank and no index."""
    numbers = figures.to_numpy(dtype=np.float64)
    names = [*labels.columns, *figures.columns, *([] if last is None else [last.name])]
    with path.open("wb") as file:
        file.write(text_lines([map(guarded, names)])[0] + b"\n")
        for start, stop in ranges(len(labels), _LINES_AT_ONCE):
            starts, chunk = _label_lines(labels.iloc[start:stop]), numbers[start:stop]
            ends = [b""] * len(starts)
            if last is not None:
                ends = text_lines(("", cell) for cell in _cells(last.iloc[start:stop]))
            for part in starmap(slice, ranges(len(chunk), _LINES_IN_CACHE)):
                cells = zip(starts[part], _decimals(chunk[part]), ends[part], strict=True)
                file.write(b"".join([b"%b,%b%b\n" % line for line in cells]))


def _decimals(numbers: np.ndarray) -> list[bytes]:
    """Write each row as the shortest exact decimals. pandas takes thirty times as long."""
    text = orjson.dumps(np.ascontiguousarray(numbers), option=orjson.OPT_SERIALIZE_NUMPY)
    text = text if np.isfinite(numbers).all() else text.replace(b"null", b"")
    # Each row comes after "[[" or ",[". Splitting at one character is much the quickest.
    return [row[2:] for row in text.split(b"]")[:-2]]


def _label_lines(labels: pd.DataFrame) -> list[bytes]:
    if labels.shape[1] == 1 and labels.dtypes.iloc[0] == np.int64:
        return orjson.dumps(labels.iloc[:, 0].tolist())[1:-1].split(b",")
    return text_lines(zip(*(_cells(column) for _, column in labels.items()), strict=True))


def text_lines(rows: Iterable[Iterable[Any]], delimiter: str = ",") -> list[bytes]:
    lines: list[str] = []
    # The writer quotes the characters of its line end, so that has to hold both.
    sink = SimpleNamespace(write=lines.append)
    csv.writer(sink, delimiter=delimiter, lineterminator="\r\n").writerows(rows)
    return [line[:-2].encode() for line in lines]


def _cells(column: pd.Series) -> list[Any]:
    cells = column.to_numpy(dtype=object, na_value="").tolist()
    if pd.api.types.is_numeric_dtype(column) or set("".join(map(str, cells))).isdisjoint("=+-@"):
        return cells
    return [guarded(cell) for cell in cells]


def guarded(cell: Any) -> Any:
    """Keep a spreadsheet from running a label as a formula."""
    if isinstance(cell, str) and _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and guarded(text[1:]) == text else text
