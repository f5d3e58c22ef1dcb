"""The leading singular triplets of an operator, from the Gram matrix of its short side."""

from functools import partial
from typing import NamedTuple

from smca_accel.backend import Array
from smca_accel.data.ranges import ranges
from smca_accel.operators.base import Deflated, Operator
from smca_accel.solver.krylov import Spectrum, block_krylov, leading_eigenpairs
from smca_accel.solver.vectors import mix_in_place, orthonormalise, unit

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
# With at least this many columns for each row, a sample of the columns gives the first start.
_SAMPLED_ASPECT = 64
_SAMPLED_ONE_IN = 16
_SAMPLE_RUN = 12  # consecutive columns: whole variants, of three levels or of four
_SAMPLE_ITERATIONS = 6
_SAMPLE_TOLERANCE = 1e-2
_WARM_ITERATIONS = 30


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

    Parameters
    ----------
    tol : float
        The largest residual of an eigenvector, relative to the first eigenvalue. The error of an
        eigenvalue is about its square. Small tables are solved directly.
    max_iter : int
        The largest number of block Krylov iterations.
    """
    xp = operator.backend.xp
    spectrum, approximate = _row_spectrum(operator, count, tol, max_iter, seed, guess)
    q = spectrum.vectors
    if q.shape[0] > 0:
        q = orthonormalise(operator.apply_adjoint(q, approximate), RANK_TOLERANCE)
    if q.shape[0] == 0:
        zeros, (n_rows, n_columns) = operator.backend.zeros, operator.shape
        return SVD(zeros(0), zeros(0, n_rows), zeros(0, n_columns), *spectrum[2:])
    p, values, rotation = xp.linalg.svd(operator.apply(q).T, full_matrices=False)
    return SVD(values, p.T, mix_in_place(rotation, q), *spectrum[2:])


def rough_row_vectors(
    operator: Operator,
    count: int,
    *,
    tol: float,
    max_iter: int,
    seed: int,
    guess: Array | None = None,
) -> tuple[Array, Array]:
    """Return the leading singular values and row vectors, without the last float64 pass."""
    (values, vectors, _, _), _ = _row_spectrum(operator, count, tol, max_iter, seed, guess)
    return operator.backend.xp.sqrt(values), vectors


def leading_eigenvalues(
    operator: Operator, count: int, guess: Array, *, tol: float, max_iter: int, seed: int
) -> Array:
    """Return the leading eigenvalues of X Xᵀ, from a `guess` of its eigenvectors."""
    return _row_spectrum(operator, count, tol, max_iter, seed, guess)[0].values


def warm_spectrum(
    operator: Operator, count: int, guess: Array | None, *, tol: float, seed: int
) -> tuple[Array, Array]:
    """Return the leading eigenpairs of X Xᵀ and a few rough ones, to be the next `guess`."""
    spectrum, _ = _row_spectrum(operator, count, tol, _WARM_ITERATIONS, seed, guess, _SPARE_VECTORS)
    return spectrum.values, spectrum.vectors


def short_gram(operator: Operator) -> Array:
    """Return the smaller Gram matrix: Xᵀ X if X is tall, and otherwise X Xᵀ."""
    matrix = operator.column_gram() if operator.shape[0] > operator.shape[1] else None
    return _gram_by_products(operator) if matrix is None else matrix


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


def _row_spectrum(
    operator: Operator,
    count: int,
    tol: float,
    max_iter: int,
    seed: int,
    guess: Array | None = None,
    spare: int = 0,
) -> tuple[Spectrum, bool]:
    """Return the leading non-zero eigenpairs of X Xᵀ, and whether float32's error was allowed."""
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
        start = backend.normal((seed,), width, short)
        if guess is not None:
            known = operator.apply_adjoint(guess, approximate) if tall else guess
            start = backend.xp.concat([known, start])[:width, :]
        # Some columns of a deflated operator cost as much as all of them.
        elif n_columns >= _SAMPLED_ASPECT * n_rows and not isinstance(operator, Deflated):
            start = _start_from_sample(operator, start)
        gram = partial(_times_gram, operator)
        spectrum = block_krylov(gram, start, count, tol, max_iter, approximate, backend)

    noise = _APPROXIMATE_TOLERANCE if approximate else RANK_TOLERANCE
    values = spectrum.values[: count + spare]
    rank = int(backend.xp.count_nonzero((values > noise * values[0]) & (values > 0)))
    vectors = spectrum.vectors[:rank, :]
    if tall and rank > 0:
        vectors = unit(operator.apply(vectors))
    return spectrum._replace(values=values[:rank], vectors=vectors), approximate


def _start_from_sample(operator: Operator, noise: Array) -> Array:
    """Compute starting row vectors from a sample of the columns, which saves full passes."""
    backend = operator.backend
    runs = backend.arange(operator.shape[1] // (_SAMPLE_RUN * _SAMPLED_ONE_IN))[:, None]
    columns = runs * (_SAMPLE_RUN * _SAMPLED_ONE_IN) + backend.arange(_SAMPLE_RUN)
    sample = operator.restrict(backend.xp.reshape(columns, (-1,)))
    limits = noise.shape[0], _SAMPLE_TOLERANCE, _SAMPLE_ITERATIONS
    spectrum = block_krylov(sample.row_gram, noise, *limits, True, backend)
    # The noise keeps in play the directions that the sample does not see at all.
    return spectrum.vectors + _SAMPLE_TOLERANCE * unit(noise)
