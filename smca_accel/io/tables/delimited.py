"""Delimited text to a rectangle of cells."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from smca_accel.errors import InputError, counted
from smca_accel.io.tables.cells import SNIFFED_RECORDS, Cells, Texts, title_lines, trimmed
from smca_accel.io.text import read_text
from smca_accel.limits import COLUMNS
from smca_accel.threads import thread_count

DELIMITERS = "\t;,|"
_LARGE_TEXT, _ARROW_BLOCK = 1 << 20, 1 << 22
_MOST_ARROW_COLUMNS = 2000


def read_cells(
    path: Path, encoding: str | None, delimiters: str = DELIMITERS, headed: bool = True
) -> Cells:
    """Split a file by the one of `delimiters` that gives it a steady number of fields.

    If it must be `headed`, any title above the header is skipped.
    """
    text = read_text(path, encoding)
    if declared := re.match(r'sep=([^"\n])\n', text):  # Excel's hint
        text, delimiters = "\n" + text[declared.end() :], declared[1]
    if len(text) > (limit := COLUMNS.value):
        for line in islice(_lines(text), SNIFFED_RECORDS):
            if len(line) > limit and max(map(line.count, delimiters)) >= limit:
                raise COLUMNS.refusal(f"{path.name} has a line that is")
    delimiter = _choose_delimiter(text, delimiters)
    records = _records(text, delimiter, path)
    top = list(islice(records, SNIFFED_RECORDS))
    skipped = title_lines([record for _, record in top], path) if headed else 0
    records = chain(top[skipped:], records)
    first_line, first = next(records, (0, []))
    if not first:
        raise InputError(f"{path.name} is empty. Give a table with a header and at least 2 rows.")
    if headed and _lacks_row_names_header(islice(_records(text, delimiter, path), skipped, None)):
        first = ["", *first]

    # Arrow's cost for each column outweighs its speed in a table of genotypes.
    width_is_modest = 1 < len(first) <= _MOST_ARROW_COLUMNS
    if len(text) > _LARGE_TEXT and delimiter != " " and width_is_modest and len(top) > skipped + 1:
        body = _read_by_arrow(text, top[skipped + 1][0], delimiter, len(first))
        if body is not None:
            return Cells(list(map(trimmed, first)), *body, delimiter)

    def rectangular() -> Iterator[list[str]]:
        for line, record in records:
            if len(record) == len(first):
                yield record
            elif any(map(str.strip, record)):
                raise InputError(
                    f"Line {line:,} of {path.name} has {counted(len(record), 'field')}, but line "
                    f"{first_line} has {len(first)}. Start the file with its header, give every "
                    "row all its fields, and put quotes around values that hold the separator."
                )

    return Cells.of(first, rectangular(), delimiter)


def _read_by_arrow(
    text: str, first_line: int, delimiter: str, width: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Read the body quickly. Return None if pyarrow is missing, or the text is at all unusual."""
    try:
        import pyarrow as pa
        from pyarrow import csv as arrow_csv
    except ImportError:
        return None
    names = list(map(str, range(width)))
    offset = sum(len(line.encode()) for line in islice(_lines(text), first_line - 1))
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(text.encode()).slice(offset),
            arrow_csv.ReadOptions(
                column_names=names, block_size=_ARROW_BLOCK, use_threads=thread_count() > 1
            ),
            arrow_csv.ParseOptions(delimiter=delimiter),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.dictionary(pa.int32(), pa.string()))
            ),
        )
    except (pa.ArrowException, ValueError):
        return None
    texts, body = Texts(), np.empty((width, table.num_rows), dtype=np.int32)
    for cells, column in zip(body, table.columns, strict=True):
        start = 0
        for chunk in column.chunks:
            values = chunk.dictionary.to_pylist()
            # The two readers differ on quotes and line ends inside a value.
            if not {'"', "\n"}.isdisjoint("".join(values)):
                return None
            texts.positions(values).take(
                chunk.indices.to_numpy(),
                out=cells[start : (start := start + len(chunk))],
                mode="clip",
            )
    return body.T, texts.array()


def _lines(text: str) -> Iterator[str]:
    """Yield the lines with their ends. A StringIO would copy them, at four bytes a character."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start) + 1 or len(text)
        yield text[start:stop]
        start = stop


def _records(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield each record with its line number, from the first that holds anything."""
    lines = _lines(text)
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line, started = 1, False
    try:
        for record in reader:
            filled = any(map(str.strip, record))
            started = started or filled
            if filled or (started and len(record) > 1):
                yield line, record
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line:,} of {path.name} has a quote that is not closed, or text after a closing "
            f'quote ({error}). Inside a quoted value, write a quote as "".'
        ) from error


def _choose_delimiter(text: str, delimiters: str) -> str:
    def merit(delimiter: str) -> tuple[bool, bool, float]:
        lines = islice(_lines(text), SNIFFED_RECORDS)
        try:
            records = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            widths = [len(record) for record in records if any(map(str.strip, record))]
        except csv.Error:
            return False, False, 0
        usual = max(widths, key=widths.count, default=1)
        if usual == 1:
            return False, False, 0
        # Decimal commas split the rows steadily too, but not the header.
        header = next((width for width in widths if width > 1), 1)
        return True, header in (usual, usual - 1), widths.count(usual) / len(widths)

    # Ties go to the earlier one: commas turn up inside values far more often than tabs do.
    best = max(delimiters, key=merit)
    return best if merit(best)[0] or "," not in delimiters else ","


def _lacks_row_names_header(records: Iterator[tuple[int, list[str]]]) -> bool:
    """Return whether each row starts with a name that has no header, as R writes tables."""
    width = len(next(records)[1])
    names, last_is_used = set(), False
    for _, record in records:
        if width == 1 or len(record) != width + 1 or record[0] in names:
            return False
        names.add(record[0])
        last_is_used = last_is_used or bool(record[-1].strip())
    return last_is_used
