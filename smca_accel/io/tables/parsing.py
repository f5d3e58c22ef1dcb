"""Tables with a header, in any format, as DataFrames."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from smca_accel.data.labels import PLAIN_NUMBER, make_unique
from smca_accel.data.tables import LABELS, RESPELLED, TICK_BOXES, SharedLabels
from smca_accel.errors import InputError, counted, name_some, notify, spell
from smca_accel.io.read_options import Hints, ReadOptions
from smca_accel.io.tables import markers, sheets
from smca_accel.io.tables.cells import Cells, read_cells
from smca_accel.io.tables.column_values import Columns
from smca_accel.io.tables.headers import bookkeeping_columns, response_ids, with_header
from smca_accel.io.tables.missing_codes import looks_missing
from smca_accel.io.tables.several_answers import with_skipped_blocks

_FRACTION = re.compile(r"-?\d*[.,]\d+")
_NUMBER = re.compile(r"-?[\d.,]*\d")
_COMPARED = 50
_HEADER_OF_NAMES = re.compile(
    r"(?i:|#|no\.?|[fi]?id|.*[ _.]id|row|index|name|sample|subject)|.*[a-z]I[Dd]"
)


class ParsedTable(NamedTuple):
    frame: pd.DataFrame
    cells: Cells
    # Where the frame's rows and columns are in `cells.body`.
    rows: np.ndarray
    columns: list[int]
    # Marks the frame's columns that were read with decimal commas.
    decimal_commas: np.ndarray


def parse_table(path: Path, options: ReadOptions, hints: Hints) -> ParsedTable:
    cells = _cells(path, options, hints)
    # Spreadsheets export the empty columns that were once touched.
    used = [i for i, name in enumerate(cells.first) if name or cells.body[:, i].any()]
    if not cells.body.any():
        raise InputError(f"{path.name} has a header but no data under it. Check the export.")
    aside = [] if options.keep_bookkeeping else cells.bookkeeping or bookkeeping_columns(cells)
    aside = [i for i in aside if cells.first[i] not in hints.columns]
    naming = response_ids(cells) if aside and options.row_names is None else None
    if naming is None:
        guessed = options.row_names is None and used[0] in aside
        naming = None if guessed else _naming_column(cells, used, options, hints, path)
    columns = [i for i in used if i != naming and i not in aside]
    if names := [cells.first[i] for i in aside if i != naming]:
        kind = "about the samples" if cells.bookkeeping else "of IDs, times, addresses or free text"
        notify(
            f"Set aside {counted(len(names), 'column')} {kind}: "
            f"{name_some(names, 30)}. To keep them, give {spell('keep_bookkeeping=True')}."
        )
    if unnamed := [i + 1 for i in columns if not cells.first[i]]:
        raise InputError(
            f"The header of {path.name} has no name for {counted(len(unnamed), 'column')}: "
            f"{name_some(unnamed)}. Name them, and leave one header with no title above it."
        )
    rows, index = _real_rows(cells, columns, naming is not None, options, hints, path), None
    if naming is not None:
        ids = pd.Index(cells.texts[cells.body[rows, naming]], name=cells.first[naming] or None)
        index = make_unique(ids, "row name")
    content = Columns(cells, rows, columns, options)
    commas, ticks = content.decimal_commas(cells.delimiter), content.tick_boxes(hints)
    ends = rows if len(rows) <= 2 * _COMPARED else np.append(rows[:_COMPARED], rows[-_COMPARED:])
    _report_odd_ends(cells.body[ends][:, np.delete(columns, ticks).astype(int)], cells.texts, path)
    frame = pd.DataFrame(content.values(commas, ticks, hints), index=index, copy=False)
    names = make_unique(pd.Index([cells.first[i] for i in columns]), "column name")
    frame = frame.set_axis(names, axis=1)
    if labels := {
        name: cells.labels[i] for name, i in zip(names, columns, strict=True) if i in cells.labels
    }:
        frame.attrs[LABELS] = SharedLabels(labels)
    if content.respelled:
        frame.attrs[RESPELLED] = SharedLabels(
            (names[at], {text: frame.index[marks].tolist() for text, marks in spellings.items()})
            for at, spellings in content.respelled.items()
        )
    if ticks:
        frame = with_skipped_blocks(frame, ticks, options)
        frame.attrs[TICK_BOXES] = tuple(names[ticks])
    return ParsedTable(frame, cells, rows, columns, commas)


def _cells(path: Path, options: ReadOptions, hints: Hints) -> Cells:
    suffix, headed = path.suffix.lower(), options.header is not False
    if suffix in sheets.WORKBOOK_SUFFIXES:
        return with_header(sheets.read_workbook(path, options), options.header, path)
    if options.sheet is not None:
        raise InputError(f"{path.name} is not a workbook, so it has no sheet to choose.")
    if suffix in sheets.PARQUET_SUFFIXES:
        return sheets.read_parquet(path, options.decimal)
    if suffix in sheets.SUFFIXES:
        return sheets.read_labelled(path, options, hints)
    if path.name.lower().removesuffix(".gz").endswith(markers.STRUCTURE_SUFFIXES):
        return markers.read_structure(path, options.encoding)
    if markers.is_genepop(path):
        return markers.read_genepop(path, options.encoding)
    return with_header(read_cells(path, options.encoding, headed=headed), options.header, path)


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
    if chosen is None and cells.names_rows:
        return 0
    if chosen is None and len(used) > 1:
        column = cells.body[:, used[0]]
        column = column if column.all() else column[cells.body.any(axis=1)]
        if chosen := _names_rows(header, cells.texts, column, options, hints):
            notify(
                f"The first column, {header!r}, is different in every row, so it names the rows."
            )
    return used[0] if chosen else None


def _names_rows(
    header: str, texts: np.ndarray, column: np.ndarray, options: ReadOptions, hints: Hints
) -> bool:
    if header in hints.columns or not column.all() or len(pd.unique(column)) < len(column):
        return False
    if hints.complete:
        return True
    # Measurements are distinct too.
    if len(column) < 2 or any(_FRACTION.fullmatch(text) for text in texts[column]):
        return False
    gaps = options.missing_texts
    values = [text for text in texts[column] if text not in gaps and not looks_missing(text)]
    if not ((hints.numeric or hints.mixed) and all(map(PLAIN_NUMBER.fullmatch, values))):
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
    is_real = np.asarray(cells.body.any(axis=1))
    first, last = np.flatnonzero(is_real)[[0, -1]]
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
    if not body.size:
        return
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
