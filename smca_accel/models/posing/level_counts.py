"""Telling measurements and IDs, whose every value would be a level, from categorical variables."""

from typing import Any

import pandas as pd

from smca_accel.data.table import CodedTable
from smca_accel.errors import InputError, name_some, notify, whole_number

# The Burt table of ten such variables takes 800 MB.
MAX_LEVELS = 1000
_MANY_LEVELS = 50
_LONGEST_SCALE = 10
_REMEDIES = (
    "Leave them out (DataFrame.drop), bin them (pandas.qcut), or place them on the axes without "
    "shaping these (supplementary_quantitative)"
)


def many_levels(n_rows: int) -> int:
    """More levels than this suggest an ID, free text or a measurement."""
    return min(_MANY_LEVELS, max(_LONGEST_SCALE, n_rows // 2))


def is_measurement(column: pd.Series) -> bool:
    values = column.dropna()
    if column.dtype.kind not in "iuf":
        return False
    return bool((values % 1).any()) or values.nunique() > _LONGEST_SCALE


def check_levels(table: CodedTable, max_levels: Any) -> None:
    limit = whole_number("max_levels", max_levels, minimum=2)
    variables = list(zip(table.variables, table.levels, strict=True))
    if over := [f"{name} ({len(own):,})" for name, own in variables if len(own) > limit]:
        raise InputError(
            f"Every distinct value is a level, and these variables have over {limit:,}, as IDs and "
            f"measurements do: {name_some(over)}. {_REMEDIES}. If the levels are real, raise "
            "max_levels."
        )
    many = many_levels(len(table.rows))
    if crowded := [
        f"{name} ({len(own):,})"
        for name, own in variables
        if len(own) > many or (len(own) > _LONGEST_SCALE and any(map(_is_fraction, own)))
    ]:
        notify(
            "Every distinct value is a level, and these variables have so many that they look like "
            f"IDs or measurements: {name_some(crowded)}. {_REMEDIES}."
        )


def _is_fraction(level: Any) -> bool:
    return isinstance(level, float) and not level.is_integer()
