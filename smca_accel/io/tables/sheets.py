"""Spreadsheets, Parquet, SPSS, Stata and SAS files as cells, to be read as their CSV would be."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from zipfile import BadZipFile, ZipFile, is_zipfile

import numpy as np
import pandas as pd

from smca_accel.data.coded_table import factorize
from smca_accel.encoding.levels import is_measurement
from smca_accel.errors import InputError, Rank, counted, name_some, notify, spell
from smca_accel.io.read_options import Hints, ReadOptions, library_for
from smca_accel.io.tables.cells import SNIFFED_RECORDS, Cells, Texts, title_lines, trimmed
from smca_accel.io.text import damaged, read_bytes
from smca_accel.limits import CELLS, TEXT, check_expansion

_EXCEL_CELL = re.compile(rb"""<(?:\w+:)?c\b[^>]*?\br=["']([A-Z]{1,9})(\d{1,12})["'][^>/]*>""")
_OPEN_DOCUMENT_TAG = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)(\s[^>]*)?>")
_REPEATS = re.compile(rb"""-repeated=["'](\d{1,12})""")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
PARQUET_SUFFIXES = (".parquet", ".pq")
_PARQUET_CELLS_PER_CELL = 4
_READERS = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
SUFFIXES = tuple(_READERS)
_ERROR_CELL = re.compile(rb"""<(?:\w+:)?c\b[^>]*\bt=["']e["']""")
# A formula, shared or not, and then no value or an empty one. A text's value may be empty.
_UNCOMPUTED_CELL = re.compile(
    rb"""<c\b(?![^>]*\bt=["']str["'])[^>]*>\s*<f\b[^>]*(?:/>|>[^<]*</f>)\s*(?:<v\s*/>|<v></v>)?\s*</c>"""
)
_NAME_OF_NOTES = re.compile(
    r"read ?me|notes?|about|info(rmation)?|cover|contents|instructions?|codebook", re.IGNORECASE
)
_LEAST_TABLE_LINES = 3


def check_workbook(path: Path) -> None:
    """Refuse a sheet whose last cell is so far out that the rectangle would not fit in memory."""
    if not is_zipfile(path):  # an .xls sheet is small by its format
        return
    with ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        check_expansion(size, path.stat().st_size, path.name)
        TEXT.check(size, f"{path.name} expands to")
        for name in archive.namelist():
            if "worksheets/" in name and name.endswith(".xml"):
                xml = archive.read(name)
                if not _is_surely_small(xml):
                    _check(_excel_extent(xml), path)
            elif name == "content.xml":
                for extent in _open_document_extents(archive.read(name)):
                    _check(extent, path)


def _check(extent: tuple[int, int], path: Path) -> None:
    n_rows, n_columns = extent
    CELLS.check(
        n_rows * n_columns,
        f"A sheet of {path.name} reaches row {n_rows:,} and column {n_columns:,}, perhaps by a "
        "stray cell. That is",
    )


def _is_surely_small(xml: bytes) -> bool:
    """Bound the sheet by the lengths of its references, which is far quicker than reading them."""
    return any(
        26 * 27 ** (letters - 1) * 10**digits <= CELLS.value
        and not re.search(rb"""r=["'](?:[A-Z]{%d}|[A-Z]+\d{%d})""" % (letters + 1, digits + 1), xml)
        for letters, digits in ((2, 5), (1, 6))
    )


def _excel_extent(xml: bytes) -> tuple[int, int]:
    rows, columns = set(), set()
    for match in _EXCEL_CELL.finditer(xml):
        columns.add(match[1])
        rows.add(match[2])
    numbers = (
        sum((letter - 64) * 26**place for place, letter in enumerate(name[::-1]))
        for name in columns
    )
    return max(map(int, rows), default=0), max(numbers, default=0)


