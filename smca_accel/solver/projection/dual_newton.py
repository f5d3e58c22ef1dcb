"""Damped Newton steps on the multipliers μ that make a soft-thresholded vector orthogonal.

The dual of the half-step is h(μ) = shrink(gradient − μ @ basis).value. It is convex, and its
derivative is −basis @ x, so its minimum is where x is orthogonal to the basis.
"""

from collections.abc import Callable

from smca_accel.accel.constants import (
    DAMPING,
    MAX_BACKTRACKS,
    OVERLAP_TOLERANCE,
    SUFFICIENT_DECREASE,
    WORST_OVERLAP_TOLERANCE,
)
from smca_accel.accel.outputs import DualPoint, Shrunk
from smca_accel.accel.twins import with_kernel
from smca_accel.backend import Array, backend_of, namespace
from smca_accel.data.partition import Partition
from smca_accel.solver.projection.root_search import shrink
from smca_accel.solver.vectors import divide, dot, largest, norm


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
        *(basis, max_steps, gradient, slack, wanted, multipliers),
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
