"""What a command knows about a table before it is read."""

from collections.abc import Container
from typing import NamedTuple


class Hints(NamedTuple):
    # The names of columns that are known to be data.
    columns: Container[str] = ()
    # Whether `columns` lists every column that is data.
    complete: bool = False
    # Whether the data is numbers, so that a column of distinct numbers need not be names.
    numeric: bool = False
    # Whether it is numbers and labels.
    mixed: bool = False
    # Whether an empty row between others is always a row, and never spacing.
    every_row: bool = False
    # Whether labels may come as categoricals, which are quicker to make and to analyse.
    categorical: bool = False
    # The columns that are tick boxes, if a fitted model says which.
    yes_or_no: Container[str] | None = None
