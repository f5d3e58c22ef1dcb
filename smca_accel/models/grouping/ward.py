"""Ward's tree for points with masses, which SciPy's version does not take."""

from typing import NamedTuple

import numpy as np

from smca_accel.fit.kmeans import centres_of, many_centres, nearest

# Ward's method takes time for every pair. Above this many points it starts from k-means centres.
_MOST_LEAVES, _N_CENTRES = 5_000, 500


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
    centres = many_centres(points[firsts], _N_CENTRES, rng)
    return np.unique(nearest(points, centres), return_inverse=True)[1]
