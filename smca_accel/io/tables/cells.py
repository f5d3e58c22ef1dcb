"""A table as a rectangle of texts, and the reading of delimited text into one."""

import csv
import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from smca_accel.data.labels import PLAIN_NUMBER
from smca_accel.errors import InputError, counted, notify
from smca_accel.io.csv_writer import unguarded
from smca_accel.io.text import read_text
from smca_accel.limits import COLUMNS, LINE
from smca_accel.threads import thread_count

SNIFFED_RECORDS = 50
_CHUNK_CELLS = 1 << 18
_MOST_TITLE_LINES = 12
DELIMITERS = "\t;,|"
_LARGE_TEXT, _ARROW_BLOCK = 1 << 20, 1 << 22
_MOST_ARROW_COLUMNS = 2000


@dataclass(frozen=True, eq=False)
class Cells:
    """A file's trimmed cells. Those under the first line are positions in `texts`.

    A survey repeats a few answers millions of times, so each text is kept once. texts[0] is "".
    """

    first: list[str]
    body: np.ndarray  # int32, (n_records, len(first))
    texts: np.ndarray
    # None unless the file is delimited text.
    delimiter: str | None
    # The lines that the file has as its header, if that is not just `first`.
    header_lines: list[list[str]] | None = None
    # By the column's position: its question or other label, and its declared categories.
    labels: dict[int, str] = field(default_factory=dict)
    categories: dict[int, pd.CategoricalDtype] = field(default_factory=dict)
    # By position too: the label of each code that is shown, or the code of each label.
    aliases: dict[int, dict[str, str]] = field(default_factory=dict)
    # The positions of the columns that the file declares to be text.
    typed_as_text: Container[int] = ()
    # Those of the columns that describe the rows, and are analysed only if an option names them.
    bookkeeping: Sequence[int] = ()
    # Whether the format says that the first column names the rows.
    names_rows: bool = False

    @classmethod
    def of(cls, first: list[str], records: Iterator[list[str]], delimiter: str | None) -> "Cells":
        """Collect the cells of `records`, each of which must be as long as `first`."""
        texts, width = Texts(), len(first)
        chunks = [np.zeros((0, width), dtype=np.int32)]
        while chunk := list(islice(records, max(1, _CHUNK_CELLS // width))):
            codes, distinct = pd.factorize(
                np.fromiter(chain.from_iterable(chunk), object, len(chunk) * width)
            )
            chunks.append(texts.positions(distinct)[codes].reshape(-1, width))
        return cls(list(map(trimmed, first)), np.concatenate(chunks), texts.array(), delimiter)

    def line(self, number: int) -> list[str]:
        """Return a line of the body, or empty cells if there is none."""
        return (
            list(self.texts[self.body[number]])
            if number < len(self.body)
            else [""] * len(self.first)
        )


class Texts:
    """The distinct trimmed texts seen so far."""

    def __init__(self) -> None:
        self._position_of = {"": 0}

    def positions(self, texts: Sequence[str]) -> np.ndarray:
        known = self._position_of
        return np.array([known.setdefault(trimmed(text), len(known)) for text in texts], np.int32)

    def array(self) -> np.ndarray:
        return np.array(list(self._position_of), dtype=object)


def trimmed(text: str) -> str:
    return unguarded(text.strip())


def title_lines(records: list[list[str]], path: Path) -> int:
    """Count the records that stand above the header, and give a notice if there are any."""
    rows = [[cell.strip() for cell in record] for record in records]
    filled = [sum(map(bool, row)) for row in rows]
    width = max(filled, default=0)
    for count, row in enumerate(rows[:_MOST_TITLE_LINES]):
        # A title is one cell, and a detail of the export is a name and a value.
        if filled[count] <= min(2, width - 2) or (len(row) == 1 < width):
            continue
        if count == 0 or not _could_be_header(row, rows[count + 1 :]):
            return 0
        title, *_ = (cell for cell in rows[0] if cell)
        notify(
            f"Skipped {counted(sum(map(bool, filled[:count])), 'line')} above the header of "
            f"{path.name}, from {title[:60]!r}. The header starts with {row[:3]}."
        )
        return count
    return 0


def _could_be_header(names: list[str], below: list[list[str]]) -> bool:
    """Return whether `names` are words that occur once, both in the line and in their columns."""
    named = [name for name in names if name]
    repeated = (a == b != "" for row in below for a, b in zip(names, row, strict=False))
    numbers = sum(bool(PLAIN_NUMBER.fullmatch(name.replace(",", "."))) for name in named)
    distinct = len(set(named)) == len(named) and not any(repeated)
    return bool(below) and distinct and 2 * numbers < len(named)


def read_cells(
    path: Path, encoding: str | None, delimiters: str = DELIMITERS, headed: bool = True
) -> Cells:
    """Split a file by the one of `delimiters` that gives it a steady number of fields.

    If it must be `headed`, any title above the header is skipped.
    """
    text = read_text(path, encoding)
    # The limit is the whole process's, so it is only ever raised. It takes a C long.
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), LINE.value, 2**31 - 1)))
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
        if "field limit" in str(error):
            raise LINE.refusal(f"Line {line:,} of {path.name} starts a cell that is") from error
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
