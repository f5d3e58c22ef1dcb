"""Spreadsheets and Parquet files as cells, so that they are then read as their CSV would be."""

import datetime
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.coded_table import factorize
from smca_accel.errors import InputError, name_some, notify
from smca_accel.io.read_options import library_for
from smca_accel.io.tables.cells import SNIFFED_RECORDS, Cells, Texts, title_lines, trimmed
from smca_accel.io.tables.workbook_size import check_workbook
from smca_accel.io.text import damaged, read_bytes
from smca_accel.limits import CELLS

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
PARQUET_SUFFIXES = (".parquet", ".pq")
_PARQUET_CELLS_PER_CELL = 4


def read_workbook(path: Path, sheet: str | None, headed: bool = True) -> Cells:
    """Read the named sheet, or else the first that is shown and holds anything."""
    calamine = library_for(path, "python_calamine", "excel")
    with parsing(path), path.open("rb") as file:
        check_workbook(path)
        book = calamine.CalamineWorkbook.from_filelike(file)
        visible = calamine.SheetVisibleEnum.Visible
        names = [entry.name for entry in book.sheets_metadata if entry.visible == visible]
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"{path.name} has no sheet {sheet!r}. It has {name_some(names, 20)}.")
        for name in names if sheet is None else [sheet]:
            rows = [list(map(text_of, row)) for row in book.get_sheet_by_name(name).to_python()]
            if any(map(any, rows)):
                break
        else:
            raise InputError(f"{path.name} is empty. Give a table with a header and its rows.")
    if sheet is None and len(names) > 1:
        notify(f"Read the sheet {name!r} of {name_some(names)}. Choose another with --sheet.")
    rows = rows[next(number for number, row in enumerate(rows) if any(row)) :]
    first, *records = rows[title_lines(rows[:SNIFFED_RECORDS], path) if headed else 0 :]
    return Cells.of(first, iter(records), None)


def read_parquet(path: Path) -> Cells:
    parquet = library_for(path, "pyarrow.parquet", "parquet")
    with parsing(path), path.open("rb") as file:
        shape = parquet.read_metadata(file)
        size = shape.num_rows * shape.num_columns
        CELLS.check(
            size // _PARQUET_CELLS_PER_CELL,
            f"{path.name} has {size:,} cells, which count as a quarter each and are",
        )
        frame = pd.read_parquet(file, engine="pyarrow", dtype_backend="pyarrow")
    columns = [(str(name), column.array) for name, column in frame.items()]
    # pandas stores its index too. One of unnamed integers holds only positions.
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        levels = map(frame.index.get_level_values, range(frame.index.nlevels))
        columns[:0] = [(str(level.name or ""), level.array) for level in levels]
    return cells_of([(name, _with_categories(column)) for name, column in columns], path)


def _with_categories(column: Any) -> Any:
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered"):
        return column.__arrow_array__().to_pandas().array
    return column


def cells_of(columns: list[tuple[str, Any]], path: Path) -> Cells:
    """Write typed columns as their texts, and keep the order of declared categories."""
    texts, categories = Texts(), {}
    body = np.zeros((len(columns[0][1]) if columns else 0, len(columns)), dtype=np.int32)
    for position, (name, column) in enumerate(columns):
        try:
            codes, values = factorize(column, f"Column {name!r}")
        except NotImplementedError as error:
            raise InputError(
                f"Column {name!r} of {path.name} holds lists or records. Flatten or drop it."
            ) from error
        spelled = list(map(text_of, values))
        body[:, position] = texts.positions([*spelled, ""])[codes]
        if isinstance(column.dtype, pd.CategoricalDtype):
            distinct = list(dict.fromkeys(map(trimmed, spelled)))
            categories[position] = pd.CategoricalDtype(distinct, column.dtype.ordered)
    names = [trimmed(name) for name, _ in columns]
    return Cells(names, body, texts.array(), None, categories=categories)


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    read_bytes(path, count=1)
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the libraries raise many kinds
        raise damaged(path, error) from error


def text_of(value: Any) -> str:
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value)
    if isinstance(value, float):
        return "" if value != value else repr(value).removesuffix(".0")
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is pd.NA or value is None else str(value)