def _open_document_extents(xml: bytes) -> Iterator[tuple[int, int]]:
    row = column = n_rows = n_columns = 0
    for match in _OPEN_DOCUMENT_TAG.finditer(xml):
        tag, attributes = match.groups(b"")
        count = int(repeats[1]) if (repeats := _REPEATS.search(attributes)) else 1
        if tag == b"table":
            yield n_rows, n_columns
            row = n_rows = n_columns = 0
        elif tag == b"table-row":
            row, column = row + count, 0
        else:
            column += count
            if b"value-type" in attributes:
                n_rows, n_columns = row, max(n_columns, column)
    yield n_rows, n_columns


def read_workbook(path: Path, options: ReadOptions) -> Cells:
    """Read the named sheet, or else the first that is shown and holds a table."""
    calamine, sheet = library_for(path, "python_calamine", "excel"), options.sheet
    with parsing(path), path.open("rb") as file:
        check_workbook(path)
        book = calamine.CalamineWorkbook.from_filelike(file)
        visible = calamine.SheetVisibleEnum.Visible
        names = [entry.name for entry in book.sheets_metadata if entry.visible == visible]
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"{path.name} has no sheet {sheet!r}. It has {name_some(names, 20)}.")
        filled, text = {}, partial(text_of, decimal=options.decimal)
        for name in names if sheet is None else [sheet]:
            rows = [list(map(text, row)) for row in book.get_sheet_by_name(name).to_python()]
            if any(map(any, rows)):
                filled[name] = rows
                if _holds_table(name, rows):
                    break
        else:
            if not filled:
                raise InputError(f"{path.name} is empty. Give a table with a header and its rows.")
            name, rows = next(iter(filled.items()))
        _report_lost_cells(path, name)
    if sheet is None and len(names) > 1:
        notify(f"Read the sheet {name!r} of {name_some(names)}. Choose another with --sheet.")
    rows = rows[next(number for number, row in enumerate(rows) if any(row)) :]
    headed = options.header is not False
    first, *records = rows[title_lines(rows[:SNIFFED_RECORDS], path) if headed else 0 :]
    return Cells.of(first, iter(records), None)


def _holds_table(name: str, rows: list[list[str]]) -> bool:
    """Prose has one cell in a line. A sheet of notes can also have a name and a value."""
    least = 3 if _NAME_OF_NOTES.fullmatch(name.strip()) else 2
    lines = (row for row in rows if sum(map(bool, row)) >= least)
    return len(list(islice(lines, _LEAST_TABLE_LINES))) == _LEAST_TABLE_LINES


def _report_lost_cells(path: Path, sheet: str) -> None:
    """Count the cells of an .xlsx sheet that hold something, but are read as empty."""
    xml = _xml_of(path, sheet)
    if count := len(_ERROR_CELL.findall(xml)):
        notify(f"Read {counted(count, 'cell')} with an error, such as #DIV/0!, as missing.")
    if b"<f" in xml and (count := len(_UNCOMPUTED_CELL.findall(xml))):
        notify(
            f"{path.name} stores no result for {counted(count, 'formula')}, so those cells are "
            "missing. To compute them, open the file in a spreadsheet program and save it."
        )


def _xml_of(path: Path, sheet: str) -> bytes:
    with suppress(BadZipFile, KeyError), ZipFile(path) as archive:
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        for entry in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(
            ".//{*}sheet"
        ):
            if entry.get("name") == sheet:
                link = {key.rpartition("}")[2]: value for key, value in entry.items()}["id"]
                return archive.read("xl/" + targets[link].removeprefix("/xl/"))
    return b""


def read_parquet(path: Path, decimal: str | None) -> Cells:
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
    return cells_of([(name, _with_categories(column)) for name, column in columns], path, decimal)


def _with_categories(column: Any) -> Any:
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "ordered"):
        return column.__arrow_array__().to_pandas().array
    return column


