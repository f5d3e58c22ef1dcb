"""Group soft-thresholding: the search for its threshold λ*, and for the multipliers μ.

This is the projection onto B₁,₂(c) ∩ B₂(1) in section 1.2 of Guillemot et al. (2020), and in
equations (15) to (17) of Le Borgne (2020). Their x is `z` here, and their c is `radius`.

A group's *breakpoint* is its norm over its weight, which is the threshold at which it is dropped.
With weights of 1, the breakpoints are the papers' v. The search works with each breakpoint's
relative *distance* below the largest one, and with the *depth*, which is the distance of λ*.

Every function takes a batch of problems, one in each row, and returns scalars as (batch, 1).

The dual of the half-step is h(μ) = shrink(gradient − μ @ basis).value. It is convex, and its
derivative is −basis @ x, so its minimum is where x is orthogonal to the basis. Damped Newton steps
find it.
"""

from collections.abc import Callable
from typing import NamedTuple

from smca_accel.accel import with_kernel
from smca_accel.accel.interface import (
    COUNT_MARGIN,
    DAMPING,
    MAX_BACKTRACKS,
    OVERLAP_TOLERANCE,
    RAMP_HEIGHT,
    SUFFICIENT_DECREASE,
    TIE_TOLERANCE,
    WORST_OVERLAP_TOLERANCE,
    DualPoint,
    Shrunk,
)
from smca_accel.backend import Array, backend_of, namespace
from smca_accel.data.partition import Partition
from smca_accel.solver.vectors import divide, dot, largest, norm, positive_part


class Root(NamedTuple):
    """λ*, and the breakpoints less λ*, which are exactly zero for a dropped group."""

    threshold: Array
    shrunk: Array
    # This is `shrunk`, up to scale. If the top groups tie, it shares the weight among them.
    direction: Array


def find_root(
    breakpoints: Array, weights: Array, radius: Array, floor: Array | float = 0.0
) -> Root:
    """Find the least λ at which the shrunk vector S has group norm ≤ radius · max(‖S‖₂, floor).

    Sorting the levels gives every candidate set of survivors at once, and a closed form gives λ*
    for the right one. When the top groups tie and no λ meets the radius, S is zero and
    `direction` shares the weight among them, most to the lightest and then the first.

    Parameters
    ----------
    levels : array of shape (batch, n_groups)
    weights : array of shape (n_groups,)
    radius, floor : arrays of shape (batch, 1)
    """
    xp = namespace(breakpoints)
    top, distances = _distances(breakpoints)
    depth = _depth(distances, weights, radius, floor / xp.where(top > 0, top, 1.0))
    remaining = positive_part(depth - distances)
    direction = remaining
    if xp.any(depth == 0):
        ramp = _ramp(distances, weights)
        untied = positive_part(_depth(ramp, weights, radius, 0.0) - ramp)
        # Even the lightest of them can be heavier than the radius.
        alone = ~xp.any(untied > 0, axis=1, keepdims=True) & (ramp == 0)
        direction = xp.where(depth == 0, xp.where(alone, 1.0, untied), remaining)
    return Root(top * (1 - depth), top * remaining, xp.where(top > 0, direction, 0.0))


def radius_for_count(
    breakpoints: Array, weights: Array, count: int, break_ties: bool = True
) -> tuple[Array, Array]:
    """Return the largest radius, less a margin, at which `count` groups are selected.

    Groups that tie across the cut are all left out, unless they tie for the top. Problems where
    they do are marked in the second result. Without `break_ties` their radius is meaningless, but
    nothing is read back to the host.
    """
    xp = namespace(breakpoints)
    _, distances = _distances(breakpoints)
    cut = _first_distance_beyond(distances, count)
    tied = cut == 0
    if break_ties and xp.any(tied):
        distances = xp.where(tied, _ramp(distances, weights), distances)
        cut = _first_distance_beyond(distances, count)
    last_in = xp.max(
        xp.where(distances < cut * (1 - TIE_TOLERANCE) - TIE_TOLERANCE, distances, 0.0), axis=1
    )
    remaining = positive_part(cut - COUNT_MARGIN * (cut - last_in[:, None]) - distances)
    squared_weights = weights * weights
    radius = divide(remaining @ squared_weights, xp.sqrt(remaining**2 @ squared_weights))[:, None]
    return xp.where(radius > 0, radius, xp.max(weights)), tied


def _distances(breakpoints: Array) -> tuple[Array, Array]:
    """Return the largest breakpoint, and the relative distance of each breakpoint below it.

    Moments of the distances neither cancel when breakpoints are nearly equal, nor overflow.
    """
    xp = namespace(breakpoints)
    top = xp.max(breakpoints, axis=1, keepdims=True)
    distances = (top - breakpoints) / xp.where(top > 0, top, 1.0)
    return top, xp.where(distances > TIE_TOLERANCE, distances, 0.0)


