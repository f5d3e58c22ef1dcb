"""Ward's tree and k-means for points with masses, which SciPy's versions do not take."""

from typing import NamedTuple

import numpy as np

from smca_accel.data.numbers import ratio

# Ward's method takes time for every pair. Above this many points it starts from k-means centres.
_MOST_LEAVES, _N_CENTRES, _SAMPLED_FOR_CENTRES = 5_000, 500, 20_000
_MOST_PASSES = 50


class Tree(NamedTuple):
    """Merge number m joins two leaves or earlier merges, and is node n_leaves + m."""

    children: np.ndarray  # (n_leaves − 1, 2), by increasing gain
    gains: np.ndarray  # the inertia that each merge moves into the clusters
    leaf_of: np.ndarray  # for each point

    def cut(self, count: int) -> np.ndarray:
        """Return each point's cluster, from 0, when the last `count` − 1 merges are undone."""
        n_leaves = len(self.gains) + 1
        tops = np.arange(2 * n_leaves - 1)
        for merge in reversed(range(n_leaves - count)):
            tops[self.children[merge]] = tops[n_leaves + merge]
        return np.unique(tops[:n_leaves], return_inverse=True)[1][self.leaf_of]


def ward(points: np.ndarray, masses: np.ndarray, rng: np.random.Generator) -> Tree:
    """Build Ward's tree by the nearest-neighbour chain, which needs no table of distances."""
    leaf_of = _leaves(points, rng)
    centres, masses = centres_of(points, masses, leaf_of)
    n_leaves, columns = len(masses), np.ascontiguousarray(centres.T)
    nodes, merged = np.arange(n_leaves), np.zeros(n_leaves)
    children, gains = np.zeros((n_leaves - 1, 2), dtype=int), np.zeros(n_leaves - 1)
    heights, chain = np.zeros(2 * n_leaves - 1), [0]
    for merge in range(n_leaves - 1):
        while True:
            last = chain[-1]
            costs = ((columns - columns[:, [last]]) ** 2).sum(axis=0)
            costs = costs / (1 / masses + 1 / masses[last]) + merged
            costs[last] = np.inf
            if len(chain) > 1 and costs[chain[-2]] <= costs.min():
                break
            chain.append(int(costs.argmin()))
        pair, chain = chain[-2:], chain[:-2] or chain[-2:-1]
        children[merge] = nodes[pair]
        # Rounding must not put a merge below its children.
        gains[merge] = heights[n_leaves + merge] = max(costs[pair[0]], *heights[nodes[pair]])
        columns[:, pair[0]] = columns[:, pair] @ masses[pair] / masses[pair].sum()
        masses[pair[0]], nodes[pair[0]], merged[last] = masses[pair].sum(), n_leaves + merge, np.inf
    order = np.argsort(gains, kind="stable")
    renumbered = np.append(np.arange(n_leaves), n_leaves + np.argsort(order))
    return Tree(renumbered[children[order]], gains[order], leaf_of)


def _leaves(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return each point's leaf. Equal points share one, whatever their rounding."""
    rounded = (points / (np.abs(points).max() or 1)).round(9) + 0.0
    keys = np.ascontiguousarray(rounded).view(f"V{8 * points.shape[1]}")[:, 0]
    _, firsts, leaves = np.unique(keys, return_index=True, return_inverse=True)
    if len(firsts) <= _MOST_LEAVES:
        return np.argsort(np.argsort(firsts))[leaves]
    centres = many_centres(points[rng.permutation(firsts)[:_SAMPLED_FOR_CENTRES]], _N_CENTRES, rng)
    return np.unique(nearest(points, centres), return_inverse=True)[1]


def many_centres(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Cover the points by k-means. Its k-means++ start gives small, far groups a centre too."""
    seeds, squares = [0], ((points - points[0]) ** 2).sum(axis=1)
    while len(seeds) < count and squares.any():
        seeds.append(int(rng.choice(len(points), p=squares / squares.sum())))
        squares = np.minimum(squares, ((points - points[seeds[-1]]) ** 2).sum(axis=1))
    masses = np.ones(len(points))
    return centres_of(points, masses, _lloyd(points, masses, nearest(points, points[seeds]), 10))[0]


def consolidated(points: np.ndarray, masses: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Run k-means from `labels`, until moving no single point would lower the inertia within."""
    labels, rows = _lloyd(points, masses, labels, _MOST_PASSES).copy(), np.arange(len(points))
    centres, totals = centres_of(points, masses, labels)

    def targets(rows: np.ndarray) -> np.ndarray:
        """Hartigan's rule counts the shift of both centres."""
        own, squares = labels[rows], squared_distances(points[rows], centres)
        costs = squares * totals / (totals + masses[rows, None])
        rest, at_own = totals[own] - masses[rows], (np.arange(len(rows)), own)
        costs[at_own] = ratio(squares[at_own] * totals[own], rest * (rest > 1e-12)) * (1 - 1e-9)
        return np.where(costs.min(axis=1) < costs[at_own], costs.argmin(axis=1), own)

    for _ in range(_MOST_PASSES):
        if not len(moving := rows[targets(rows) != labels]):
            break
        for row in moving:
            target = targets(row[None])[0]
            for cluster, mass in (target, masses[row]), (labels[row], -masses[row]):
                totals[cluster] += mass
                centres[cluster] += (points[row] - centres[cluster]) * mass / totals[cluster]
            labels[row] = target
    return labels


def _lloyd(points: np.ndarray, masses: np.ndarray, labels: np.ndarray, most: int) -> np.ndarray:
    for _ in range(most):
        centres = centres_of(points, masses, labels)[0]
        moved = nearest(points, centres)
        if (moved == labels).all() or not np.bincount(moved, minlength=len(centres)).all():
            break
        labels = moved
    return labels


def centres_of(
    points: np.ndarray, masses: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cluster's barycentre and mass."""
    totals = np.bincount(labels, masses)
    sums = np.column_stack([np.bincount(labels, masses * column) for column in points.T])
    return ratio(sums, totals[:, None]), totals


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    if len(centres) > 32:
        return KDTree(centres).query(points)[1]
    return (points @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)


def squared_distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist

    return cdist(points, centres, "sqeuclidean")
