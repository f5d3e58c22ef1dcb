"""The half-step of ALS: the vector x in a constraint set that maximises gradientᵀx.

This is `proj` in Algorithm 1 of Guillemot et al. (2020). The gradient is that of δ = pᵀXq: X q for
the rows, and Xᵀp for the columns.
"""

from collections.abc import Callable
from itertools import accumulate, pairwise

from smca_accel.accel.constants import RESIDUE, WARM_NEWTON_STEPS
from smca_accel.accel.cuda.dispatch import with_cuda_kernel
from smca_accel.accel.outputs import DualPoint, UsualStep
from smca_accel.backend import Array, namespace, to_host
from smca_accel.data.partition import Partition
from smca_accel.operators.base import project_off
from smca_accel.solver.projection.constraints import ConstraintSet, Step
from smca_accel.solver.projection.feasible_points import (
    best_single_group,
    find_feasible_point,
    is_feasible,
    restore_ties,
)
from smca_accel.solver.projection.root_search import radius_for_count, shrink
from smca_accel.solver.vectors import divide, dot, largest, norm, unit

# From the constraints, a gradient of shape (batch, n_entries), the last result and `careful`.
HalfStep = Callable[[ConstraintSet, Array, Step, bool], Step]

_COLD_NEWTON_STEPS = 40
# Floors (see `shrink`) and shifts are relative to the largest group norm of the gradient.
_FLOORS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
_LEAST_SHIFT = 1e-2
_MAX_SHIFT_RAISES = 6
_POCS_TOLERANCE = 1e-12
_POCS_MAX_ITERATIONS = 1000


def exact_half_step(
    constraints: ConstraintSet,
    gradient: Array,
    last: Step,
    careful: bool = True,
    slack: float = 0.0,
) -> Step:
    """Maximise under all the constraints at once, with exact zeros.

    If no feasible vector is found for a start, it gets one that `constraints.contains` rejects.
    With `slack`, inner products of that size with the basis may remain, which saves most Newton
    steps.

    Unless `careful` is set, only the usual case is tried, which reads nothing back to the host.
    `last` must then not be marked hard, and a result that is marked hard must be discarded.
    """
    if (
        constraints.may_overlap
        and constraints.is_sparse
        and not constraints.backend.shares_host_memory
    ):
        return _on_host(constraints, gradient, last, careful, slack)
    is_usual = not (constraints.is_sparse and (careful or constraints.takes_one_group))
    if type(constraints) is not ConstraintSet or not is_usual:
        return _any_half_step(constraints, gradient, last, careful, slack)
    step = usual_half_step(
        *(gradient, constraints.groups, constraints.weights, constraints.basis),
        *(constraints.radius, constraints.count, _FLOORS[-1] * constraints.keep_ties, slack),
        *(last.x, last.multipliers, last.threshold, last.held_at_zero, last.hard),
    )
    return last._replace(**step._asdict())


@with_cuda_kernel
def usual_half_step(
    gradient: Array,
    groups: Partition,
    weights: Array,
    basis: Array,
    radius: float | None,
    count: int | None,
    floor: float,
    slack: float,
    *last: Array,
) -> UsualStep:
    """Take the half-step that is not careful, on disjoint groups. `last` is a `UsualStep`.

    A positive `floor` keeps ties. The arguments are plain so that a kernel can take them too.
    """
    x, multipliers, threshold, held_at_zero, hard = last
    constraints = ConstraintSet(groups, weights, basis, floor > 0, radius, count)
    start = Step(x, multipliers, threshold, 0 * threshold, held_at_zero, hard)
    step = _any_half_step(constraints, gradient, start, False, slack)
    return UsualStep(step.x, step.multipliers, step.threshold, step.held_at_zero, step.hard)


