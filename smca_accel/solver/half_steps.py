"""One side's move in ALS: the unit vector x that maximises pullᵀx under the side's constraints."""

from collections.abc import Callable

from smca_accel.accel.outputs import DualPoint
from smca_accel.backend import Array, namespace
from smca_accel.operators.base import project_off
from smca_accel.solver.anchors import best_single_group, find_anchor, is_anchor, restore_ties
from smca_accel.solver.covered_count import counted_half_step
from smca_accel.solver.covered_shrinkage import minimise_covered_dual
from smca_accel.solver.covered_side import CoveredSide
from smca_accel.solver.dual_newton import minimise_dual
from smca_accel.solver.root_search import radius_for_count
from smca_accel.solver.shrinkage import shrink
from smca_accel.solver.side import Side, Step
from smca_accel.solver.vectors import divide, dot, largest, norm, unit

# (side, pull of shape (batch, n_entries), the last answer, whether to be careful) -> the next
HalfStep = Callable[[Side, Array, Step, bool], Step]

_WARM_NEWTON_STEPS = 8
_COLD_NEWTON_STEPS = 40
# Floors and shifts are relative to the largest group norm of the pull.
_FLOORS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
_LEAST_SHIFT = 1e-2
_MAX_SHIFT_RAISES = 6
# A group this small is one that orthogonality pushes to zero, less Newton's tolerance.
_RESIDUE = 3e-11
_POCS_TOLERANCE = 1e-12
_POCS_MAX_ITERATIONS = 1000


def exact_half_step(
    side: Side, pull: Array, last: Step, careful: bool = True, slack: float = 0.0
) -> Step:
    """Meet every constraint at once, with exact zeros.

    A start for which no feasible vector is found gets one that `side.admits` rejects. With
    `slack`, overlaps of that size with the basis may remain, which saves most Newton steps.

    Unless `careful`, only the usual case is tried, which reads nothing back to the host. `last`
    must then not be hard, and an answer marked hard must be discarded.
    """
    if not side.is_sparse:
        return _project(side, pull, last)
    xp = side.backend.xp
    # In two stages, so that no scale overflows when squared.
    peak = largest(pull)
    scale = peak * norm(divide(pull, peak))
    pull = divide(pull, scale)
    if side.takes_one_group:
        x, level = best_single_group(side, pull, side.radius)
        return last._replace(x=x, threshold=scale * level)

    last = last._replace(
        multipliers=divide(last.multipliers, scale), shift=divide(last.shift, scale)
    )
    tied = xp.zeros_like(last.hard)
    if side.is_covered:
        last = last._replace(threshold=divide(last.threshold, scale))
    if isinstance(side, CoveredSide) and side.count is not None:
        step = counted_half_step(side, pull, last, slack)
    else:
        radius, tied = _radius(side, pull, last, careful)
        step = _solve_on_sphere(side, pull, radius, last, careful, slack)

    norms = side.groups.norms(step.x)
    x = xp.where(side.groups.spread(norms > _RESIDUE), step.x, 0.0)
    scaled = (scale * field for field in (step.multipliers, step.threshold, step.shift))
    multipliers, threshold, shift = scaled
    return Step(x, multipliers, threshold, shift, step.idle, step.hard | tied)


def pocs_half_step(side: Side, pull: Array, last: Step, careful: bool = True) -> Step:
    """The published half-step: shrink and project in turn, the projection last.

    The result is orthogonal and near the radius, but neither optimal nor exactly sparse.
    """
    if side.radius is None:
        return _project(side, pull, last)
    xp = side.backend.xp
    radius = xp.full_like(last.threshold, side.radius)
    x = unit(divide(pull, largest(pull)))
    for _ in range(_POCS_MAX_ITERATIONS):
        previous = x
        x = project_off(shrink(x, side.groups, side.weights, radius).x, side.basis)
        if xp.all(norm(x - previous) <= _POCS_TOLERANCE):
            break
    return last._replace(x=unit(x))


def _project(side: Side, pull: Array, last: Step) -> Step:
    # Twice, or what is left of a pull that lies nearly in the basis is not orthogonal to it.
    x = project_off(project_off(divide(pull, largest(pull)), side.basis), side.basis)
    return last._replace(x=unit(x), multipliers=pull @ side.basis.T)