def cells_of(columns: list[tuple[str, Any]], path: Path, decimal: str | None) -> Cells:
    """Write typed columns as their texts, and keep the order of declared categories."""
    texts, categories, typed_as_text = Texts(), {}, set()
    body = np.zeros((len(columns[0][1]) if columns else 0, len(columns)), dtype=np.int32)
    for position, (name, column) in enumerate(columns):
        try:
            codes, values = factorize(column, f"Column {name!r}")
        except NotImplementedError as error:
            raise InputError(
                f"Column {name!r} of {path.name} holds lists or records. Flatten or drop it."
            ) from error
        spelled = [text_of(value, decimal) for value in values]
        if all(isinstance(value, str) for value in values):
            typed_as_text.add(position)
        body[:, position] = texts.positions([*spelled, ""])[codes]
        if isinstance(column.dtype, pd.CategoricalDtype):
            distinct = list(dict.fromkeys(map(trimmed, spelled)))
            categories[position] = pd.CategoricalDtype(distinct, column.dtype.ordered)
    names = [trimmed(name) for name, _ in columns]
    return Cells(
        names, body, texts.array(), None, categories=categories, typed_as_text=typed_as_text
    )


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    read_bytes(path, count=1)
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the libraries raise many kinds
        raise damaged(path, error) from error


def text_of(value: Any, decimal: str | None = None) -> str:
    """Write a stored value as the user's own cells of text would have it."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value)
    if isinstance(value, float):
        return (
            ""
            if value != value
            else repr(float(value)).removesuffix(".0").replace(".", decimal or ".")
        )
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is pd.NA or value is None else str(value)


def read_labelled(path: Path, options: ReadOptions, hints: Hints) -> Cells:
    """Read a file whose declared missing values, such as SPSS's 99 or Stata's .a, become gaps."""
    read = getattr(library_for(path, "pyreadstat", "spss"), _READERS[path.suffix.lower()])
    with parsing(path):
        frame, meta = read(
            str(path), **({"encoding": options.encoding} if options.encoding else {})
        )
    wanted = not hints.numeric if options.value_labels is None else options.value_labels
    columns, labelled, measured, aliases = [], [], [], {}
    for position, (name, column) in enumerate(frame.items()):
        used, values = set(column.dropna().unique()), column.array
        labels = meta.variable_value_labels.get(name, {})
        labels = {code: label.strip() for code, label in labels.items() if code in used}
        aliases[position] = {text_of(code, options.decimal): text for code, text in labels.items()}
        # A measurement can have labels for its ends, or for its missing codes.
        is_number = is_measurement(column[~column.isin(list(labels))])
        was_fitted_with_labels = not hints.levels.get(name, set()).isdisjoint(labels.values())
        if wanted and labels and (options.value_labels or was_fitted_with_labels or not is_number):
            codes = pd.Categorical(column, ordered=meta.variable_measure.get(name) == "ordinal")
            values = codes.rename_categories(_names_of(codes.categories, labels))
            aliases[position] = dict(
                zip(values.categories, map(text_of, codes.categories), strict=True)
            )
            labelled.append(name)
        elif wanted and labels:
            measured.append(name)
        columns.append((str(name), values))
    if labelled:
        notify(
            f"Read the value labels of {name_some(labelled, 4)}. For their codes, give "
            f"{spell('value_labels=False')}.",
            rank=Rank.ROUTINE,
        )
    if measured:
        notify(f"Read {name_some(measured, 4)} as numbers, since few of their values have labels.")
    questions = {at: label for at, label in enumerate(meta.column_labels) if label}
    return replace(cells_of(columns, path, options.decimal), labels=questions, aliases=aliases)


def _names_of(codes: pd.Index, labels: dict[Any, str]) -> list[str]:
    """Name the codes. One with no label keeps its number, and no two are merged."""
    names = [labels.get(code) or text_of(code) for code in codes]
    uses = Counter(name.casefold() for name in names)
    return [
        name if uses[name.casefold()] == 1 else f"{name} ({text_of(code)})"
        for name, code in zip(names, codes, strict=True)
    ]
