"""Which files in a folder an earlier run wrote. Only those may be replaced or removed unasked."""

import json
import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from smca_accel.errors import InputError, name_some, spell

SUMMARY_FILE = "summary.json"
_END_BYTES = 1 << 20
# Release 0.1.0 listed its files without fingerprints. It wrote them all with these beginnings.
_BEGINNINGS = {
    "eigenvalues.csv": b"dimension,eigenvalue,explained_inertia_ratio,",
    "rows.csv": b"row,",
    "columns.csv": b"variable,",
    "variables.csv": b"variable,",
    "supplementary.csv": b"kind,variable,level,",
    "groups.csv": b"kind,group,n_variables,",
    "stability.csv": b"kind,name,",
    "model.smca": b"PK",
}
_IN_FIRST_LINE = {
    "tuning.csv": b"held_out_inertia",
    **dict.fromkeys(["rows.csv", "columns.csv", "variables.csv"], b"dim1"),
}


def fingerprints(directory: Path, names: Iterable[str]) -> dict[str, str]:
    """Return what summary.json records of the other files, to know them again."""
    return {name: _fingerprint(directory / name) for name in names if name != SUMMARY_FILE}


def written_before(directory: Path) -> set[str]:
    """Return the names of the files that an earlier run wrote there, and that are still its own."""
    try:
        summary = json.loads((directory / SUMMARY_FILE).read_bytes())
        if not {"version", "model", "notices"} <= summary.keys():
            return set()
        listed, known = [Path(name).name for name in summary["files"]], summary.get("fingerprints")
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return set()
    names = {SUMMARY_FILE}
    for name in listed:
        with suppress(OSError, KeyError, TypeError):
            path = directory / name
            if _looks_like_ours(path) if known is None else known[name] == _fingerprint(path):
                names.add(name)
    return names


def refuse_to_replace(directory: Path, names: Iterable[str], ours: Iterable[str]) -> None:
    """Refuse if one of `names` is there, and is not among `ours`."""
    if others := [name for name in names if name not in set(ours) and _exists(directory / name)]:
        raise InputError(
            f"This would replace {name_some([directory / name for name in others])}, which no "
            f"earlier run wrote as it is now. Choose another place, or give {spell('force=True')}."
        )


def _fingerprint(path: Path) -> str:
    """The size, and a checksum of both ends. Reading all of a large file would slow every run."""
    with path.open("rb") as file:
        size, checksum = os.fstat(file.fileno()).st_size, zlib.crc32(file.read(_END_BYTES))
        file.seek(max(file.tell(), size - _END_BYTES))
        return f"{size}:{zlib.crc32(file.read(), checksum):08x}"


def _looks_like_ours(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(_END_BYTES)
    if path.suffix == ".html":
        return b"default-src 'none'" in start
    line = start.partition(b"\n")[0]
    return (
        line.startswith(_BEGINNINGS.get(path.name, b""))
        and _IN_FIRST_LINE.get(path.name, b"") in line
    )


def _exists(path: Path) -> bool:
    """A folder in the way, or one that cannot be read, gets its error when the writing starts."""
    return os.path.isfile(path)  # noqa: PTH113
