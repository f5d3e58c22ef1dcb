"""The half-step on a `CoveredSide` under a count: choose the groups, then make x orthogonal.

Where a group shares variables with an earlier component, the convex half-step cancels their
overlap by borrowing a little of that component's other groups, which would use up the count.
"""

from smca_accel.backend import Array
from smca_accel.operators.base import reindex
from smca_accel.solver.covered_shrinkage import (
    LEAST_THRESHOLD,
    MAX_ROOT_STEPS,
    Ball,
    Shrinkage,
    Shrinker,
    stacked,
)
from smca_accel.solver.covered_side import CoveredSide
from smca_accel.solver.dual_newton import descend
from smca_accel.solver.root_search import COUNT_MARGIN
from smca_accel.solver.side import Step
from smca_accel.solver.vectors import norm, positive_part, unit

_COUNT_TOLERANCE = 1e-11
_NEWTON_STEPS = 40
# If orthogonality leaves less of the shrunk vector than this, the threshold is lowered.
_LEAST_LEFT = 0.02
_LOWERINGS = (1.0, 0.5, 0.1, 1e-3)


def counted_half_step(side: CoveredSide, pull: Array, last: Step, slack: float) -> Step:
    """x is zero for a start whose groups have no room beside the basis."""
    starts = (side.backend.asarray([number]) for number in range(pull.shape[0]))
    take = side.backend.xp.take
    return stacked(
        [
            _step(side, take(pull, own, axis=0), last.take(own, side.backend), slack)
            for own in starts
        ]
    )


def _step(side: CoveredSide, pull: Array, last: Step, slack: float) -> Step:
    backend, xp = side.backend, side.backend.xp
    top, guess = float(xp.max(side.levels(pull))), float(last.threshold[0, 0])
    failed = last._replace(x=0 * pull, multipliers=0 * last.multipliers)
    if top == 0:
        return failed
    shrinker = Shrinker(side, guess if 0 < guess < top else 0.9 * top)
    edge = _edge(shrinker, side.groups.norms(pull)[0, :], top)
    chosen, threshold = edge.eta > 0, edge.threshold
    if edge.length < 1e-6 * top:  # too many groups tie for the top
        ranks = xp.argsort(xp.argsort(-side.levels(pull)[0, :], stable=True))
        chosen, threshold = ranks < side.count, top / 2
    entries, part = side.select(chosen)
    own, one = xp.take(pull, entries, axis=1), xp.ones_like(last.threshold)
    for lowering in _LOWERINGS:
        # A floor of the whole length makes the dual smooth, even where nothing is left.
        length = Shrinker(part, 0).by(part.groups.norms(own)[0, :], lowering * threshold).length
        ball = Ball(part, None, length, lowering * threshold)
        rest = own, slack * _LEAST_LEFT * one, one > 0, last.multipliers
        point = descend(ball.shrink, ball.hessian, part.basis, _NEWTON_STEPS, *rest)
        if point.orthogonal[0, 0] and norm(point.shrunk.x)[0, 0] >= _LEAST_LEFT:
            x = reindex(unit(point.shrunk.x), entries, backend.arange(pull.shape[1]), backend)
            return last._replace(x=x, multipliers=point.multipliers, threshold=threshold * one)
    return failed


def _edge(shrinker: Shrinker, norms: Array, top: float) -> Shrinkage:
    """Bracket the threshold that equals the cut it leads to, then close in by regula falsi."""
    side, xp, cover = shrinker.side, shrinker.xp, shrinker.side.cover
    assert side.count is not None
    ends: dict[bool, list[float]] = {}
    threshold, stride, last = shrinker.threshold, 1 - side.inner, None
    for _ in range(MAX_ROOT_STEPS):
        at = shrinker.by(norms, threshold)
        # A group's level beside the others in use. It is used if that is above the threshold.
        others = 1 + positive_part(cover.atoms.spread(at.totals - 1) - cover.groups.spread(at.eta))
        levels = cover.groups.norms(cover.atoms.spread(at.left) / others) / side.weights
        ordered = -xp.sort(-levels, stable=False) / (1 - side.inner)
        last_in = float(ordered[min(side.count, side.n_groups) - 1])
        first_out = float(ordered[side.count]) if side.count < side.n_groups else 0.0
        gap = first_out + COUNT_MARGIN * (last_in - first_out) - threshold
        if abs(gap) <= _COUNT_TOLERANCE * top or threshold <= LEAST_THRESHOLD * top:
            break
        rising = gap > 0
        ends[rising] = [threshold, gap]
        if len(ends) == 1:
            threshold = min(max(threshold + stride * gap, threshold / 4), top)
            stride *= 3
            continue
        if rising == last:  # the Illinois rule, lest one end never move
            ends[not rising][1] /= 2
        (low, below), (high, above), last = ends[True], ends[False], rising
        if abs(high - low) <= _COUNT_TOLERANCE * top:
            break
        threshold = low + (high - low) * below / (below - above)
    return at
