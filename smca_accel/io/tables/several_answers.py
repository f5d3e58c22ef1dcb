"""Questions with several answers: tick boxes in adjacent columns, or a list in one cell."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from itertools import groupby

import numpy as np
import pandas as pd

from smca_accel.data.labels import chosen_columns, make_unique
from smca_accel.data.tables import EXPANDED, SharedLabels
from smca_accel.errors import counted, name_some, notify, spell
from smca_accel.io.read_options import Hints, ReadOptions

NO, YES = "no", "yes"
_SEPARATORS = ";", "|", ","
# In a shorter table, any column can have one answer and gaps.
_LEAST_ROWS = 6
_QUESTION = re.compile(r": |/| \[|_(?=[^_]*$)")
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
    return " " if _lists_words(values) else None


def _lists_words(values: Collection[str]) -> bool:
    """Return whether some values are several answers of one word each, as ODK and Kobo write them.

    In "agree" and "strongly agree", one word is no answer by itself.
    """
    lists = [words for value in values if len(words := value.split()) > 1]
    if len(lists) < 2:
        return False
    joined = {word for words in lists for word in words}
    is_alone = [word in values for word in joined]
    few = len(joined) <= _MOST_CHOICES
    return few and (all(is_alone) or (2 * sum(is_alone) > len(joined) and len(lists) > len(joined)))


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


def split_answers(frame: pd.DataFrame, options: ReadOptions, hints: Hints) -> pd.DataFrame:
    """Replace some columns by one for each answer that their cells list."""
    columns, skipped = options.split, np.zeros(len(frame), dtype=bool)
    is_missing, unchosen = (
        options.skipped_blocks == "missing",
        SharedLabels(frame.attrs.get(EXPANDED, {})),
    )
    chosen, parts = chosen_columns("split", columns, frame.columns), []
    for (name, column), splits in zip(frame.items(), chosen, strict=True):
        if not splits:
            parts.append(column)
            continue
        codes, values = pd.factorize(column)
        texts = [str(value) for value in values]
        separator = _separator_to_split(texts, lambda text: f"{name}: {text}" in hints.columns)  # noqa: B023
        lists = [_parts(text, separator) for text in texts]
        answers = _in_order({answer for answers in lists for answer in answers})
        for answer in answers:
            marks = np.array([*(answer in answers for answers in lists), False])[codes]
            boxes = pd.Series(np.where(marks, YES, NO), frame.index, name=f"{name}: {answer}")
            parts.append(boxes.mask(codes < 0) if is_missing else boxes)
        skipped |= codes < 0
        unchosen[name] = [None if code < 0 and is_missing else NO for code in codes]
        notify(
            f"Split {name} into {counted(len(answers), 'yes-or-no variable')}: "
            f"{name_some(answers)}."
        )
    _report_skipped(skipped, options)
    whole = pd.concat(parts, axis=1)
    whole.attrs = frame.attrs | ({EXPANDED: unchosen} if hints.complete else {})
    return whole.set_axis(make_unique(whole.columns, "column name"), axis=1)


def _separator_to_split(texts: list[str], is_fitted: Callable[[str], bool]) -> str:
    """Return the separator of a column that is known to list answers, even if it has few."""
    if all(map(is_fitted, texts)):
        return "\0"
    usual = next((mark for mark in _SEPARATORS if any(mark in text for text in texts)), None)
    uses = Counter(word for text in texts for word in text.split())
    recur = 2 * sum(count > 1 for count in uses.values()) > len(uses)
    return separator_in(texts) or usual or (" " if recur or all(map(is_fitted, uses)) else ",")


def with_skipped_blocks(
    frame: pd.DataFrame, ticks: list[int], options: ReadOptions
) -> pd.DataFrame:
    """Count the people who ticked no box of a question and, if asked to, make its boxes missing."""
    skipped = np.zeros(len(frame), dtype=bool)
    for block in _blocks(ticks, frame.columns):
        boxes = frame.iloc[:, block]
        skipped |= (empty := ~boxes.isin([YES, 1]).to_numpy().any(axis=1))
        if options.skipped_blocks == "missing":
            for name in boxes:
                frame[name] = frame[name].mask(empty)
    _report_skipped(skipped, options)
    return frame


def _blocks(ticks: list[int], names: pd.Index) -> list[list[int]]:
    """Group adjacent tick boxes, by their question if names such as Q5_1 or "Q5: bus" show it."""
    blocks: list[list[int]] = []
    for _, pairs in groupby(enumerate(ticks), lambda pair: pair[1] - pair[0]):
        run = [at for _, at in pairs]
        stems = groupby(run, lambda at: _QUESTION.split(names[at], maxsplit=1)[0])
        parts = [list(part) for _, part in stems]
        blocks += parts if min(map(len, parts)) > 1 else [run] * (len(run) > 1)
    return blocks


def _report_skipped(skipped: np.ndarray, options: ReadOptions) -> None:
    if skipped.any():
        option = spell("skipped_blocks='missing'")
        reading = f"no to each. If they skipped the question, give {option}"
        notify(
            f"In {counted(int(skipped.sum()), 'row')}, none of a question's answers is chosen. "
            f"That is read as {'missing' if options.skipped_blocks == 'missing' else reading}."
        )


def _parts(value: str, separator: str) -> list[str]:
    return [part for part in map(str.strip, value.split(separator)) if part]


def _in_order(answers: Iterable[str]) -> list[str]:
    return sorted(answers, key=lambda text: text.zfill(20) if text.isdecimal() else text)
