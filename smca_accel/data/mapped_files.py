"""Files that are mapped into memory, and the checks that they have not changed meanwhile."""

import ctypes
import mmap
import os
import signal
import time
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from smca_accel.errors import InputError

# A second change within this time of the first could get the same time stamp.
_CLOCK_TICK_NS = 20_000_000
_SAMPLED_PIECES, _PIECE_BYTES = 32, 1 << 15
_MAP_FIXED = 0x10  # on Linux, macOS and the BSDs
# Each thread can fault once on a mapping. Any more faults have another cause.
_MOST_FAULTS = 4096

_position_lock = Lock()
_mappings: "weakref.WeakValueDictionary[int, _Mapping]" = weakref.WeakValueDictionary()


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

    def is_current(self, descriptor: int) -> bool:
        status = os.fstat(descriptor)
        return (status.st_size, status.st_mtime_ns) == (self.size, self.modified_ns)

    def check(self, descriptor: int, path: Path) -> None:
        status, same = os.fstat(descriptor), self.is_current(descriptor)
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
    faults = 0

    def check(self) -> None:
        self.version.check(self.descriptor, self.path)
        if self.faults:  # it shows zeros, even if the file has been restored
            raise InputError(f"{self.path} was cut short while it was in use. Read it again.")


def map_file(path: Path, offset: int, shape: tuple[int, int], version: FileVersion) -> np.ndarray:
    """Return part of a file as an array. Use it, and any view of it, inside `unchanged`."""
    inside = offset % mmap.ALLOCATIONGRANULARITY
    length = inside + shape[0] * shape[1]
    with path.open("rb") as file:
        version.check(file.fileno(), path)
        # Copy-on-write never touches the file, and spares PyTorch a copy of read-only memory.
        mapping = _Mapping(file.fileno(), length, access=mmap.ACCESS_COPY, offset=offset - inside)
        mapping.path, mapping.version, mapping.descriptor = path, version, os.dup(file.fileno())
    weakref.finalize(mapping, os.close, mapping.descriptor)
    if hasattr(signal, "SIGBUS"):  # Windows lets nobody shorten a mapped file
        _mappings[np.frombuffer(mapping, np.uint8).ctypes.data] = mapping
        _handle_bus_errors()
    return np.ndarray(shape, np.uint8, mapping, inside)


def mapping_of(array: Any) -> Any:
    """Return the mapped file that an array shows, or None if it is anything else."""
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, _Mapping) else None


@contextmanager
def unchanged(array: Any) -> Iterator[None]:
    """If `array` shows a mapped file, check it before and after a `with` block."""
    if (mapping := mapping_of(array)) is None:
        yield
        return
    mapping.check()
    try:
        yield
    finally:
        mapping.check()


def _sampled_checksum(descriptor: int, size: int) -> int:
    checksum = 0
    with _position_lock:
        for start in range(0, size, max(_PIECE_BYTES, size // _SAMPLED_PIECES)):
            os.lseek(descriptor, start, os.SEEK_SET)
            checksum = zlib.crc32(os.read(descriptor, _PIECE_BYTES), checksum)
    return checksum


@cache
def _handle_bus_errors() -> Any:
    """Survive reading past the end of a mapped file that has shrunk, which raises SIGBUS.

    The handler maps zeros in place of the file. The pass then ends, and `unchanged` refuses its
    result. A handler from `signal` would run only after the faulting instruction, which never ends.
    """
    libc, pointer = ctypes.CDLL(None), ctypes.c_void_p
    libc.signal.restype, libc.signal.argtypes = pointer, [ctypes.c_int, pointer]
    libc.mmap.argtypes = [pointer, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long]
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_FIXED

    @ctypes.CFUNCTYPE(None, ctypes.c_int)
    def handle(number: int) -> None:
        is_explained = False
        for address, mapping in list(_mappings.items()):
            if not mapping.version.is_current(mapping.descriptor) and mapping.faults < _MOST_FAULTS:
                libc.mmap(address, len(mapping), mmap.PROT_READ | mmap.PROT_WRITE, flags, -1, 0)
                mapping.faults, is_explained = mapping.faults + 1, True
        if not is_explained:
            libc.signal(number, previous)
            signal.raise_signal(number)

    previous = libc.signal(signal.SIGBUS, ctypes.cast(handle, pointer))
    return handle  # the cache keeps it alive
