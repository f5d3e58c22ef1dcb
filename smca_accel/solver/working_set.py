"""The few column groups near the threshold, on which ALS runs between full passes."""

from dataclasses import dataclass

from smca_accel.backend import Array, namespace
from smca_accel.operators.base import Operator, reindex
from smca_accel.solver.root_search import find_root
from smca_accel.solver.side import Side, Step

_LEAST_RESERVE = 32
# Covers the error of a full pass in float32, and groups that tie with the threshold.
_MARGIN = 1e-4


@dataclass(frozen=True, eq=False)
class WorkingSet:
    """Some of a problem's column groups, with the operator and constraints restricted to them."""

    operator: Operator
    side: Side
    entries: Array  # positions among all the columns
    groups: Array  # and among all the groups

    @classmethod
    def everything(cls, operator: Operator, side: Side) -> "WorkingSet":
        arange, groups = side.backend.arange, side.groups
        return cls(operator, side, arange(groups.n_entries), arange(groups.n_groups))

    def narrow(self, chosen: Array) -> "WorkingSet":
        """Keep the groups marked in `chosen`, or all if that would save too little to copy."""
        xp = self.side.backend.xp
        if 2 * int(xp.count_nonzero(chosen)) > self.side.groups.n_groups:
            return self
        entries, side = self.side.select(chosen)
        return WorkingSet(
            self.operator.restrict(entries),
            side,
            xp.take(self.entries, entries),
            self.groups[chosen],
        )

    def adopt(self, step: Step, source: "WorkingSet") -> Step:
        """`step`, moved from the columns of `source` to this set's."""
        if source is self:
            return step
        backend = self.side.backend
        x, idle = (reindex(v, source.entries, self.entries, backend) for v in (step.x, step.idle))
        return step._replace(x=x, idle=idle)

    def marks(self, subset: "WorkingSet", marked: Array | None = None) -> Array:
        """Mark the groups here that belong to `subset`, or that are `marked` in it."""
        backend = self.side.backend
        xp = backend.xp
        ones = (
            xp.ones_like(subset.side.weights) if marked is None else xp.astype(marked, xp.float64)
        )
        return reindex(ones[None, :], subset.groups, self.groups, backend)[0, :] > 0

    def levels(self, p: Array, multipliers: Array | None = None) -> Array:
        """Each group's level for each start, by one pass over this set: (batch, n_groups)."""
        pulls = self.operator.apply_adjoint(p, approximate=True)
        if multipliers is not None:
            pulls -= multipliers @ self.side.basis
        # One start at a time: the whole batch's temporaries would not fit in any cache.
        levels = [self.side.levels(pulls[i : i + 1, :]) for i in range(p.shape[0])]
        return self.side.backend.xp.concat(levels, axis=0)

    def contenders(self, levels: Array, reserve: int, least: int = _LEAST_RESERVE) -> Array:
        """Mark each start's survivors and, behind them, `reserve` times as many, or `least`."""
        side = self.side
        xp, n_groups = side.backend.xp, side.groups.n_groups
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
