"""Records, arrays and labelled tables in a ZIP archive of JSON and .npy members. No pickle."""

import dataclasses
import datetime
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple
from zipfile import ZipFile, ZipInfo

import numpy as np
import orjson
import pandas as pd

from smca_accel.data.tables import is_sparse_matrix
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


class Schema(NamedTuple):
    """The dataclasses that an archive may hold, by their tags."""

    records: Mapping[str, type]
    # The name in the archive of each field that has another name in the code.
    stored_names: Mapping[str, str]


class Writer:
    """Turns a value into a JSON node, {kind: description}, and its long parts into members."""

    def __init__(self, archive: ZipFile, schema: Schema) -> None:
        self._archive, self._stored_names = archive, schema.stored_names
        self._tags = {kind: tag for tag, kind in schema.records.items()}
        # An array or index that several fields share is stored once.
        self._written: list[tuple[Any, Any]] = []

    def node(self, value: Any, name: str) -> dict[str, Any]:
        if type(value) in self._tags:
            fields = {
                self._stored_names.get(field.name, field.name): getattr(value, field.name)
                for field in dataclasses.fields(value)
            }
            return {"record": [self._tags[type(value)], self._nodes(fields, name)]}
        if isinstance(value, dict):
            return {"parts": self._nodes(value, name)}
        if isinstance(value, np.ndarray):
            return self._once(value, name)
        if isinstance(value, pd.MultiIndex):
            levels = [self.node(level, f"{name}/levels{n}") for n, level in enumerate(value.levels)]
            codes = [
                self.node(level_codes, f"{name}/codes{n}")
                for n, level_codes in enumerate(value.codes)
            ]
            return {"multi_index": [levels, codes, to_json(list(value.names))]}
        if isinstance(value, pd.RangeIndex):
            return {"range": [value.start, value.stop, value.step, to_json(value.name)]}
        if isinstance(value, pd.Index):
            return {"index": [self._once(value, name), to_json(value.name)]}
        if isinstance(value, pd.DataFrame):
            cells = [
                self._vector(column, f"{name}/{n}") for n, (_, column) in enumerate(value.items())
            ]
            axes = self._nodes({"index": value.index, "columns": value.columns}, name)
            return {"table": [cells, axes]}
        if is_sparse_matrix(value):
            parts = {part: getattr(value, part) for part in ("data", "indices", "indptr")}
            return {"csr": [self._nodes(parts, name), list(value.shape)]}
        return {"value": to_json(value)}

    def write(self, name: str, content: bytes) -> None:
        self._archive.writestr(ZipInfo(name), content)

    def _nodes(self, values: dict[str, Any], name: str) -> dict[str, Any]:
        return {key: self.node(value, f"{name}/{key}") for key, value in values.items()}

    def _once(self, value: np.ndarray | pd.Index, name: str) -> dict[str, Any]:
        for other, node in self._written:
            if other is value or _is_same_index(value, other):
                return node
        self._written.append((value, self._vector(value, name)))
        return self._written[-1][1]

    def _vector(self, values: Any, name: str) -> dict[str, Any]:
        if isinstance(values, pd.Series):
            # NumPy's probing of a Series would hash its whole index.
            values = values.reset_index(drop=True)
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
            array = np.ascontiguousarray(values)
            with self._archive.open(ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                header = np.lib.format.header_data_from_array_1_0(array)
                np.lib.format.write_array_header_1_0(member, header)
                # `write_array` would copy it all on the way.
                member.write(array.reshape(-1).data)
            return {"array": f"{name}.npy"}
        labels = np.asarray(values, dtype=object)
        if pd.api.types.infer_dtype(labels, skipna=False) == "string":
            self.write(f"{name}.json", orjson.dumps(labels.tolist()))
            return {"texts": [f"{name}.json", values.dtype == object]}
        self.write(f"{name}.json", orjson.dumps(to_json(values.tolist())))
        return {"labels": [f"{name}.json", values.dtype == object]}


def _is_same_index(ours: Any, theirs: Any) -> bool:
    """Return whether two indexes show the same labels, as a renamed one does."""
    if not (isinstance(ours, pd.Index) and isinstance(theirs, pd.Index)):
        return False
    if ours.dtype == theirs.dtype == object:
        return np.asarray(ours).__array_interface__ == np.asarray(theirs).__array_interface__
    return ours.is_(theirs)


class Reader:
    """The inverse of `Writer`. It builds only arrays, labelled tables and the schema's records."""

    def __init__(self, archive: ZipFile, schema: Schema) -> None:
        self._archive, self._records = archive, schema.records
        self._field_names = {stored: name for name, stored in schema.stored_names.items()}
        self._read: dict[str, Any] = {}

    def value(self, node: dict[str, Any]) -> Any:
        match next(iter(node.items())):
            case "record", [tag, fields]:
                renamed = {self._field_names.get(key, key): node for key, node in fields.items()}
                return self._records[tag](**self._values(renamed))
            case "parts", parts:
                return self._values(parts)
            case "array", member:
                return self._array(member)
            case "texts" | "labels" as kind, [member, as_objects]:
                return self._labels(member, kind == "texts", as_objects)
            case "multi_index", [levels, codes, names]:
                levels, codes = list(map(self.value, levels)), list(map(self.value, codes))
                return pd.MultiIndex(levels, codes, names=from_json(names))
            case "range", [start, stop, step, name]:
                return pd.RangeIndex(start, stop, step, name=from_json(name))
            case "index", [values, name]:
                values = self.value(values)
                index = values if isinstance(values, pd.Index) else pd.Index(values)
                return index.rename(from_json(name))
            case "table", [cells, axes]:
                index, columns = (self.value(axes[axis]) for axis in ("index", "columns"))
                table = pd.DataFrame(
                    dict(enumerate(map(self.value, cells))), pd.RangeIndex(len(index))
                )
                return table.set_axis(index).set_axis(columns, axis=1)
            case "csr", [parts, shape]:
                from scipy.sparse import csr_array

                parts = self._values(parts)
                matrix = csr_array((parts["data"], parts["indices"], parts["indptr"]), tuple(shape))
                matrix.check_format()
                return matrix
            case "value", value:
                return from_json(value)
        raise ValueError(f"unknown entry {next(iter(node))!r}")

    def _values(self, nodes: dict[str, Any]) -> dict[str, Any]:
        return {key: self.value(node) for key, node in nodes.items()}

    def _array(self, member: str) -> np.ndarray:
        if member not in self._read:
            with self._archive.open(member) as file:
                _check_claim(file, self._archive.getinfo(member).file_size, member)
                self._read[member] = np.lib.format.read_array(file, allow_pickle=False)
                # Only at its end is a member's checksum compared.
                if file.read(1):
                    raise ValueError(f"{member} is longer than its array")
        return self._read[member]

    def _labels(self, member: str, plain: bool, as_objects: bool) -> pd.Index:
        if member not in self._read:
            labels = orjson.loads(self._archive.read(member))
            labels = labels if plain else from_json(labels)
            dtype = object if as_objects else None
            self._read[member] = pd.Index(labels, dtype=dtype, tupleize_cols=False)
        return self._read[member]


def _check_claim(file: Any, size: int, member: str) -> None:
    """Refuse an array whose header claims more than its member holds, before making room for it."""
    version = np.lib.format.read_magic(file)
    read = (
        np.lib.format.read_array_header_1_0
        if version == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"{member} claims the shape {shape}, but has only {size:,} bytes")
    file.seek(0)
