"""The interface through which the solver saves finished components, and resumes from them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from smca_accel.backend import Array
from smca_accel.operators.base import Operator
from smca_accel.solver.component import Triplet
from smca_accel.solver.projection.constraints import ConstraintSet
from smca_accel.solver.settings import Limits, Settings


class Entry(NamedTuple):
    """One sparse component, or the unconstrained components that one SVD gave."""

    triplets: list[Triplet]
    passes: int
    # The singular vectors that sparse components start from, once they have been computed.
    leading: Array | None


class Checkpoint:
    """A place for finished components. This base class saves nothing; `io.checkpoint` has files."""

    def begin(
        self,
        operator: Operator,
        rows: ConstraintSet,
        columns: ConstraintSet,
        plan: Sequence[Limits],
        settings: Settings,
    ) -> None:
        """Announce a decomposition, to which the following calls belong."""

    def recall(self, index: int) -> Entry | None:
        """Return the saved entry whose first component has this index, if there is one."""
        return None

    def record(self, index: int, entry: Entry) -> None:
        """Save an entry under the index of its first component."""


_current: ContextVar[Checkpoint | None] = ContextVar("checkpoint", default=None)


def current_checkpoint() -> Checkpoint:
    return _current.get() or Checkpoint()


@contextmanager
def saving_to(checkpoint: Checkpoint | None) -> Iterator[None]:
    """Use `checkpoint` for the decompositions in a `with` block. None turns saving off."""
    token = _current.set(checkpoint)
    try:
        yield
    finally:
        _current.reset(token)
