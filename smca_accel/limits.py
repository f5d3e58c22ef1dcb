"""Limits on the size of input, so that a hostile or mistaken one is refused instead of tried."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from smca_accel.errors import InputError, OutOfMemoryError, spell
from smca_accel.memory import available_memory, parse_size, spelled_size

MOST_COMPONENTS, MOST_THREADS = 100_000, 4096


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
