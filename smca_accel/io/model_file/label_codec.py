"""Single labels and options as JSON values that keep their type."""

import datetime
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.errors import InputError

_LARGEST_INTEGER = 2**63 - 1


def _moment(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


def _zone(moment: Any) -> str | None:
    """Return the name of a moment's time zone, if it has a named one."""
    return getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)


# tag: (type, to a list of simpler values, and back from them). A subclass comes before its base.
_KINDS: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[..., Any]]] = {
    "int": (int, lambda value: [str(value)], int),
    "float": (float, lambda value: [str(value)], float),
    "na": (type(pd.NA), lambda _: [], lambda: pd.NA),
    "nat": (type(pd.NaT), lambda _: [], lambda: pd.NaT),
    "tuple": (tuple, list, lambda *items: items),
    "set": (set, list, lambda *items: set(items)),
    "mapping": (Mapping, lambda value: [list(pair) for pair in value.items()], lambda *p: dict(p)),
    "bytes": (bytes, lambda value: [value.hex()], bytes.fromhex),
    "decimal": (Decimal, lambda value: [str(value)], Decimal),
    "interval": (pd.Interval, lambda value: [value.left, value.right, value.closed], pd.Interval),
    "period": (pd.Period, lambda value: [str(value), value.freqstr], pd.Period),
    "timestamp": (datetime.datetime, lambda value: [value.isoformat(), _zone(value)], _moment),
    "date": (datetime.date, lambda value: [value.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda value: [value.isoformat()], datetime.time.fromisoformat),
    "timedelta": (
        datetime.timedelta,
        lambda value: [pd.Timedelta(value).isoformat()],
        pd.Timedelta,
    ),
}


def to_json(value: Any) -> Any:
    """Convert a value to JSON's types. A value of any other type becomes {tag: [parts]}."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Index([value])[0]
    elif isinstance(value, np.generic | np.ndarray | pd.Index | pd.Series):
        value = value.tolist()
    if isinstance(value, list | range):
        return [to_json(item) for item in value]
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, int | float) and abs(value) <= _LARGEST_INTEGER:
        return value
    for tag, (kind, split, _) in _KINDS.items():
        if isinstance(value, kind):
            return {tag: to_json(split(value))}
    raise InputError(
        f"A model file cannot hold the {type(value).__name__} {value!r:.60}. Convert such labels "
        "to text, and fit again."
    )


def from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [from_json(item) for item in value]
    if isinstance(value, dict):
        ((tag, parts),) = value.items()
        return _KINDS[tag][2](*from_json(parts))
    return value
