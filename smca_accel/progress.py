"""The progress of long steps. It is reported only if a listener has been set."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

Advance = Callable[[int], None]
Listener = Callable[[str, int | None], AbstractContextManager[Advance]]

# The last one listens to every thread, since kernels are compiled in the threads that run them.
_listeners: list[Listener] = []


def task(description: str, total: int | None = None) -> AbstractContextManager[Advance]:
    """Open a step of `total` units. The context yields a function that marks units done."""
    return _listeners[-1](description, total) if _listeners else nullcontext(lambda units: None)


@contextmanager
def reported_to(listener: Listener) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
