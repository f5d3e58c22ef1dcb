"""The size of a workbook's sheets, found before the reader makes room for all their cells."""

import re
from collections.abc import Iterator
from pathlib import Path
from zipfile import ZipFile, is_zipfile

from smca_accel.limits import CELLS, TEXT, check_expansion

_EXCEL_CELL = re.compile(rb"""<(?:\w+:)?c\b[^>]*?\br=["']([A-Z]{1,9})(\d{1,12})["'][^>/]*>""")
_OPEN_DOCUMENT_TAG = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)(\s[^>]*)?>")
_REPEATS = re.compile(rb"""-repeated=["'](\d{1,12})""")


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
