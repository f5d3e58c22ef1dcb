"""The half-step of ALS: the vector x in a constraint set that maximises gradientᵀx.

This is `proj` in Algorithm 1 of Guillemot et al. (2020). The gradient is that of δ = pᵀXq: X q for
the rows, and Xᵀp for the columns.

A radius can be so small that the convex optimum has a norm below 1, and a feasible unit vector has
to be searched for. That is hard in general, so the searches are greedy, one start at a time.
"""

from collections.abc import Callable
from itertools import accumulate, pairwise

from smca_accel.accel import with_kernel
from smca_accel.accel.interface import RESIDUE, WARM_NEWTON_STEPS, DualPoint, UsualStep
from smca_accel.backend import Array, namespace, to_host
from smca_accel.data.partition import Partition
from smca_accel.operators.base import project_off
from smca_accel.solver.constraints import FEASIBILITY_TOLERANCE, ConstraintSet, HalfStep
from smca_accel.solver.root_search import radius_for_count, shrink
from smca_accel.solver.vectors import divide, dot, first_maximum, largest, norm, unit

_SEEDS_PER_RULE = 3
_NEGLIGIBLE = 1e-9
# From the constraints, a gradient of shape (batch, n_entries), the last result and `careful`.
HalfStepFunction = Callable[[ConstraintSet, Array, HalfStep, bool], HalfStep]

_COLD_NEWTON_STEPS = 40
# Floors (see `shrink`) and shifts are relative to the largest group norm of the gradient.
_FLOORS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)
_LEAST_SHIFT = 1e-2
_MAX_SHIFT_RAISES = 6
_POCS_TOLERANCE = 1e-12
_POCS_MAX_ITERATIONS = 1000


def best_single_group(
    constraints: ConstraintSet, gradient: Array, radius: float | None
) -> tuple[Array, Array]:
    """Return the best unit vector on one group no heavier than `radius`, and its breakpoint.

    Both are zero for a start if no single group can be orthogonal to the basis.
    """
    xp = constraints.backend.xp
    free = constraints.within_groups(gradient)
    breakpoints = constraints.breakpoints(free)
    usable = breakpoints > 1e-7 * largest(constraints.breakpoints(gradient))
    if radius is not None:
        usable = usable & (constraints.weights <= radius * (1 + 1e-12))
    breakpoints = xp.where(usable, breakpoints, 0.0)
    best = usable & (
        constraints.backend.arange(constraints.groups.n_groups) == first_maximum(breakpoints)
    )
    return unit(xp.where(constraints.groups.spread(best), free, 0.0)), largest(breakpoints)


def restore_ties(constraints: ConstraintSet, gradient: Array, x: Array) -> Array:
    """Average `x` over the entries that nothing tells apart, if the constraints keep ties."""
    if not constraints.keep_ties:
        return x
    return unit(_tie_classes(constraints, gradient).averaged(x))


def is_feasible(constraints: ConstraintSet, x: Array, radius: Array) -> Array:
    return constraints.is_orthonormal(x) & (
        constraints.group_norm(x) <= radius + FEASIBILITY_TOLERANCE / 10
    )


def find_feasible_point(
    constraints: ConstraintSet, gradient: Array, radius: Array, previous: Array, guide: Array
) -> Array:
    """Return the feasible unit vector with the largest objective among a few candidates.

    `guide` is the convex optimum. If no candidate is within the radius, this returns the one
    that comes closest, or zero if there is none.
    """
    xp, parts = constraints.backend.xp, constraints.disjoint
    candidates = [restore_ties(constraints, gradient, previous), unit(guide)]
    if not constraints.keep_ties:
        candidates.append(best_single_group(parts, gradient, float(radius[0, 0]))[0])
    x = xp.concat(candidates + _sparse_null_vectors(parts, gradient, guide), axis=0)
    gains = x @ gradient.T
    x, gains = xp.where(gains < 0, -x, x), xp.abs(gains)
    useful = constraints.is_orthonormal(x) & (gains > _NEGLIGIBLE)
    feasible = useful & is_feasible(constraints, x, radius)
    scores = xp.where(feasible, gains, 0.0)
    if not xp.any(feasible):
        scores = xp.where(useful, divide(radius, constraints.group_norm(x)), 0.0)
    best = first_maximum(scores.T)[0, :]
    return xp.take(xp.where(useful, x, 0.0), best, axis=0)


def _tie_classes(constraints: ConstraintSet, gradient: Array) -> Partition:
    """Group the entries that have the same gradient, weight and column of the basis."""
    backend = constraints.backend
    xp = backend.xp
    features = xp.concat(
        [gradient, constraints.groups.spread(constraints.weights)[None, :], constraints.basis],
        axis=0,
    )
    keys = backend.normal((0,), features.shape[0]) @ divide(features, largest(features))
    return Partition.of_ties(keys, _NEGLIGIBLE)


def _sparse_null_vectors(constraints: ConstraintSet, gradient: Array, guide: Array) -> list[Array]:
    """Return combinations of a few parts that are orthogonal to the basis.

    A part is a unit vector: one group along its gradient, or a whole class of tied entries.
    """
    xp = constraints.backend.xp
    if constraints.keep_ties:
        parts, entries = _tie_classes(constraints, gradient), xp.ones_like(gradient)
        entries = entries / parts.spread(parts.norms(entries))
        costs = parts.sum(entries * constraints.weights)
    else:
        parts, costs = constraints.groups, constraints.weights[None, :]
        entries = divide(gradient, parts.spread(parts.norms(gradient)))
    gains, loads = parts.sum(entries * gradient), parts.sum(entries * constraints.basis)

    worth = xp.abs(gains) / costs
    cheapness = xp.where(worth > _NEGLIGIBLE, 1 / costs + 1e-3 * worth, 0.0)
    seeds: dict[int, None] = {}
    for ranking in (parts.norms(guide) / costs, worth, cheapness):
        for _ in range(_SEEDS_PER_RULE):
            seed = int(first_maximum(ranking)[0, 0])
            seeds[seed] = None
            ranking = xp.where(constraints.backend.arange(parts.n_groups) == seed, 0.0, ranking)
    return [
        unit(entries * parts.spread(_cancel(constraints, seed, loads, gains, costs)))
        for seed in seeds
    ]


