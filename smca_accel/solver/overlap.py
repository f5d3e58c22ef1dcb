"""The constraint set that the solver gets for overlapping groups, and its half-step for a count.

The convex problem is solved for one start at a time. Atoms are shrunk first, and then the groups.
λ* has no closed form, so it is a safeguarded root search, and the Hessian for the orthogonality
multipliers comes from differentiating that.

Under a count, the groups are chosen first, and x is then made orthogonal on them. The convex
half-step would not do: where a group shares variables with an earlier component, it gains
orthogonality by using a little of that component's other groups, which uses up the count.
"""

from typing import Any, NamedTuple

from smca_accel.accel.interface import COUNT_MARGIN, DualPoint, Shrunk
from smca_accel.backend import Array, namespace
from smca_accel.operators.base import reindex
from smca_accel.solver.constraints import HalfStep
from smca_accel.solver.overlap_groups import LatentNormSet
from smca_accel.solver.root_search import descend, find_root
from smca_accel.solver.vectors import divide, norm, positive_part, unit

_RADIUS_TOLERANCE = 1e-13
MAX_ROOT_STEPS = 100
# Both are relative to the top breakpoint. The first stands for zero, and the second keeps λ* below
# the top.
LEAST_THRESHOLD = 1e-14
_LEAST_FLOOR = 1e-7
_COUNT_TOLERANCE = 1e-11
_NEWTON_STEPS = 40
# If orthogonality leaves less of the shrunk vector than this, the threshold is lowered.
_LEAST_LEFT = 0.02
_LOWERINGS = (1.0, 0.5, 0.1, 1e-3)


class Shrinkage(NamedTuple):
    """The result of soft-thresholding by one threshold. Arrays are by atom, except for `eta`."""

    threshold: float
    left: Array  # the norms after the inner shrinking
    eta: Array
    totals: Array  # 1 + s
    norms: Array  # the norms after the inner and the outer shrinking
    length: float
    group_norm: float


class Shrinker:
    """Soft-thresholding by a given threshold, warm-started from the last result."""

    def __init__(self, constraints: LatentNormSet, threshold: float) -> None:
        self.constraints, self.xp, self.threshold = constraints, constraints.backend.xp, threshold
        self._eta: Array | None = None

    def by(self, norms: Array, threshold: float) -> Shrinkage:
        constraints, xp, outer = self.constraints, self.xp, 1 - self.constraints.inner_share
        left = positive_part(norms - constraints.inner_share * threshold)
        eta = constraints.overlap.multipliers(
            left * left, outer * threshold * constraints.weights, 1.0, self._eta
        )
        self._eta, self.threshold, sums = eta, threshold, constraints.overlap.per_atom(eta)
        shrunk = left * sums / (1 + sums)
        size = constraints.inner_share * xp.sum(shrunk) + outer**2 * threshold * (
            constraints.weights**2 @ eta
        )
        length = xp.linalg.vector_norm(shrunk)
        return Shrinkage(threshold, left, eta, 1 + sums, shrunk, float(length), float(size))

    def curvature(self, at: Shrinkage, moves: Array) -> Array:
        """Return the Hessian of half the squared length, along each of `moves` and then along λ."""
        constraints, xp = self.constraints, self.xp
        costs = ((1 - constraints.inner_share) * constraints.weights) ** 2
        is_last = xp.astype(
            constraints.backend.arange(moves.shape[0] + 1) == moves.shape[0], xp.float64
        )
        moves = xp.concat([moves, xp.full_like(at.left[None, :], -constraints.inner_share)])
        forces = constraints.overlap.per_group(moves * (at.left / at.totals**2))
        forces = forces - is_last[:, None] * (at.threshold * costs)
        return (
            (moves * divide(at.norms, at.left)) @ moves.T
            + constraints.overlap.inverse_form(at.eta > 0, at.left**2 / at.totals**3, forces)
            - is_last[:, None] * is_last * (costs @ at.eta)
        )


