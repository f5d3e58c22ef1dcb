"""Files that put rows or variables in groups. They are joined by name, never by position."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import PLAIN_NUMBER
from smca_accel.errors import InputError, counted, name_some, notify
from smca_accel.io.tables.delimited import DELIMITERS, read_cells

MISSING_TEXTS = ("", "NA")
_MOST_TITLE_LINES = 5
# What PLINK takes for a missing covariate.
_MISSING_COVARIATES = ("-9", "nan", "NaN", "NONE", ".")
# Any other unknown name on a first line may be a misspelt variable.
_HEADER = re.compile(
    r"#?(var(iable|iant)?|snp|rs|marker|gene|column|item|question)?[ _]?(id|name)?s?", re.IGNORECASE
)


def read_row_groups(
    path: Path, data: Genotypes | pd.DataFrame, encoding: str | None = None, noun: str = "group"
) -> pd.Series:
    """Read each row's group or other value, which is the last field beside its ID."""
    lines = _read_lines(path, encoding)
    rows = data.samples.index if isinstance(data, Genotypes) else data.index
    id_fields, keys, wanted = _join_keys(lines, data, path)
    others = lines.drop(columns=id_fields)
    if others.shape[1] > 1:
        notify(
            f"The row {noun}s are field {others.columns[-1] + 1} of {path.name}, which starts with "
            f"{others.iloc[0, -1]!r}."
        )
    return _by_row(others.iloc[:, -1], keys, wanted, rows, path, noun)


def read_row_table(
    path: Path, data: Genotypes | pd.DataFrame, encoding: str | None = None
) -> pd.DataFrame:
    """Read every field beside the rows' IDs, as text. A first line that is no row names them."""
    lines = _read_lines(path, encoding)
    id_fields, keys, wanted = _join_keys(lines, data, path)
    others = lines.drop(columns=id_fields)
    if isinstance(data, Genotypes) and id_fields == [1] and lines.shape[1] > 2:
        others = others.drop(columns=0)  # family IDs that differ from the cohort's
    names = [f"covariate{number}" for number in range(1, others.shape[1] + 1)]
    # The names are on the line above the first row of the data, under any title.
    above = max(0, int(keys.isin(wanted).argmax()) - 1)
    above = above if above < _MOST_TITLE_LINES and "" in set(others.iloc[0]) else 0
    first, rest = others.iloc[above], others.iloc[above + 1 :]
    # The first line can also be a row that the data lacks, whose values are like the others'.
    is_value = first.map(lambda cell: bool(PLAIN_NUMBER.fullmatch(cell))) | (rest == first).any()
    if keys[above] not in wanted and not is_value.any():
        names = first.tolist()
    rows = data.samples.index if isinstance(data, Genotypes) else data.index
    columns = [
        _by_row(values.mask(values.isin(_MISSING_COVARIATES), ""), keys, wanted, rows, path, name)
        for name, (_, values) in zip(names, others.items(), strict=True)
    ]
    columns = [_with_decimal_points(column) for column in columns]
    return pd.concat(columns, axis=1).set_axis(names, axis=1)


def _with_decimal_points(column: pd.Series) -> pd.Series:
    pointed = column.str.replace(",", ".")
    return pointed if all(map(PLAIN_NUMBER.fullmatch, pointed)) else column


def _by_row(
    values: pd.Series, keys: pd.Series, wanted: pd.Index, rows: pd.Index, path: Path, noun: str
) -> pd.Series:
    labels = pd.DataFrame({"key": keys, "group": values})
    labels = labels[keys.isin(wanted) & ~labels["group"].isin(MISSING_TEXTS)].drop_duplicates()
    if len(torn := labels["key"][labels["key"].duplicated()].unique()):
        raise InputError(
            f"{path.name} gives {counted(len(torn), 'row')} more than one {noun}: "
            f"{name_some(torn)}. Keep one line for each."
        )
    groups = labels.set_index("key")["group"].reindex(wanted).set_axis(rows)
    if groups.isna().any():
        absent = rows[groups.isna()]
        raise InputError(
            f"{path.name} has no {noun} for {len(absent):,} of the {len(rows):,} rows: "
            f"{name_some(absent)}. Each line needs a row's ID and its {noun}."
        )
    return groups


