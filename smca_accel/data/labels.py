"""The names of rows, variables and levels, and the matching of users' values to them."""

import re
import sys
from collections import Counter
from collections.abc import Iterable
from fnmatch import translate
from numbers import Real
from typing import Any

import array_api_compat
import numpy as np
import pandas as pd

from smca_accel.backend import to_host
from smca_accel.errors import InputError, counted, name_some, notify, spell

# No leading zeros, and no more digits than a float holds: 007 and long IDs are labels.
PLAIN_NUMBER = re.compile(
    r"-?(?:(?:0|[1-9]\d{0,14})(?:\.\d+)?|\.\d+)(?:[eE][-+]\d{1,2})?", re.ASCII
)
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?")

# AA, Aa, a/a, AaBb, and pairs of nucleotides or of array calls: the case is the allele.
_GENOTYPE = re.compile(r"(?:([a-z])[/|]?\1[\s_;-]?)+|[abcgt][/|]?[abcgt]", re.IGNORECASE)
LETTER_GENOTYPE = re.compile(r"([ACGT])([/|: _]?)([ACGT])")

# Two numbered alleles, either of which may be a code for missing.
ALLELE_PAIR = re.compile(r"(-?\d{1,9}|[.?]|NA) ?([/|]) ?(-?\d{1,9}|[.?]|NA)")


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


def from_polars(data: Any) -> Any:
    """Convert a polars frame or series to pandas, and return anything else as it is."""
    # If `data` is a polars object, polars is loaded already.
    if (polars := sys.modules.get("polars")) is None:
        return data
    if isinstance(data, polars.LazyFrame):
        data = data.collect()
    if isinstance(data, polars.DataFrame):
        return pd.DataFrame({column.name: from_polars(column) for column in data})
    if not isinstance(data, polars.Series):
        return data
    if isinstance(data.dtype, polars.Enum):
        codes = data.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        values = pd.Categorical.from_codes(codes, data.dtype.categories.to_list(), ordered=True)
    elif data.dtype.is_integer() and data.has_nulls():
        values = pd.arrays.IntegerArray(data.fill_null(0).to_numpy(), data.is_null().to_numpy())
    else:
        values = data.to_numpy()
    return pd.Series(values, name=data.name)


def case_key(label: str) -> str:
    """Return the same key for spellings of one answer that differ only in letter case."""
    return label if _GENOTYPE.fullmatch(label) else label.casefold()


def make_unique(names: pd.Index, noun: str) -> pd.Index:
    """Rename the second and later uses of a name to `name#2`, `name#3`, ..., with a notice."""
    if _hashes_differ(names) or names.is_unique:
        return names
    repeats = names.duplicated()
    unique, taken = list(names), set(names)
    last_number: dict[object, int] = {}
    for position in repeats.nonzero()[0]:
        name = unique[position]
        number = last_number.get(name, 1) + 1
        while f"{name}#{number}" in taken:
            number += 1
        last_number[name] = number
        unique[position] = f"{name}#{number}"
    renamed = pd.Index(unique, name=names.name, tupleize_cols=False)
    notify(
        f"Renamed {counted(int(repeats.sum()), f'repeated {noun}')} to tell them apart: "
        f"{name_some(renamed[repeats])}."
    )
    return renamed


def _hashes_differ(names: pd.Index) -> bool:
    """Check quickly that texts are unique. Sorting is faster than a large hash table."""
    values = np.asarray(names)
    if pd.api.types.infer_dtype(values, skipna=False) != "string":
        return False
    return bool(np.diff(np.sort(np.fromiter(map(hash, values), np.int64, len(values)))).all())


def level_index(variables: pd.Index, levels: list[list[Any]]) -> pd.MultiIndex:
    """Return the pairs (variable, level), from each variable's list of levels."""
    flat = [level for variable_levels in levels for level in variable_levels]
    # To an index, True and 1 are one label, so beside such numbers booleans are spelled out.
    has_booleans = bool in set(map(type, flat))
    if has_booleans and any(type(level) in (int, float) and level in (0, 1) for level in flat):
        flat = [str(level) if isinstance(level, bool) else level for level in flat]
    codes, names = pd.factorize(pd.Series(flat, dtype=object))
    variable_of = np.repeat(
        np.arange(len(variables)), [len(variable_levels) for variable_levels in levels]
    )
    return pd.MultiIndex([variables, names], [variable_of, codes], names=["variable", "level"])