def _on_host(
    constraints: ConstraintSet, gradient: Array, last: Step, careful: bool, slack: float
) -> Step:
    """Take the half-step on the host, with one copy each way.

    With overlapping groups it is thousands of small operations, each of which a GPU would launch.
    """
    backend, on_host = constraints.backend, constraints.on_host

    def joined(step: Step, *others: Array) -> Array:
        xp = namespace(step.x)
        return xp.concat([*step[:-1], xp.astype(step.hard, xp.float64), *others], axis=1)

    ends = [0, *accumulate(field.shape[1] for field in last)]

    def split(whole: Array) -> Step:
        *fields, hard = (whole[:, first:stop] for first, stop in pairwise(ends))
        return Step._make([*fields, hard > 0])

    given = to_host(joined(last, gradient))
    step = _any_half_step(on_host, given[:, ends[-1] :], split(given), careful, slack)
    return split(backend.asarray(joined(step)))


def _any_half_step(
    constraints: ConstraintSet, gradient: Array, last: Step, careful: bool, slack: float
) -> Step:
    if not constraints.is_sparse:
        return _project(constraints, gradient, last)
    xp = constraints.backend.xp
    # Normalise in two stages, so that no scale overflows when it is squared.
    peak = largest(gradient)
    scale = peak * norm(divide(gradient, peak))
    gradient = divide(gradient, scale)
    if constraints.takes_one_group:
        x, top_breakpoint = best_single_group(constraints, gradient, constraints.radius)
        return last._replace(x=x, threshold=scale * top_breakpoint)

    last = last._replace(
        multipliers=divide(last.multipliers, scale), shift=divide(last.shift, scale)
    )
    tied = xp.zeros_like(last.hard)
    if constraints.may_overlap:
        last = last._replace(threshold=divide(last.threshold, scale))
    if (step := constraints.solve_for_count(gradient, last, slack)) is None:
        radius, tied = _radius(constraints, gradient, last, careful)
        step = _solve_on_sphere(constraints, gradient, radius, last, careful, slack)

    norms = constraints.groups.norms(step.x)
    x = xp.where(constraints.groups.spread(norms > RESIDUE), step.x, 0.0)
    scaled = (scale * field for field in (step.multipliers, step.threshold, step.shift))
    multipliers, threshold, shift = scaled
    return Step(x, multipliers, threshold, shift, step.held_at_zero, step.hard | tied)


def pocs_half_step(
    constraints: ConstraintSet, gradient: Array, last: Step, careful: bool = True
) -> Step:
    """Project onto convex sets (POCS), as in section 1.1 of Guillemot et al. (2020).

    Soft-thresholding alternates with the orthogonal projection, which comes last. The result is
    orthogonal and near the radius, but it is neither optimal nor exactly sparse.
    """
    if constraints.radius is None:
        return _project(constraints, gradient, last)
    xp = constraints.backend.xp
    radius = xp.full_like(last.threshold, constraints.radius)
    x = unit(divide(gradient, largest(gradient)))
    for _ in range(_POCS_MAX_ITERATIONS):
        previous = x
        x = project_off(
            shrink(x, constraints.groups, constraints.weights, radius).x, constraints.basis
        )
        if xp.all(norm(x - previous) <= _POCS_TOLERANCE):
            break
    return last._replace(x=unit(x))


def _project(constraints: ConstraintSet, gradient: Array, last: Step) -> Step:
    x = constraints.projected(divide(gradient, largest(gradient)))
    return last._replace(x=unit(x), multipliers=gradient @ constraints.basis.T)


def _radius(
    constraints: ConstraintSet, gradient: Array, last: Step, careful: bool
) -> tuple[Array, Array]:
    """Return the radius, or the one that the count calls for. Also mark where groups tie."""
    xp = constraints.backend.xp
    if constraints.count is None:
        return xp.full_like(last.threshold, constraints.radius), xp.zeros_like(last.hard)
    z = gradient + last.shift * last.x - last.multipliers @ constraints.basis
    breakpoints = constraints.breakpoints(z * (1 - last.held_at_zero))
    radius, tied = radius_for_count(
        breakpoints, constraints.weights, constraints.count, break_ties=careful
    )
    # The last feasible point was hard to find, and a smaller radius would exclude it.
    return xp.where(
        last.shift > 0, xp.maximum(radius, constraints.group_norm(last.x)), radius
    ), tied


