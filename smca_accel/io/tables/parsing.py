"""Tables with a header, in any format, as DataFrames."""

import re
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from smca_accel.data.labels import PLAIN_NUMBER, make_unique
from smca_accel.errors import InputError, counted, name_some, notify
from smca_accel.io.read_options import ReadOptions
from smca_accel.io.tables import sheets
from smca_accel.io.tables.cells import Cells
from smca_accel.io.tables.column_values import Columns
from smca_accel.io.tables.delimited import read_cells

_FRACTION = re.compile(r"-?\d*[.,]\d+")
_NUMBER = re.compile(r"-?[\d.,]*\d")
_COMPARED = 50
_HEADER_OF_NAMES = re.compile(
    r"(?i:|#|no\.?|[fi]?id|.*[ _.]id|row|index|name|sample|subject)|.*[a-z]I[Dd]"
)


class Hints(NamedTuple):
    """What a command knows that helps to tell whether the first column names the rows."""

    # The names of columns that are known to be data.
    columns: Container[str] = ()
    # Whether `columns` lists every column that is data.
    complete: bool = False
    # Whether the data is numbers, so that a column of distinct numbers need not be names.
    numeric: bool = False
    # Whether an empty row between others is always a row, and never spacing.
    every_row: bool = False


class ParsedTable(NamedTuple):
    frame: pd.DataFrame
    cells: Cells
    # Where the frame's rows and columns are in `cells.body`.
    rows: np.ndarray
    columns: list[int]
    # Marks the frame's columns that were read with decimal commas.
    decimal_commas: np.ndarray


def parse_table(path: Path, options: ReadOptions, hints: Hints) -> ParsedTable:
    cells = _cells(path, options)
    # Spreadsheets export the empty columns that were once touched.
    used = [i for i, name in enumerate(cells.first) if name or cells.body[:, i].any()]
    if not cells.body.any():
        raise InputError(f"{path.name} has a header but no data under it. Check the export.")
    naming = _naming_column(cells, used, options, hints, path)
    columns = [i for i in used if i != naming]
    if unnamed := [i + 1 for i in columns if not cells.first[i]]:
        raise InputError(
            f"The header of {path.name} has no name for {counted(len(unnamed), 'column')}: "
            f"{name_some(unnamed)}. Name them, and leave one header with no title above it."
        )
    rows, index = _real_rows(cells, columns, naming is not None, options, hints, path), None
    if naming is not None:
        labels = pd.Index(cells.texts[cells.body[rows, naming]], name=cells.first[naming] or None)
        index = make_unique(labels, "row name")
    names, body = [cells.first[i] for i in columns], cells.body[rows][:, columns]
    _report_odd_ends(body, cells.texts, path)
    content = Columns(names, body, cells.texts, options)
    commas = content.decimal_commas(cells.delimiter)
    frame = pd.DataFrame(content.values(commas), index=index)
    frame = frame.set_axis(make_unique(pd.Index(names), "column name"), axis=1)
    return ParsedTable(frame, cells, rows, columns, commas)


def _cells(path: Path, options: ReadOptions) -> Cells:
    suffix = path.suffix.lower()
    if suffix in sheets.WORKBOOK_SUFFIXES:
        return sheets.read_workbook(path, options.sheet)
    if options.sheet is not None:
        raise InputError(f"{path.name} is not a workbook, so it has no sheet to choose.")
    if suffix in sheets.PARQUET_SUFFIXES:
        return sheets.read_parquet(path)
    return read_cells(path, options.encoding)


def _naming_column(
    cells: Cells, used: list[int], options: ReadOptions, hints: Hints, path: Path
) -> int | None:
    """Return the position of the column that names the rows, if one does."""
    chosen, header = options.row_names, cells.first[used[0]]
    if isinstance(chosen, str):
        if chosen not in cells.first:
            raise InputError(
                f"{path.name} has no column {chosen!r} to name its rows. Its columns are "
                f"{name_some(cells.first, 20)}."
            )
        return cells.first.index(chosen)
    if chosen is None and len(used) > 1:
        column = cells.body[cells.body.any(axis=1), used[0]]
        if chosen := _names_rows(header, cells.texts, column, options, hints):
            notify(
                f"The first column, {header!r}, is different in every row, so it names the rows."
            )
    return used[0] if chosen else None


def _names_rows(
    header: str, texts: np.ndarray, column: np.ndarray, options: ReadOptions, hints: Hints
) -> bool:
    if header in hints.columns or not column.all() or len(np.unique(column)) < len(column):
        return False
    if hints.complete:
        return True
    # Measurements are distinct too.
    if len(column) < 2 or any(_FRACTION.fullmatch(text) for text in texts[column]):
        return False
    values = [text for text in texts[column] if text not in options.missing_texts]
    if not (hints.numeric and all(map(PLAIN_NUMBER.fullmatch, values))):
        return True
    steps = np.diff(np.array(values, dtype=float))
    if _HEADER_OF_NAMES.fullmatch(header) or (len(steps) > 1 and (steps == 1).all()):
        return True
    notify(f"The first column, {header!r}, is analysed. If it names the rows, add --row-names.")
    return False


def _real_rows(
    cells: Cells, columns: list[int], named: bool, options: ReadOptions, hints: Hints, path: Path
) -> np.ndarray:
    """Return the rows that are not empty, and any empty ones that can be people with no answers."""
    is_real = np.count_nonzero(cells.body, axis=1) > 0
    first, *_, last = np.flatnonzero(is_real).repeat(2)
    if not named and (inner := int((~is_real[first:last]).sum())):
        missing = np.isin(cells.texts, list(options.missing_texts))
        if hints.every_row or missing[cells.body[is_real][:, columns]].any():
            is_real[first:last] = True
            notify(
                f"Kept {counted(inner, 'empty row')} of {path.name}, as people who answered "
                "nothing. Remove any that are only spacing."
            )
    if not is_real.all():
        notify(f"Skipped {counted(int((~is_real).sum()), 'empty row')} of {path.name}.")
    return np.flatnonzero(is_real)


def _report_odd_ends(body: np.ndarray, texts: np.ndarray, path: Path) -> None:
    filled = np.count_nonzero(body, axis=1)
    for step, row, guess in ((1, "first", "units"), (-1, "last", "totals or a note")):
        if 2 * filled[::step][0] < np.median(filled):
            oddity = "is mostly empty"
        elif _is_text_among_numbers(texts[body[::step][:_COMPARED, :_COMPARED]]):
            oddity = "has text where the others have numbers"
        else:
            continue
        notify(
            f"The {row} row of {path.name} {oddity}. It is read as data: if it holds {guess}, "
            "remove it."
        )


def _is_text_among_numbers(rows: np.ndarray) -> bool:
    numbers = np.vectorize(lambda text: bool(_NUMBER.fullmatch(text)), otypes=[bool])(rows)
    words = ~numbers & (rows != "") & (rows != "NA")
    numeric = numbers[1:].any(axis=0) & ~words[1:].any(axis=0)
    return len(rows) > 3 and 2 * words[0, numeric].sum() > numeric.sum() > 0
