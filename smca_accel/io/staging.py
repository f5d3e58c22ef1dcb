"""Writing files so that a failure leaves the earlier ones whole, and none of the user's is lost.

Only the files that an earlier run wrote may be replaced or removed unasked. A run holds a lock in
each of its temporary folders, which the system releases however the run ends. So a later run can
tell a dead run's folder from a live one's, and remove it.
"""

import errno
import json
import os
import shutil
import signal
import socket
import weakref
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import gettempdir, mkdtemp
from typing import Any

from smca_accel.errors import InputError, name_some, spell

try:
    import fcntl
except ImportError:  # Windows, where the folders of killed runs stay
    fcntl = None  # type: ignore[assignment]

# With the host's name, since locks on a shared disk may not be seen from another host.
LOCK_NAME = f".smca-lock-{socket.gethostname()}"

_live: "weakref.WeakSet[Scratch]" = weakref.WeakSet()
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


@contextmanager
def staged(directory: Path, remove: Iterable[str] = (), alone: bool = False) -> Iterator[Path]:
    """Yield a scratch folder, whose files move to `directory` only if the block succeeds.

    Entering fails at once if `directory` cannot be written, so open it before long work. The
    files named in `remove` go once the new ones are in place, unless they are among those. Of
    two runs that each want the folder `alone`, the second is refused.
    """
    created: list[Path] = []
    try:
        created = [folder for folder in (directory, *directory.parents) if not folder.exists()]
        directory.mkdir(parents=True, exist_ok=True)
        with ExitStack() as ending:
            if alone:
                ending.enter_context(_claimed(directory))
            ending.callback((scratch := Scratch(directory, ".smca-")).remove)
            yield scratch.path
            files = sorted(
                file for file in scratch.path.iterdir() if not file.name.startswith(LOCK_NAME)
            )
            for file in files:
                _check_replaceable(directory / file.name)
            with _uninterrupted():
                for file in files:
                    file.replace(directory / file.name)
                for name in set(remove) - {file.name for file in files}:
                    (directory / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write to {error.filename or directory}: {error.strerror or error}. Choose a "
            "folder that you can write to and that has room, and close any open results."
        ) from error
    finally:
        for folder in created:
            with suppress(OSError):  # it stays if it holds anything
                folder.rmdir()


@contextmanager
def _claimed(directory: Path) -> Iterator[None]:
    """Lock the folder itself, so that no file is left behind however the run ends."""
    with ExitStack() as ending:
        try:
            if fcntl is not None:
                ending.callback(os.close, descriptor := os.open(directory, os.O_RDONLY))
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"Another run is writing to {directory}. Wait for it, or choose another folder."
            ) from None
        except OSError:  # some shared disks have no locks
            pass
        yield


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM until the end of the block."""
    received: list[int] = []
    handlers = {}
    with suppress(ValueError):  # not the main thread
        for number in signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGINT):
            if number not in handlers and signal.getsignal(number) is not None:
                handlers[number] = signal.signal(number, lambda number, _: received.append(number))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


def file_path(name: str | os.PathLike[str], example: str) -> Path:
    if (path := Path(name).expanduser()).is_dir():
        raise InputError(f"{path} is a folder. Give a file's name, such as {path / example}.")
    return path


def _check_replaceable(target: Path) -> None:
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(target))
    if os.name == "nt" and target.exists():
        target.open("ab").close()  # a spreadsheet locks the files that it shows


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


def write_new_file(path: Path, content: bytes, force: bool) -> None:
    """Write one file whole. One that differs is replaced only with `force`."""
    path = file_path(path, "table.csv")
    if not (
        force
        or (path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content)
    ):
        refuse_to_replace(path.parent, [path.name], ())
    with staged(path.parent) as scratch:
        (scratch / path.name).write_bytes(content)
