"""A codebook: the labels of questions, the names and order of their levels, and missing codes.

It is a table with a line for each code of a variable, or with one line if it lists none.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.coded_table import encode
from smca_accel.data.labels import positions_among
from smca_accel.data.scales import natural_order
from smca_accel.data.tables import LABELS, SharedLabels, questions_of
from smca_accel.encoding.levels import is_measurement
from smca_accel.errors import InputError, name_some, notify
from smca_accel.io.csv_writer import guarded, text_lines
from smca_accel.io.read_options import Hints, ReadOptions
from smca_accel.io.tables.cells import read_cells
from smca_accel.io.tables.sheets import WORKBOOK_SUFFIXES, read_workbook

FIELDS = "variable", "label", "ordered", "code", "name", "missing"
_MOST_CODES = 100
_ANSWERS = {
    "": False,
    "no": False,
    "false": False,
    "0": False,
    "yes": True,
    "true": True,
    "1": True,
}


@dataclass
class Question:
    label: str = ""
    is_ordered: bool = False
    # The name of each code, in order. It is "" if the code keeps its own.
    names: dict[str, str] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)


class Codebook:
    def __init__(self, path: Path, encoding: str | None) -> None:
        self._name, variable = path.name, ""
        self._questions: dict[str, Question] = {}
        for line in _lines_of(path, encoding):
            if not (variable := line["variable"] or variable):
                raise InputError(f"The first line of {path.name} names no variable. Name one.")
            question = self._questions.setdefault(variable, Question())
            question.label = question.label or line["label"]
            question.is_ordered |= self._is_yes(line, "ordered")
            if (code := line["code"]) in question.names or code in question.missing:
                raise InputError(
                    f"{path.name} lists the code {code} of {variable} twice. Keep one line."
                )
            if not code and (line["name"] or self._is_yes(line, "missing")):
                raise InputError(f"A line of {variable} in {path.name} has no code. Give it one.")
            if self._is_yes(line, "missing"):
                question.missing.append(code)
            elif code:
                question.names[code] = line["name"]

    def with_missing_codes(self, options: ReadOptions) -> ReadOptions:
        """Add the missing codes, which have to be known before texts become numbers."""
        codes = {
            name: list(question.missing)
            for name, question in self._questions.items()
            if question.missing
        }
        for key, code in options.missing_codes:
            codes.setdefault(key, []).append(code)
        return replace(options, missing_values=codes)

    def applied_to(self, frame: pd.DataFrame, hints: Hints) -> pd.DataFrame:
        labels, unlisted = SharedLabels(frame.attrs.get(LABELS, {})), []
        if absent := [name for name in self._questions if name not in frame]:
            if len(absent) == len(self._questions):
                raise InputError(
                    f"{self._name} describes {name_some(absent)}, but the columns are "
                    f"{name_some(frame.columns)}. Check that the files belong together."
                )
            notify(f"{self._name} describes columns that were not read: {name_some(absent)}.")
        for name in frame.columns.intersection(list(self._questions)):
            question, is_numeric = self._questions[name], frame[name].dtype.kind in "iuf"
            if question.label:
                labels[name] = question.label
            # Numbers stay numbers in a PCA, and in a FAMD unless they get names or another order.
            is_plain = not any(question.names.values()) and _is_rising(list(question.names))
            if is_numeric and (hints.numeric or is_plain):
                continue
            if question.names:
                frame[name], others = _recoded(frame[name], question)
                unlisted += [f"{name}={code}" for code in others]
        if unlisted:
            notify(
                f"{self._name} lacks these codes, which are kept as they are: "
                f"{name_some(unlisted)}."
            )
        frame.attrs[LABELS] = labels
        return frame

    def _is_yes(self, line: dict[str, str], key: str) -> bool:
        if (text := line[key].casefold()) not in _ANSWERS:
            raise InputError(
                f"Column {key} of {self._name} holds {line[key]!r}. Write yes, or nothing."
            )
        return _ANSWERS[text]


def _lines_of(path: Path, encoding: str | None) -> list[dict[str, str]]:
    is_workbook = path.suffix.lower() in WORKBOOK_SUFFIXES
    cells = read_workbook(path, ReadOptions()) if is_workbook else read_cells(path, encoding)
    header = [name.casefold() for name in cells.first]
    if "variable" not in header or not set(header) & set(FIELDS[1:]):
        raise InputError(
            f"{path.name} is no codebook: its columns are {name_some(cells.first)}, and not "
            f"{name_some(FIELDS)}. `smca codebook` writes one."
        )
    if others := [name for name in header if name and name not in FIELDS]:
        notify(f"These columns of {path.name} are ignored: {name_some(others)}.")
    lines = (
        [text[1:] if guarded(text[1:]) == text else text for text in line]
        for line in cells.texts[cells.body]
    )
    return [
        dict.fromkeys(FIELDS, "") | dict(zip(header, line, strict=True))
        for line in lines
        if any(line)
    ]


def _is_rising(codes: list[str]) -> bool:
    return pd.Series(pd.to_numeric(codes, errors="coerce")).dropna().is_monotonic_increasing


def _recoded(column: pd.Series, question: Question) -> tuple[pd.Categorical, list[Any]]:
    """Return the column with its levels named and in order, and the codes that have no line."""
    cells, distinct = pd.factorize(column, sort=True)
    listed = [name or code for code, name in question.names.items()]
    places = positions_among(list(question.names), list(distinct))
    names = [
        listed[at] if at >= 0 else str(code) for at, code in zip(places, distinct, strict=True)
    ]
    others = [code for at, code in zip(places, distinct, strict=True) if at < 0]
    levels = pd.Index([name for name in dict.fromkeys([*listed, *names]) if name in names])
    codes = np.append(levels.get_indexer(names), -1)[cells]
    return pd.Categorical.from_codes(codes, levels, question.is_ordered and not others), others


def first_codebook(frame: pd.DataFrame) -> bytes:
    """List the table's codes in their natural order, for the user to edit."""
    lines: list[list[Any]] = [[*FIELDS]]
    labels = questions_of(frame) or [""] * frame.shape[1]
    for (name, column), label in zip(frame.items(), labels, strict=True):
        is_listed = not is_measurement(column) and column.nunique() <= _MOST_CODES
        codes = encode(column.to_frame()).levels[0] if is_listed else []
        is_ordered = getattr(column.dtype, "ordered", False) or (
            codes and len(natural_order(tuple(codes))) == len(codes)
        )
        first = [label, "yes" if is_ordered else ""]
        lines += [
            [name, *(["", ""] if at else first), code, "", ""]
            for at, code in enumerate(codes or [""])
        ]
    return b"\n".join(text_lines([guarded(str(cell)) for cell in line] for line in lines)) + b"\n"
