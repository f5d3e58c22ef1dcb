"""Whether a cohort's calls are held in memory, streamed from disk, or left to a cluster."""

from pathlib import Path
from tempfile import gettempdir
from typing import Any
from uuid import uuid4

import numpy as np

from smca_accel.data.cluster import Cluster
from smca_accel.data.genotypes import Dosages, DosageScale
from smca_accel.data.packing import bytes_per_variant
from smca_accel.data.stored_calls import CallFile, StoredCalls
from smca_accel.errors import InputError, notify, spell
from smca_accel.io.read_options import ReadOptions
from smca_accel.io.staging import Scratch, remove_abandoned
from smca_accel.limits import MemoryBudget, available_memory, parse_size, spelled_size

Packed = np.ndarray | CallFile

_NEARLY_WHOLE = 1e-5
_SCRATCH_PREFIX = "smca-"


class Storage:
    """Decides where the calls of one cohort's files are kept, and counts their size."""

    def __init__(self, options: ReadOptions) -> None:
        self._client = options.client
        self._cluster = (
            None if options.client is None else Cluster(options.client, options.worker_timeout)
        )
        self._folder = options.scratch_dir and Path(options.scratch_dir).expanduser()
        remove_abandoned(self._folder, _SCRATCH_PREFIX)
        self._given = options.memory_limit is not None
        if self._client is not None and not hasattr(self._client, "submit"):
            raise InputError(
                f"client must be a dask.distributed Client, not {self._client!r:.60}. For an "
                "address, give Client(address)."
            )
        self._limit = parse_size(options.memory_limit) if self._given else available_memory()
        # Filters and working sets copy the calls, so those that are held get half.
        self._room = 0 if self._client is not None else self._limit // 2
        self._size = 0
        self._scratch: Scratch | None = None
        self._budget: MemoryBudget | None = None

    @property
    def has_room(self) -> bool:
        """Whether all the calls counted so far can be held in memory."""
        return self._size <= self._room

    def count(self, size: int) -> None:
        self._size += size

    def append(self, path: Path | None, block: Any) -> Path:
        """Add bytes to a temporary file, or to a new one."""
        try:
            self._scratch = self._scratch or Scratch(self._folder, _SCRATCH_PREFIX)
            path = path or self._scratch.path / f"{uuid4().hex}.calls"
            with path.open("ab") as file:
                file.write(block)
        except OSError as error:
            raise InputError(
                f"Cannot write the packed calls to {self._folder or gettempdir()}: "
                f"{error.strerror}. Give a folder with room in {spell('scratch_dir')}."
            ) from error
        return path

    def file_of(self, packed: Packed) -> CallFile:
        if isinstance(packed, CallFile):
            return packed
        return CallFile.at(self.append(None, np.ascontiguousarray(packed).data), 0, packed.shape)

    def stored(self, files: list[CallFile], n_samples: int) -> StoredCalls:
        self._budget = self._budget or self._budget_for(n_samples)
        variants = np.arange(sum(file.shape[0] for file in files))
        return StoredCalls(
            tuple(files), variants, n_samples, self._budget, self._cluster, self._scratch
        )

    def _budget_for(self, n_samples: int) -> MemoryBudget:
        limit, least = self._limit, MemoryBudget.least(bytes_per_variant(n_samples))
        if not self._given:
            limit = max(least, limit // 3)  # labels, results and vectors need the other two thirds
        if limit < least:
            raise InputError(
                f"{spell('memory_limit')} is {limit:,} bytes, but streaming {n_samples:,} samples "
                f"takes at least {spelled_size(least)}. Raise it to that."
            )
        if not self._given and self._client is None:
            notify(
                f"The calls take {spelled_size(self._size)}, and {spelled_size(self._limit)} of "
                f"memory is available, so they are streamed from disk within "
                f"{spelled_size(limit)}. Choose another size with {spell('memory_limit')}."
            )
        return MemoryBudget(limit)


class CallCollector:
    """Collects a file's packed calls: in memory, and on disk once they outgrow the room."""

    def __init__(self, storage: Storage, n_samples: int) -> None:
        self._storage, self._width = storage, bytes_per_variant(n_samples)
        self._held, self._n_variants = bytearray(), 0
        self._path: Path | None = None

    def add(self, packed: np.ndarray) -> None:
        self._held += packed.tobytes()
        self._n_variants += len(packed)
        self._storage.count(packed.nbytes)
        if not self._storage.has_room:
            self._path = self._storage.append(self._path, self._held)
            self._held = bytearray()

    def finish(self) -> Packed:
        if self._path is None:
            return np.frombuffer(self._held, dtype=np.uint8).reshape(-1, self._width)
        return CallFile.at(self._path, 0, (self._n_variants, self._width))


class DosageCollector:
    """Collects a file's allele counts, as hard calls and as digits."""

    def __init__(self, storage: Storage, n_samples: int, scale: DosageScale) -> None:
        self._storage, self._scale = storage, scale
        self._calls, self._digits = (CallCollector(storage, n_samples) for _ in range(2))
        self._needs_digits = scale.ploidy != 2

    def add(self, values: np.ndarray) -> None:
        """Add variants' copies of allele 1, (n_variants, n_samples), with NaN where missing."""
        if len(values):
            self._calls.add(self._scale.hard_calls(values))
            self._digits.add(self._scale.digits(values))
            self._needs_digits |= bool((np.abs(values - np.rint(values)) > _NEARLY_WHOLE).any())

    def finish(self) -> tuple[Packed, Dosages | None]:
        """Return the hard calls, and the dosages unless the calls say it all."""
        digits = self._digits.finish()
        if not self._needs_digits:
            self._storage.count(-digits.shape[0] * digits.shape[1])
        return self._calls.finish(), Dosages(self._scale, digits) if self._needs_digits else None
