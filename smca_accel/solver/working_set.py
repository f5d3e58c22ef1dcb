"""The few column groups near the threshold, on which ALS runs between full passes."""

from dataclasses import dataclass, replace

from smca_accel.accel.constants import COARSE
from smca_accel.backend import Array, namespace
from smca_accel.data.ranges import ranges
from smca_accel.operators.base import Operator, reindex
from smca_accel.solver.projection.constraints import ConstraintSet
from smca_accel.solver.projection.root_search import find_root

_LEAST_RESERVE = 32
# Covers the error of a full pass in float32, and groups that tie with the threshold.
_MARGIN = 1e-4
# A pass takes as many starts as keep its result within this many entries.
_MAX_GRADIENT_ENTRIES = 1 << 24
_LEAST_BATCH = 4
_PIECE = 1 << 15


@dataclass(frozen=True, eq=False)
class WorkingSet:
    """Some of the column groups, with the operator and the constraints restricted to them."""

    operator: Operator
    constraints: ConstraintSet
    entries: Array  # positions among all the columns
    groups: Array  # positions among all the groups

    @classmethod
    def everything(cls, operator: Operator, constraints: ConstraintSet) -> "WorkingSet":
        arange = constraints.backend.arange
        return cls(
            operator,
            constraints,
            arange(constraints.groups.n_entries),
            arange(constraints.n_groups),
        )

    def narrow(self, chosen: Array) -> "WorkingSet":
        """Keep the groups marked in `chosen`, or all if that would save too little to copy."""
        xp = self.constraints.backend.xp
        if 2 * int(xp.count_nonzero(chosen)) > self.constraints.n_groups:
            return self
        return self.only(chosen)

    def only(self, chosen: Array) -> "WorkingSet":
        """Keep exactly the groups marked in `chosen`."""
        xp = self.constraints.backend.xp
        entries, constraints = self.constraints.select(chosen)
        return WorkingSet(
            self.operator.restrict(entries),
            constraints,
            xp.take(self.entries, entries),
            self.groups[chosen],
        )

    def with_basis(self, basis: Array) -> "WorkingSet":
        """Return the same groups with another basis, which is given on all the columns."""
        if basis.shape[1] > self.constraints.groups.n_entries:
            basis = self.constraints.backend.xp.take(basis, self.entries, axis=1)
        return replace(self, constraints=replace(self.constraints, basis=basis))

    def adopt(self, vectors: Array, source: "WorkingSet") -> Array:
        """Move `vectors` from the columns of `source` to the columns of this set."""
        if source is self:
            return vectors
        return reindex(vectors, source.entries, self.entries, self.constraints.backend)

    def marks(self, subset: "WorkingSet", marked: Array | None = None) -> Array:
        """Mark the groups here that belong to `subset`, or that are `marked` in it."""
        backend = self.constraints.backend
        xp = backend.xp
        ones = (
            xp.ones_like(subset.constraints.weights)
            if marked is None
            else xp.astype(marked, xp.float64)
        )
        return reindex(ones[None, :], subset.groups, self.groups, backend)[0, :] > 0

    def breakpoints(self, p: Array, multipliers: Array | None = None) -> Array:
        """Return each group's breakpoint for each start, by a pass over this set."""
        constraints, breakpoints = self.constraints, []
        n_entries, xp = constraints.groups.n_entries, constraints.backend.xp
        for first, stop in ranges(
            p.shape[0], max(_LEAST_BATCH, _MAX_GRADIENT_ENTRIES // n_entries)
        ):
            gradients = self.operator.apply_adjoint(p[first:stop, :], COARSE)
            # Work in pieces, since the temporary arrays of a whole batch would fit in no cache.
            if multipliers is not None:
                for start, end in ranges(n_entries, _PIECE):
                    gradients[:, start:end] -= (
                        multipliers[first:stop, :] @ constraints.basis[:, start:end]
                    )
            breakpoints.append(self.breakpoints_of(gradients))
            del gradients
        return breakpoints[0] if len(breakpoints) == 1 else xp.concat(breakpoints, axis=0)

    def breakpoints_of(self, gradients: Array) -> Array:
        """Return each group's breakpoint for each gradient, as many at once as fit in a cache."""
        backend, (batch, n_entries) = self.constraints.backend, gradients.shape
        at_once = max(1, 2 * _PIECE // n_entries)
        if at_once >= batch or not backend.shares_host_memory:
            return self.constraints.breakpoints(gradients)
        breakpoints = backend.zeros(batch, self.constraints.n_groups)
        for first, stop in ranges(batch, at_once):
            breakpoints[first:stop, :] = self.constraints.breakpoints(gradients[first:stop, :])
        return breakpoints

    def candidates(self, breakpoints: Array, reserve: int, least: int = _LEAST_RESERVE) -> Array:
        """Mark the groups that each start selects, and the next best ones.

        Those number `reserve` times the selected groups, and at least `least`.
        """
        constraints = self.constraints
        xp, n_groups = constraints.backend.xp, constraints.n_groups
        marked = constraints.backend.zeros(n_groups, dtype=xp.bool)
        for start in range(breakpoints.shape[0]):
            row, survivors = breakpoints[start : start + 1, :], constraints.count
            if survivors is None:
                radius = xp.full_like(row[:, :1], constraints.radius)
                survivors = int(
                    xp.count_nonzero(find_root(row, constraints.weights, radius).direction)
                )
            size = min(survivors + max(reserve * survivors, least), n_groups)
            marked = marked | reaches(row, xp.sort(row, axis=1, stable=False)[0, n_groups - size])
        return marked


def reaches(breakpoints: Array, threshold: Array) -> Array:
    """Mark the groups at or above the threshold for some start."""
    return namespace(breakpoints).any(breakpoints >= threshold * (1 - _MARGIN), axis=0)
