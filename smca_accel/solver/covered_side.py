"""A side whose groups overlap, or are sparse inside, or both."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

from smca_accel.backend import Array
from smca_accel.solver.cover import Cover
from smca_accel.solver.side import Side
from smca_accel.solver.vectors import divide, positive_part

_LEVEL_TOLERANCE = 1e-9
_MAX_LEVEL_STEPS = 50
# A group's part of a unit vector below this is the rounding of the split.
_LEAST_PART = 1e-11


@dataclass(frozen=True, eq=False, kw_only=True)
class CoveredSide(Side):
    """Its norm is (1 − inner) · the latent norm of the groups + inner · Σ ‖x_atom‖.

    `groups` holds the atoms here. Weights, levels, counts and selections are of the cover's groups.
    """

    cover: Cover
    inner: float = 0.0

    is_covered: ClassVar[bool] = True

    @cached_property
    def disjoint(self) -> Side:
        """Each atom weighs what a unit vector on it costs."""
        xp, cover = self.backend.xp, self.cover
        weights = cover.groups.spread(self.weights)
        by_weight = xp.argsort(weights)
        atoms = xp.take(cover.atoms.labels, by_weight)
        order = xp.take(by_weight, xp.argsort(atoms, stable=True))
        lightest = xp.take(weights, xp.take(order, cover.atoms.runs[1][:-1]))
        return Side(self.groups, self.inner + (1 - self.inner) * lightest, self.basis)

    @cached_property
    def least_radius(self) -> float:
        return self.inner + (1 - self.inner) * float(self.backend.xp.min(self.weights))

    @cached_property
    def full_radius(self) -> float:
        outer = float(self.backend.xp.linalg.vector_norm(self.weights))
        return self.inner * self.groups.n_groups**0.5 + (1 - self.inner) * outer

    @property
    def takes_one_group(self) -> bool:
        return False

    def select(self, chosen: Array) -> tuple[Array, Self]:
        kept, cover = self.cover.select(chosen)
        entries, atoms = self.groups.select(kept)
        basis = self.backend.xp.take(self.basis, entries, axis=1)
        parts = {"groups": atoms, "weights": self.weights[chosen], "basis": basis, "cover": cover}
        return entries, replace(self, **parts)

    def levels(self, vectors: Array) -> Array:
        """The threshold above which each group is dropped, even if no other overlaps it."""
        xp, pairs = self.backend.xp, self.cover.groups
        norms = self.cover.atoms.spread(self.groups.norms(vectors))
        limits = (1 - self.inner) * self.weights
        if not self.inner:
            return pairs.norms(norms) / limits
        levels = self.backend.zeros(vectors.shape[0], self.n_groups)
        for _ in range(_MAX_LEVEL_STEPS):
            left = positive_part(norms - self.inner * pairs.spread(levels))
            length = pairs.norms(left)
            slope = limits + self.inner * divide(pairs.sum(left), length)
            step = (length - limits * levels) / slope
            levels = levels + step
            if xp.all(step <= _LEVEL_TOLERANCE * levels):
                break
        return levels

    def parts(self, vectors: Array) -> Array:
        energies = self.groups.sum(vectors * vectors)
        return self.backend.xp.stack([self._split(energies[n, :]) for n in range(vectors.shape[0])])

    def _split(self, energies: Array) -> Array:
        """The split with the least norm; or, if that exceeds the count, one among fewer groups."""
        xp = self.backend.xp
        parts = self.weights * self.cover.multipliers(energies, self.weights, 0.0)
        parts = xp.where(parts > _LEAST_PART * xp.max(parts), parts, 0.0)
        if self.count is None or int(xp.count_nonzero(parts)) <= self.count:
            return parts
        chosen = self.cover.few_covering(energies > 0, parts, self.count)
        if chosen is None:
            return parts
        atoms, cover = self.cover.select(chosen)
        weights = self.weights[chosen]
        found = weights * cover.multipliers(energies[atoms], weights, 0.0)
        return self.cover.scattered(found, xp.nonzero(chosen)[0])

    def group_norm(self, vectors: Array, parts: Array | None = None) -> Array:
        atoms = self.backend.xp.sum(self.groups.norms(vectors), axis=1, keepdims=True)
        return self.inner * atoms + (1 - self.inner) * super().group_norm(vectors, parts)
