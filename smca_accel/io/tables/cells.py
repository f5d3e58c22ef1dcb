"""A table in any format as a rectangle of texts, and where in it the header is."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from smca_accel.data.labels import PLAIN_NUMBER
from smca_accel.errors import counted, notify
from smca_accel.io.csv_writer import unguarded

SNIFFED_RECORDS = 50
_CHUNK_CELLS = 1 << 18
_MOST_TITLE_LINES = 12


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
