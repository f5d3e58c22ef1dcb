"""The few column groups near the threshold, on which ALS runs between full passes."""

from dataclasses import dataclass, replace

from smca_accel.backend import Array, namespace
from smca_accel.data.ranges import ranges
from smca_accel.operators.base import Operator, reindex
from smca_accel.solver.root_search import find_root
from smca_accel.solver.side import Side

_LEAST_RESERVE = 32
# Covers the error of a full pass in float32, and groups that tie with the threshold.
_MARGIN = 1e-4
# A pass takes as many starts as keep its result within this many entries.
_MAX_PULLS = 1 << 24
_LEAST_BATCH = 4
_PIECE = 1 << 15


@dataclass(frozen=True, eq=False)
class WorkingSet:
    """Some of a problem's column groups, with the operator and constraints restricted to them."""

    operator: Operator
    side: Side
    entries: Array  # positions among all the columns
    groups: Array  # and among all the groups

    @classmethod
    def everything(cls, operator: Operator, side: Side) -> "WorkingSet":
        arange = side.backend.arange
        return cls(operator, side, arange(side.groups.n_entries), arange(side.n_groups))

    def narrow(self, chosen: Array) -> "WorkingSet":
        """Keep the groups marked in `chosen`, or all if that would save too little to copy."""
        xp = self.side.backend.xp
        if 2 * int(xp.count_nonzero(chosen)) > self.side.n_groups:
            return self
        entries, side = self.side.select(chosen)
        return WorkingSet(
            self.operator.restrict(entries),
            side,
            xp.take(self.entries, entries),
            self.groups[chosen],
        )

    def under(self, basis: Array) -> "WorkingSet":
        """The same groups, orthogonal to another basis of all the columns."""
        if basis.shape[1] > self.side.groups.n_entries:
            basis = self.side.backend.xp.take(basis, self.entries, axis=1)
        return replace(self, side=replace(self.side, basis=basis))

    def adopt(self, vectors: Array, source: "WorkingSet") -> Array:
        """`vectors`, moved from the columns of `source` to this set's."""
        if source is self:
            return vectors
        return reindex(vectors, source.entries, self.entries, self.side.backend)

    def marks(self, subset: "WorkingSet", marked: Array | None = None) -> Array:
        """Mark the groups here that belong to `subset`, or that are `marked` in it."""
        backend = self.side.backend
        xp = backend.xp
        ones = (
            xp.ones_like(subset.side.weights) if marked is None else xp.astype(marked, xp.float64)
        )
        return reindex(ones[None, :], subset.groups, self.groups, backend)[0, :] > 0

    def levels(self, p: Array, multipliers: Array | None = None) -> Array:
        """Each group's level for each start, by a pass over this set: (batch, n_groups)."""
        side, levels = self.side, []
        n_entries, xp = side.groups.n_entries, side.backend.xp
        for first, stop in ranges(p.shape[0], max(_LEAST_BATCH, _MAX_PULLS // n_entries)):
            pulls = self.operator.apply_adjoint(p[first:stop, :], approximate=True)
            # In pieces, here and below: the whole batch's temporaries would fit in no cache.
            if multipliers is not None:
                for start, end in ranges(n_entries, _PIECE):
                    pulls[:, start:end] -= multipliers[first:stop, :] @ side.basis[:, start:end]
            levels += [side.levels(pulls[i : i + 1, :]) for i in range(stop - first)]
            del pulls
        return xp.concat(levels, axis=0)

    def contenders(self, levels: Array, reserve: int, least: int = _LEAST_RESERVE) -> Array:
        """Mark each start's survivors and, behind them, `reserve` times as many, or `least`."""
        side = self.side
        xp, n_groups = side.backend.xp, side.n_groups
        marked = side.backend.zeros(n_groups, dtype=xp.bool)
        for start in range(levels.shape[0]):
            row, survivors = levels[start : start + 1, :], side.count
            if survivors is None:
                radius = xp.full_like(row[:, :1], side.radius)
                survivors = int(xp.count_nonzero(find_root(row, side.weights, radius).direction))
            size = min(survivors + max(reserve * survivors, least), n_groups)
            marked = marked | reaches(row, xp.sort(row, axis=1, stable=False)[0, n_groups - size])
        return marked


def reaches(levels: Array, threshold: Array) -> Array:
    """Mark the groups at or above the threshold for some start."""
    return namespace(levels).any(levels >= threshold * (1 - _MARGIN), axis=0)
