"""Small operations on batches of vectors, which are the rows of an array."""

from smca_accel.backend import Array, namespace


def dot(left: Array, right: Array) -> Array:
    """Row by row: (batch, n) and (batch, n) to (batch, 1)."""
    return (left[:, None, :] @ right[:, :, None])[:, :, 0]


def norm(vectors: Array) -> Array:
    return namespace(vectors).sqrt(dot(vectors, vectors))


def divide(numerator: Array, denominator: Array) -> Array:
    """The quotient, for a non-negative denominator that is zero only under a zero numerator."""
    return numerator / namespace(denominator).where(denominator > 0, denominator, 1.0)


def unit(vectors: Array) -> Array:
    """Scale to norm 1. A zero vector stays zero."""
    return divide(vectors, norm(vectors))


def largest(vectors: Array) -> Array:
    """The largest magnitude in each row, of shape (batch, 1); 0 if the rows are empty."""
    xp = namespace(vectors)
    if vectors.shape[1] == 0:
        return xp.sum(vectors, axis=1, keepdims=True)
    return xp.max(xp.abs(vectors), axis=1, keepdims=True)


def first_maximum(scores: Array, tolerance: float = 1e-9) -> Array:
    """Each row's first position within `tolerance` (relative) of its maximum, as (batch, 1).

    Unlike a plain argmax, rounding does not decide between ties, so every back end agrees.
    """
    xp = namespace(scores)
    best = xp.max(scores, axis=1, keepdims=True)
    near = scores >= best - tolerance * xp.abs(best)
    return xp.argmax(xp.astype(near, xp.int8), axis=1, keepdims=True)


def orthonormalise(vectors: Array, rank_tolerance: float) -> Array:
    """An orthonormal basis of the rows' span, without its directions of negligible energy.

    It uses Gram matrices because a QR factorisation of very long rows is many times slower. The
    second round removes the error that squaring the condition number gives the first.
    """
    xp = namespace(vectors)
    for _ in range(2):
        if vectors.shape[0] == 0:
            break
        energies, mixing = xp.linalg.eigh(vectors @ vectors.T)
        kept = xp.nonzero((energies > rank_tolerance * energies[-1]) & (energies > 0))[0]
        vectors = (xp.take(mixing, kept, axis=1) / xp.sqrt(xp.take(energies, kept))).T @ vectors
    return vectors
