"""Feasible unit vectors, for radii so small that the convex optimum is not one.

Finding the sparsest vector orthogonal to a basis is hard in general, so these are greedy
searches. Except in `best_single_group`, a batch holds one start.
"""

from smca_accel.backend import Array
from smca_accel.data.partition import Partition
from smca_accel.solver.side import FEASIBILITY_TOLERANCE, Side
from smca_accel.solver.vectors import divide, dot, first_maximum, largest, unit

_SEEDS_PER_RULE = 3
_NEGLIGIBLE = 1e-9


def best_single_group(side: Side, pull: Array, radius: float | None) -> tuple[Array, Array]:
    """The best unit vector on one group no heavier than `radius`, and that group's level.

    Both are zero for a start on which no group has room left beside the basis.
    """
    xp = side.backend.xp
    free = side.within_groups(pull)
    levels = side.levels(free)
    usable = levels > 1e-7 * largest(side.levels(pull))
    if radius is not None:
        usable = usable & (side.weights <= radius * (1 + 1e-12))
    levels = xp.where(usable, levels, 0.0)
    best = usable & (side.backend.arange(side.groups.n_groups) == first_maximum(levels))
    return unit(xp.where(side.groups.spread(best), free, 0.0)), largest(levels)


def restore_ties(side: Side, pull: Array, x: Array) -> Array:
    """`x`, averaged over entries that nothing tells apart if the side keeps ties."""
    if not side.keep_ties:
        return x
    return unit(_tie_classes(side, pull).averaged(x))


def is_anchor(side: Side, x: Array, radius: Array) -> Array:
    return side.is_orthonormal(x) & (side.group_norm(x) <= radius + FEASIBILITY_TOLERANCE / 10)


def find_anchor(side: Side, pull: Array, radius: Array, previous: Array, guide: Array) -> Array:
    """The feasible unit vector with the most pull among a few candidates.

    `guide` is the convex optimum. If no candidate is within the radius, this returns the one
    that comes closest, or zero if there is none.
    """
    xp, atoms = side.backend.xp, side.disjoint
    candidates = [restore_ties(side, pull, previous), unit(guide)]
    if not side.keep_ties:
        candidates.append(best_single_group(atoms, pull, float(radius[0, 0]))[0])
    x = xp.concat(candidates + _sparse_null_vectors(atoms, pull, guide), axis=0)
    gains = x @ pull.T
    x, gains = xp.where(gains < 0, -x, x), xp.abs(gains)
    useful = side.is_orthonormal(x) & (gains > _NEGLIGIBLE)
    feasible = useful & is_anchor(side, x, radius)
    scores = xp.where(feasible, gains, 0.0)
    if not xp.any(feasible):
        scores = xp.where(useful, divide(radius, side.group_norm(x)), 0.0)
    best = first_maximum(scores.T)[0, :]
    return xp.take(xp.where(useful, x, 0.0), best, axis=0)


def _tie_classes(side: Side, pull: Array) -> Partition:
    """Entries with the same pull, weight and column of the basis."""
    backend = side.backend
    xp = backend.xp
    features = xp.concat([pull, side.groups.spread(side.weights)[None, :], side.basis], axis=0)
    keys = backend.normal((0,), features.shape[0]) @ divide(features, largest(features))
    return Partition.of_ties(keys, _NEGLIGIBLE)


def _sparse_null_vectors(side: Side, pull: Array, guide: Array) -> list[Array]:
    """Combinations of a few atoms that the basis does not see.

    An atom is a unit vector: a group along its pull, or a whole class of tied entries.
    """
    xp = side.backend.xp
    if side.keep_ties:
        atoms, entries = _tie_classes(side, pull), xp.ones_like(pull)
        entries = entries / atoms.spread(atoms.norms(entries))
        costs = atoms.sum(entries * side.weights)
    else:
        atoms, costs = side.groups, side.weights[None, :]
        entries = divide(pull, atoms.spread(atoms.norms(pull)))
    gains, loads = atoms.sum(entries * pull), atoms.sum(entries * side.basis)

    worth = xp.abs(gains) / costs
    cheapness = xp.where(worth > _NEGLIGIBLE, 1 / costs + 1e-3 * worth, 0.0)
    seeds: dict[int, None] = {}
    for ranking in (atoms.norms(guide) / costs, worth, cheapness):
        for _ in range(_SEEDS_PER_RULE):
            seed = int(first_maximum(ranking)[0, 0])
            seeds[seed] = None
            ranking = xp.where(side.backend.arange(atoms.n_groups) == seed, 0.0, ranking)
    return [
        unit(entries * atoms.spread(_cancel(side, seed, loads, gains, costs))) for seed in seeds
    ]


def _cancel(side: Side, seed: int, loads: Array, gains: Array, costs: Array) -> Array:
    """Coefficients of atoms that cancel the seed's load on the basis, by matching pursuit.

    `loads` is (n_constraints, n_atoms). The result, (1, n_atoms), is zero if there are none.
    """
    backend = side.backend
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
        # Among equally cheap partners, take the one that leaves the most pull.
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
