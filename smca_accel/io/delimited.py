"""Delimited text to a rectangle of cells."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from smca_accel.errors import InputError, counted
from smca_accel.io.text import read_text

DELIMITERS = "\t;,|"
_SNIFFED_RECORDS = 50
_CHUNK_CELLS = 1 << 18


@dataclass(frozen=True, eq=False)
class Cells:
    """A file's trimmed cells. Those under the first line are positions in `texts`.

    A survey repeats a few answers millions of times, so each text is kept once. texts[0] is "".
    """

    first: list[str]
    body: np.ndarray  # int32, (n_records, len(first))
    texts: np.ndarray
    delimiter: str


def read_cells(path: Path, encoding: str | None, delimiters: str = DELIMITERS) -> Cells:
    """Split a file by the one of `delimiters` that gives it a steady number of fields."""
    text = read_text(path, encoding)
    if declared := re.match(r"sep=(.)\n", text):  # Excel's hint
        text, delimiters = "\n" + text[declared.end() :], declared[1]
    delimiter = _choose_delimiter(text, delimiters)
    records = _records(text, delimiter, path)
    first_line, first = next(records, (0, []))
    if not first:
        raise InputError(f"{path.name} is empty. Give a table with a header and at least 2 rows.")
    if _lacks_row_names_header(_records(text, delimiter, path)):
        first = ["", *first]
    width = len(first)

    def rectangular() -> Iterator[list[str]]:
        for line, record in records:
            if len(record) != width:
                raise InputError(
                    f"Line {line:,} of {path.name} has {counted(len(record), 'field')}, but line "
                    f"{first_line} has {width}. Start the file with its header, give every row "
                    "all its fields, and put quotes around values that hold the separator."
                )
            yield record

    position_of = {"": 0}
    chunks, rows = [np.zeros((0, width), dtype=np.int32)], rectangular()
    while chunk := list(islice(rows, max(1, _CHUNK_CELLS // width))):
        codes, texts = pd.factorize(np.array(chunk, dtype=object).ravel())
        positions = [position_of.setdefault(text.strip(), len(position_of)) for text in texts]
        chunks.append(np.array(positions, dtype=np.int32)[codes].reshape(-1, width))
    texts = np.array(list(position_of), dtype=object)
    return Cells([cell.strip() for cell in first], np.concatenate(chunks), texts, delimiter)


def _records(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each record with its line number, from the first that holds anything. No blank lines."""
    lines: Iterator[str] = io.StringIO(text)
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line, started = 1, False
    try:
        for record in reader:
            filled = any(cell.strip() for cell in record)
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
        lines = islice(io.StringIO(text[: 1 << 24]), _SNIFFED_RECORDS)
        try:
            records = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            widths = [len(record) for record in records if any(map(str.strip, record))]
        except csv.Error:
            return False, False, 0
        usual = max(widths, key=widths.count, default=1)
        if usual == 1:
            return False, False, 0
        return True, widths[0] in (usual, usual - 1), widths.count(usual) / len(widths)

    # Ties go to the earlier one: commas turn up inside values far more often than tabs do.
    best = max(delimiters, key=merit)
    return best if merit(best)[0] or "," not in delimiters else ","


def _lacks_row_names_header(records: Iterator[tuple[int, list[str]]]) -> bool:
    """Whether, as R writes tables, each row starts with its own name, which has no header."""
    width = len(next(records)[1])
    names, last_is_used = set(), False
    for _, record in records:
        if width == 1 or len(record) != width + 1 or record[0] in names:
            return False
        names.add(record[0])
        last_is_used = last_is_used or bool(record[-1].strip())
    return last_is_used
