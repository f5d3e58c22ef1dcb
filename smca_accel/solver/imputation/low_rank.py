"""The regularised low-rank model behind every imputation (Josse, Husson and Pagès 2009).

The model is one matrix, `axes`: the principal axes, each times √(1 − σ²/λ). A complete row x is
fitted by x axesᵀ axes. Arrays may have leading batch dimensions.
"""

from math import prod

from smca_accel.backend import Array, backend_of, namespace
from smca_accel.data.ranges import ranges
from smca_accel.solver.vectors import divide

# An eigenvalue of a system made of unit vectors that is this small is rounding.
_SINGULAR = 1e-10
_SAFELY_REGULAR = 1e-6
# cuSOLVER's batched eigendecomposition fails from about twice this many matrices.
_MOST_SYSTEMS = 1 << 14


def noise_variance(
    eigenvalues: Array, total: Array | float, count: int, shape: tuple[int, int], corrected: bool
) -> Array:
    """Return σ², as (..., 1): the mean of the eigenvalues after the first `count`.

    `eigenvalues` holds at least one more, and `total` is the sum of all. `shape` counts the rows,
    and the columns that can vary freely. If `corrected`, σ² allows for the degrees of freedom
    that the fit uses, as missMDA's does, but stays below the next eigenvalue.
    """
    xp, (n_rows, n_columns) = namespace(eigenvalues), shape
    rank = min(n_rows - 1, n_columns)
    rest = xp.clip(total - xp.sum(eigenvalues[..., :count], axis=-1, keepdims=True), min=0.0)
    if not corrected:
        return rest / (rank - count)
    share = n_rows * n_columns / (rank * (n_rows - 1 - count) * (n_columns - count))
    return xp.minimum(share * rest, eigenvalues[..., count : count + 1])


def most_components(shape: tuple[int, int]) -> int:
    """Return the largest usable number of components. One eigenvalue must be left for σ²."""
    return max(0, min(shape[0] - 1, shape[1]) - 1)


def shrunk_axes(vectors: Array, eigenvalues: Array, noise: Array) -> Array:
    """Multiply each of the unit `vectors`, (..., n_components, n_columns), by √(1 − σ²/λ)."""
    xp = namespace(vectors)
    return xp.sqrt(divide(xp.clip(eigenvalues - noise, min=0.0), eigenvalues))[..., None] * vectors


def scores_from_observed(axes: Array, unobserved: Array, projections: Array) -> Array:
    """Return the scores t for which a row, with its gaps filled by t @ axes, has scores t.

    This is a ridge regression of the observed cells on the axes; unshrunk, it is least squares.

    Parameters
    ----------
    axes : array of shape (n_components, n_columns)
    unobserved : array of shape (n_rows, n_components, n_components)
        axes axesᵀ over each row's missing columns.
    projections : array of shape (n_rows, n_components)
        Of the observed cells, on `axes`.
    """
    backend = backend_of(projections)
    xp, count = backend.xp, projections.shape[1]
    if count == 0:
        return projections
    systems = xp.eye(count, dtype=xp.float64, device=backend.device) - unobserved
    if float(xp.max(xp.linalg.eigvalsh(axes @ axes.T))) < 1 - _SAFELY_REGULAR:
        return xp.linalg.solve(systems, projections[..., None])[..., 0]
    return shortest_solution(systems, projections[..., None])[..., 0]


def shortest_solution(systems: Array, targets: Array) -> Array:
    """Solve symmetric systems whose eigenvalues lie between 0 and about 1, singular or not."""
    xp, count = namespace(systems), systems.shape[-1]
    if prod(systems.shape[:-2]) > _MOST_SYSTEMS:
        flat = (
            xp.reshape(systems, (-1, count, count)),
            xp.reshape(targets, (-1, *targets.shape[-2:])),
        )
        parts = [
            shortest_solution(*(array[first:stop, ...] for array in flat))
            for first, stop in ranges(flat[0].shape[0], _MOST_SYSTEMS)
        ]
        return xp.reshape(xp.concat(parts), targets.shape)
    values, vectors = xp.linalg.eigh(systems)
    inverses = divide(xp.astype(values > _SINGULAR, values.dtype), values)
    return vectors @ (inverses[..., None] * (vectors.mT @ targets))


def masked_grams(mask: Array, vectors: Array) -> Array:
    """Return, for each row of `mask`, the Gram matrix of `vectors` over the columns that it weighs.

    (n_rows, n_columns) and (..., count, n_columns) to (..., n_rows, count, count).
    """
    xp, (*batch, count, n_columns) = namespace(vectors), vectors.shape
    pairs = xp.reshape(
        vectors[..., :, None, :] * vectors[..., None, :, :], (*batch, count * count, n_columns)
    )
    return xp.reshape(mask @ pairs.mT, (*batch, mask.shape[0], count, count))
