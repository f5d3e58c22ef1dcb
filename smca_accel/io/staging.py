"""Writing files so that a failure leaves the earlier ones whole."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from smca_accel.errors import InputError
from smca_accel.io.scratch import LOCK_NAME, Scratch


@contextmanager
def staged(directory: Path, remove: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder, whose files move to `directory` only if the block succeeds.

    Entering fails at once if `directory` cannot be written, so open it before long work. The
    files named in `remove` go once the new ones are in place, unless they are among those.
    """
    created: list[Path] = []
    try:
        created = [folder for folder in (directory, *directory.parents) if not folder.exists()]
        directory.mkdir(parents=True, exist_ok=True)
        with ExitStack() as ending:
            ending.callback((scratch := Scratch(directory, ".smca-")).remove)
            yield scratch.path
            files = sorted(
                file for file in scratch.path.iterdir() if not file.name.startswith(LOCK_NAME)
            )
            for file in files:
                _check_replaceable(directory / file.name)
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


def file_path(name: str | os.PathLike[str], example: str) -> Path:
    if (path := Path(name).expanduser()).is_dir():
        raise InputError(f"{path} is a folder. Give a file's name, such as {path / example}.")
    return path


def _check_replaceable(target: Path) -> None:
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(target))
    if os.name == "nt" and target.exists():
        target.open("ab").close()  # a spreadsheet locks the files that it shows
