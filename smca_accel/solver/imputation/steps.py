"""The algorithms of Josse, Husson and Pagès (2009), each as one step from a model to the next.

A step takes the standardised table, (n_starts, n_rows, n_columns), with its gaps filled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from smca_accel.backend import Array, backend_of, namespace
from smca_accel.solver.imputation.low_rank import (
    masked_grams,
    noise_variance,
    shortest_solution,
    shrunk_axes,
)
from smca_accel.solver.vectors import divide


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
