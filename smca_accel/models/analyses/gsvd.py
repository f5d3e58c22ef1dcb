"""The solver alone, for any matrix."""

from dataclasses import dataclass
from typing import Any

import array_api_compat
import numpy as np
import pandas as pd

from smca_accel.backend import Array, Backend, backend_of, to_host
from smca_accel.data.tables import is_sparse_matrix
from smca_accel.docstrings import documented_by
from smca_accel.encoding.dataset import weights_of
from smca_accel.errors import InputError
from smca_accel.fit.collect import by_value, diagnostics, sign_of
from smca_accel.fit.groups import Grouping, group_weights, grouping, members_of
from smca_accel.fit.solve import report_selection, report_solver, solve_sparse
from smca_accel.fit.sparsity import Sparsity
from smca_accel.models.analyses.ca import SparseCA
from smca_accel.models.parameters import check_parameters, descriptions_of, settings_from
from smca_accel.operators.base import MatrixLike, Operator, Scaled
from smca_accel.operators.matrices import DenseOperator, SparseOperator
from smca_accel.solver.vectors import divide, largest


@dataclass(frozen=True, eq=False)
class GSVD:
    """The result of `sparse_gsvd`: A ≈ U diag(values) Vᵀ.

    Its arrays are float64, of the library and on the device of A.

    Attributes
    ----------
    values : array of shape (n_components,)
        The singular values δ, in decreasing order.
    row_vectors, column_vectors : arrays of shape (n_rows or n_columns, n_components)
        P and Q, which are orthonormal.
    generalised_row_vectors, generalised_column_vectors : arrays of the same shapes
        U and V, which are orthonormal under the weights. They are P and Q divided by the square
        roots of the weights.
    diagnostics : DataFrame
        How each component was found, as in an estimator's `diagnostics_`.
    """

    values: Array
    row_vectors: Array
    column_vectors: Array
    generalised_row_vectors: Array
    generalised_column_vectors: Array
    diagnostics: pd.DataFrame


@documented_by(descriptions_of(SparseCA), Sparsity)
def sparse_gsvd(
    A: Any,
    n_components: int = 5,
    *,
    column_radius: Any = None,
    row_radius: Any = None,
    n_variables: Any = None,
    row_weights: Any = None,
    column_weights: Any = None,
    row_groups: Any = None,
    column_groups: Any = None,
    row_group_weights: Any = None,
    column_group_weights: Any = None,
    refit: bool = False,
    solver: str = "exact",
    n_starts: int | None = None,
    tol: float = 1e-8,
    max_iter: int = 2000,
    random_state: Any = 0,
) -> GSVD:
    """Compute the sparse, orthogonal SVD of diag(row_weights)^½ A diag(column_weights)^½.

    This is the solver alone, Algorithm 1 of Guillemot et al. (2020). It centres nothing.

    Parameters
    ----------
    A : array, SciPy sparse matrix or LinearOperator of shape (n_rows, n_columns)
        The matrix to decompose.
    row_weights : array of shape (n_rows,)
        The weight of each row, which is the diagonal of M in the paper. The default is 1.
    column_weights : array of shape (n_columns,)
        The weight of each column, which is the diagonal of W in the paper. The default is 1.
    row_groups : array of shape (n_rows,)
        The group of each row. By default each row stands alone.
    column_groups : array of shape (n_columns,)
        The group of each column. By default each column stands alone.
    column_group_weights : mapping
        The factor on the norm of each column group in the radius, by its label. The default is 1.

    Returns
    -------
    GSVD
        An object with the `values`, the orthonormal `row_vectors` and `column_vectors`, the
        `generalised_row_vectors` and `generalised_column_vectors`, and the `diagnostics`.

    References
    ----------
    Guillemot et al. (2020). Sparse multiple correspondence analysis. 52èmes Journées de
    Statistique, 830-835.

    Examples
    --------
    >>> result = sparse_gsvd(np.array([[3.0, 1.0], [4.0, 0.0]]), 1, n_variables=1)
    >>> result.values, result.column_vectors.T
    (array([5.]), array([[1., 0.]]))
    """
    check_parameters(SparseCA, given := locals())
    count, settings = int(n_components), settings_from(given)
    backend = backend_of(A if array_api_compat.is_array_api_obj(A) else np.zeros(0))
    xp = backend.xp
    with backend.activated():
        matrix = _operator(A, backend)
        rows, row_roots = _grouping(
            backend,
            matrix.shape[0],
            "row",
            row_weights,
            row_groups,
            row_group_weights,
            keep_ties=row_groups is None,
        )
        columns, roots = _grouping(
            backend, matrix.shape[1], "column", column_weights, column_groups, column_group_weights
        )
        size = _size(Scaled(matrix, row_roots, roots))
        operator = Scaled(matrix, row_roots / size, roots)
        sparsity = Sparsity(column_radius, row_radius, n_variables)
        plan, (components, _) = solve_sparse(operator, rows, columns, count, sparsity, settings)

        order, deltas = by_value(components)
        report = diagnostics([components[position] for position in order], order)
        report_solver(report, count, settings.max_iter)
        report_selection(report, components, plan, columns)
        triplets = [components[position].triplet for position in order]
        signs = backend.asarray(np.array([[sign_of(t.q)] for t in triplets]))
        p = signs * xp.concat([t.p for t in triplets]) + 0.0
        q = signs * xp.concat([t.q for t in triplets]) + 0.0
        values = backend.asarray(size * deltas)
        return GSVD(values, p.T, q.T, divide(p, row_roots).T, divide(q, roots).T, report)


