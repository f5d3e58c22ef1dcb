"""Starts from single strong variables and their correlates.

A weak signal in a few variables is lost in the singular vectors, and no mixture of them is near it.
But any one of its variables correlates with the others, and their sum is near it.
"""

from math import ceil

from smca_accel.backend import Array, namespace
from smca_accel.data.ranges import ranges
from smca_accel.operators.base import project_off
from smca_accel.solver.projection.constraints import ConstraintSet
from smca_accel.solver.vectors import divide, first_maximum, norm, unit
from smca_accel.solver.working_set import WorkingSet

# As many variables are tried as keep one pass within this many operations, and their vectors within
# this many entries. If those are too few, they would seldom include a weak signal, so none is.
_WORK, _ENTRIES, _LEAST_TRIED, _MOST_TRIED = 1 << 35, 1 << 22, 64, 512
# A batch has at least this many vectors, and more if their products have this few entries.
_LEAST_BATCH, _BATCH_ENTRIES = 16, 1 << 19
# The number of starts that go into each step of summing.
_KEPT = 128, 48, 24, 16
_SAME_START = 0.9


class Correlates:
    """Promising starts for components that select among `whole`.

    `leading` holds the leading row singular vectors, which say what variables are strong.
    """

    def __init__(self, whole: WorkingSet, leading: Array) -> None:
        self._whole, columns, (n_rows, n_columns) = whole, whole.constraints, whole.operator.shape
        size = columns.count or ceil(((columns.radius or 1) / columns.least_radius) ** 2)
        self._batch = max(_LEAST_BATCH, _BATCH_ENTRIES // max(n_rows, n_columns))
        self._size = min(size, columns.n_groups)
        n_tried = min(_WORK // (n_rows * n_columns), _ENTRIES // n_rows, _MOST_TRIED)
        # Each is X q, for a q on `size` groups. So its norm is a δ.
        self._images = leading[:0, :]
        if n_tried >= _LEAST_TRIED:
            images = self._of_strong_groups(leading, n_tried)
            scores = self._strength_of_correlates(images)
            for count in _KEPT:
                best = _by_decreasing(scores, count)
                images = self._summed(columns.backend.xp.take(images, best, axis=0))
                scores = norm(images)[:, 0]
            self._images = images

    def starts(self, rows: ConstraintSet, count: int, rival: Array | None = None) -> Array:
        """Return up to `count` different starts: the largest that the earlier components leave.

        With `rival`, the best p so far, they are only those that promise more than it does.
        """
        xp, left = rows.backend.xp, project_off(self._images, rows.basis)
        if not left.shape[0]:
            return left
        scores, starts = norm(left).T, unit(left)
        chosen: list[int] = []
        least = 1e-3 * xp.max(norm(self._images))
        if rival is not None:
            least = xp.maximum(least, norm(project_off(self._summed(rival), rows.basis)))
            scores = xp.where(xp.abs(rival @ starts.T) > _SAME_START, 0.0, scores)
        while len(chosen) < count and xp.any(scores > least):
            chosen.append(best := int(first_maximum(scores, 1e-4)[0, 0]))
            alike = xp.abs(starts[best : best + 1, :] @ starts.T) > _SAME_START
            scores = xp.where(alike, 0.0, scores)
        return xp.take(starts, rows.backend.asarray(chosen, xp.int64), axis=0)

    def _of_strong_groups(self, leading: Array, count: int) -> Array:
        """Return a row vector for each strong group: its part of the axis that it follows most."""
        whole, xp = self._whole, namespace(leading)
        gradients = whole.operator.apply_adjoint(leading, True)
        strengths = whole.breakpoints_of(gradients)
        strong = xp.sort(_by_decreasing(xp.sum(strengths**2, axis=0), count))
        axes = first_maximum(xp.take(strengths, strong, axis=1).T, 1e-4)[:, 0]
        places = xp.searchsorted(strong, whole.groups)
        few = whole.only(places < xp.searchsorted(strong, whole.groups, side="right"))
        gradients, images = xp.take(gradients, few.entries, axis=1), []
        for first, stop in ranges(strong.shape[0], 4 * self._batch):
            inside = few.constraints.entries_in(strong[first:stop][:, None] == few.groups)
            q = inside * xp.take(gradients, axes[first:stop], axis=0)
            images.append(few.operator.apply(unit(q)))
        return unit(xp.concat(images))

    def _strength_of_correlates(self, p: Array) -> Array:
        """Add up the squared correlations of each p with its best groups, except the very best."""
        xp, sums = namespace(p), []
        for first, stop in ranges(p.shape[0], self._batch):
            ordered = xp.sort(self._whole.breakpoints(p[first:stop, :]), axis=1, stable=False)
            sums.append(xp.sum(ordered[:, max(0, ordered.shape[1] - self._size) : -1] ** 2, axis=1))
        return xp.concat(sums)

    def _summed(self, p: Array) -> Array:
        """Return X q for a q with equal norms on the groups that correlate most with each p.

        If the norms followed the correlations, a start would stay on the group that it came from.
        """
        xp, whole, images = namespace(p), self._whole, []
        for first, stop in ranges(p.shape[0], self._batch):
            gradients = whole.operator.apply_adjoint(unit(p[first:stop, :]), True)
            breakpoints = whole.breakpoints_of(gradients)
            cut = xp.sort(breakpoints, axis=1, stable=False)[:, -self._size][:, None]
            few, chosen = whole, breakpoints >= cut * (1 - 1e-4)
            if self._batch * self._size < whole.constraints.n_groups:
                few = whole.narrow(xp.any(chosen, axis=0))
                gradients = xp.take(gradients, few.entries, axis=1)
                chosen = xp.take(chosen, few.groups, axis=1)
            groups, inside = few.constraints.groups, few.constraints.entries_in(chosen)
            q = inside * divide(gradients, groups.spread(groups.norms(gradients)))
            images.append(few.operator.apply(unit(q), True))
        return xp.concat(images)


def _by_decreasing(scores: Array, count: int) -> Array:
    """Return the positions of the highest scores. The error of a product does not decide ties."""
    xp = namespace(scores)
    rounded = xp.round(divide(1e4 * scores, xp.max(scores)))
    return xp.argsort(-rounded, stable=True)[: min(count, scores.shape[0])]
