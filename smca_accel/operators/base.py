"""What the solver needs of a matrix, and operators made from other operators."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from smca_accel.backend import Array, Backend, to_host
from smca_accel.data.packing import Gaps
from smca_accel.data.partition import Range

# From this many entries, a fit's time is that of its passes over the data.
_LARGE_ENTRIES = 1 << 28


class Operator(ABC):
    """A matrix X, known by its products. Vectors are the rows of float64 arrays.

    A subclass gives its shape, its back end and the two products. It overrides the other methods
    where it has a quicker way. The last three exist only for the X of some data, in which each row
    is a point times the square root of its mass, and a missing cell is zero.

    `approximate` allows an error of float32's size in exchange for speed. If it is `COARSE`, the
    error may be a thousandth of the result's norm, and if it is `ONE_BYTE`, a few percent.
    """

    if TYPE_CHECKING:  # a subclass may have these as fields or as properties

        @property
        def shape(self) -> tuple[int, int]: ...

        @property
        def backend(self) -> Backend: ...

        @property
        def kernels(self) -> ModuleType: ...

        @property
        def description(self) -> str:
            """How the data is stored, and which kernels multiply it."""

    @property
    def is_large(self) -> bool:
        """Whether rougher products are worth results that depend more on the kernels' rounding."""
        return self.shape[0] * self.shape[1] >= _LARGE_ENTRIES

    @abstractmethod
    def apply(self, q: Array, approximate: int = False) -> Array:
        """Compute X q for each vector: (n_vectors, n_columns) to (n_vectors, n_rows)."""

    @abstractmethod
    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        """Compute Xᵀ p for each vector: (n_vectors, n_rows) to (n_vectors, n_columns)."""

    def row_gram(self, p: Array, approximate: int = False) -> Array:
        """Compute X Xᵀ p for each vector, which an operator may do in one pass."""
        return self.apply(self.apply_adjoint(p, approximate), approximate)

    def column_gram(self) -> Array | None:
        """Return Xᵀ X if there is a quicker way to it than through products, and else None."""
        return None

    def restrict(self, columns: Array) -> "Operator":
        """Return the operator of some columns, which are given as increasing positions."""
        return ColumnSubset.of(self, columns)

    def pieces(self, tiles: list[Range]) -> Iterator[tuple[Range, "Operator"]]:
        """Yield ranges of variables with their operators: one per tile, if that saves memory."""
        yield (0, tiles[-1][1]), self

    def project_rows(self, q: Array, approximate: int = False) -> Array:
        """Compute X q before the rows are scaled, so that it also exists for rows without mass."""
        raise TypeError(f"The rows of a {type(self).__name__} are not points.")

    def squared_distances(self, factors: Array | None = None) -> Array:
        """Return each row's squared distance from the centre, with the columns times `factors`."""
        raise TypeError(f"The rows of a {type(self).__name__} are not points.")

    def gaps(self) -> Gaps:
        """Find the missing cells."""
        raise TypeError(f"A {type(self).__name__} has no missing cells.")


class Wrapper(Operator):
    """An operator that is made from another, `whole`, and by default shares its properties."""

    whole: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape

    @property
    def backend(self) -> Backend:
        return self.whole.backend

    @property
    def kernels(self) -> ModuleType:
        return self.whole.kernels

    @property
    def description(self) -> str:
        return self.whole.description


def reindex(values: Array, old: Array, new: Array, backend: Backend) -> Array:
    """Move `values`, (n_vectors, len(old)), from the increasing positions `old` to `new`.

    Positions that are only in `new` get zero.
    """
    xp = backend.xp
    if xp is np and len(old) < len(new):  # NumPy can scatter, and so search for fewer
        targets, result = (
            new.searchsorted(old) % len(new),
            np.zeros((len(values), len(new)), values.dtype),
        )
        found = new[targets] == old
        result[:, targets[found]] = values[:, found]
        return result
    source = xp.searchsorted(old, new) % old.shape[0]
    found, moved = xp.take(old, source) == new, xp.take(values, source, axis=1)
    return found & moved if values.dtype == xp.bool else xp.where(found, moved, 0.0)


def project_off(vectors: Array, basis: Array) -> Array:
    """Remove from each vector its part along the orthonormal rows of `basis`."""
    return vectors - (vectors @ basis.T) @ basis


