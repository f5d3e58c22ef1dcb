"""The leading singular triplets of an operator, from the Gram matrix of its short side."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from smca_accel import progress
from smca_accel.accel.interface import COARSE, ONE_BYTE
from smca_accel.backend import Array, Backend
from smca_accel.data.partition import Partition, ranges
from smca_accel.operators.base import Deflated, Operator, project_off
from smca_accel.operators.matrices import DenseOperator
from smca_accel.solver.component import Triplet
from smca_accel.solver.constraints import ConstraintSet
from smca_accel.solver.vectors import divide, dot, mix_in_place, norm, orthonormalise, unit

# From some vectors and `approximate`, their products with the matrix.
Gram = Callable[[Array, int], Array]

_BLOCKS_BEFORE_RESTART = 16
# Vectors that are wanted this roughly become starts, which must not depend on coarse rounding.
_START_TOLERANCE = 1e-2
# The relative error of a product at each precision, from the roughest.
_ERRORS = {ONE_BYTE: 3e-2, COARSE: 6e-4, True: 1e-6}
# As the first stage of a precise search, one in bytes ends at this residual.
_FIRST_STAGE_TOLERANCE, _FIRST_STAGE_ITERATIONS = 0.3, 3
# A short search would not make up for the correcting.
_PRECISE_ITERATIONS = 6
# A search will be long if an iteration leaves this share of the residual.
_SLOW = 1 / 3
# An eigenvalue this far below the first is rounding, not rank.
RANK_TOLERANCE = 1e-11
# The least relative residual that float32 products reach reliably.
_APPROXIMATE_TOLERANCE = 1e-6
# Up to this many operations, the whole Gram matrix costs less than iterating.
_DIRECT_WORK = 2**31
_BLOCK = 16
_LEAST_WIDTH = 12
# Spare vectors speed up the last of the wanted ones. A rough answer does without them.
_SPARE_VECTORS = 2
_ROUGH_TOLERANCE = 1e-3
# With this many columns for each row, or that many in a large matrix, a sample gives the start.
_SAMPLED_ASPECT, _SAMPLED_COLUMNS = 64, 1 << 15
_SAMPLED_ONE_IN = 16
_SAMPLE_RUN = 12  # consecutive columns: whole variants, of three levels or of four
_SAMPLE_ITERATIONS = 6
_SAMPLE_TOLERANCE, _LARGE_SAMPLE_TOLERANCE = 1e-2, 5e-2
_WARM_ITERATIONS = 30
_LEAST_ROWS_PER_COLUMN = 4
_RANK_TOLERANCE = 1e-12
# A unit vector is outside the span if its part there is below the first, and inside it if that part
# is within the second of 1.
_NOTHING, _WHOLE = 1e-7, 1e-10


class Spectrum(NamedTuple):
    values: Array
    vectors: Array
    iterations: int
    converged: bool
    # The products of `vectors` with the matrix, if they are known.
    images: Array | None = None


def block_krylov(
    gram: Gram,
    start: Array,
    count: int,
    tol: float,
    max_iter: int,
    approximate: int,
    backend: Backend,
    is_large: bool = False,
) -> Spectrum:
    """Grow a basis by the residuals of its best Ritz vectors, which spans what Lanczos would.

    The error of a product counts only as far as it moves the Ritz vectors. So the products begin at
    the precision `approximate`, and become rougher in a long search or, if the matrix `is_large`,
    as the residuals shrink. Ritz vectors that have moved far on rough products are multiplied
    again.
    """
    xp, (width, size) = backend.xp, start.shape
    is_rough = approximate and tol >= _START_TOLERANCE
    basis = images = backend.zeros(0, size)
    # For each vector of the basis, the error of its image if that may need correcting.
    inexact = backend.zeros(0)
    fresh, iteration, precision, worst, is_long = start, 0, approximate, xp.inf, False
    with progress.task("Singular vectors") as advance:
        while True:
            iteration += 1
            for _ in range(2):
                fresh = orthonormalise(unit(project_off(fresh, basis)), 1e-12)
            basis = xp.concat([basis, fresh])
            images = xp.concat([images, newest := gram(fresh, precision)])
            advance(1)

            error = _ERRORS[precision] if precision > approximate else 0.0
            values, mixing = _ritz_pairs(basis, images, 4 * width, error > 0, backend)
            # A random error of a vector has a small part along the leading eigenvectors.
            leak = xp.linalg.vector_norm(values[:width]) / size**0.5
            inexact = xp.concat([inexact, error * (norm(newest)[:, 0] + leak)])
            best = mixing[:width, :]
            vectors, their_images = best @ basis, best @ images
            fresh = their_images - values[:width][:, None] * vectors
            errors = norm(best * inexact)[:, 0]
            residuals, limit = norm(fresh)[:, 0], tol * values[0]
            is_open = residuals + errors > limit
            converged = not xp.any(is_open[:count])
            if converged or iteration >= max_iter:
                return Spectrum(values[:width], vectors, iteration, converged, their_images)

            is_stuck = error > 0 and not xp.any((is_open & (residuals > errors))[:count])
            if is_stuck or basis.shape[0] + width > min(_BLOCKS_BEFORE_RESTART * width, size):
                retained = mixing[: min(mixing.shape[0], size - width), :]
                basis, images = retained @ basis, retained @ images
                inexact = norm(retained * inexact)[:, 0]
            if is_stuck:
                moved = xp.nonzero(errors[: min(width, basis.shape[0])] > limit / 8)[0]
                run = slice(int(moved[0]), int(moved[-1]) + 1)
                images[run, :], inexact[run] = gram(basis[run, :], approximate), 0.0
                fresh[run, :] = images[run, :] - values[run][:, None] * basis[run, :]
            if is_rough:
                continue
            # A vector that has converged needs no more products.
            fresh = xp.take(fresh, xp.nonzero(is_open)[0], axis=0)
            before, worst = worst, float(xp.max(residuals[:count]))
            is_long |= iteration >= _PRECISE_ITERATIONS or (is_large and worst > _SLOW * before)
            if is_long and (approximate or is_large):
                precision = COARSE
            elif is_large:
                # A Ritz vector takes in about its residual over its gap of the next block.
                gaps = values[:count] - values[-1]
                effects = residuals[:count] * (xp.abs(values[-1]) + leak)
                fitting = (p for p in _ERRORS if xp.all(_ERRORS[p] * effects <= limit / 2 * gaps))
                precision = next(fitting, precision)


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


class SVD(NamedTuple):
    values: Array  # (rank,), decreasing
    row_vectors: Array  # (rank, n_rows)
    column_vectors: Array  # (rank, n_columns)
    iterations: int
    converged: bool


def truncated_svd(
    operator: Operator,
    count: int,
    *,
    tol: float,
    max_iter: int,
    seed: int,
    guess: Array | None = None,
) -> SVD:
    """Return the leading `count` singular triplets, or fewer if the rank is lower.

    The last pass is in float64, so both sets of vectors are orthonormal and X q = δ p holds to
    rounding, whatever `tol` is. `guess` holds row vectors to start from.
    """
    xp = operator.backend.xp
    spectrum, approximate = _short_spectrum(operator, count, tol, max_iter, seed, guess)
    if operator.is_large and operator.shape[0] > operator.shape[1] and spectrum.images is not None:
        q = spectrum.images  # these are XᵀX q already, which saves two passes
    elif (q := _on_rows(operator, spectrum).vectors).shape[0] > 0:
        q = operator.apply_adjoint(q, approximate)
    q = orthonormalise(q, RANK_TOLERANCE)
    if q.shape[0] == 0:
        zeros, (n_rows, n_columns) = operator.backend.zeros, operator.shape
        return SVD(
            zeros(0), zeros(0, n_rows), zeros(0, n_columns), spectrum.iterations, spectrum.converged
        )
    p, values, rotation = xp.linalg.svd(operator.apply(q).T, full_matrices=False)
    return SVD(values, p.T, mix_in_place(rotation, q), spectrum.iterations, spectrum.converged)


def rough_row_vectors(
    operator: Operator,
    count: int,
    *,
    tol: float,
    max_iter: int,
    seed: int,
    guess: Array | None = None,
    in_bytes: bool = False,
) -> tuple[Array, Array]:
    """Return the leading singular values and row vectors, without the last float64 pass.

    If they are sought `in_bytes`, those of a large matrix are only good enough to start from.
    """
    spectrum, _ = _short_spectrum(operator, count, tol, max_iter, seed, guess, in_bytes=in_bytes)
    return operator.backend.xp.sqrt(spectrum.values), _on_rows(operator, spectrum).vectors


def leading_eigenvalues(
    operator: Operator, count: int, guess: Array, *, tol: float, max_iter: int, seed: int
) -> Array:
    """Return the leading eigenvalues of X Xᵀ, from a `guess` of its eigenvectors."""
    return _short_spectrum(operator, count, tol, max_iter, seed, guess)[0].values


def warm_spectrum(
    operator: Operator, count: int, guess: Array | None, *, tol: float, seed: int
) -> tuple[Array, Array]:
    """Return the leading eigenpairs of X Xᵀ and a few rough ones, to be the next `guess`."""
    spectrum, _ = _short_spectrum(
        operator, count, tol, _WARM_ITERATIONS, seed, guess, _SPARE_VECTORS
    )
    return spectrum.values, _on_rows(operator, spectrum).vectors


def short_gram(operator: Operator) -> Array:
    """Return the smaller Gram matrix: Xᵀ X if X is tall, and otherwise X Xᵀ."""
    matrix = operator.column_gram() if operator.shape[0] > operator.shape[1] else None
    return _gram_by_products(operator) if matrix is None else matrix


def column_gram(operator: Operator) -> Array:
    """Return Xᵀ X, for a matrix with few columns."""
    if (matrix := operator.column_gram()) is not None:
        return matrix
    backend, (n_rows, n_columns) = operator.backend, operator.shape
    identity = backend.xp.eye(n_columns, dtype=backend.xp.float64, device=backend.device)
    blocks = (
        identity[first:stop, :] for first, stop in ranges(n_columns, max(_BLOCK, 2**20 // n_rows))
    )
    return backend.xp.concat([operator.apply_adjoint(operator.apply(block)) for block in blocks])


def _gram_by_products(operator: Operator) -> Array:
    xp, device = operator.backend.xp, operator.backend.device
    return _times_gram(operator, xp.eye(min(operator.shape), dtype=xp.float64, device=device))


def _times_gram(operator: Operator, vectors: Array, approximate: int = False) -> Array:
    """Multiply `vectors` by the smaller Gram matrix, a block at a time."""
    n_rows, n_columns = operator.shape

    def of_block(block: Array) -> Array:
        if n_rows > n_columns:
            return operator.apply_adjoint(operator.apply(block, approximate), approximate)
        return operator.row_gram(block, approximate)

    blocks = ranges(vectors.shape[0], max(_BLOCK, 2**20 // max(n_rows, n_columns)))
    return operator.backend.xp.concat([of_block(vectors[first:stop, :]) for first, stop in blocks])


def _short_spectrum(
    operator: Operator,
    count: int,
    tol: float,
    max_iter: int,
    seed: int,
    guess: Array | None = None,
    spare: int = 0,
    in_bytes: bool = False,
) -> tuple[Spectrum, bool]:
    """Return the leading non-zero eigenpairs of the smaller Gram matrix.

    Also return whether float32's error was allowed.
    """
    backend, (n_rows, n_columns) = operator.backend, operator.shape
    short, long = sorted(operator.shape)
    tall, count = n_rows > n_columns, min(count, short)
    matrix = operator.column_gram() if tall else None
    # Spare vectors mean that the search is repeated. Iterating from a good guess is then cheaper.
    affordable = not spare and short <= 1024 and short * short * long <= _DIRECT_WORK
    cheap = short <= max(48 if spare and guess is not None else 128, 4 * count) or affordable
    approximate = matrix is None and not cheap and tol >= _APPROXIMATE_TOLERANCE

    if matrix is None and cheap:
        matrix = _gram_by_products(operator)
    if matrix is not None:
        spectrum = Spectrum(*leading_eigenpairs(matrix, count + spare, backend), 1, True)
    else:
        width = max(_LEAST_WIDTH, count + max(spare, _SPARE_VECTORS * (tol < _ROUGH_TOLERANCE)))
        start, is_large = _start(operator, width, seed, guess, approximate), operator.is_large
        gram = partial(_times_gram, operator)
        if is_large and in_bytes:
            spectrum = _search_in_bytes(gram, start, count, tol, max_iter, backend)
        else:
            if is_large and guess is None:
                limits = _FIRST_STAGE_TOLERANCE, _FIRST_STAGE_ITERATIONS
                rough = _search_in_bytes(gram, start, count, *limits, backend).vectors
                start = backend.xp.concat([rough, start])[:width, :]
            spectrum = block_krylov(
                gram, start, count, tol, max_iter, approximate, backend, is_large
            )

    noise = _APPROXIMATE_TOLERANCE if approximate else RANK_TOLERANCE
    values = spectrum.values[: count + spare]
    rank = int(backend.xp.count_nonzero((values > noise * values[0]) & (values > 0)))
    vectors, images = spectrum.vectors[:rank, :], spectrum.images
    images = None if images is None else images[:rank, :]
    return spectrum._replace(values=values[:rank], vectors=vectors, images=images), approximate


def _on_rows(operator: Operator, spectrum: Spectrum) -> Spectrum:
    """Turn eigenpairs of the smaller Gram matrix into those of X Xᵀ."""
    if operator.shape[0] <= operator.shape[1] or not spectrum.vectors.shape[0]:
        return spectrum
    return spectrum._replace(vectors=unit(operator.apply(spectrum.vectors)), images=None)


def _start(
    operator: Operator, width: int, seed: int, guess: Array | None, approximate: int
) -> Array:
    """Return the first block of a search on the short side, from any `guess` of row vectors."""
    backend, (n_rows, n_columns) = operator.backend, operator.shape
    tall, noise = n_rows > n_columns, backend.row_noise((seed,), width, min(operator.shape))
    has_many_columns = n_columns >= (
        _SAMPLED_COLUMNS if operator.is_large else _SAMPLED_ASPECT * n_rows
    )
    # Some columns of a deflated operator cost as much as all of them.
    if guess is None and has_many_columns and not isinstance(operator, Deflated):
        guess = _start_from_sample(
            operator, backend.row_noise((seed,), width, n_rows) if tall else noise
        )
        approximate = ONE_BYTE
    if guess is None:
        return noise
    known = operator.apply_adjoint(guess, approximate) if tall else guess
    return backend.xp.concat([known, noise])[:width, :]


def _search_in_bytes(
    gram: Gram, start: Array, count: int, tol: float, max_iter: int, backend: Backend
) -> Spectrum:
    """Search with the roughest products, and end with the power step that they give for free."""
    spectrum = block_krylov(gram, start, count, tol, max_iter, ONE_BYTE, backend)
    assert spectrum.images is not None
    return spectrum._replace(vectors=unit(spectrum.images))


def _start_from_sample(operator: Operator, noise: Array) -> Array:
    """Compute starting row vectors from a sample of the columns, which saves full passes."""
    backend = operator.backend
    runs = backend.arange(operator.shape[1] // (_SAMPLE_RUN * _SAMPLED_ONE_IN))[:, None]
    columns = runs * (_SAMPLE_RUN * _SAMPLED_ONE_IN) + backend.arange(_SAMPLE_RUN)
    sample = operator.restrict(backend.xp.reshape(columns, (-1,)))
    tol, precision = (
        (_LARGE_SAMPLE_TOLERANCE, ONE_BYTE) if operator.is_large else (_SAMPLE_TOLERANCE, True)
    )
    limits = noise.shape[0], tol, _SAMPLE_ITERATIONS
    spectrum = block_krylov(sample.row_gram, noise, *limits, precision, backend)
    # The noise keeps in play the directions that the sample does not see at all.
    return spectrum.vectors + _SAMPLE_TOLERANCE * unit(noise)


@dataclass(frozen=True, eq=False)
class RowSpace:
    """A tall matrix as a small square one, `factor`, for components whose rows have no limit.

    Such a p is a combination of the columns of X. In an orthonormal basis of their span, X becomes
    a square root of XᵀX, and ALS takes the same steps without touching the rows.
    """

    whole: Operator
    factor: Operator
    # This takes Xᵀp to the coordinates of p in the span: (n_columns, rank).
    inverse: Array

    @classmethod
    def of(cls, operator: Operator) -> "RowSpace | None":
        """Return None unless the matrix is tall, and has a quick way to XᵀX."""
        backend, xp, (n_rows, n_columns) = operator.backend, operator.backend.xp, operator.shape
        if n_rows < _LEAST_ROWS_PER_COLUMN * n_columns or (gram := operator.column_gram()) is None:
            return None
        # Scaled to a unit diagonal, a column in small units keeps its precision.
        squares = xp.linalg.diagonal(gram)
        lengths = xp.sqrt(xp.where(squares > _RANK_TOLERANCE**2 * xp.max(squares), squares, 0.0))
        scales = divide(xp.astype(lengths > 0, lengths.dtype), lengths)
        values, vectors = xp.linalg.eigh((gram + gram.T) / 2 * scales * scales[:, None])
        kept = xp.nonzero(values > _RANK_TOLERANCE * values[-1])[0]
        roots, vectors = xp.sqrt(xp.take(values, kept)), xp.take(vectors, kept, axis=1)
        factor = DenseOperator(backend, (vectors * roots).T * lengths, xp.ones_like(roots))
        return cls(operator, factor, scales[:, None] * vectors / roots)

    def coordinates(self, p: Array) -> Array:
        """Return the part of each row vector that lies in the span, as a row vector of `factor`."""
        return self.whole.apply_adjoint(p) @ self.inverse

    def reduced(self, rows: ConstraintSet) -> ConstraintSet | None:
        """Express the constraints in the span, or return None if that fails.

        It fails if an earlier p lies partly in the span, as one with sparse rows does.
        """
        backend, xp, rank = rows.backend, rows.backend.xp, self.factor.shape[0]
        basis = self.coordinates(rows.basis) if rows.basis.shape[0] else backend.zeros(0, rank)
        lengths = norm(basis)[:, 0]
        if xp.any((lengths > _NOTHING) & (lengths < 1 - _WHOLE)):
            return None
        basis = orthonormalise(xp.take(basis, xp.nonzero(lengths > 0.5)[0], axis=0), 1e-12)
        return ConstraintSet(Partition(backend.arange(rank)), backend.zeros(rank) + 1.0, basis)

    def lifted(self, triplet: Triplet, rows: ConstraintSet) -> Triplet:
        """Turn a triplet of `factor` into one of the whole matrix."""
        image = self.whole.apply(triplet.q)
        p = unit(rows.projected(image))
        value, gradient = float(dot(p, image)[0, 0]), self.whole.apply_adjoint(p)
        return triplet._replace(p=p, value=value, gradient=gradient, row_step=None)
