"""The regularised low-rank model behind every imputation, and its fit to a dense table.

The model is one matrix, `axes`: the principal axes, each times √(1 − σ²/λ). A complete row x is
fitted by x axesᵀ axes. Arrays may have leading batch dimensions.

Each algorithm of Josse, Husson and Pagès (2009) is one step from a model to the next. A step takes
the standardised table, (n_starts, n_rows, n_columns), with its gaps filled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

from smca_accel import progress
from smca_accel.backend import Array, backend_of, namespace
from smca_accel.data.partition import ranges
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


@dataclass(frozen=True, eq=False)
class Design:
    observed: Array  # (n_rows, n_columns), 1.0 or 0.0
    masses: Array  # (n_rows, 1), adding up to 1
    count: int  # the number of components
    # The number of rows with mass, and the number of columns.
    shape: tuple[int, int]
    corrected_noise: bool


class Factors(NamedTuple):
    """A low-rank model, which fits the table by scores @ axes."""

    scores: Array  # (n_starts, n_rows, count)
    axes: Array  # (n_starts, count, n_columns)
    noise: Array  # σ², (n_starts, 1)


def principal(table: Array, design: Design, regularised: bool) -> Factors:
    xp, count = namespace(table), design.count
    weighted = xp.sqrt(design.masses) * table
    tall = table.shape[1] >= table.shape[2]
    values, vectors = xp.linalg.eigh(weighted.mT @ weighted if tall else weighted @ weighted.mT)
    values = xp.clip(xp.flip(values, axis=-1), min=0.0)
    vectors = xp.flip(vectors, axis=-1)[..., :count].mT
    axes = vectors if tall else _unit(vectors @ weighted)
    if not regularised:
        return Factors(table @ axes.mT, axes, xp.zeros_like(values[..., :1]))
    total = xp.sum(values, axis=-1, keepdims=True)
    noise = noise_variance(values, total, count, design.shape, design.corrected_noise)
    axes = shrunk_axes(axes, values[..., :count], noise)
    return Factors(table @ axes.mT, axes, noise)


def regularised(table: Array, last: Factors, design: Design) -> Factors:
    return principal(table, design, regularised=True)


def em(table: Array, last: Factors, design: Design) -> Factors:
    return principal(table, design, regularised=False)


def gem(table: Array, last: Factors, design: Design) -> Factors:
    """Take one round of alternating least squares on the filled table, instead of its PCA."""
    # The regression's (FᵀF)⁻¹ only changes the basis of the subspace.
    axes = _orthonormal((design.masses * last.scores).mT @ table)
    return Factors(table @ axes.mT, axes, last.noise)


def als(table: Array, last: Factors, design: Design) -> Factors:
    """Regress each column, then each row, on the whole subspace, skipping the missing cells."""
    xp = namespace(table)
    spreads = xp.sqrt(xp.sum(design.masses * last.scores**2, axis=1, keepdims=True))
    scores = divide(last.scores, spreads).mT
    axes = _orthonormal(_regress(table.mT, (design.masses * design.observed).T, scores).mT)
    return Factors(_regress(table, design.observed, axes), axes, last.noise)


def nipals(table: Array, last: Factors, design: Design) -> Factors:
    """Regress as `als` does, for one component after another, on what the earlier ones leave."""
    xp, weights = namespace(table), design.masses * design.observed
    all_scores, all_axes = [], []
    for number in range(design.count):
        scores = last.scores[..., number : number + 1].mT
        axis = _unit(divide(scores @ (weights * table), scores**2 @ weights))
        scores, table = deflate(table, design.observed, axis)
        all_scores.append(scores)
        all_axes.append(axis)
    return Factors(xp.concat(all_scores, axis=2), xp.concat(all_axes, axis=1), last.noise)


def deflate(table: Array, observed: Array, axis: Array) -> tuple[Array, Array]:
    """Return each row's slope on one `axis`, (..., 1, n_columns), and the residual table."""
    scores = divide((observed * table) @ axis.mT, observed @ (axis**2).mT)
    return scores, table - scores @ axis


def ppca(table: Array, last: Factors, design: Design) -> Factors:
    """Take an E and an M step of probabilistic PCA: equations (9) and (10). `axes` is Γᵀ."""
    backend = backend_of(table)
    xp, noise = backend.xp, last.noise[..., None]
    identity = xp.eye(design.count, dtype=xp.float64, device=backend.device)

    def expected(gamma: Array, noise: Array) -> tuple[Array, Array]:
        inverse = xp.linalg.pinv(gamma @ gamma.mT + noise * identity)
        return table @ gamma.mT @ inverse, inverse

    scores, inverse = expected(last.axes, noise)
    weighted = (design.masses * scores).mT
    covariances = weighted @ table
    gamma = xp.linalg.pinv(weighted @ scores + noise * inverse) @ covariances
    total = xp.sum(design.masses * table**2, axis=(1, 2))
    rest = xp.clip(total - xp.sum(gamma * covariances, axis=(1, 2)), min=0.0)[:, None]
    noise = rest / design.shape[1]
    return Factors(expected(gamma, noise[..., None])[0], gamma, noise)