def positions_among(known: list[Any], labels: list[Any]) -> list[int]:
    """Return where each label is in `known`, or -1.

    A label that is not there as it is may match by its text, because a file's column is read as
    numbers or as text depending on its other cells; or in the letter case that another file's
    majority had; or, as a number, by the bin that holds it.
    """
    exact = {label: position for position, label in enumerate(known)}
    if all(label in exact for label in labels):
        return [exact[label] for label in labels]
    by_text = {_spelling(label): position for label, position in reversed(exact.items())}
    cases = Counter(case_key(text) for text in by_text if isinstance(text, str))
    by_case = {case_key(str(text)): position for text, position in by_text.items()}
    bins = [
        (label, position) for label, position in exact.items() if isinstance(label, pd.Interval)
    ]

    def near(spelling: str | float) -> int:
        if spelling in by_text:
            return by_text[spelling]
        if isinstance(spelling, str):
            pair = LETTER_GENOTYPE.fullmatch(spelling) or ALLELE_PAIR.fullmatch(spelling)
            if pair and (reverse := "".join(pair.groups()[::-1])) in exact:
                return exact[reverse]
            return by_case[key] if cases[key := case_key(spelling)] == 1 else -1
        numeric = (
            (interval, position) for interval, position in bins if isinstance(interval.left, Real)
        )
        return next((position for interval, position in numeric if spelling in interval), -1)

    return [exact[label] if label in exact else near(_spelling(label)) for label in labels]


def _spelling(label: Any) -> str | float:
    text = str(label)
    if _THOUSANDS.fullmatch(text):
        return float(text.replace(",", ""))
    return float(text) if PLAIN_NUMBER.fullmatch(text) else text


def aligned(values: Any, rows: pd.Index, name: str, noun: str = "row") -> pd.Series:
    """Return one value for each row. A Series that is indexed by the rows is matched by name."""
    if array_api_compat.is_array_api_obj(values := from_polars(values)):
        values = to_host(values)
    if not isinstance(values, pd.Series):
        array = values if hasattr(values, "dtype") else np.asarray(values, dtype=object)
        if array.ndim != 1:
            raise InputError(
                f"{spell(name)} must hold one value for each of the {len(rows):,} {noun}s, but "
                f"this {type(values).__name__} has shape {tuple(array.shape)}."
            )
        values = pd.Series(array)
    elif not values.index.equals(rows) and _names_rows(values.index, rows, name, noun):
        return values.reindex(rows)
    if len(values) != len(rows):
        raise InputError(
            f"{spell(name)} has {counted(len(values), 'value')}, but the data has "
            f"{counted(len(rows), noun)}. Give one for each {noun}."
        )
    return values


def aligned_table(frame: pd.DataFrame, rows: pd.Index, name: str) -> pd.DataFrame:
    order = aligned(pd.Series(np.arange(len(frame)), frame.index), rows, name)
    return frame.iloc[order.to_numpy()].set_axis(rows)


def _names_rows(index: pd.Index, rows: pd.Index, name: str, noun: str) -> bool:
    """Return whether `index` has every row, and refuse one that has only some of them."""
    if index.nlevels != rows.nlevels:
        return False
    found = rows.isin(index)
    if found.all() and index.is_unique:
        return True
    # The default 0, 1, 2, ... is a position, unless the other index is made of the same numbers.
    if found.any() and not any(one.equals(pd.RangeIndex(len(one))) for one in (index, rows)):
        fault = f"lacks {name_some(rows[~found], 4)}"
        if found.all():
            fault = f"repeats {name_some(index[index.duplicated()].unique(), 4)}"
        raise InputError(
            f"{spell(name)} is matched to the {noun}s by its index, which {fault}. Correct it or, "
            "to match by position, pass its `to_numpy()`."
        )
    return False
