"""The conditions of --where. They are parsed, and never evaluated as code."""

import operator
import re

import numpy as np
import pandas as pd

from smca_accel.data.labels import PLAIN_NUMBER, positions_among
from smca_accel.errors import InputError, name_some

_SIGN = re.compile(r"!=|<=|>=|==|=|<|>")
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def columns_in(conditions: list[str] | None) -> set[str]:
    """Return every name that the conditions can begin with, since a name may hold a sign."""
    return {
        text[: sign.start()].strip() for text in conditions or [] for sign in _SIGN.finditer(text)
    }


def rows_where(text: str, fields: pd.DataFrame) -> tuple[str, np.ndarray]:
    """Return a condition's column, and mark the rows that meet it. A missing value meets none."""
    splits = (
        (text[: s.start()].strip(), s[0], text[s.end() :].strip()) for s in _SIGN.finditer(text)
    )
    name, sign, value = next((split for split in splits if split[0] in fields), ("", "", ""))
    if not sign:
        raise InputError(
            f"--where takes COLUMN=VALUE, or the same with !=, <, <=, > or >=. It got {text!r}, "
            f"and the columns are {name_some(fields.columns, 20)}."
        )
    codes, distinct = pd.factorize(fields[name])
    levels = list(distinct)
    if sign in _ORDERS:
        if words := [
            item for item in map(str, [value, *levels]) if not PLAIN_NUMBER.fullmatch(item)
        ]:
            raise InputError(
                f"--where {text!r} compares numbers, and {words[0]!r} is none. List the values "
                "after =."
            )
        passes = _ORDERS[sign](np.array(levels, dtype=float), float(value))
    else:
        is_whole = positions_among(levels, [value])[0] >= 0
        wanted = [value] if is_whole else [part.strip() for part in value.split(",")]
        places = positions_among(levels, wanted)
        if unknown := [item for item, place in zip(wanted, places, strict=True) if place < 0]:
            raise InputError(
                f"--where names {name_some(list(map(repr, unknown)))}, but the values of {name} "
                f"are {name_some(levels, 20)}."
            )
        passes = np.isin(np.arange(len(levels)), places) != (sign == "!=")
    return name, np.append(passes, False)[codes]
