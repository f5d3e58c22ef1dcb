"""The errors that refuse input, and the notices that say what was done with it."""

import inspect
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from itertools import islice
from math import inf
from numbers import Integral


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the fix."""


class CellTypeError(InputError, TypeError):
    """A cell holds an object of a kind that cannot be analysed."""


class BackendError(RuntimeError):
    """An array library or device is unavailable. The message names the cause and the fix."""


class OutOfMemoryError(BackendError, MemoryError):
    """Memory ran out. The message says what was needed, and which options help."""


class Rank(IntEnum):
    """How much a notice matters. A command lists its notices in this order."""

    # The user is waiting for it, so a command shows it at once.
    URGENT = -1
    # The results may not mean what they seem to.
    VERDICT = 0
    ORDINARY = 1
    # It says what was done, as it would on most data.
    ROUTINE = 2


class Notice(UserWarning):
    """Something about the data or the result that its analyst should know."""

    rank = Rank.ORDINARY


_silent = ContextVar("silent", default=False)
_spelling: ContextVar[Callable[[str], str]] = ContextVar("spelling", default=str)


def spell(parameter: str) -> str:
    """Return a parameter for use in a message: as it is in Python, or as a flag in a command.

    `parameter` is a name such as "min_maf", or a name with a value such as "keep_case=True".
    """
    return _spelling.get()(parameter)


@contextmanager
def spelled_by(spelling: Callable[[str], str]) -> Iterator[None]:
    """Let `spelling` translate the parameters that messages name, inside a `with` block."""
    token = _spelling.set(spelling)
    try:
        yield
    finally:
        _spelling.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Give no notices in this block, which does internal work. Other threads still give theirs."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def notify(message: str, category: type[Warning] = Notice, rank: Rank = Rank.ORDINARY) -> None:
    """Give a warning that points at the line of the user's code that led here."""
    if _silent.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("smca_accel", "contextlib")):
        frame, level = frame.f_back, level + 1
    if isinstance(warning := category(message), Notice):
        warning.rank = rank
    warnings.warn(warning, stacklevel=level)


def warn_unconverged(subject: str, max_iter: int | None = None) -> None:
    from sklearn.exceptions import ConvergenceWarning

    limit = "" if max_iter is None else f" in {counted(max_iter, 'iteration')}"
    notify(
        f"No convergence for {subject}{limit}; the last iterate is returned. "
        f"Raise {spell('max_iter')}, or the tolerance.",
        ConvergenceWarning,
    )


def name_some(names: Collection[object], limit: int = 8) -> str:
    """List the first few names, and say how many are left out."""
    shown = ", ".join(str(name) for name in islice(names, limit))
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def whole_number(name: str, value: object, minimum: int = 1, maximum: float = inf) -> int:
    """Return the option `name` as an int, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(
            f"{spell(name)} must be a whole number of at least {minimum}, not {value!r}."
        )
    if int(value) > maximum:
        raise InputError(
            f"{spell(name)} can be at most {maximum:,}, but is {int(value):,}. Lower it."
        )
    return int(value)


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{spell(name)} must be one of {', '.join(map(repr, choices))}, not {value!r}."
        )
