"""Sparse MCA with the papers' projections, in dense NumPy. It stands in for the R packages.

Each half-step alternates between the projections on the constraints (POCS). Unlike in the papers,
which start at random and stop on δ, each component starts from the singular vector of its rank and
stops on its vectors. It shares no code with the package.
"""

import numpy as np
import pandas as pd

_POCS_TOLERANCE = 1e-12
_POCS_MAX_ITERATIONS = 1000


def sparse_mca(
    counts: pd.DataFrame, n_components: int, radius: float, tol: float = 1e-8, max_iter: int = 2000
) -> np.ndarray:
    """The pseudo-eigenvalues, for allele counts of 0, 1, 2 or NaN, with each variant a group."""
    x = standardised_indicators(counts.to_numpy(dtype=float, na_value=np.nan))
    # Through the short side: many times faster than the full SVD that the packages call.
    starts = np.linalg.eigh(x @ x.T)[1].T[::-1]
    rows, columns, values = np.empty((0, x.shape[0])), np.empty((0, x.shape[1])), []
    for p in starts[:n_components]:
        q = np.zeros(x.shape[1])
        for _ in range(max_iter):
            last_p, last_q = p, q
            q = _pocs(p @ x, columns, radius)
            gradient = x @ q
            p = _unit(gradient - (rows @ gradient) @ rows)
            if max(np.linalg.norm(p - last_p), np.linalg.norm(q - last_q)) <= tol:
                break
        rows, columns = np.vstack([rows, p]), np.vstack([columns, q])
        values.append((p @ gradient) ** 2)
    return np.sort(values)[::-1]


def standardised_indicators(counts: np.ndarray) -> np.ndarray:
    """X, with three columns for each variant. A missing call takes the levels' frequencies."""
    (n_rows, n_variants), seen = counts.shape, ~np.isnan(counts)
    x = (counts[:, :, None] == np.arange(3)).astype(float)
    frequencies = x.sum(axis=0) / seen.sum(axis=0)[:, None]
    x -= frequencies
    x *= seen[:, :, None]
    x /= np.sqrt(n_rows * n_variants * np.where(frequencies > 0, frequencies, 1))
    return x.reshape(n_rows, -1)


def _pocs(gradient: np.ndarray, basis: np.ndarray, radius: float) -> np.ndarray:
    q = _unit(gradient)
    for _ in range(_POCS_MAX_ITERATIONS):
        last, q = q, _shrink(q, radius)
        q -= (basis @ q) @ basis
        if np.linalg.norm(q - last) <= _POCS_TOLERANCE:
            break
    return _unit(q)


def _shrink(q: np.ndarray, radius: float) -> np.ndarray:
    """The nearest unit vector whose groups' norms add up to `radius` or less."""
    groups = q.reshape(-1, 3)
    norms = np.sqrt(np.einsum("ij,ij->i", groups, groups))
    ordered = np.sort(norms)[::-1]
    count, following = np.arange(1, len(ordered) + 1), np.append(ordered[1:], 0)
    mean = ordered.cumsum() / count
    variance = (ordered**2).cumsum() / count - mean**2
    too_wide = (count - radius**2) * (mean - following) ** 2 >= radius**2 * variance
    too_wide &= count > radius**2
    if not too_wide.any():
        return _unit(q)
    last = too_wide.argmax()
    threshold = mean[last] - radius * np.sqrt(variance[last] / (count[last] - radius**2))
    kept = np.maximum(norms - threshold, 0) / np.where(norms > 0, norms, 1)
    return _unit((groups * kept[:, None]).ravel())


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)
