"""Tables of text, for a page or the terminal."""

from typing import NamedTuple

import pandas as pd

from smca_accel.reporting.style import text, texts


class TextTable(NamedTuple):
    caption: str
    headers: list[str]
    lines: list[list[str]]
    # The headers of the columns that hold numbers.
    numeric: list[str]


def table_of(caption: str, columns: dict[str, list[str]], numeric: list[str]) -> TextTable:
    return TextTable(
        text(caption), list(columns), list(map(list, zip(*columns.values(), strict=True))), numeric
    )


def confusion_table(caption: str, counts: pd.DataFrame) -> TextTable:
    pairs = zip(texts(counts.index), counts.to_numpy(), strict=True)
    headers = texts(counts.columns)
    return TextTable(
        caption, ["", *headers], [[name, *map(str, line)] for name, line in pairs], headers
    )