def _depth(distances: Array, weights: Array, radius: Array, floor: Array | float) -> Array:
    """Return 1 − λ*/top, the relative distance of the threshold below the top breakpoint."""
    backend = backend_of(distances)
    xp = backend.xp
    if xp.all(weights == weights[0]):
        ordered = xp.sort(distances, axis=1, stable=False)
        masses = (weights * weights)[None, :]
    else:
        order = xp.argsort(distances, axis=1, stable=False)
        ordered = xp.take_along_axis(distances, order, axis=1)
        masses = xp.reshape(xp.take(weights * weights, xp.reshape(order, (-1,))), order.shape)

    # Column j describes the case in which the top j + 1 groups survive.
    mass = xp.cumulative_sum(masses, axis=1)
    weighted = masses * ordered
    mean = xp.cumulative_sum(weighted, axis=1) / mass
    variance = xp.cumulative_sum(weighted * ordered, axis=1) / mass - mean * mean
    following = xp.concat([ordered[:, 1:], backend.zeros(distances.shape[0], 1) + 1.0], axis=1)
    spare = mass - radius * radius
    passes = (spare * (following - mean) ** 2 >= radius * radius * variance) & (following > 0)

    case = xp.argmax(xp.astype(passes, xp.int8), axis=1, keepdims=True)
    low, high, centre, spread, room = (
        xp.take_along_axis(column, case, axis=1)
        for column in (ordered, following, mean, variance, spare)
    )
    depth = centre + radius * xp.sqrt(positive_part(spread) / xp.where(room > 0, room, 1.0))
    # With no room, the survivors are equal and meet the radius at every depth up to the next.
    depth = xp.where(room > 1e-14 * radius * radius, depth, high)
    depth = xp.where(xp.any(passes, axis=1, keepdims=True), xp.maximum(depth, low), 1.0)
    if not isinstance(floor, float) or floor > 0:
        depth = xp.maximum(depth, xp.min(mean + radius * floor / mass, axis=1, keepdims=True))
    return xp.where(depth < 1, depth, 1.0)


def _ramp(distances: Array, weights: Array) -> Array:
    """Return distances that rank the tied top groups by weight and position, and drop the rest."""
    xp = namespace(distances)
    order = xp.argsort(weights, stable=True)
    tied = xp.astype(xp.take(distances, order, axis=1) == 0, distances.dtype)
    rank = xp.take(xp.cumulative_sum(tied, axis=1) - 1, xp.argsort(order), axis=1)
    return xp.where(distances == 0, RAMP_HEIGHT * rank / xp.sum(tied, axis=1, keepdims=True), 1.0)


def _first_distance_beyond(distances: Array, count: int) -> Array:
    xp = namespace(distances)
    if count >= distances.shape[1]:
        return xp.ones_like(distances[:, :1])
    return xp.sort(distances, axis=1, stable=False)[:, count : count + 1]


@with_kernel
def shrink(
    z: Array, groups: Partition, weights: Array, radius: Array, floor: Array | float = 0.0
) -> Shrunk:
    """Maximise zᵀx subject to ‖x‖₂ ≤ 1 and Σ weight_g ‖x_g‖ ≤ radius, for each row of z.

    A positive `floor` rewards staying inside the unit ball. That makes x a continuous function of
    z, and leaves it unchanged wherever it still reaches the sphere.
    """
    xp = namespace(z)
    breakpoints = groups.norms(z) / weights
    root = find_root(breakpoints, weights, radius, floor)
    squared_weights = weights * weights
    shrunk_norm = xp.sqrt(root.shrunk**2 @ squared_weights)[:, None]
    length = xp.where(shrunk_norm > floor, shrunk_norm, floor)

    scale = xp.sqrt(root.direction**2 @ squared_weights)[:, None]
    reach = xp.where(shrunk_norm >= floor, 1.0, divide(shrunk_norm, length))
    # A top group heavier than the radius can take only part of the unit norm.
    group_norm = divide((root.direction @ squared_weights)[:, None], scale)
    reach = xp.where(reach * group_norm > radius * (1 + 1e-12), divide(radius, group_norm), reach)
    x = z * groups.spread(divide(root.direction * divide(reach, scale), breakpoints))

    value = radius * root.threshold + (length + divide(shrunk_norm**2, length)) / 2
    return Shrunk(x, breakpoints, root.threshold, length, value)


@with_kernel
def minimise_dual(
    gradient: Array,
    groups: Partition,
    weights: Array,
    basis: Array,
    radius: Array,
    floor: Array,
    slack: Array,
    wanted: Array,
    multipliers: Array,
    max_steps: int,
) -> DualPoint:
    """Improve `multipliers` for the starts marked in `wanted`.

    Each row of `gradient` has a norm near 1. `radius`, `floor`, `slack` and `wanted` are (batch,
    1). Inner products with the basis up to `slack` count as orthogonal.
    """
    return descend(
        lambda z: shrink(z, groups, weights, radius, floor),
        lambda point: _hessian(groups, weights, basis, point, radius, floor),
        basis,
        max_steps,
        gradient,
        slack,
        wanted,
        multipliers,
    )


