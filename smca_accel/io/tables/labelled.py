"""SPSS, Stata and SAS files, through pyreadstat, with their labels and declared missing values."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from smca_accel.errors import Rank, name_some, notify, spell
from smca_accel.io.read_options import library_for
from smca_accel.io.tables.cells import Cells
from smca_accel.io.tables.sheets import cells_of, parsing, text_of

_READERS = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
    ".sas7bdat": "read_sas7bdat",
}
SUFFIXES = tuple(_READERS)


def read_labelled(path: Path, encoding: str | None, value_labels: bool) -> Cells:
    """Read a file whose declared missing values, such as SPSS's 99 or Stata's .a, become gaps."""
    read = getattr(library_for(path, "pyreadstat", "spss"), _READERS[path.suffix.lower()])
    with parsing(path):
        frame, meta = read(str(path), **({"encoding": encoding} if encoding else {}))
    columns, labelled = [], []
    for name, column in frame.items():
        labels = meta.variable_value_labels.get(name, {}) if value_labels else {}
        # A measurement can have labels for its missing codes alone.
        if column.isin(list(labels)).any():
            is_ordinal = meta.variable_measure.get(name) == "ordinal"
            columns.append((str(name), _with_labels(column, labels, is_ordinal)))
            labelled.append(name)
        else:
            columns.append((str(name), column.array))
    if labelled:
        notify(
            f"Read the value labels of {name_some(labelled, 4)}. For their codes, give "
            f"{spell('value_labels=False')}.",
            rank=Rank.ROUTINE,
        )
    questions = {at: label for at, label in enumerate(meta.column_labels) if label}
    return replace(cells_of(columns, path), labels=questions)


def _with_labels(column: pd.Series, labels: dict[Any, str], is_ordinal: bool) -> pd.Categorical:
    """Name the codes in their order. One with no label keeps its number, and no two are merged."""
    codes = pd.Categorical(column, ordered=is_ordinal)
    names = [labels.get(code, "").strip() or text_of(code) for code in codes.categories]
    uses = Counter(name.casefold() for name in names)
    distinct = [
        name if uses[name.casefold()] == 1 else f"{name} ({text_of(code)})"
        for name, code in zip(names, codes.categories, strict=True)
    ]
    return codes.rename_categories(distinct)
