"""Choosing columns by names, ranges and patterns."""

import re
from collections.abc import Iterable
from fnmatch import translate
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.errors import InputError, name_some, spell


def as_list(value: Any) -> list[Any]:
    """Return one value or several as a list, and None as an empty one."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def matching_columns(text: Any, columns: pd.Index) -> np.ndarray:
    """Return the positions of the columns that a name, a range a:b or a pattern q* means."""
    if text in columns:
        return np.array([columns.get_loc(text)])
    text = str(text)
    for colon in re.finditer(":", text):
        first, last = columns.get_indexer([text[: colon.start()], text[colon.end() :]])
        if 0 <= first <= last:
            return np.arange(first, last + 1)
    pattern = re.compile(translate(text))
    return np.flatnonzero([pattern.match(str(name)) is not None for name in columns])


def chosen_columns(option: str, texts: Any, columns: pd.Index) -> np.ndarray:
    """Mark the columns that any of `texts` stands for. One that stands for none is an error."""
    if not (texts := as_list(texts)):  # a look-up would first hash every name of a genome
        return np.zeros(len(columns), dtype=bool)
    positions = columns.get_indexer(pd.Index(texts, dtype=object, tupleize_cols=False))
    chosen, unknown = np.zeros(len(columns), dtype=bool), []
    chosen[positions[positions >= 0]] = True
    for text in (text for text, position in zip(texts, positions, strict=True) if position < 0):
        is_plain = set(str(text)).isdisjoint(":*?[")
        if not is_plain and len(found := matching_columns(text, columns)):
            chosen[found] = True
        else:
            unknown.append(text)
    if unknown:
        raise InputError(
            f"{spell(option)} names {name_some(unknown)}, but the columns are "
            f"{name_some(columns, 20)}."
        )
    return chosen