def descend(
    shrunk_from: Callable[[Array], Shrunk],
    hessian_at: Callable[[DualPoint], tuple[Array, Array]],
    basis: Array,
    max_steps: int,
    gradient: Array,
    slack: Array,
    wanted: Array,
    multipliers: Array,
) -> DualPoint:
    """Take the Newton steps of `minimise_dual`, for the soft-thresholding of any norm."""
    xp = namespace(gradient)

    def evaluate(multipliers: Array) -> DualPoint:
        shrunk = shrunk_from(gradient - multipliers @ basis)
        overlaps = shrunk.x @ basis.T
        noise = 1e-15 * divide(shrunk.threshold, shrunk.length)
        excused = xp.where(noise < WORST_OVERLAP_TOLERANCE, noise, WORST_OVERLAP_TOLERANCE)
        tolerance = OVERLAP_TOLERANCE + excused
        return DualPoint(multipliers, shrunk, overlaps, largest(overlaps) <= tolerance + slack)

    point = evaluate(multipliers)
    # Where the Hessian is singular, steps overshoot again and again: remember by how much.
    reach = xp.full_like(slack, xp.inf)
    for _ in range(max_steps):
        # At length 0 the dual has a kink, which only a floor lets Newton's method leave.
        wanted = wanted & ~point.orthogonal & (point.shrunk.length > 0)
        if not xp.any(wanted):
            break
        step = xp.where(wanted, _newton_step(point, *hessian_at(point)), 0.0)
        length = norm(step)
        step = step * xp.where(length > reach, divide(xp.minimum(length, reach), length), 1.0)
        reach = 4 * reach
        for _ in range(MAX_BACKTRACKS):
            trial = evaluate(point.multipliers + step)
            promised = SUFFICIENT_DECREASE * dot(step, point.overlaps)
            too_long = trial.shrunk.value > point.shrunk.value * (1 + 1e-14) - promised
            if not xp.any(too_long):
                break
            step = xp.where(too_long, step / 4, step)
            reach = xp.where(too_long, 2 * norm(step), reach)
        else:
            wanted = wanted & ~too_long
        point = trial
    return point


def _newton_step(point: DualPoint, hessian: Array, coverage: Array) -> Array:
    backend, shrunk = backend_of(hessian), point.shrunk
    xp = backend.xp
    # An earlier component may barely touch the selected groups, so each multiplier is damped on its
    # own scale. Inner products that are only rounding are ignored.
    scale = xp.sqrt(xp.where(coverage > 1e-24, coverage, 1e-24))
    is_rounding = xp.abs(point.overlaps) <= OVERLAP_TOLERANCE / 10
    dual_gradient = xp.where(is_rounding, 0.0, point.overlaps) / scale
    damping = (DAMPING * norm(dual_gradient) + 1e-12)[:, :, None]
    identity = xp.eye(scale.shape[1], dtype=scale.dtype, device=backend.device)
    system = hessian / (scale[:, :, None] * scale[:, None, :]) + damping * identity
    return shrunk.length * xp.linalg.solve(system, dual_gradient[:, :, None])[:, :, 0] / scale


def _hessian(
    groups: Partition, weights: Array, basis: Array, point: DualPoint, radius: Array, floor: Array
) -> tuple[Array, Array]:
    """Return the dual's Hessian times the shrunk length, and the scale of each multiplier.

    The scale is the squared norm of its row of `basis` on the selected groups.
    """
    xp, shrunk = groups.backend.xp, point.shrunk
    x, breakpoints = shrunk.x, shrunk.breakpoints
    norms = groups.norms(x)
    # Only survivors contribute, and in a sparse fit they are few.
    surviving = xp.any(norms > 0, axis=0)
    if 0 < 2 * int(xp.count_nonzero(surviving)) < groups.n_groups:
        entries, groups = groups.select(surviving)
        weights, basis = weights[surviving], xp.take(basis, entries, axis=1)
        survivors = xp.nonzero(surviving)[0]
        x = xp.take(x, entries, axis=1)
        breakpoints = xp.take(breakpoints, survivors, axis=1)
        norms = xp.take(norms, survivors, axis=1)

    alive = xp.astype(norms > 0, x.dtype)
    lost = alive * divide(shrunk.threshold, breakpoints)
    # (batch, n_constraints, n_groups): each constraint along each survivor's direction.
    along = groups.sum(divide(x, groups.spread(norms))[:, None, :] * basis)
    hessian = (groups.spread(alive - lost)[:, None, :] * basis) @ basis.T
    hessian = hessian + (lost[:, None, :] * along) @ along.mT

    # The rank-one terms come from the norm staying 1 and from λ* following the radius.
    on_sphere = xp.astype(shrunk.length > floor, x.dtype)
    overlaps = on_sphere * point.overlaps
    drift = along @ weights - radius * overlaps
    room = (alive @ weights**2)[:, None] - on_sphere * radius**2
    binding = (shrunk.threshold > 0) & (room > 1e-12)
    drift = xp.where(binding, drift / xp.sqrt(xp.where(binding, room, 1.0)), 0.0)
    for vector in (overlaps, drift):
        hessian = hessian - vector[:, :, None] * vector[:, None, :]
    return hessian, groups.spread(alive) @ (basis * basis).T
