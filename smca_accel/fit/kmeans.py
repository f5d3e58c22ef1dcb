"""K-means for points with masses, which SciPy's version does not take."""

import numpy as np

from smca_accel.data.numbers import ratio

_MOST_PASSES, _MOST_SAMPLED = 50, 20_000


def many_centres(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Cover the points by k-means. Its k-means++ start gives small, far groups a centre too."""
    points = points[rng.permutation(len(points))[:_MOST_SAMPLED]]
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