def _solve_on_sphere(
    constraints: ConstraintSet,
    gradient: Array,
    radius: Array,
    last: Step,
    careful: bool,
    slack: float,
) -> Step:
    """Solve the convex problem, and move its optimum to the unit sphere if it lies inside.

    To do so, shift · x₀ is added to the gradient, for a feasible unit vector x₀. Once the shift is
    large enough, the optimum lies on the sphere, and its objective is at least that of x₀.
    """
    xp = constraints.backend.xp
    top = largest(constraints.groups.norms(gradient))
    feasible, shift = last.x, last.shift
    if careful and xp.any(shift > 0):
        feasible = _for_each(
            shift > 0, feasible, lambda x, a: restore_ties(constraints, a, x), gradient
        )
        shift = xp.where(is_feasible(constraints, feasible, radius), shift, 0.0)
    # Without a floor the root search breaks ties.
    floor = xp.where(shift > 0, shift / 8, _FLOORS[-1] * top if constraints.keep_ties else 0.0)

    def attempt(start: Array, wanted: Array, max_steps: int) -> tuple[DualPoint, Array]:
        # A shifted result is the next feasible point, so it has to be exactly orthogonal.
        allowed = slack * xp.astype(shift == 0, gradient.dtype)
        shifted = gradient + shift * feasible
        rest = (radius, floor, allowed, wanted, start, max_steps)
        point = constraints.minimise_dual(shifted, last, *rest)
        return point, (top > 0) & ~(point.orthogonal & (norm(point.shrunk.x) > 1 - 1e-12))

    point, unsolved = attempt(last.multipliers, top > 0, WARM_NEWTON_STEPS)
    hard = unsolved
    for relative_floor in _FLOORS[: 2 if slack else None]:
        wanted = unsolved & (shift == 0)
        if not (careful and xp.any(wanted)):
            break
        floor = xp.where(wanted, relative_floor * top, floor)
        point, unsolved = attempt(point.multipliers, wanted, _COLD_NEWTON_STEPS)

    if careful and xp.any(unsolved):
        feasible = _for_each(
            unsolved & (shift == 0),
            feasible,
            lambda x, a, c, guide: find_feasible_point(constraints, a, c, x, guide),
            *(gradient, radius, point.shrunk.x),
        )
        has_feasible = is_feasible(constraints, feasible, radius)
        for _ in range(_MAX_SHIFT_RAISES):
            wanted = unsolved & has_feasible
            if not xp.any(wanted):
                break
            shift = xp.where(wanted, xp.maximum(4 * shift, _LEAST_SHIFT * top), shift)
            floor = xp.where(wanted, shift / 8, floor)
            point, unsolved = attempt(point.multipliers, wanted, _COLD_NEWTON_STEPS)

    shrunk = point.shrunk
    x = xp.where(unsolved, feasible, shrunk.x)
    at_threshold = xp.abs(shrunk.breakpoints - shrunk.threshold) <= RESIDUE * shrunk.length
    held_at_zero = xp.astype(constraints.groups.spread(at_threshold & (shrunk.length > 0)), x.dtype)
    # This is the multiplier of the unit norm. While it is positive, the next half-step needs no
    # shift.
    curvature = shrunk.length - shift * dot(x, feasible)
    next_shift = xp.maximum(-2 * curvature, _LEAST_SHIFT * top)
    next_shift = xp.where((shift > 0) & (curvature < _FLOORS[-2] * top), next_shift, 0.0)
    return Step(
        x, point.multipliers, shrunk.threshold, next_shift, held_at_zero, hard | (next_shift > 0)
    )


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