class Ball(Shrinker):
    """`root_search.shrink` and its Hessian, for one start. Without a radius, λ is fixed."""

    def __init__(
        self,
        constraints: LatentNormSet,
        radius: float | None,
        floor: float,
        threshold: float,
    ) -> None:
        super().__init__(constraints, threshold)
        self._searches, self._radius = radius is not None, radius or 0.0
        self._floor, self._binding = floor, False

    def shrink(self, z: Array) -> Shrunk:
        constraints, xp = self.constraints, self.xp
        self._z, self._norms = z, constraints.groups.norms(z)[0, :]
        one, breakpoints = xp.ones_like(z[:, :1]), constraints.breakpoints(z)
        top = float(xp.max(breakpoints)) or 1.0
        if self._searches and not 0 < self.threshold < top:
            rough = float(
                find_root(breakpoints, constraints.weights, self._radius * one).threshold[0, 0]
            )
            self.threshold = min(max(rough, top / 100), 0.99 * top)
        floor = max(self._floor, _LEAST_FLOOR * top)
        at = self._at = (
            self._root(top, floor) if self._searches else self.by(self._norms, self.threshold)
        )
        length, self._on_sphere = max(at.length, floor), at.length >= floor
        x = z * constraints.groups.spread(divide(at.norms, self._norms)) / length
        value = self._radius * at.threshold + (length + at.length**2 / length) / 2
        # Without the caller's floor, a vector that vanishes is reported as the kink that it is.
        length *= self._on_sphere or self._floor > 0
        # An atom has no breakpoint, since that depends on the groups around it.
        return Shrunk(
            x,
            0 * self._norms[None, :] - 1,
            *(one * figure for figure in (at.threshold, length, value)),
        )

    def hessian(self, point: DualPoint) -> tuple[Array, Array]:
        """Return what `dual_newton._hessian` does, at the vector that was last shrunk."""
        at, xp, atoms, basis = self._at, self.xp, self.constraints.groups, self.constraints.basis
        remaining = divide(at.norms, self._norms)
        along = divide(atoms.sum(self._z * basis), self._norms)
        joint = self.curvature(at, -along)
        if self._on_sphere:
            ratio = xp.full_like(point.overlaps[:, :1], at.group_norm / at.length)
            slopes = xp.concat([point.overlaps, ratio], axis=1)
            joint = joint - slopes.T @ slopes
        across = (atoms.spread(remaining) * basis) @ basis.T - (remaining * along) @ along.T
        hessian, drift, room = joint[:-1, :-1] + across, joint[-1:, :-1], float(joint[-1, -1])
        if self._binding and room > 1e-9 * self._radius**2:
            hessian = hessian - drift.T @ drift / room
        coverage = atoms.spread(xp.astype(remaining > 0, xp.float64)) @ (basis * basis).T
        return hessian[None, ...], coverage[None, :]

    def _root(self, top: float, floor: float) -> Shrinkage:
        low, high, threshold, least = 0.0, top, self.threshold, LEAST_THRESHOLD * top
        for _ in range(MAX_ROOT_STEPS):
            at = self.by(self._norms, threshold)
            length = max(at.length, floor)
            excess = at.group_norm / length - self._radius
            low, high = (threshold, high) if excess > 0 else (low, threshold)
            self._binding = high > least
            if abs(excess) <= _RADIUS_TOLERANCE * self._radius or high - low <= 1e-15 * high:
                break
            if not self._binding:
                break
            room = float(self.curvature(at, self._norms[None, :][:0, :])[0, 0])
            room -= (at.group_norm / length) ** 2 * (at.length >= floor)
            threshold += excess * length / room if room > 1e-9 * self._radius**2 else top
            if not low < threshold < high:
                # Lower the threshold slowly, since a low one selects many groups, which is costly.
                falling = high / 2 if high > top / 1000 else least
                threshold = (low + high) / 2 if low else falling
        return at


def minimise_overlap_dual(
    constraints: LatentNormSet,
    gradient: Array,
    thresholds: Array,
    radius: Array,
    floor: Array,
    slack: Array,
    wanted: Array,
    multipliers: Array,
    max_steps: int,
) -> DualPoint:
    """Do what `dual_newton.minimise_dual` does, starting from a guess of the `thresholds`."""
    points = []
    for start in range(gradient.shape[0]):
        ball = Ball(
            constraints, *(float(column[start, 0]) for column in (radius, floor, thresholds))
        )
        rows = (array[start : start + 1, :] for array in (gradient, slack, wanted, multipliers))
        points.append(descend(ball.shrink, ball.hessian, constraints.basis, max_steps, *rows))
    return stacked(points)


def stacked(parts: list[Any]) -> Any:
    """Join the results of single starts, which may be nested tuples, into one batch."""
    if isinstance(parts[0], tuple):
        return type(parts[0])(*(stacked(list(fields)) for fields in zip(*parts, strict=True)))
    return namespace(parts[0]).concat(parts)


class OverlapConstraintSet(LatentNormSet):
    """A `LatentNormSet` with the half-steps that its norm needs."""

    def minimise_dual(self, gradient: Array, last: HalfStep, *options: Any) -> DualPoint:
        return minimise_overlap_dual(self, gradient, last.threshold, *options)

    def solve_for_count(self, gradient: Array, last: HalfStep, slack: float) -> HalfStep | None:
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
    constraints: LatentNormSet, gradient: Array, last: HalfStep, slack: float
) -> HalfStep:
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