def _operator(A: Any, backend: Backend) -> Operator:
    if isinstance(A, pd.DataFrame | list | tuple):
        A = np.asarray(A)
    xp, shape = backend.xp, tuple(getattr(A, "shape", ()))
    is_array = array_api_compat.is_array_api_obj(A)
    if (
        len(shape) != 2
        or 0 in shape
        or not xp.isdtype(A.dtype, ("bool", "integral", "real floating"))
    ):
        raise InputError(
            "A must be a 2-D array, sparse matrix or LinearOperator of real numbers, but this "
            f"{type(A).__name__} has shape {shape} and dtype {getattr(A, 'dtype', None)}."
        )
    ones = np.ones(shape[0])
    if is_array:
        A = A.detach() if array_api_compat.is_torch_array(A) else xp.asarray(A)
        return DenseOperator(backend, xp.astype(A, xp.float64, copy=False), backend.asarray(ones))
    if is_sparse_matrix(A):
        return SparseOperator(backend, A.tocsr().astype(np.float64), np.zeros(shape[1]), ones, ones)
    return MatrixLike(A, backend)


def _grouping(
    backend: Backend,
    size: int,
    noun: str,
    weights: Any,
    groups: Any,
    factors: Any,
    keep_ties: bool = False,
) -> tuple[Grouping, Array]:
    """Return the groups of the rows or of the columns, and the square roots of their weights."""
    entries = pd.RangeIndex(size)
    masses = weights_of(weights, entries, f"{noun}_weights", noun)
    if not masses.any():
        raise InputError(f"{noun}_weights are all zero. Give a {noun} some weight.")
    members, names = members_of(groups, entries, f"{noun}_groups", noun)
    chosen = group_weights(f"{noun}_group_weights", factors, names, np.ones(len(names)))
    noun = noun if groups is None else f"{noun} group"
    result = grouping(
        backend, members, names, chosen, masses, noun, centred=False, keep_ties=keep_ties
    )
    return result, backend.asarray(np.sqrt(masses))


def _size(operator: Operator) -> float:
    """Return a power of two near the size of the entries, so that their squares stay in range."""
    with np.errstate(invalid="ignore", over="ignore"):
        probe = operator.apply(operator.backend.normal((0,), 1, operator.shape[1]))
    if not np.isfinite(to_host(probe)).all():
        row = int(np.isfinite(to_host(probe)).argmin())
        raise InputError(f"Row {row} of A holds NaN or an infinity. Replace it with a number.")
    if (size := float(largest(probe)[0, 0])) == 0:
        raise InputError("A is zero wherever it has weight, so there is nothing to decompose.")
    return float(2 ** np.floor(np.log2(size)))
