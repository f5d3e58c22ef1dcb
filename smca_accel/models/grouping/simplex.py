"""The simplex whose vertices are the unmixed samples, and each sample's place in it."""

import numpy as np

from smca_accel.data.partition import ranges
from smca_accel.fit.kmeans import many_centres

_MOST_ROWS, _MOST_STEPS, _SETTLED = 20_000, 200, 0.003
# A share under this many standard errors counts as none, while the vertices are fitted.
_LEAST_SHARE = 1.5


def vertices_of(points: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """Fit d + 1 vertices to points in d dimensions, whose noise has a deviation of 1."""
    points, count = points[rng.permutation(len(points))[:_MOST_ROWS]], points.shape[1] + 1
    vertices = _widest(many_centres(points, 10 * count, rng), count)
    for _ in range(_MOST_STEPS):
        if vertices is None or not spans_a_simplex(vertices):
            return None
        errors = np.linalg.norm(np.linalg.inv(_with_ones(vertices))[:-1], axis=0)
        shares = proportions_of(points, vertices)
        is_clear = (shares >= _LEAST_SHARE * errors) | (shares == shares.max(axis=1, keepdims=True))
        shares = proportions_of(points, vertices, is_clear)
        vertices = vertices + (step := np.linalg.lstsq(shares, points - shares @ vertices)[0])
        if np.abs(step).max() < _SETTLED:
            break
    return vertices


def spans_a_simplex(vertices: np.ndarray) -> bool:
    return bool(np.linalg.matrix_rank(vertices[1:] - vertices[0]) == len(vertices) - 1)


def _with_ones(points: np.ndarray) -> np.ndarray:
    return np.column_stack([points, np.ones(len(points))])


def _widest(centres: np.ndarray, count: int) -> np.ndarray | None:
    """Choose the centres that span the most volume, greedily and then by single swaps."""
    from scipy.linalg import qr

    lifted = _with_ones(centres)
    if np.linalg.matrix_rank(lifted) < count:
        return None
    chosen = qr(lifted.T, mode="r", pivoting=True)[1][:count]
    # Swapping a centre for a vertex multiplies the volume by its barycentric coordinate there.
    while (factors := np.abs(lifted @ np.linalg.inv(lifted[chosen]))).max() > 1 + 1e-9:
        centre, vertex = np.unravel_index(factors.argmax(), factors.shape)
        chosen[vertex] = centre
    return centres[chosen]


def proportions_of(
    points: np.ndarray, vertices: np.ndarray, allowed: np.ndarray | None = None
) -> np.ndarray:
    """Return the mixture of the `allowed` vertices that is nearest to each point."""
    allowed = np.ones((len(points), len(vertices)), dtype=bool) if allowed is None else allowed
    unit = np.abs(vertices).max()
    gram, pulls = vertices @ vertices.T / unit**2, points @ vertices.T / unit**2
    parts = (slice(*part) for part in ranges(len(points), _MOST_ROWS))
    return np.vstack([_by_pivoting(gram, pulls[part], allowed[part]) for part in parts])


def _by_pivoting(gram: np.ndarray, pulls: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Run an active-set method on all the rows at once. Those with one active set share a solve."""
    count, used = len(gram), allowed.copy()
    shares, rows = np.zeros_like(pulls), np.arange(len(pulls))
    system = np.pad(gram, (0, 1), constant_values=1)
    system[-1, -1] = 0
    for step in range(50 * count):
        _, firsts, kinds = np.unique(used[rows] @ 2 ** np.arange(count), True, True)
        masks = _with_ones(used[rows[firsts]])[:, :, None]
        inverses = np.linalg.inv(masks * system * masks.mT + (1 - masks) * np.eye(count + 1))
        solved = np.einsum("nij,nj->ni", inverses[kinds], _with_ones(pulls[rows] * used[rows]))
        shares[rows] = solved[:, :-1]
        gains = pulls[rows] - solved @ system[:, :-1]
        wrong = np.where(used[rows], shares[rows] < -1e-10, (gains > 1e-10) & allowed[rows])
        if step >= count:  # Changing only the first is slower, and cannot go round in a circle.
            wrong &= wrong.cumsum(axis=1) == 1
        used[rows] ^= wrong
        if not len(rows := rows[wrong.any(axis=1)]):
            break
    shares = np.maximum(shares, 0)
    return shares / shares.sum(axis=1, keepdims=True)
