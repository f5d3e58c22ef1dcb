"""Questions with several answers: tick boxes in adjacent columns, or a list in one cell."""

from collections import Counter
from collections.abc import Collection, Iterable
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.labels import chosen_columns, make_unique
from smca_accel.errors import counted, name_some, notify, spell

NO, YES = "no", "yes"
_SEPARATORS = ";", "|", ","
# In a shorter table, any column can have one answer and gaps.
_LEAST_ROWS = 6
_MOST_CHOICES, _MOST_COMBINATIONS = 60, 5000


def tick_boxes(distinct: list[np.ndarray], n_rows: int) -> list[int]:
    """List the adjacent columns that each hold one text or none. `distinct` has their texts."""
    if n_rows < _LEAST_ROWS:
        return []
    ticks = [len(texts) <= 3 and len(set(texts) - {"", "NA"}) <= 1 for texts in distinct]
    found = []
    for are_ticks, run in groupby(range(len(distinct)), ticks.__getitem__):
        with_gaps = [
            at for at in run if are_ticks and "" in distinct[at] and set(distinct[at]) - {"", "NA"}
        ]
        found += with_gaps * (len(with_gaps) > 1)
    return found


def separator_in(values: Collection[str]) -> str | None:
    """Return what separates the answers, if some of a column's distinct values list several."""
    if not 2 < len(values) <= _MOST_COMBINATIONS:
        return None
    for separator in _SEPARATORS:
        if sum(separator in value for value in values) < 2:
            continue
        lists = [_parts(value, separator) for value in values]
        uses = Counter(part for parts in lists for part in set(parts))
        alone = {parts[0] for parts in lists if len(parts) == 1}
        joined = {part for parts in lists if len(parts) > 1 for part in parts}
        # In "Yes, often" and "Yes, rarely", the parts are no answers by themselves.
        if len(uses) <= _MOST_CHOICES and (
            2 * len(joined & alone) > len(joined) or 3 * len(uses) < 2 * len(values)
        ):
            return separator
    return None


def are_lists_of_codes(values: Collection[str]) -> bool:
    """Return whether values such as 1,3 and 2,10 are lists of codes, and not decimal numbers."""
    lists = [_parts(value, ",") for value in values if "," in value]
    if len(lists) < 3 or not all(
        part.isdecimal() and part[0] != "0" for parts in lists for part in parts
    ):
        return False
    rising = all(
        len(parts) > 1 and np.diff(np.array(parts, dtype=float)).min() > 0 for parts in lists
    )
    return rising and len({parts[-1] for parts in lists}) > 1 and separator_in(values) == ","


def report_lists(names: list[str]) -> None:
    if names:
        notify(
            f"Some cells of {name_some(names)} list several answers, and each combination is read "
            f"as a level. To make each answer a yes-or-no variable, name them in {spell('split')}."
        )


def split_answers(frame: pd.DataFrame, columns: Any) -> pd.DataFrame:
    """Replace some columns by one for each answer that their cells list. An empty cell has none."""
    chosen, parts = chosen_columns("split", columns, frame.columns), []
    for (name, column), splits in zip(frame.items(), chosen, strict=True):
        if not splits:
            parts.append(column)
            continue
        codes, values = pd.factorize(column)
        texts = [str(value) for value in values]
        usual = next((mark for mark in _SEPARATORS if any(mark in text for text in texts)), ",")
        separator = separator_in(texts) or usual
        lists = [_parts(text, separator) for text in texts]
        answers = _in_order({answer for answers in lists for answer in answers})
        for answer in answers:
            marks = np.array([*(answer in answers for answers in lists), False])[codes]
            parts.append(pd.Series(np.where(marks, YES, NO), frame.index, name=f"{name}: {answer}"))
        notify(
            f"Split {name} into {counted(len(answers), 'yes-or-no variable')}: "
            f"{name_some(answers)}."
        )
    whole = pd.concat(parts, axis=1)
    whole.attrs = frame.attrs
    return whole.set_axis(make_unique(whole.columns, "column name"), axis=1)


def _parts(value: str, separator: str) -> list[str]:
    return [part for part in map(str.strip, value.split(separator)) if part]


def _in_order(answers: Iterable[str]) -> list[str]:
    return sorted(answers, key=lambda text: text.zfill(20) if text.isdecimal() else text)
