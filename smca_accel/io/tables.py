"""CSV and TSV files to DataFrames."""

import re
from collections import defaultdict
from collections.abc import Container
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smca_accel.data.labels import PLAIN_NUMBER, make_unique
from smca_accel.errors import InputError, counted, name_some, notify
from smca_accel.io.delimited import read_cells

MISSING_TEXTS = ("", "NA")
_FRACTION = re.compile(r"-?\d*[.,]\d+")
_GROUPED = re.compile(r"-?(?:0|[1-9]\d{0,2}(?:\.\d{3})*)")
_HEADER_OF_NAMES = re.compile(
    r"(?i:|#|no\.?|[fi]?id|.*[ _.]id|row|index|name|sample|subject)|.*[a-z]I[Dd]"
)


class Hints(NamedTuple):
    """What a command knows that helps to tell whether the first column names the rows."""

    # These are data.
    columns: Container[str] = ()
    # No other column is.
    complete: bool = False
    # The data is numbers, so distinct ones are nothing special.
    numeric: bool = False


def read_table(
    path: Path, encoding: str | None, row_names: str | bool | None, hints: Hints
) -> pd.DataFrame:
    """A table with a header. Only empty cells and NA are missing."""
    cells = read_cells(path, encoding)
    # Spreadsheets export the empty columns that were once touched.
    used = [i for i, name in enumerate(cells.first) if name or cells.body[:, i].any()]
    names, body = [cells.first[i] for i in used], cells.body[:, used]
    if not body.any():
        raise InputError(f"{path.name} has a header but no data under it. Check the export.")

    if isinstance(row_names, str):
        if row_names not in names:
            raise InputError(
                f"{path.name} has no column {row_names!r} to name its rows. Its columns are "
                f"{name_some(names, 20)}."
            )
        order = sorted(range(len(used)), key=lambda i: i != names.index(row_names))
        used, names, body = [used[i] for i in order], [names[i] for i in order], body[:, order]
    has_row_names = bool(row_names)
    if row_names is None and len(used) > 1:
        has_row_names = _names_rows(names[0], cells.texts, body[body.any(axis=1), 0], hints)
    unnamed = [used[i] + 1 for i, name in enumerate(names) if not name and i >= has_row_names]
    if unnamed:
        raise InputError(
            f"The header of {path.name} has no name for {counted(len(unnamed), 'column')}: "
            f"{name_some(unnamed)}. Name them, and remove any title above the header."
        )
    body, index = _without_padding(body, has_row_names, path), None
    if has_row_names:
        index = make_unique(pd.Index(cells.texts[body[:, 0]], name=names[0] or None), "row name")
        if row_names is None:
            notify(
                f"The first column, {names[0]!r}, is different in every row, so it names the rows."
            )
        names, body = names[1:], body[:, 1:]
    _report_sparse_ends(body, path)
    if cells.delimiter == ";":
        _report_thousands(body, cells.texts, names)
    columns = {i: _typed(body[:, i], cells.texts, name) for i, name in enumerate(names)}
    table = pd.DataFrame(columns, index=index)
    return table.set_axis(make_unique(pd.Index(names), "column name"), axis=1)


def _names_rows(header: str, texts: np.ndarray, column: np.ndarray, hints: Hints) -> bool:
    if header in hints.columns or not column.all() or len(np.unique(column)) < len(column):
        return False
    if hints.complete:
        return True
    # Measurements are distinct too.
    if len(column) < 2 or any(_FRACTION.fullmatch(text) for text in texts[column]):
        return False
    values = [text for text in texts[column] if text not in MISSING_TEXTS]
    if not (hints.numeric and all(map(PLAIN_NUMBER.fullmatch, values))):
        return True
    steps = np.diff(np.array(values, dtype=float))
    if _HEADER_OF_NAMES.fullmatch(header) or (len(steps) > 1 and (steps == 1).all()):
        return True
    notify(f"The first column, {header!r}, is analysed. If it names the rows, add --row-names.")
    return False


def _without_padding(body: np.ndarray, has_row_names: bool, path: Path) -> np.ndarray:
    """Drop rows of separators alone, except where they can be people who answered nothing."""
    kept = np.count_nonzero(body, axis=1) > 0
    if not has_row_names:
        first, *_, last = np.flatnonzero(kept).repeat(2)
        kept[first:last] = True
    if not kept.all():
        notify(f"Skipped {counted(int((~kept).sum()), 'empty row')} of {path.name}.")
    return body[kept]


def _report_sparse_ends(body: np.ndarray, path: Path) -> None:
    filled = np.count_nonzero(body, axis=1)
    for position, row, guess in ((0, "first", "units"), (-1, "last", "totals or a note")):
        if 2 * filled[position] < np.median(filled):
            notify(
                f"The {row} row of {path.name} is mostly empty. It is read as data: if it holds "
                f"{guess}, remove it."
            )


def _report_thousands(body: np.ndarray, texts: np.ndarray, names: list[str]) -> None:
    """Where fields are separated by semicolons, 1.250 often means 1250."""
    grouped = np.array([bool(_GROUPED.fullmatch(text)) or text in MISSING_TEXTS for text in texts])
    pointed = np.array(["." in text for text in texts])
    doubtful = grouped[body].all(axis=0) & pointed[body].any(axis=0)
    if doubtful.any():
        notify(
            f"Points are read as decimal points in {name_some(list(compress(names, doubtful)))}. "
            "If they separate thousands, remove them."
        )


def _typed(column: np.ndarray, all_texts: np.ndarray, name: str) -> Any:
    """The column as numbers if all its values are, so that 1 and 1.0 are one level; else text."""
    codes, positions = pd.factorize(column)
    texts = all_texts[positions]
    missing = np.array([text in MISSING_TEXTS for text in texts])
    if not all(PLAIN_NUMBER.fullmatch(text) for text in texts[~missing]):
        _report_spellings(texts[~missing], name)
        return np.where(missing, np.array(None), texts)[codes]
    numbers = np.where(missing, "nan", texts).astype(np.float64)
    if any(number % 1 or abs(number) >= 2**53 for number in numbers[~missing]):
        return numbers[codes]
    return pd.array(numbers, dtype="Int64")[codes] if missing.any() else numbers.astype(int)[codes]


def _report_spellings(levels: np.ndarray, name: str) -> None:
    spellings = defaultdict(list)
    for level in levels:
        spellings[level.casefold()].append(level)
    # In AA, Aa and aa, the case is the allele.
    alike = [own for key, own in spellings.items() if len(own) > 1 and len(set(key) - {"/"}) > 1]
    if alike:
        notify(
            f"Column {name!r} has levels that differ only in letter case, and stay apart: "
            f"{name_some([' / '.join(own) for own in alike])}."
        )