def read_column_groups(
    path: Path, variables: pd.Index, encoding: str | None = None
) -> dict[str, list[str]]:
    """Read each group's variables, from lines that pair the two in either order."""
    members, groups = _read_pairs(path, variables, encoding, "group")
    grouped = ~groups.isin(MISSING_TEXTS)
    return members[grouped].groupby(groups[grouped], sort=False).agg(list).to_dict()


def _read_pairs(
    path: Path, variables: pd.Index, encoding: str | None, noun: str
) -> tuple[pd.Series, pd.Series]:
    """Return the variables of the data that the file lists, and the value beside each."""
    lines = _read_lines(path, encoding)
    matches = lines.isin(set(variables))
    if lines.shape[1] != 2 or not matches.any(axis=None):
        raise InputError(
            f"Each line of {path.name} must hold two fields: a variable of the data (such as "
            f"{name_some(variables[:2])}) and its {noun}. The first is {list(lines.iloc[0])}."
        )
    column = int(matches.sum().argmax())
    known, members, groups = matches[column], lines[column], lines[1 - column]
    start = int(bool(_HEADER.fullmatch(members[0])))
    if len(unknown := members[start:][~known[start:]].unique()):
        notify(
            f"{path.name} lists {counted(len(unknown), 'variable')} that the data lacks: "
            f"{name_some(unknown)}."
        )
    return members[known], groups[known]


def read_variable_weights(
    path: Path, variables: pd.Index, encoding: str | None = None
) -> dict[str, str]:
    """Read the weights, as text, of the variables that the file lists."""
    weights: dict[str, str] = {}
    for variable, weight in zip(*_read_pairs(path, variables, encoding, "weight"), strict=True):
        if weight in MISSING_TEXTS or weights.setdefault(variable, weight) != weight:
            raise InputError(f"{path.name} gives {variable} no weight, or more than one. Give one.")
    return weights


def _join_keys(
    lines: pd.DataFrame, data: Genotypes | pd.DataFrame, path: Path
) -> tuple[list[int], pd.Series, pd.Index]:
    """Find the fields that name the most rows. Return them, their IDs, and the rows' IDs."""
    if isinstance(data, Genotypes) and lines.shape[1] > 2 and "family" in data.samples:
        # Family IDs can be other people's individual IDs, so PLINK's pair goes first.
        pairs = pd.Index(data.samples["family"] + ":" + data.samples["individual"])
        if pairs.isin(keys := lines[0] + ":" + lines[1]).all():
            return [0, 1], keys, pairs
    names = (data.samples if isinstance(data, Genotypes) else data).index.astype(str)
    n_named = [names.isin(lines[field]).sum() for field in lines.columns]
    best = int(np.argmax(n_named))
    for field, count in enumerate(n_named[:-1]):
        if count == len(names) and (lines[field] != lines[best])[lines[best].isin(names)].any():
            raise InputError(
                f"Fields {best + 1} and {field + 1} of {path.name} could both be the rows' IDs, "
                "and they disagree. Remove one."
            )
    return [best], lines[best], names


def _read_lines(path: Path, encoding: str | None) -> pd.DataFrame:
    cells = read_cells(path, encoding, DELIMITERS + " ", headed=False)
    lines = np.vstack([np.array(cells.first, dtype=object), cells.texts[cells.body]])
    filled = lines != ""
    lines = lines[filled.any(axis=1)][:, filled.any(axis=0)]
    if lines.shape[1] < 2:
        raise InputError(
            f"{path.name} has one field a line. It needs a name, then its group or value."
        )
    return pd.DataFrame(lines, dtype=object)
