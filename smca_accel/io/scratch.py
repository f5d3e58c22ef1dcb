"""Temporary folders that outlive no run for long, even one that was killed.

A run holds a lock in each of its folders, which the system releases however the run ends. So a
later run can tell a dead run's folder from a live one's, and remove it.
"""

import os
import shutil
import signal
import socket
import weakref
from contextlib import suppress
from pathlib import Path
from tempfile import gettempdir, mkdtemp
from typing import Any

try:
    import fcntl
except ImportError:  # Windows, where the folders of killed runs stay
    fcntl = None  # type: ignore[assignment]

# With the host's name, since locks on a shared disk may not be seen from another host.
LOCK_NAME = f".smca-lock-{socket.gethostname()}"

_live: "weakref.WeakSet[Scratch]" = weakref.WeakSet()


class Scratch:
    """A private folder that goes at `remove`, when this object is freed, at exit, or at SIGTERM."""

    def __init__(self, parent: Path | None, prefix: str) -> None:
        remove_abandoned(parent, prefix)
        self.path = Path(mkdtemp(prefix=prefix, dir=parent))
        self.remove = weakref.finalize(self, _remove, self.path, _locked(self.path), os.getpid())
        _live.add(self)
        # A program that handles the signal itself ends in the ordinary way.
        if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
            with suppress(ValueError):  # not the main thread
                signal.signal(signal.SIGTERM, _on_termination)


def remove_abandoned(parent: Path | None, prefix: str) -> None:
    """Remove this user's folders whose lock nobody holds."""
    if fcntl is None:
        return
    with suppress(OSError):
        for folder in Path(parent or gettempdir()).glob(f"{prefix}*"):
            with suppress(OSError), (folder / LOCK_NAME).open("rb+") as lock:
                if not folder.is_symlink() and folder.stat().st_uid == os.getuid():
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    shutil.rmtree(folder)


def _locked(folder: Path) -> int | None:
    """Take the lock before it gets its name, so that no other run sees it free."""
    if fcntl is None:
        return None
    descriptor = None
    with suppress(OSError):  # without locks, the folder is never taken for abandoned
        descriptor = os.open(unnamed := folder / f"{LOCK_NAME}-new", os.O_CREAT | os.O_RDWR, 0o600)
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        unnamed.rename(folder / LOCK_NAME)
    return descriptor


def _remove(folder: Path, lock: int | None, owner: int) -> None:
    if os.getpid() == owner:  # and not a child that was forked from it
        shutil.rmtree(folder, ignore_errors=True)
    if lock is not None:
        os.close(lock)


def _on_termination(number: int, _: Any) -> None:
    for scratch in list(_live):
        scratch.remove()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
