"""Packed calls that stay in their files, and are read a few variants at a time."""

import mmap
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from smca_accel.data.cluster import Cluster
from smca_accel.data.mapped_files import FileVersion, map_file, unchanged
from smca_accel.data.packing import bytes_per_variant, take_packed_samples
from smca_accel.data.partition import ranges
from smca_accel.errors import InputError
from smca_accel.limits import MemoryBudget

_SELECTED_AT_ONCE = 1 << 21
_MASKED_AT_ONCE = 1 << 18


@dataclass(frozen=True, eq=False)
class CallFile:
    """A file that holds one row of packed calls for each variant, from `offset` on."""

    path: Path
    offset: int
    shape: tuple[int, int]
    version: FileVersion
    # The positions of the samples to read, unless that is all of them in order.
    samples: np.ndarray | None = None

    @classmethod
    def at(cls, path: Path, offset: int, shape: tuple[int, int]) -> "CallFile":
        return cls(path.absolute(), offset, shape, FileVersion.of(path))

    def mapped(self) -> np.ndarray:
        return map_file(self.path, self.offset, self.shape, self.version)

    def take_samples(self, positions: np.ndarray) -> "CallFile":
        return replace(self, samples=positions if self.samples is None else self.samples[positions])

    def read(self, variants: np.ndarray, out: np.ndarray) -> None:
        if self.samples is None:
            return self._read_whole(variants, out)
        for first, stop in ranges(len(variants), max(1, _SELECTED_AT_ONCE // self.shape[1])):
            whole = np.empty((stop - first, self.shape[1]), dtype=np.uint8)
            self._read_whole(variants[first:stop], whole)
            out[first:stop] = take_packed_samples(whole, self.samples, in_parallel=False)

    def window(self, first: int, stop: int) -> np.ndarray:
        """Map a range of variants, and have it read from disk now."""
        offset, shape = self.offset + first * self.shape[1], (stop - first, self.shape[1])
        with (
            self._explaining(),
            unchanged(calls := map_file(self.path, offset, shape, self.version)),
        ):
            calls.reshape(-1)[:: mmap.PAGESIZE].max()
        return calls

    def _read_whole(self, variants: np.ndarray, out: np.ndarray) -> None:
        width, target = self.shape[1], out.reshape(-1).data
        offsets = (self.offset + variants.astype(np.int64) * width).tolist()
        with self._explaining(), self.path.open("rb", buffering=0) as file:
            for first, stop in _runs(np.diff(variants) != 1):
                file.seek(offsets[first])
                left = target[first * width : stop * width]
                while len(left) and (count := file.readinto(left)):
                    left = left[count:]
            self.version.check(file.fileno(), self.path)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot read {self.path}: {error.strerror}. It must stay in place during the fit, "
                "and on a cluster every worker must see it at that path."
            ) from error


@dataclass(frozen=True, eq=False)
class CallArray:
    """A stand-in for a `CallFile`, for calls that fit on the host but not on the device."""

    packed: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.packed.shape

    def read(self, variants: np.ndarray, out: np.ndarray) -> None:
        with unchanged(self.packed):
            np.take(self.packed, variants, axis=0, out=out, mode="clip")

    def take_samples(self, positions: np.ndarray) -> "CallArray":
        return CallArray(take_packed_samples(self.packed, positions))


@dataclass(frozen=True, eq=False)
class MaskedCalls:
    """A stand-in for a `CallFile`, which reads other calls and sets some of them to code 3."""

    source: "CallArray | StoredCalls"
    # Packed codes that are 0 or 3, (n_masks, bytes per variant), and each variant's mask.
    masks: np.ndarray
    mask_of_variant: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    def read(self, variants: np.ndarray, out: np.ndarray) -> None:
        self.source.read(variants, out)
        for first, stop in ranges(len(variants), max(1, _MASKED_AT_ONCE // self.shape[1])):
            out[first:stop] |= self.masks[self.mask_of_variant[variants[first:stop]]]


@dataclass(frozen=True, eq=False)
class StoredCalls:
    """A stand-in for a uint8 array of shape (n_variants, bytes per variant), read on indexing."""

    files: tuple[Any, ...]
    # The position of each variant in the files, which are counted one after another.
    variants: np.ndarray
    n_samples: int
    budget: MemoryBudget = field(repr=False)
    # If there is one, its workers do the reading.
    cluster: Cluster | None = field(default=None, repr=False)
    # Temporary files, which last as long as any view of them.
    scratch: Any = field(default=None, repr=False)

    dtype = np.dtype(np.uint8)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.variants), bytes_per_variant(self.n_samples)

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def paths(self) -> list[Path]:
        return [file.path for file in self.files if isinstance(file, CallFile)]

    @cached_property
    def on_workers(self) -> list[Any]:
        """The shards that a cluster holds, which are kept for later fits."""
        return []

    def __len__(self) -> int:
        return len(self.variants)

    def __getitem__(self, positions: Any) -> np.ndarray:
        return self.read(positions)

    def read(self, positions: Any, buffer: np.ndarray | None = None) -> np.ndarray:
        variants = self.variants[positions]
        if buffer is None:
            buffer = np.empty((len(variants), self.shape[1]), dtype=np.uint8)
        starts = self._starts
        file_numbers = starts.searchsorted(variants, side="right") - 1
        for first, stop in _runs(np.diff(file_numbers) != 0) if len(variants) else ():
            number = file_numbers[first]
            self.files[number].read(variants[first:stop] - starts[number], buffer[first:stop])
        return buffer[: len(variants)]

    def window(self, first: int, stop: int) -> np.ndarray | None:
        """Map some variants instead of copying them, if they lie in one file as they are needed."""
        variants = self.variants[first:stop]
        number = self._starts.searchsorted(variants[0], side="right") - 1
        file, start = self.files[number], int(variants[0] - self._starts[number])
        if not isinstance(file, CallFile) or file.samples is not None:
            return None
        is_run = start + len(variants) <= file.shape[0] and (np.diff(variants) == 1).all()
        return file.window(start, start + len(variants)) if is_run else None

    @property
    def _starts(self) -> np.ndarray:
        return np.cumsum([0, *(file.shape[0] for file in self.files)])

    def take_variants(self, positions: Any) -> "StoredCalls":
        return replace(self, variants=self.variants[positions])

    def take_samples(self, positions: np.ndarray) -> "StoredCalls":
        files = tuple(file.take_samples(positions) for file in self.files)
        return replace(self, files=files, n_samples=len(positions))

    def for_worker(self, positions: Any) -> "StoredCalls":
        return replace(self, variants=self.variants[positions], cluster=None, scratch=None)


def with_variants(packed: np.ndarray | StoredCalls, positions: Any) -> np.ndarray | StoredCalls:
    with unchanged(packed):
        return (
            packed.take_variants(positions)
            if isinstance(packed, StoredCalls)
            else packed[positions]
        )


def with_samples(
    packed: np.ndarray | StoredCalls, positions: np.ndarray
) -> np.ndarray | StoredCalls:
    if isinstance(packed, StoredCalls):
        return packed.take_samples(positions)
    with unchanged(packed):
        return take_packed_samples(packed, positions)


def with_more(packed: np.ndarray | StoredCalls, more: np.ndarray) -> np.ndarray | StoredCalls:
    """Return the calls followed by those of `more` variants."""
    if not isinstance(packed, StoredCalls):
        with unchanged(packed):
            return np.concatenate([packed, more])
    n_stored = sum(file.shape[0] for file in packed.files)
    variants = np.append(packed.variants, n_stored + np.arange(len(more)))
    return replace(packed, files=(*packed.files, CallArray(more)), variants=variants)


def _runs(breaks: np.ndarray) -> Iterator[tuple[int, int]]:
    return pairwise([0, *(np.flatnonzero(breaks) + 1).tolist(), len(breaks) + 1])


class PassCounter:
    """The variants that have been read, by the bytes that each of them took."""

    def __init__(self) -> None:
        self.variants: defaultdict[int, float] = defaultdict(float)

    def n_bytes(self, most_each: int) -> float:
        """Add up the bytes, without the padding of a GPU's rows beyond `most_each`."""
        return sum(count * min(size, most_each) for size, count in self.variants.items())


_counter: ContextVar[PassCounter | None] = ContextVar("pass_counter", default=None)


@contextmanager
def counting_passes() -> Iterator[PassCounter]:
    """Count what this thread reads, or has others read for it, inside a `with` block."""
    token = _counter.set(counter := PassCounter())
    try:
        yield counter
    finally:
        _counter.reset(token)


def count_reading(packed: Any, times: float = 1) -> None:
    """Record that `packed`, which is on any device or stored, is read."""
    if counter := _counter.get():
        counter.variants[packed.shape[1]] += times * packed.shape[0]
