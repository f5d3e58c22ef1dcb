"""The operators against the matrix that they never build."""

import numpy as np
import pytest
from support import dense_matrix, genotypes, random_counts, survey

from smca_accel.backend import to_host
from smca_accel.data.coded_table import encode
from smca_accel.data.packing import CODE_OF_COUNT
from smca_accel.data.partition import Partition
from smca_accel.operators.calls import packed_mca
from smca_accel.operators.coded import coded_mca


@pytest.fixture(params=["coded", "packed"])
def case(request, backend, kernels):
    weights = np.random.default_rng(1).uniform(0.2, 1, 61)
    weights[5] = 0
    if request.param == "coded":
        table = survey(61, 7, missing=0.1)
        operator, margins = coded_mca(encode(table), weights, backend)
    else:
        cohort = genotypes(random_counts(61, 9))
        table = cohort.to_frame()
        operator, margins = packed_mca(cohort.packed, CODE_OF_COUNT, weights, backend)
    assert operator.kernels.NAME == (kernels if backend.shares_host_memory else "portable")
    return operator, margins, dense_matrix(table, weights).to_numpy()


def assert_is_matrix(operator, matrix):
    rows, columns = (operator.backend.asarray(np.eye(size)) for size in matrix.shape)
    assert operator.shape == matrix.shape
    np.testing.assert_allclose(to_host(operator.apply(columns)).T, matrix, atol=1e-14)
    np.testing.assert_allclose(to_host(operator.apply_adjoint(rows)), matrix, atol=1e-14)


def test_products_are_those_of_the_dense_matrix(case):
    operator, _, matrix = case
    assert_is_matrix(operator, matrix)


def test_restriction_keeps_any_columns(case):
    operator, _, matrix = case
    columns = np.array([0, 1, 4, 11, 12, 18])
    restricted = operator.restrict(operator.backend.asarray(columns))
    assert_is_matrix(restricted, matrix[:, columns])
    again = restricted.restrict(operator.backend.asarray(np.array([1, 3])))
    assert_is_matrix(again, matrix[:, [1, 11]])


def test_inertias_are_the_squared_norms(case):
    operator, margins, matrix = case
    row_inertias = margins.row_masses * to_host(operator.squared_distances())
    np.testing.assert_allclose(margins.column_inertias, (matrix**2).sum(axis=0), atol=1e-14)
    np.testing.assert_allclose(row_inertias, (matrix**2).sum(axis=1), atol=1e-14)


@pytest.mark.parametrize(
    "labels", [[0, 1, 2], [0, 0, 1, 1], [0] * 6 + [1] * 6, [2, 0, 1, 0, 2, 2, 2, 2, 3], [0] * 5]
)
def test_partition_sums_each_group_with_its_own_precision(backend, labels):
    values = np.random.default_rng(0).random(len(labels)) * 1e-20 ** np.array(labels)
    sums = Partition(backend.asarray(np.array(labels))).sum(backend.asarray(values[None, :]))
    np.testing.assert_allclose(to_host(sums)[0], np.bincount(labels, values), rtol=1e-14)
