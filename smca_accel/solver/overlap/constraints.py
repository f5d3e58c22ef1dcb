"""The constraint set that the solver gets for overlapping groups, and its half-step for a count.

Under a count, the groups are chosen first, and x is then made orthogonal on them. The convex
half-step would not do: where a group shares variables with an earlier component, it gains
orthogonality by using a little of that component's other groups, which uses up the count.
"""

from typing import Any

from smca_accel.accel.constants import COUNT_MARGIN
from smca_accel.accel.outputs import DualPoint
from smca_accel.backend import Array
from smca_accel.operators.base import reindex
from smca_accel.solver.overlap.latent_norm import LatentNormSet
from smca_accel.solver.overlap.shrinkage import (
    LEAST_THRESHOLD,
    MAX_ROOT_STEPS,
    Ball,
    Shrinkage,
    Shrinker,
    minimise_overlap_dual,
    stacked,
)
from smca_accel.solver.projection.constraints import Step
from smca_accel.solver.projection.dual_newton import descend
from smca_accel.solver.vectors import norm, positive_part, unit

_COUNT_TOLERANCE = 1e-11
_NEWTON_STEPS = 40
# If orthogonality leaves less of the shrunk vector than this, the threshold is lowered.
_LEAST_LEFT = 0.02
_LOWERINGS = (1.0, 0.5, 0.1, 1e-3)


class OverlapConstraintSet(LatentNormSet):
    """A `LatentNormSet` with the half-steps that its norm needs."""

    def minimise_dual(self, gradient: Array, last: Step, *options: Any) -> DualPoint:
        return minimise_overlap_dual(self, gradient, last.threshold, *options)

    def solve_for_count(self, gradient: Array, last: Step, slack: float) -> Step | None:
        """x is zero for a start whose groups allow no vector that is orthogonal to the basis."""
        if self.count is None:
            return None
        backend, steps = self.backend, []
        for number in range(gradient.shape[0]):
            start = backend.asarray([number])
            row = backend.xp.take(gradient, start, axis=0)
            steps.append(_half_step_for_count(self, row, last.take(start, backend), slack))
        return stacked(steps)


def _half_step_for_count(
    constraints: LatentNormSet, gradient: Array, last: Step, slack: float
) -> Step:
    backend, xp = constraints.backend, constraints.backend.xp
    top, guess = float(xp.max(constraints.breakpoints(gradient))), float(last.threshold[0, 0])
    failed = last._replace(x=0 * gradient, multipliers=0 * last.multipliers)
    if top == 0:
        return failed
    shrinker = Shrinker(constraints, guess if 0 < guess < top else 0.9 * top)
    cut = _threshold_for_count(shrinker, constraints.groups.norms(gradient)[0, :], top)
    chosen, threshold = cut.eta > 0, cut.threshold
    if cut.length < 1e-6 * top:  # too many groups tie for the top
        ranks = xp.argsort(xp.argsort(-constraints.breakpoints(gradient)[0, :], stable=True))
        chosen, threshold = ranks < constraints.count, top / 2
    entries, part = constraints.select(chosen)
    on_chosen, one = xp.take(gradient, entries, axis=1), xp.ones_like(last.threshold)
    for lowering in _LOWERINGS:
        # A floor of the whole length makes the dual smooth, even where nothing is left.
        length = (
            Shrinker(part, 0).by(part.groups.norms(on_chosen)[0, :], lowering * threshold).length
        )
        ball = Ball(part, None, length, lowering * threshold)
        rest = on_chosen, slack * _LEAST_LEFT * one, one > 0, last.multipliers
        point = descend(ball.shrink, ball.hessian, part.basis, _NEWTON_STEPS, *rest)
        if point.orthogonal[0, 0] and norm(point.shrunk.x)[0, 0] >= _LEAST_LEFT:
            x = reindex(unit(point.shrunk.x), entries, backend.arange(gradient.shape[1]), backend)
            return last._replace(x=x, multipliers=point.multipliers, threshold=threshold * one)
    return failed


def _threshold_for_count(shrinker: Shrinker, norms: Array, top: float) -> Shrinkage:
    """Find the threshold that selects `count` groups, by bracketing and then regula falsi."""
    constraints, xp, overlap = shrinker.constraints, shrinker.xp, shrinker.constraints.overlap
    assert constraints.count is not None
    ends: dict[bool, list[float]] = {}
    threshold, stride, last = shrinker.threshold, 1 - constraints.inner_share, None
    for _ in range(MAX_ROOT_STEPS):
        at = shrinker.by(norms, threshold)
        # Each group's breakpoint, given the other groups in use. It is selected if that is above
        # the threshold.
        others = 1 + positive_part(
            overlap.atoms.spread(at.totals - 1) - overlap.groups.spread(at.eta)
        )
        breakpoints = (
            overlap.groups.norms(overlap.atoms.spread(at.left) / others) / constraints.weights
        )
        ordered = -xp.sort(-breakpoints, stable=False) / (1 - constraints.inner_share)
        last_in = float(ordered[min(constraints.count, constraints.n_groups) - 1])
        first_out = (
            float(ordered[constraints.count]) if constraints.count < constraints.n_groups else 0.0
        )
        gap = first_out + COUNT_MARGIN * (last_in - first_out) - threshold
        if abs(gap) <= _COUNT_TOLERANCE * top or threshold <= LEAST_THRESHOLD * top:
            break
        rising = gap > 0
        ends[rising] = [threshold, gap]
        if len(ends) == 1:
            threshold = min(max(threshold + stride * gap, threshold / 4), top)
            stride *= 3
            continue
        if rising == last:  # the Illinois rule, so that both ends move
            ends[not rising][1] /= 2
        (low, below), (high, above), last = ends[True], ends[False], rising
        if abs(high - low) <= _COUNT_TOLERANCE * top:
            break
        threshold = low + (high - low) * below / (below - above)
    return at
