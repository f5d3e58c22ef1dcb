"""Peak memory of this process and of a GPU."""

import ctypes
import gc
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

from smca_accel.backend import Backend


def peak_resident_bytes() -> int | None:
    """Known on Linux only. Unlike `ru_maxrss`, it is not inherited from the parent process."""
    with suppress(OSError, IndexError):
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return None


@contextmanager
def host_rise(record: dict[str, object]) -> Iterator[None]:
    """Record how far resident memory rises inside the block, where the system can tell."""
    gc.collect()
    before = None
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)  # or freed memory would be reused unseen
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = peak_resident_bytes()
    yield
    if before and (after := peak_resident_bytes()):
        record["added_bytes"] = after - before


@contextmanager
def device_peak(record: dict[str, object], backend: Backend) -> Iterator[None]:
    """Record the most that the library's pool holds on the GPU inside the block."""
    if backend.name == "cupy":
        pool = import_module("cupy").get_default_memory_pool()
        pool.free_all_blocks()
        yield
        record["device_bytes"] = pool.total_bytes()
    else:
        cuda = import_module("torch").cuda
        cuda.empty_cache()
        cuda.reset_peak_memory_stats(backend.device)
        yield
        record["device_bytes"] = cuda.max_memory_reserved(backend.device)