@dataclass(frozen=True, eq=False)
class ColumnSubset(Wrapper):
    """Some columns of any operator. A product costs as much as one with all the columns."""

    whole: Operator
    columns: Array

    @classmethod
    def of(cls, whole: Operator, columns: Array) -> Operator:
        return (
            whole
            if columns.shape[0] == whole.shape[1]
            else cls(whole, whole.backend.asarray(columns))
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape[0], self.columns.shape[0]

    def apply(self, q: Array, approximate: int = False) -> Array:
        return self.whole.apply(self._padded(q), approximate)

    def project_rows(self, q: Array, approximate: int = False) -> Array:
        return self.whole.project_rows(self._padded(q), approximate)

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        return self.backend.xp.take(self.whole.apply_adjoint(p, approximate), self.columns, axis=1)

    def restrict(self, columns: Array) -> Operator:
        return self.whole.restrict(self.backend.xp.take(self.columns, columns))

    def _padded(self, q: Array) -> Array:
        return reindex(q, self.columns, self.backend.arange(self.whole.shape[1]), self.backend)


@dataclass(frozen=True)
class Deflated(Wrapper):
    """An operator with orthonormal row and column vectors projected out."""

    whole: Operator
    row_basis: Array
    column_basis: Array

    def apply(self, q: Array, approximate: int = False) -> Array:
        product = self.whole.apply(project_off(q, self.column_basis), approximate)
        return project_off(product, self.row_basis)

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        product = self.whole.apply_adjoint(project_off(p, self.row_basis), approximate)
        return project_off(product, self.column_basis)


class CountingOperator(Wrapper):
    """An operator that counts its products with X or Xᵀ, each of which is a pass over the data."""

    def __init__(self, whole: Operator) -> None:
        self.whole: Operator = whole
        self.passes = 0

    def apply(self, q: Array, approximate: int = False) -> Array:
        self.passes += 1
        return self.whole.apply(q, approximate)

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        self.passes += 1
        return self.whole.apply_adjoint(p, approximate)

    def row_gram(self, p: Array, approximate: int = False) -> Array:
        self.passes += 2
        return self.whole.row_gram(p, approximate)

    def column_gram(self) -> Array | None:
        matrix = self.whole.column_gram()
        self.passes += matrix is not None
        return matrix

    def restrict(self, columns: Array) -> Operator:
        return self if columns.shape[0] == self.shape[1] else self.whole.restrict(columns)


@dataclass(frozen=True, eq=False)
class MatrixLike(Operator):
    """Anything with `shape`, `@` and `.T` for host arrays, such as SciPy's `LinearOperator`."""

    matrix: Any
    backend: Backend

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def apply(self, q: Array, approximate: int = False) -> Array:
        return self._times(self.matrix, q)

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        return self._times(self.matrix.T, p)

    def _times(self, matrix: Any, vectors: Array) -> Array:
        product = np.asarray(matrix @ to_host(vectors).T, dtype=np.float64)
        return self.backend.asarray(np.ascontiguousarray(product.T))


@dataclass(frozen=True, eq=False)
class Scaled(Wrapper):
    """X[i, j] = row_scales[i] * whole[i, j] * column_scales[j]."""

    whole: Operator
    row_scales: Array
    column_scales: Array

    def apply(self, q: Array, approximate: int = False) -> Array:
        return self.row_scales * self.whole.apply(q * self.column_scales, approximate)

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        return self.column_scales * self.whole.apply_adjoint(p * self.row_scales, approximate)

    def restrict(self, columns: Array) -> Operator:
        scales = self.backend.xp.take(self.column_scales, columns)
        return replace(self, whole=self.whole.restrict(columns), column_scales=scales)


@dataclass(frozen=True, eq=False)
class AdjustedOperator(Wrapper):
    """X[i, j] = whole[i, j] − row_scales[i] * Σ scores[a, i] * slopes[a, j], over covariates a."""

    whole: Operator
    scores: Array
    slopes: Array
    row_scales: Array

    def apply(self, q: Array, approximate: int = False) -> Array:
        return self._residuals(self.whole.apply(q, approximate))

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        return self.whole.apply_adjoint(self._residuals(p), approximate)

    def row_gram(self, p: Array, approximate: int = False) -> Array:
        return self._residuals(self.whole.row_gram(self._residuals(p), approximate))

    def column_gram(self) -> Array | None:
        gram = self.whole.column_gram()
        return None if gram is None else gram - self.slopes.T @ self.slopes

    def restrict(self, columns: Array) -> Operator:
        return replace(
            self,
            whole=self.whole.restrict(columns),
            slopes=self.backend.xp.take(self.slopes, columns, axis=1),
        )

    def project_rows(self, q: Array, approximate: int = False) -> Array:
        return self.whole.project_rows(q, approximate) - (q @ self.slopes.T) @ self.scores

    def squared_distances(self, factors: Array | None = None) -> Array:
        xp, scores, slopes = self.backend.xp, self.scores, self.slopes
        weighted = slopes if factors is None else slopes * factors**2
        terms = (weighted @ slopes.T) @ scores - 2 * self.whole.project_rows(weighted)
        squares = self.whole.squared_distances(factors) + xp.sum(scores * terms, axis=0)
        return xp.clip(squares, min=0.0)

    def _residuals(self, vectors: Array) -> Array:
        """The products with X need this only, since the fitted rows' scores are orthonormal."""
        return project_off(vectors, self.scores * self.row_scales)