def _radius(side: Side, pull: Array, last: Step, careful: bool) -> tuple[Array, Array]:
    """The side's radius, or the one that its count calls for; and where a tie decided that."""
    xp = side.backend.xp
    if side.count is None:
        return xp.full_like(last.threshold, side.radius), xp.zeros_like(last.hard)
    z = pull + last.shift * last.x - last.multipliers @ side.basis
    levels = side.levels(z * (1 - last.idle))
    radius, tied = radius_for_count(levels, side.weights, side.count, break_ties=careful)
    # An anchor was hard to find, and a smaller radius would lose it.
    return xp.where(last.shift > 0, xp.maximum(radius, side.group_norm(last.x)), radius), tied


def _solve_on_sphere(
    side: Side, pull: Array, radius: Array, last: Step, careful: bool, slack: float
) -> Step:
    """Solve the convex problem; where its optimum is inside the ball, pull towards an anchor.

    Adding shift · anchor to the pull, for a feasible unit anchor, brings the optimum to the sphere
    once the shift is large enough, and its pull is no less than the anchor's.
    """
    xp = side.backend.xp
    top = largest(side.groups.norms(pull))
    anchor, shift = last.x, last.shift
    if careful and xp.any(shift > 0):
        anchor = _for_each(shift > 0, anchor, lambda x, a: restore_ties(side, a, x), pull)
        shift = xp.where(is_anchor(side, anchor, radius), shift, 0.0)
    # Without a floor the root search breaks ties.
    floor = xp.where(shift > 0, shift / 8, _FLOORS[-1] * top if side.keep_ties else 0.0)

    def attempt(start: Array, wanted: Array, max_steps: int) -> tuple[DualPoint, Array]:
        # A shifted answer is the next anchor, which has to be exact.
        allowed = slack * xp.astype(shift == 0, pull.dtype)
        shifted, rest = pull + shift * anchor, (radius, floor, allowed, wanted, start, max_steps)
        if isinstance(side, CoveredSide):
            point = minimise_covered_dual(side, shifted, last.threshold, *rest)
        else:
            point = minimise_dual(shifted, side.groups, side.weights, side.basis, *rest)
        return point, (top > 0) & ~(point.orthogonal & (norm(point.shrunk.x) > 1 - 1e-12))

    point, unsolved = attempt(last.multipliers, top > 0, _WARM_NEWTON_STEPS)
    hard = unsolved
    for level in _FLOORS[: 2 if slack else None]:
        wanted = unsolved & (shift == 0)
        if not (careful and xp.any(wanted)):
            break
        floor = xp.where(wanted, level * top, floor)
        point, unsolved = attempt(point.multipliers, wanted, _COLD_NEWTON_STEPS)

    if careful and xp.any(unsolved):
        anchor = _for_each(
            unsolved & (shift == 0),
            anchor,
            lambda x, a, c, guide: find_anchor(side, a, c, x, guide),
            *(pull, radius, point.shrunk.x),
        )
        anchored = is_anchor(side, anchor, radius)
        for _ in range(_MAX_SHIFT_RAISES):
            wanted = unsolved & anchored
            if not xp.any(wanted):
                break
            shift = xp.where(wanted, xp.maximum(4 * shift, _LEAST_SHIFT * top), shift)
            floor = xp.where(wanted, shift / 8, floor)
            point, unsolved = attempt(point.multipliers, wanted, _COLD_NEWTON_STEPS)

    shrunk = point.shrunk
    x = xp.where(unsolved, anchor, shrunk.x)
    at_threshold = xp.abs(shrunk.levels - shrunk.threshold) <= _RESIDUE * shrunk.length
    idle = xp.astype(side.groups.spread(at_threshold & (shrunk.length > 0)), x.dtype)
    # The sphere's own multiplier: while it is positive, the next half-step needs no anchor.
    curvature = shrunk.length - shift * dot(x, anchor)
    next_shift = xp.maximum(-2 * curvature, _LEAST_SHIFT * top)
    next_shift = xp.where((shift > 0) & (curvature < _FLOORS[-2] * top), next_shift, 0.0)
    return Step(x, point.multipliers, shrunk.threshold, next_shift, idle, hard | (next_shift > 0))


def _for_each(marked: Array, x: Array, update: Callable[..., Array], *others: Array) -> Array:
    """Replace each marked row of `x` by `update` of that row and of the same row of `others`."""
    xp = namespace(x)
    if not xp.any(marked):
        return x
    rows = [
        update(*(array[i : i + 1, :] for array in (x, *others)))
        if marked[i, 0]
        else x[i : i + 1, :]
        for i in range(x.shape[0])
    ]
    return xp.concat(rows, axis=0)
