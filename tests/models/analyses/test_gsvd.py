"""The solver alone."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from support import assert_same_up_to_sign, close, dense_matrix, survey

from smca_accel import InputError, SparseMCA, sparse_gsvd
from smca_accel.backend import backend_of, to_host

RNG = np.random.default_rng(0)
MATRIX, ROW_WEIGHTS, COLUMN_WEIGHTS = RNG.normal(size=(30, 12)), RNG.random(30), RNG.random(12)
WEIGHTS = {"row_weights": ROW_WEIGHTS, "column_weights": COLUMN_WEIGHTS}


def test_without_radii_it_is_the_generalised_svd_on_the_arrays_own_device(backend):
    result = sparse_gsvd(backend.asarray(MATRIX), 12, **WEIGHTS)
    arrays = result.generalised_row_vectors, result.values, result.generalised_column_vectors
    assert all(backend_of(array) == backend for array in arrays)
    u, values, v = map(to_host, arrays)
    close(u * values @ v.T, MATRIX)
    close(u.T * ROW_WEIGHTS @ u, np.eye(12))
    close(v.T * COLUMN_WEIGHTS @ v, np.eye(12))


@pytest.mark.parametrize(
    "form", [np.asarray, sparse.csc_array, aslinearoperator, np.ndarray.tolist]
)
@pytest.mark.parametrize("size", [1, 1e-150, 1e150])
def test_any_form_and_size_gives_the_same_grouped_components(form, size):
    options = {"n_variables": 2, "column_groups": list("abcd") * 3, "row_radius": 3, **WEIGHTS}
    result, expected = (
        sparse_gsvd(form(size * MATRIX), 2, **options),
        sparse_gsvd(MATRIX, 2, **options),
    )
    close(result.values / size, expected.values)
    close(result.column_vectors, expected.column_vectors, 1e-7)
    assert np.count_nonzero(result.column_vectors, axis=0).tolist() == [6, 6]
    close(np.abs(result.row_vectors).sum(axis=0), 3)


def test_on_an_mcas_matrix_it_is_sparse_mca():
    table = survey()
    x = dense_matrix(table)
    result = sparse_gsvd(x, 2, column_radius=1.8, column_groups=x.columns.get_level_values(0))
    model = SparseMCA(2, column_radius=1.8).fit(table)
    close(result.values**2, model.eigenvalues_)
    assert_same_up_to_sign(result.column_vectors, model.column_vectors_, 1e-7)


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (np.ones(3), {}, r"shape \(3,\)"),
        (MATRIX * 1j, {}, "complex"),
        (np.zeros((3, 3)), {}, "nothing to decompose"),
        (np.diag([1, np.nan, 1]), {}, "Row 1 of A holds NaN"),
        (MATRIX, {"column_weights": [1, 2]}, "2 values, but the data has 12 columns"),
        (MATRIX, {"column_radius": 0.5}, "one column"),
    ],
)
def test_bad_input_is_refused(matrix, options, message):
    with pytest.raises(InputError, match=message):
        sparse_gsvd(matrix, **options)
