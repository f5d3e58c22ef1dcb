"""Finished components, kept by whoever is listening: by default, nobody."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol

from smca_accel.backend import Array
from smca_accel.operators.base import Operator
from smca_accel.solver.component import Found
from smca_accel.solver.side import Side


class Entry(NamedTuple):
    """One sparse component, or a run of unconstrained ones."""

    batch: list[Found]
    passes: int
    # The vectors that sparse components start from, once they are known.
    leading: Array | None


class Journal(Protocol):
    def begin(self, operator: Operator, rows: Side, columns: Side, options: Any) -> None:
        """A decomposition starts. Its entries follow, by the number of their first component."""

    def recall(self, index: int) -> Entry | None: ...

    def record(self, index: int, entry: Entry) -> None: ...


current: ContextVar[Journal | None] = ContextVar("journal", default=None)


@contextmanager
def kept_in(journal: Journal | None) -> Iterator[None]:
    token = current.set(journal)
    try:
        yield
    finally:
        current.reset(token)