def to_gamma(factors: Factors, design: Design) -> Factors:
    """Convert a regularised PCA to the loadings Γ that `ppca` starts from."""
    xp = namespace(factors.axes)
    variances = xp.sum(design.masses * factors.scores**2, axis=1)[..., None]
    return factors._replace(axes=xp.sqrt(variances) * _unit(factors.axes))


def from_gamma(factors: Factors) -> Array:
    """Convert the loadings Γ of `ppca` to shrunk axes that fit a row in the same way."""
    _, values, vectors = namespace(factors.axes).linalg.svd(factors.axes, full_matrices=False)
    return shrunk_axes(vectors, values**2 + factors.noise, factors.noise)


STEPS: dict[str, Callable[[Array, Factors, Design], Factors]] = {
    step.__name__: step for step in (regularised, em, gem, ppca, als, nipals)
}


def _regress(table: Array, weights: Array, basis: Array) -> Array:
    targets = ((weights * table) @ basis.mT)[..., None]
    return shortest_solution(masked_grams(weights, basis), targets)[..., 0]


def _unit(vectors: Array) -> Array:
    xp = namespace(vectors)
    return divide(vectors, xp.sqrt(xp.sum(vectors**2, axis=-1, keepdims=True)))


def _orthonormal(vectors: Array) -> Array:
    return namespace(vectors).linalg.qr(vectors.mT)[0].mT


class IterationSettings(NamedTuple):
    method: str  # a key of `STEPS`
    recentre: bool
    rescale: bool
    n_starts: int
    tol: float
    max_iter: int
    seed: int


class LowRankFit(NamedTuple):
    centres: Array  # (n_columns,), as are `scales`
    scales: Array
    axes: Array  # (count, n_columns)
    noise: float
    iterations: int
    converged: bool


def fit_incomplete(data: Array, design: Design, settings: IterationSettings) -> LowRankFit:
    """Fit a low-rank model from each start, and return the one nearest the observed cells.

    `data`, (n_rows, n_columns), is centred, has a mean square of about 1, and is 0 in its gaps.
    """
    backend = backend_of(data)
    xp, masses, gaps = backend.xp, design.masses, 1 - design.observed
    centres = backend.zeros(settings.n_starts, 1, data.shape[1])
    scales = centres + 1
    if design.count == 0:
        return LowRankFit(centres[0, 0, :], scales[0, 0, :], data[:0, :], 0.0, 0, True)

    # The first start fills the gaps with the means.
    draws = backend.normal((settings.seed,), settings.n_starts - 1, *data.shape)
    spreads = xp.sqrt(xp.sum(masses * data**2, axis=0) / xp.sum(masses * design.observed, axis=0))
    fitted = xp.concat([xp.zeros_like(data)[None, ...], draws * spreads])
    factors, iteration = None, 0
    with progress.task("Imputing") as advance:
        while True:
            iteration += 1
            table = data + gaps * fitted
            if settings.recentre:
                centres = masses.T @ table
                table = table - centres
            if settings.rescale:
                scales = xp.sqrt(masses.T @ table**2)
                table = table / scales
            if factors is None:
                factors = _start(table, design, settings.method)
            factors = STEPS[settings.method](table, factors, design)
            last, fitted = fitted, centres + scales * (factors.scores @ factors.axes)
            settled = xp.max(xp.abs(fitted - last), axis=(1, 2)) <= settings.tol
            advance(1)
            if bool(xp.all(settled)) or iteration >= settings.max_iter:
                break

    misfits = xp.sum(masses * design.observed * (data - fitted) ** 2, axis=(1, 2))
    best = int(xp.argmin(misfits))
    axes = from_gamma(factors) if settings.method == "ppca" else factors.axes
    parts = centres[best, 0, :], scales[best, 0, :], axes[best, ...]
    return LowRankFit(*parts, float(factors.noise[best, 0]), iteration, bool(settled[best]))


def row_scores(table: Array, observed: Array, axes: Array, sequential: bool) -> Array:
    """Return the scores t that fit standardised rows by t @ axes, jointly or as NIPALS does."""
    if not sequential or axes.shape[0] == 0:
        unobserved = masked_grams(1 - observed, axes)
        return scores_from_observed(axes, unobserved, (observed * table) @ axes.T)
    columns = []
    for number in range(axes.shape[0]):
        scores, table = deflate(table, observed, axes[number : number + 1, :])
        columns.append(scores)
    return namespace(table).concat(columns, axis=1)


def _start(table: Array, design: Design, method: str) -> Factors:
    factors = principal(table, design, regularised=method == "ppca")
    return to_gamma(factors, design) if method == "ppca" else factors
