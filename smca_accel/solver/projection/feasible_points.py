"""Feasible unit vectors, for radii so small that the convex optimum has a norm below 1.

Finding the sparsest vector that is orthogonal to a basis is hard in general, so these searches are
greedy. Except in `best_single_group`, a batch holds one start.
"""

from smca_accel.backend import Array
from smca_accel.data.partition import Partition
from smca_accel.solver.projection.constraints import FEASIBILITY_TOLERANCE, ConstraintSet
from smca_accel.solver.vectors import divide, dot, first_maximum, largest, unit

_SEEDS_PER_RULE = 3
_NEGLIGIBLE = 1e-9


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
