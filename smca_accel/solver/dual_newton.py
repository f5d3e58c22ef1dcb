"""Damped Newton steps on the multipliers that make a shrunk vector orthogonal.

The dual of the half-step is h(μ) = shrink(pull − μ @ basis).value. It is convex, and its gradient
is −basis @ x, so its minimum is where x is orthogonal.
"""

from collections.abc import Callable

from smca_accel.accel.outputs import DualPoint, Shrunk
from smca_accel.accel.tolerances import (
    DAMPING,
    MAX_BACKTRACKS,
    OVERLAP_TOLERANCE,
    SUFFICIENT_DECREASE,
    WORST_OVERLAP_TOLERANCE,
)
from smca_accel.accel.twins import with_kernel
from smca_accel.backend import Array, backend_of, namespace
from smca_accel.data.partition import Partition
from smca_accel.solver.shrinkage import shrink
from smca_accel.solver.side import Side
from smca_accel.solver.vectors import divide, dot, largest, norm


@with_kernel
def minimise_dual(
    pull: Array,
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
    """Improve `multipliers` for the starts marked in `wanted`. Each row of `pull` has norm ≈ 1.

    `radius`, `floor`, `slack` and `wanted` are (batch, 1). Overlaps with the basis up to `slack`
    count as orthogonal.
    """
    side = Side(groups, weights, basis)
    return descend(
        lambda z: shrink(z, groups, weights, radius, floor),
        lambda point: _hessian(side, point, radius, floor),
        *(basis, max_steps, pull, slack, wanted, multipliers),
    )


def descend(
    shrunk_from: Callable[[Array], Shrunk],
    hessian_at: Callable[[DualPoint], tuple[Array, Array]],
    basis: Array,
    max_steps: int,
    pull: Array,
    slack: Array,
    wanted: Array,
    multipliers: Array,
) -> DualPoint:
    """The same, for any norm's shrinkage."""
    xp = namespace(pull)

    def evaluate(multipliers: Array) -> DualPoint:
        shrunk = shrunk_from(pull - multipliers @ basis)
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
    # An earlier component may barely touch the survivors, so damp each multiplier on its own
    # scale, and ignore overlaps that are rounding.
    scale = xp.sqrt(xp.where(coverage > 1e-24, coverage, 1e-24))
    is_rounding = xp.abs(point.overlaps) <= OVERLAP_TOLERANCE / 10
    gradient = xp.where(is_rounding, 0.0, point.overlaps) / scale
    damping = (DAMPING * norm(gradient) + 1e-12)[:, :, None]
    identity = xp.eye(scale.shape[1], dtype=scale.dtype, device=backend.device)
    system = hessian / (scale[:, :, None] * scale[:, None, :]) + damping * identity
    return shrunk.length * xp.linalg.solve(system, gradient[:, :, None])[:, :, 0] / scale


def _hessian(side: Side, point: DualPoint, radius: Array, floor: Array) -> tuple[Array, Array]:
    """The dual's Hessian times the shrunk length, and each constraint's energy on the survivors."""
    xp, shrunk = side.backend.xp, point.shrunk
    x, levels = shrunk.x, shrunk.levels
    norms = side.groups.norms(x)
    # Only survivors contribute, and in a sparse fit they are few.
    surviving = xp.any(norms > 0, axis=0)
    if 0 < 2 * int(xp.count_nonzero(surviving)) < side.groups.n_groups:
        entries, side = side.select(surviving)
        kept = xp.nonzero(surviving)[0]
        x = xp.take(x, entries, axis=1)
        levels, norms = xp.take(levels, kept, axis=1), xp.take(norms, kept, axis=1)
    groups, basis = side.groups, side.basis

    alive = xp.astype(norms > 0, x.dtype)
    lost = alive * divide(shrunk.threshold, levels)
    # (batch, n_constraints, n_groups): each constraint along each survivor's direction.
    along = groups.sum(divide(x, groups.spread(norms))[:, None, :] * basis)
    hessian = (groups.spread(alive - lost)[:, None, :] * basis) @ basis.T
    hessian = hessian + (lost[:, None, :] * along) @ along.mT

    # The rank-one terms come from the norm staying 1 and from λ* following the radius.
    on_sphere = xp.astype(shrunk.length > floor, x.dtype)
    overlaps = on_sphere * point.overlaps
    drift = along @ side.weights - radius * overlaps
    room = (alive @ side.weights**2)[:, None] - on_sphere * radius**2
    binding = (shrunk.threshold > 0) & (room > 1e-12)
    drift = xp.where(binding, drift / xp.sqrt(xp.where(binding, room, 1.0)), 0.0)
    for vector in (overlaps, drift):
        hessian = hessian - vector[:, :, None] * vector[:, None, :]
    return hessian, groups.spread(alive) @ (basis * basis).T
