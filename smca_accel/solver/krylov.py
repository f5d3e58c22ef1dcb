"""The leading eigenpairs of a Gram matrix that is known by its products."""

from collections.abc import Callable
from typing import NamedTuple

from smca_accel import progress
from smca_accel.accel.constants import COARSE
from smca_accel.backend import Array, Backend
from smca_accel.operators.base import project_off
from smca_accel.solver.vectors import norm, orthonormalise, unit

# From some vectors and `approximate`, their products with the matrix.
Gram = Callable[[Array, int], Array]

_BLOCKS_BEFORE_RESTART = 16
# Vectors that are wanted this roughly become starts, which must not depend on coarse rounding.
_ROUGH_TOLERANCE = 1e-2
_COARSE_ERROR = 1e-3
# A short search would not make up for the correcting.
_PRECISE_ITERATIONS = 6


class Spectrum(NamedTuple):
    values: Array
    vectors: Array
    iterations: int
    converged: bool


def block_krylov(
    gram: Gram,
    start: Array,
    count: int,
    tol: float,
    max_iter: int,
    approximate: bool,
    backend: Backend,
) -> Spectrum:
    """Grow a basis by the residuals of its best Ritz vectors, which spans what Lanczos would.

    If the products may be `approximate`, a long search takes coarse ones. Their error counts only
    as far as the Ritz vectors move, so those are multiplied precisely whenever they have moved far.
    """
    xp, (width, size) = backend.xp, start.shape
    is_rough = approximate and tol >= _ROUGH_TOLERANCE
    basis = images = backend.zeros(0, size)
    # Marks the vectors of the basis whose images are coarse, and are to be corrected.
    inexact = backend.zeros(0)
    fresh, iteration = start, 0
    with progress.task("Singular vectors") as advance:
        while True:
            iteration += 1
            is_long = approximate and iteration > _PRECISE_ITERATIONS and not is_rough
            for _ in range(2):
                fresh = orthonormalise(unit(project_off(fresh, basis)), 1e-12)
            basis = xp.concat([basis, fresh])
            images = xp.concat([images, gram(fresh, COARSE if is_long else approximate)])
            inexact = xp.concat([inexact, backend.zeros(fresh.shape[0]) + float(is_long)])
            advance(1)

            values, mixing = _ritz_pairs(basis, images, 4 * width, is_long, backend)
            best = mixing[:width, :]
            vectors = best @ basis
            fresh = best @ images - values[:width][:, None] * vectors
            errors = _COARSE_ERROR * norm(best * inexact)[:, 0] * xp.abs(values[:width])
            residuals, limit = norm(fresh)[:, 0], tol * values[0]
            is_open = residuals + errors > limit
            converged = not xp.any(is_open[:count])
            if converged or iteration >= max_iter:
                return Spectrum(values[:width], vectors, iteration, converged)

            is_stuck = is_long and not xp.any((is_open & (residuals > errors))[:count])
            if is_stuck or basis.shape[0] + width > min(_BLOCKS_BEFORE_RESTART * width, size):
                retained = mixing[: min(mixing.shape[0], size - width), :]
                basis, images = retained @ basis, retained @ images
                inexact = norm(retained * inexact)[:, 0]
            if is_stuck:
                moved = xp.nonzero(errors[: min(width, basis.shape[0])] > limit / 8)[0]
                run = slice(int(moved[0]), int(moved[-1]) + 1)
                images[run, :], inexact[run] = gram(basis[run, :], True), 0.0
                fresh[run, :] = images[run, :] - values[run][:, None] * basis[run, :]
            if not is_rough:  # a vector that has converged needs no more products
                fresh = xp.take(fresh, xp.nonzero(is_open)[0], axis=0)


def leading_eigenpairs(matrix: Array, count: int, backend: Backend) -> tuple[Array, Array]:
    xp = backend.xp
    values, vectors = xp.linalg.eigh((matrix + matrix.T) / 2)
    order = matrix.shape[0] - 1 - backend.arange(min(count, matrix.shape[0]))
    return xp.take(values, order), xp.take(vectors.T, order, axis=0)


def _ritz_pairs(
    basis: Array, images: Array, count: int, is_mixed: bool, backend: Backend
) -> tuple[Array, Array]:
    xp, matrix = backend.xp, basis @ images.T
    if is_mixed:  # of two vectors, the earlier has the more precise image
        matrix = xp.tril(matrix) + xp.tril(matrix, k=-1).T
    return leading_eigenpairs(matrix, count, backend)
