"""The set in which a half-step looks for p or q, and the result of a half-step."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

from smca_accel.accel.interface import DualPoint
from smca_accel.backend import Array, Backend, to_host
from smca_accel.data.partition import Partition, marked
from smca_accel.operators.base import project_off
from smca_accel.solver.root_search import minimise_dual
from smca_accel.solver.vectors import divide, largest, norm

# How far a vector may miss a constraint and still count as meeting it.
FEASIBILITY_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class ConstraintSet:
    """The unit vectors x that are orthogonal to `basis` and have Σ weight_g ‖x_g‖ ≤ radius.

    In Guillemot et al. (2020) this is B₁,₂(c) ∩ B₂(1) ∩ P⊥, with c as `radius` and P as `basis`.

    Attributes
    ----------
    weights : array of shape (n_groups,)
    basis : array of shape (n_constraints, n_entries)
        The trivial vector and the earlier components. It is orthonormal, unless the set has been
        restricted to some groups.
    keep_ties : bool
        Whether entries that the data cannot tell apart must stay equal, as single rows must.
    radius, count : at most one of them
        `count` asks for the radius at which that many groups are selected.
    """

    groups: Partition
    weights: Array
    basis: Array
    keep_ties: bool = False
    radius: float | None = None
    count: int | None = None

    # Whether groups may overlap or nest.
    may_overlap: ClassVar[bool] = False

    @property
    def backend(self) -> Backend:
        return self.groups.backend

    @property
    def n_groups(self) -> int:
        return self.weights.shape[0]

    @property
    def is_nested(self) -> bool:
        """Whether the limit also drops entries inside a selected group."""
        return False

    @property
    def disjoint(self) -> "ConstraintSet":
        """A set with disjoint groups, all of whose vectors are in this set too."""
        return self

    @cached_property
    def on_host(self) -> Self:
        """The same set, with its arrays on the host."""
        arrays: dict[str, Any] = {"weights": to_host(self.weights), "basis": to_host(self.basis)}
        return replace(self, groups=self.groups.on_host, **arrays, **self._more_on_host())

    def _more_on_host(self) -> dict[str, Any]:
        return {}

    @cached_property
    def least_radius(self) -> float:
        return float(self.backend.xp.min(self.weights))

    @cached_property
    def full_radius(self) -> float:
        """The radius that constrains nothing."""
        return float(self.backend.xp.linalg.vector_norm(self.weights))

    @property
    def is_sparse(self) -> bool:
        return self.radius is not None or self.count is not None

    @property
    def takes_one_group(self) -> bool:
        if self.radius is None:
            return self.count == 1
        return self.radius <= self.least_radius * (1 + 1e-12)

    def limited(self, radius: float | None = None, count: int | None = None) -> "ConstraintSet":
        """Return this set with a radius or a count. A limit that every vector meets is dropped."""
        if radius is not None and radius >= self.full_radius * (1 - 1e-12):
            radius = None
        if count is not None and count >= self.n_groups:
            count = None
        return replace(self, radius=radius, count=count)

    def select(self, chosen: Array) -> tuple[Array, Self]:
        """Return the entries of the groups marked in `chosen`, and this set restricted to them."""
        xp = self.backend.xp
        entries, groups = self.groups.select(chosen)
        basis = xp.take(self.basis, entries, axis=1)
        return entries, replace(
            self, groups=groups, weights=marked(self.weights, chosen), basis=basis
        )

    def entries_in(self, chosen: Array) -> Array:
        """Return 1 on the entries of the groups that each row of `chosen` marks, and else 0."""
        return self.groups.spread(self.backend.xp.astype(chosen, self.weights.dtype))

    def projected(self, vectors: Array) -> Array:
        """Return the part of each vector that the set would allow if it had no limit."""
        # Twice, or the remainder of a vector that lies nearly in the basis is not orthogonal.
        return project_off(project_off(vectors, self.basis), self.basis)

    def breakpoints(self, vectors: Array) -> Array:
        """Return the threshold at which each group is dropped: its norm over its weight."""
        return self.groups.norms(vectors) / self.weights

    def parts(self, vectors: Array) -> Array:
        """Return the norm of each group's part of each vector: (batch, n_groups)."""
        return self.groups.norms(vectors)

    def group_norm(self, vectors: Array, parts: Array | None = None) -> Array:
        return ((self.parts(vectors) if parts is None else parts) @ self.weights)[:, None]

    def n_selected(self, vectors: Array) -> Array:
        return self.backend.xp.count_nonzero(self.parts(vectors), axis=1, keepdims=True)

    def is_orthonormal(self, vectors: Array, slack: float = 0.0) -> Array:
        unit_norm = self.backend.xp.abs(norm(vectors) - 1) <= FEASIBILITY_TOLERANCE
        return unit_norm & (largest(vectors @ self.basis.T) <= FEASIBILITY_TOLERANCE + slack)

    def contains(self, vectors: Array, slack: float = 0.0) -> Array:
        """Return whether each vector meets every constraint, as (batch, 1)."""
        admitted = self.is_orthonormal(vectors, slack)
        if self.radius is not None:
            return admitted & (self.group_norm(vectors) <= self.radius + FEASIBILITY_TOLERANCE)
        if self.count is not None:
            return admitted & (self.n_selected(vectors) <= self.count)
        return admitted

    def minimise_dual(self, gradient: Array, last: "HalfStep", *options: Any) -> DualPoint:
        """Solve the half-step's convex problem, with the further arguments of the function."""
        return minimise_dual(gradient, self.groups, self.weights, self.basis, *options)

    def solve_for_count(self, gradient: Array, last: "HalfStep", slack: float) -> "HalfStep | None":
        """Take the half-step under a count, or return None to let a radius stand for the count."""
        return None

    def within_groups(self, vectors: Array) -> Array:
        """Project each group, taken alone, off its part of `basis`."""
        return _project_groups(vectors, self._group_bases, self.groups)

    @cached_property
    def _group_bases(self) -> list[Array]:
        """`basis` after Gram-Schmidt inside every group at once."""
        xp, groups = self.backend.xp, self.groups
        bases: list[Array] = []
        for index in range(self.basis.shape[0]):
            rest = _project_groups(self.basis[index : index + 1, :], bases, groups)
            length = groups.spread(groups.norms(rest))
            bases.append(xp.where(length > 1e-12, divide(rest, length), 0.0))
        return bases


