"""What the solver is asked for, the components that it returns, and how they are saved."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple

from smca_accel.backend import Array, namespace, to_host
from smca_accel.data.partition import ranges
from smca_accel.operators.base import Operator
from smca_accel.solver.constraints import ConstraintSet, HalfStep
from smca_accel.solver.vectors import largest, norm

_PIECE = 1 << 14


class Triplet(NamedTuple):
    """A pseudo-singular triplet: unit vectors p and q, and their value δ = pᵀXq."""

    p: Array  # (1, n_rows)
    q: Array  # (1, n_columns)
    value: float
    iterations: int
    converged: bool
    # Xᵀp, of the shape of q. It is None where it equals δ q, as in a plain SVD.
    gradient: Array | None = None
    # Marks the column groups that tie in the data, and that the constraint had to rank.
    tied: Array | None = None
    # The last half-step on the rows. It may be None if the rows have no limit.
    row_step: HalfStep | None = None
    # The size of the subset of column groups, if q is the best vector on one and is not shrunk.
    subset_size: int | None = None
    # Whether it came from the second set of starts, and beat the best of the first.
    from_second_starts: bool = False


class VectorDiagnostics(NamedTuple):
    """How sparse one vector of a component is, and how well it meets its constraints."""

    is_sparse: bool
    # The radius asked for. Under a count it is the radius reached, and with no limit the full one.
    radius: float
    n_groups: int
    # By how much the group norm exceeds the radius, and the L2 norm differs from 1.
    radius_residual: float
    norm_residual: float

    @classmethod
    def of(cls, x: Array, constraints: ConstraintSet) -> "VectorDiagnostics":
        xp, parts = constraints.backend.xp, constraints.parts(x)
        selected = xp.astype(xp.count_nonzero(parts, axis=1, keepdims=True), x.dtype)
        figures = xp.concat([constraints.group_norm(x, parts), norm(x), selected], axis=1)
        group_norm, length, n_groups = to_host(figures)[0].tolist()
        radius = group_norm if constraints.count else constraints.radius or constraints.full_radius
        residuals = max(0.0, group_norm - radius), abs(length - 1)
        return cls(constraints.is_sparse, radius, int(n_groups), *residuals)


class Component(NamedTuple):
    """A triplet with its diagnostics."""

    triplet: Triplet
    rows: VectorDiagnostics
    columns: VectorDiagnostics
    # The components that come from one SVD share its passes over the data.
    full_passes: int
    orthogonality_residual: float

    @property
    def n_tied(self) -> int:
        tied = self.triplet.tied
        return 0 if tied is None else int(namespace(tied).count_nonzero(tied))


def largest_overlaps(basis: Array, vectors: list[Array]) -> list[float]:
    """Return each vector's largest inner product with `basis` or a vector before it."""
    xp, gram = namespace(basis), 0.0
    for start, stop in ranges(basis.shape[1], _PIECE):
        piece = xp.concat([rows[:, start:stop] for rows in (basis, *vectors)], axis=0)
        gram = gram + piece[basis.shape[0] :, :] @ piece.T
    earlier = largest(xp.tril(gram, k=basis.shape[0] - 1))
    return to_host(earlier)[:, 0].tolist()


class Limit(NamedTuple):
    """The sparsity of one vector: a radius, a number of groups, or neither for no constraint."""

    radius: float | None = None
    n_groups: int | None = None


class Limits(NamedTuple):
    """The sparsity of one component: c₁ for its row vector p, and c₂ for its column vector q."""

    rows: Limit = Limit()
    columns: Limit = Limit()


@dataclass(frozen=True)
class Settings:
    """The solver's options, already checked. `models.parameters` describes them."""

    solver: str = "exact"
    n_starts: int = 1
    tol: float = 1e-8
    max_iter: int = 2000
    seed: int = 0
    # Whether ALS tries a second set of starts, which `starts.Starts.second` makes.
    has_second_starts: bool = field(default=True, repr=False)
    # Whether a limit on the columns only selects them, and does not shrink their loadings.
    refit: bool = field(default=False, repr=False)

    @property
    def exact(self) -> bool:
        return self.solver == "exact"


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
