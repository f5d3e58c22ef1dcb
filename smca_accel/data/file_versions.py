"""Noticing that a file has changed since it was opened, as when plink2 writes it again."""

import mmap
import os
import time
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from smca_accel.errors import InputError

# A second change within this time of the first could get the same time stamp.
_CLOCK_TICK_NS = 20_000_000
_SAMPLED_PIECES, _PIECE_BYTES = 32, 1 << 15

_position_lock = Lock()


@dataclass(eq=False)
class FileVersion:
    size: int
    modified_ns: int
    # A copy can keep the time of modification, but not this one. Renaming also changes it.
    changed_ns: int
    checksum: int

    @classmethod
    def of(cls, path: Path) -> "FileVersion":
        if 0 <= (age := time.time_ns() - path.stat().st_ctime_ns) < _CLOCK_TICK_NS:
            time.sleep((_CLOCK_TICK_NS - age) / 1e9)
        with path.open("rb", buffering=0) as file:
            status = os.fstat(file.fileno())
            checksum = _sampled_checksum(file.fileno(), status.st_size)
        return cls(status.st_size, status.st_mtime_ns, status.st_ctime_ns, checksum)

    def check(self, descriptor: int, path: Path) -> None:
        status = os.fstat(descriptor)
        same = (status.st_size, status.st_mtime_ns) == (self.size, self.modified_ns)
        if same and status.st_ctime_ns != self.changed_ns:
            same = _sampled_checksum(descriptor, self.size) == self.checksum
        if not same:
            raise InputError(f"{path} has changed since it was opened. Read it again.")
        self.changed_ns = status.st_ctime_ns


class _Mapping(mmap.mmap):
    """A file in memory. It keeps the file open, so that it can follow one that is moved."""

    path: Path
    version: FileVersion
    descriptor: int


def map_file(path: Path, offset: int, shape: tuple[int, int], version: FileVersion) -> np.ndarray:
    """Return a file's bytes as an array. Use it, and any view of it, inside `unchanged`."""
    with path.open("rb") as file:
        version.check(file.fileno(), path)
        # Copy-on-write never touches the file, and spares PyTorch a copy of read-only memory.
        mapping = _Mapping(file.fileno(), 0, access=mmap.ACCESS_COPY)
        mapping.path, mapping.version, mapping.descriptor = path, version, os.dup(file.fileno())
    weakref.finalize(mapping, os.close, mapping.descriptor)
    return np.ndarray(shape, np.uint8, mapping, offset)


def mapping_of(array: Any) -> Any:
    """Return the mapped file that an array shows, or None if it is anything else."""
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, _Mapping) else None


@contextmanager
def unchanged(array: Any) -> Iterator[None]:
    """If `array` shows a mapped file, check it before and after a `with` block.

    Reading past the end of a file that has shrunk would kill the process.
    """
    if (mapping := mapping_of(array)) is not None:
        mapping.version.check(mapping.descriptor, mapping.path)
    yield
    if mapping is not None:
        mapping.version.check(mapping.descriptor, mapping.path)


def _sampled_checksum(descriptor: int, size: int) -> int:
    checksum = 0
    with _position_lock:
        for start in range(0, size, max(_PIECE_BYTES, size // _SAMPLED_PIECES)):
            os.lseek(descriptor, start, os.SEEK_SET)
            checksum = zlib.crc32(os.read(descriptor, _PIECE_BYTES), checksum)
    return checksum
