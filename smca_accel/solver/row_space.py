"""A tall matrix as a small square one, for components whose rows have no limit.

Such a p is a combination of the columns of X. In an orthonormal basis of their span, X becomes a
square root of XᵀX, and ALS takes the same steps without touching the rows.
"""

from dataclasses import dataclass

from smca_accel.backend import Array
from smca_accel.data.partition import Partition
from smca_accel.operators.base import Operator
from smca_accel.operators.dense import DenseOperator
from smca_accel.solver.component import Triplet
from smca_accel.solver.projection.constraints import ConstraintSet
from smca_accel.solver.vectors import divide, dot, norm, orthonormalise, unit

_LEAST_ROWS_PER_COLUMN = 4
_RANK_TOLERANCE = 1e-12
# A unit vector is outside the span if its part there is below the first, and inside it if that part
# is within the second of 1.
_NOTHING, _WHOLE = 1e-7, 1e-10


@dataclass(frozen=True, eq=False)
class RowSpace:
    """The span of the columns of `whole`, in which `factor` is the same matrix."""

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
