"""Small operations on batches of vectors, which are the rows of an array."""

from smca_accel.backend import Array, backend_of, namespace
from smca_accel.data.partition import ranges

_CACHED_ENTRIES = 8192
_WELL_CONDITIONED = 0.1


class Store:
    """A growing stack of vectors, with room for `room` more than `first` and no further copies."""

    def __init__(self, first: Array, room: int) -> None:
        self._count = first.shape[0]
        self._rows = backend_of(first).zeros(self._count + room, first.shape[1])
        self._rows[: self._count, :] = first

    @property
    def filled(self) -> Array:
        return self._rows[: self._count, :]

    def append(self, vector: Array) -> Array:
        """Copy one vector in, and return the row that now holds it."""
        self._rows[self._count : self._count + 1, :] = vector
        self._count += 1
        return self.filled[-1:, :]


def dot(left: Array, right: Array) -> Array:
    """Return the inner product of each pair of rows, as (batch, 1)."""
    return (left[:, None, :] @ right[:, :, None])[:, :, 0]


def norm(vectors: Array) -> Array:
    return namespace(vectors).sqrt(dot(vectors, vectors))


def divide(numerator: Array, denominator: Array) -> Array:
    """Divide by a non-negative denominator that is zero only where the numerator is zero."""
    return numerator / namespace(denominator).where(denominator > 0, denominator, 1.0)


def positive_part(values: Array) -> Array:
    return namespace(values).where(values > 0, values, 0.0)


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
    """Return each row's first position within `tolerance` (relative) of its maximum, as (batch, 1).

    Unlike a plain argmax, rounding does not decide between ties, so every back end agrees.
    """
    xp = namespace(scores)
    best = xp.max(scores, axis=1, keepdims=True)
    near = scores >= best - tolerance * xp.abs(best)
    return xp.argmax(xp.astype(near, xp.int8), axis=1, keepdims=True)


def best_distinct(
    scores: Array, alike: Array, count: int, least: float, tolerance: float = 1e-9
) -> list[int]:
    """Choose up to `count` positions with `scores` above `least`, the best first.

    `scores` has one row, and row i of `alike` marks those that cannot follow position i. This takes
    many small steps, so the arrays should be on the host.
    """
    xp, chosen = namespace(scores), list[int]()
    while len(chosen) < count and xp.any(scores > least):
        chosen.append(best := int(first_maximum(scores, tolerance)[0, 0]))
        scores = xp.where(alike[best : best + 1, :], 0.0, scores)
    return chosen


def orthonormalise(vectors: Array, rank_tolerance: float) -> Array:
    """Return an orthonormal basis of the rows' span, without its directions of negligible energy.

    It may overwrite `vectors`. It uses Gram matrices because a QR factorisation of very long rows
    is many times slower. That squares the condition number, so a second round follows unless the
    rows were nearly orthogonal.
    """
    xp = namespace(vectors)
    for _ in range(2):
        if vectors.shape[0] == 0:
            break
        gram = vectors @ vectors.T
        squares = xp.linalg.diagonal(gram)
        scales = divide(
            xp.astype(squares > rank_tolerance * xp.max(squares), gram.dtype), squares**0.5
        )
        energies, mixing = xp.linalg.eigh(gram * scales * scales[:, None])
        independent = xp.nonzero((energies > rank_tolerance * energies[-1]) & (energies > 0))[0]
        whitening = (
            xp.take(mixing, independent, axis=1) / xp.sqrt(xp.take(energies, independent))
        ).T
        # Rounding alone can turn the eigenvectors, and rough products would then round differently.
        if independent.shape[0] == vectors.shape[0]:
            whitening = mixing @ whitening
        vectors = mix_in_place(whitening * scales, vectors)
        if energies[0] > _WELL_CONDITIONED * energies[-1]:
            break
    return vectors


def mix_in_place(mixing: Array, vectors: Array) -> Array:
    """Store mixing @ vectors in the first rows of `vectors`, which are too long to copy."""
    count = mixing.shape[0]
    for start, stop in ranges(vectors.shape[1], _CACHED_ENTRIES):
        vectors[:count, start:stop] = mixing @ vectors[:, start:stop]
    return vectors[:count, :]
