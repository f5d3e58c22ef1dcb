"""How much memory there is, and the limits beyond which input is refused instead of read."""

import os
import re
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from smca_accel.errors import InputError, OutOfMemoryError, spell

_UNITS = {
    "": 1,
    "k": 1e3,
    "m": 1e6,
    "g": 1e9,
    "t": 1e12,
    "ki": 2**10,
    "mi": 2**20,
    "gi": 2**30,
    "ti": 2**40,
}
_SIZE = re.compile(r"(\d+\.?\d*(?:e\+?\d{1,2})?)\s*((?:[kmgt]i?)?)b?", re.IGNORECASE)
# Larger blocks gain nothing, and fall out of the processor's caches.
_LARGEST_BLOCK = 1 << 26
_PROCESS_STATUS = Path("/proc/self/status")
_BLOCKS_IN_A_LIMIT, _LEAST_VARIANTS = 8, 64
_CGROUPS = Path("/sys/fs/cgroup")
_PROCESS_CGROUPS = Path("/proc/self/cgroup")
_MEMINFO = Path("/proc/meminfo")
MOST_COMPONENTS, MOST_THREADS = 100_000, 4096


def parse_size(value: Any) -> int:
    """Return a size in bytes, from a number or from a text like "2GB" or "512 MiB"."""
    size = 0.0
    if isinstance(value, str) and (match := _SIZE.fullmatch(value.strip())):
        size = float(match[1]) * _UNITS[match[2].lower()]
    elif isinstance(value, Real) and not isinstance(value, bool):
        size = float(value)
    if not 1 <= size < 2**63:
        raise InputError(
            f"{spell('memory_limit')} must be a size, such as '2GB' or '500MB', not {value!r}."
        )
    return int(size)


def spelled_size(size: float) -> str:
    """Write a size with its unit, rounded up to three digits so that it works as a limit."""
    whole = int(size)
    step = 10 ** max(0, len(str(whole)) - 3)
    whole = -(-whole // step) * step
    power = min((len(str(whole)) - 1) // 3, 4)
    return f"{whole / 1000**power:g}{('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def available_memory() -> int:
    """Return the machine's free memory, or less if a control group or `ulimit -v` says so."""
    limits = [2**62]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError):
        limits += [
            1024 * int(kilobytes)
            for kilobytes in re.findall(r"MemAvailable: *(\d+)", _MEMINFO.read_text())
        ]
    with suppress(OSError):
        for controller, group in re.findall(
            r"^\d+:(memory|):/(.*)", _PROCESS_CGROUPS.read_text(), re.M
        ):
            name = "memory.limit_in_bytes" if controller else "memory.max"
            # A container sees its own group at the root, and a job's limit is on a parent.
            for folder in Path(group), *Path(group).parents:
                with suppress(OSError, ValueError):
                    limits.append(int((_CGROUPS / controller / folder / name).read_text()))
    with suppress(ImportError, OSError, IndexError):
        import resource

        if (allowed := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            used = 1024 * int(re.findall(r"VmSize:\s*(\d+)", _PROCESS_STATUS.read_text())[0])
            limits.append(max(0, allowed - used))
    return min(limits)


class MemoryBudget:
    """A limit on the calls in memory: a quarter for two blocks, and the rest for working sets."""

    def __init__(self, limit: int) -> None:
        self.limit, self._held = limit, 0
        self._block = min(limit // _BLOCKS_IN_A_LIMIT, _LARGEST_BLOCK)

    @staticmethod
    def least(bytes_per_variant: int) -> int:
        return _BLOCKS_IN_A_LIMIT * _LEAST_VARIANTS * bytes_per_variant

    def block_length(self, bytes_per_variant: int) -> int:
        """Return the number of variants in a block."""
        return max(_LEAST_VARIANTS, self._block // bytes_per_variant)

    def has_room(self, size: int) -> bool:
        """Return whether `size` bytes fit, with a working set that copies up to half of them."""
        return self._held + 3 * size // 2 <= self.limit - 2 * self._block

    def charge(self, size: int, holder: object) -> None:
        """Count `size` bytes against the limit, until `holder` is freed.

        The copy is not counted, since the solver copies only from the set that it took last.
        """
        self._held += size
        weakref.finalize(holder, self._release, size)

    def _release(self, size: int) -> None:
        self._held -= size


class SizeLimit(NamedTuple):
    """A limit that an environment variable can change."""

    variable: str
    unit: str
    default: Callable[[], int]

    @property
    def value(self) -> int:
        if (text := os.getenv(self.variable)) is None:
            return self.default()
        try:
            return parse_size(text)
        except InputError:
            raise InputError(
                f"{self.variable} must be a number, such as 500000 or 2G, not {text!r}."
            ) from None

    def check(self, size: int, subject: str) -> None:
        if size > self.value:
            raise self.refusal(subject)

    def refusal(self, subject: str) -> InputError:
        """`subject` says what is too large, as the start of a sentence that the limit ends."""
        return InputError(
            f"{subject} over the limit of {self.value:,} {self.unit}. If that is as it should be, "
            f"raise the limit with the environment variable {self.variable}."
        )


# A text is held about four times over while it is parsed, and a workbook's cell takes 100 bytes.
TEXT = SizeLimit("SMCA_MAX_TEXT", "bytes", lambda: available_memory() // 4)
CELLS = SizeLimit("SMCA_MAX_CELLS", "cells", lambda: available_memory() // 100)
# Real tables shrink by a factor of 5 to 50.
EXPANSION = SizeLimit("SMCA_MAX_EXPANSION", "times its size", lambda: 200)
LINE = SizeLimit("SMCA_MAX_LINE", "bytes", lambda: 100_000_000)
COLUMNS = SizeLimit("SMCA_MAX_COLUMNS", "columns", lambda: 5_000_000)
STARTS = SizeLimit("SMCA_MAX_STARTS", "starts", lambda: 10_000)
# Up to this size, a file may have been compressed by any factor.
_HARMLESS_SIZE = 1 << 26


def check_expansion(size: int, compressed_size: int, name: str) -> None:
    if size > _HARMLESS_SIZE:
        EXPANSION.check(size // max(1, compressed_size), f"{name} expands to")


@contextmanager
def explaining_memory() -> Iterator[None]:
    """Turn a bare MemoryError into one that says what was needed, and what helps."""
    try:
        yield
    except OutOfMemoryError:
        raise
    except MemoryError as error:
        needed = str(error).rstrip(".") or "A step needed more than there was"
        raise OutOfMemoryError(
            f"Out of memory. {needed}, with {spelled_size(available_memory())} available. Stream "
            f"genotypes with a small {spell('memory_limit')}, lower {spell('n_components')} or "
            f"{spell('n_starts')}, or analyse fewer rows or variables."
        ) from error