def _project_groups(vectors: Array, bases: list[Array], groups: Partition) -> Array:
    for basis in bases * 2:  # twice, or a small remainder is not orthogonal
        vectors = vectors - basis * groups.spread(groups.sum(vectors * basis))
    return vectors


class HalfStep(NamedTuple):
    """The result of a half-step for each start, with what the next one needs for a warm start.

    x ∝ S(gradient + shift · x − multipliers @ basis, threshold), where S shrinks the groups.
    """

    x: Array  # (batch, n_entries)
    multipliers: Array  # (batch, n_constraints)
    threshold: Array  # (batch, 1)
    shift: Array  # (batch, 1); zero unless the convex optimum lies inside the unit ball
    held_at_zero: Array  # (batch, n_entries); 1 where orthogonality alone holds x at zero, else 0
    hard: Array  # (batch, 1); whether a few warm Newton steps were not enough

    @classmethod
    def cold(cls, constraints: ConstraintSet, batch: int) -> "HalfStep":
        zeros = constraints.backend.zeros
        x, scalar = zeros(batch, constraints.groups.n_entries), zeros(batch, 1)
        return cls(x, zeros(batch, constraints.basis.shape[0]), scalar, scalar, x, scalar > 0)

    def take(self, starts: Array, backend: Backend) -> "HalfStep":
        return HalfStep(*(backend.xp.take(field, starts, axis=0) for field in self))