def _cancel(
    constraints: ConstraintSet, seed: int, loads: Array, gains: Array, costs: Array
) -> Array:
    """Combine the seed with other parts so that it is orthogonal to the basis: matching pursuit.

    `loads`, (n_constraints, n_parts), holds the inner products of the parts with the basis. The
    result holds the coefficients, (1, n_parts), and is zero if there is no such combination.
    """
    backend = constraints.backend
    xp = backend.xp
    positions = backend.arange(loads.shape[1])
    chosen, rest = [seed], loads
    while (needed := float(xp.linalg.vector_norm(rest[:, seed]))) > 1e-12:
        lengths = xp.linalg.vector_norm(rest, axis=0, keepdims=True)
        overlaps = rest[:, seed : seed + 1].T @ rest
        usable = (lengths > _NEGLIGIBLE) & (positions != seed)
        finishing = usable & (xp.abs(overlaps) >= needed * lengths * (1 - 1e-12))
        scores = xp.where(finishing if xp.any(finishing) else usable, xp.abs(overlaps) / costs, 0.0)
        if not xp.any(scores > 0) or len(chosen) > loads.shape[0]:
            return xp.zeros_like(gains)
        # Among equally cheap partners, take the one that leaves the largest objective.
        left = xp.abs(gains[0, seed] - divide(overlaps, lengths**2) * gains)
        cheapest = scores >= largest(scores) * (1 - _NEGLIGIBLE)
        partner = int(first_maximum(xp.where(cheapest, left, -1.0))[0, 0])
        column = rest[:, partner : partner + 1]
        shares = column.T @ rest / dot(column.T, column.T)
        rest, gains = rest - column * shares, gains - gains[0, partner] * shares
        chosen.append(partner)

    members = backend.asarray(chosen, xp.int64)
    # A row of zeros keeps the matrix from being empty when there is no constraint.
    system = xp.concat([xp.take(loads, members, axis=1), backend.zeros(1, len(chosen))], axis=0)
    null_vector = xp.linalg.svd(system)[2][-1:, :]
    null_vector = xp.where(xp.abs(null_vector) > 1e-13, null_vector, 0.0)
    return null_vector @ xp.astype(members[:, None] == positions, loads.dtype)


def exact_half_step(
    constraints: ConstraintSet,
    gradient: Array,
    last: HalfStep,
    careful: bool = True,
    slack: float = 0.0,
) -> HalfStep:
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
        gradient,
        constraints.groups,
        constraints.weights,
        constraints.basis,
        constraints.radius,
        constraints.count,
        _FLOORS[-1] * constraints.keep_ties,
        slack,
        last.x,
        last.multipliers,
        last.threshold,
        last.held_at_zero,
        last.hard,
    )
    return last._replace(**step._asdict())


@with_kernel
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
    start = HalfStep(x, multipliers, threshold, 0 * threshold, held_at_zero, hard)
    step = _any_half_step(constraints, gradient, start, False, slack)
    return UsualStep(step.x, step.multipliers, step.threshold, step.held_at_zero, step.hard)


def _on_host(
    constraints: ConstraintSet, gradient: Array, last: HalfStep, careful: bool, slack: float
) -> HalfStep:
    """Take the half-step on the host, with one copy each way.

    With overlapping groups it is thousands of small operations, each of which a GPU would launch.
    """
    backend, on_host = constraints.backend, constraints.on_host

    def joined(step: HalfStep, *others: Array) -> Array:
        xp = namespace(step.x)
        return xp.concat([*step[:-1], xp.astype(step.hard, xp.float64), *others], axis=1)

    ends = [0, *accumulate(field.shape[1] for field in last)]

    def split(whole: Array) -> HalfStep:
        *fields, hard = (whole[:, first:stop] for first, stop in pairwise(ends))
        return HalfStep._make([*fields, hard > 0])

    given = to_host(joined(last, gradient))
    step = _any_half_step(on_host, given[:, ends[-1] :], split(given), careful, slack)
    return split(backend.asarray(joined(step)))


def _any_half_step(
    constraints: ConstraintSet, gradient: Array, last: HalfStep, careful: bool, slack: float
) -> HalfStep:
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
    return HalfStep(x, multipliers, threshold, shift, step.held_at_zero, step.hard | tied)


def pocs_half_step(
    constraints: ConstraintSet, gradient: Array, last: HalfStep, careful: bool = True
) -> HalfStep:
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


def _project(constraints: ConstraintSet, gradient: Array, last: HalfStep) -> HalfStep:
    x = constraints.projected(divide(gradient, largest(gradient)))
    return last._replace(x=unit(x), multipliers=gradient @ constraints.basis.T)


def _radius(
    constraints: ConstraintSet, gradient: Array, last: HalfStep, careful: bool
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
    last: HalfStep,
    careful: bool,
    slack: float,
) -> HalfStep:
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
            gradient,
            radius,
            point.shrunk.x,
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
    return HalfStep(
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
