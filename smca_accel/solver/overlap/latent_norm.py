"""The constraint set of groups that overlap, that are sparse inside, or both."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

from smca_accel.backend import Array, to_host
from smca_accel.solver.overlap.groups import OverlappingGroups
from smca_accel.solver.projection.constraints import ConstraintSet
from smca_accel.solver.vectors import divide, positive_part

_BREAKPOINT_TOLERANCE = 1e-9
_MAX_BREAKPOINT_STEPS = 50
# A group's part of a unit vector below this is the rounding of the split.
_LEAST_PART = 1e-11


@dataclass(frozen=True, eq=False, kw_only=True)
class LatentNormSet(ConstraintSet):
    """A set whose group norm is (1 − s) · the latent group norm + s · Σ ‖x_atom‖.

    s is `inner_share`. Here `groups` holds the atoms. The weights, breakpoints and counts refer to
    the groups of `overlap`.
    """

    overlap: OverlappingGroups
    inner_share: float = 0.0

    may_overlap: ClassVar[bool] = True

    @property
    def is_nested(self) -> bool:
        return self.inner_share > 0

    @cached_property
    def disjoint(self) -> ConstraintSet:
        """The set in which each atom is a group, and weighs the norm of a unit vector on it."""
        xp, overlap = self.backend.xp, self.overlap
        weights = overlap.groups.spread(self.weights)
        by_weight = xp.argsort(weights)
        atoms = xp.take(overlap.atoms.labels, by_weight)
        order = xp.take(by_weight, xp.argsort(atoms, stable=True))
        lightest = xp.take(weights, xp.take(order, overlap.atoms.runs[1][:-1]))
        return ConstraintSet(
            self.groups, self.inner_share + (1 - self.inner_share) * lightest, self.basis
        )

    @cached_property
    def least_radius(self) -> float:
        return self.inner_share + (1 - self.inner_share) * float(self.backend.xp.min(self.weights))

    @cached_property
    def full_radius(self) -> float:
        outer = float(self.backend.xp.linalg.vector_norm(self.weights))
        return self.inner_share * self.groups.n_groups**0.5 + (1 - self.inner_share) * outer

    @property
    def takes_one_group(self) -> bool:
        return False

    def select(self, chosen: Array) -> tuple[Array, Self]:
        in_chosen, overlap = self.overlap.select(chosen)
        entries, atoms = self.groups.select(in_chosen)
        basis = self.backend.xp.take(self.basis, entries, axis=1)
        weights = self.weights[chosen]
        return entries, replace(self, groups=atoms, weights=weights, basis=basis, overlap=overlap)

    def entries_in(self, chosen: Array) -> Array:
        xp = self.backend.xp
        return super().entries_in(self.overlap.per_atom(xp.astype(chosen, xp.float64)) > 0)

    def breakpoints(self, vectors: Array) -> Array:
        """Return the threshold above which each group is dropped, even if no other overlaps it."""
        xp, pairs = self.backend.xp, self.overlap.groups
        norms = self.overlap.atoms.spread(self.groups.norms(vectors))
        limits = (1 - self.inner_share) * self.weights
        if not self.inner_share:
            return pairs.norms(norms) / limits
        breakpoints = self.backend.zeros(vectors.shape[0], self.n_groups)
        for _ in range(_MAX_BREAKPOINT_STEPS):
            left = positive_part(norms - self.inner_share * pairs.spread(breakpoints))
            length = pairs.norms(left)
            slope = limits + self.inner_share * divide(pairs.sum(left), length)
            step = (length - limits * breakpoints) / slope
            breakpoints = breakpoints + step
            if xp.all(step <= _BREAKPOINT_TOLERANCE * breakpoints):
                break
        return breakpoints

    def parts(self, vectors: Array) -> Array:
        if not self.backend.shares_host_memory:  # the search is too fine-grained for a GPU
            return self.backend.asarray(self.on_host.parts(to_host(vectors)))
        squared_norms = self.groups.sum(vectors * vectors)
        return self.backend.xp.stack(
            [self._split(squared_norms[n, :]) for n in range(vectors.shape[0])]
        )

    def _more_on_host(self) -> dict[str, Any]:
        return {
            "overlap": OverlappingGroups(self.overlap.groups.on_host, self.overlap.atoms.on_host)
        }

    def _split(self, squared_norms: Array) -> Array:
        """Split a vector among the groups with the least norm, or among fewer to meet the count."""
        xp = self.backend.xp
        parts = self.weights * self.overlap.multipliers(squared_norms, self.weights, 0.0)
        parts = xp.where(parts > _LEAST_PART * xp.max(parts), parts, 0.0)
        if self.count is None or int(xp.count_nonzero(parts)) <= self.count:
            return parts
        chosen = self.overlap.fewest_holding(squared_norms > 0, parts, self.count)
        if chosen is None:
            return parts
        atoms, overlap = self.overlap.select(chosen)
        weights = self.weights[chosen]
        fewer_parts = weights * overlap.multipliers(squared_norms[atoms], weights, 0.0)
        return self.overlap.scattered(fewer_parts, xp.nonzero(chosen)[0])

    def group_norm(self, vectors: Array, parts: Array | None = None) -> Array:
        atoms = self.backend.xp.sum(self.groups.norms(vectors), axis=1, keepdims=True)
        return self.inner_share * atoms + (1 - self.inner_share) * super().group_norm(
            vectors, parts
        )
