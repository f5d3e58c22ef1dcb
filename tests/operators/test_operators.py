"""Every operator against the matrix that it never builds."""

from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from inspect import isabstract

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from support import close, contingency, dense_matrix, genotypes, measurements, random_counts, survey

import smca_accel as smca
from smca_accel.backend import to_host
from smca_accel.data.cluster import Cluster
from smca_accel.data.genotypes import Dosages, DosageScale
from smca_accel.data.partition import Partition
from smca_accel.data.stored_calls import CallArray, StoredCalls
from smca_accel.fit.pipeline import prepare
from smca_accel.limits import MemoryBudget
from smca_accel.models.tasks import task_of
from smca_accel.operators import base

WEIGHTS = np.random.default_rng(1).uniform(0.2, 1, 61) * (np.arange(61) != 5)
MASSES = WEIGHTS / WEIGHTS.sum()
ROOTS = np.sqrt(MASSES)[:, None]
LABELS, COHORT = survey(61, 7, missing=0.1), genotypes(random_counts(61, 9))
NUMBERS, COUNTS = measurements(61, 20), contingency(61, 20)
GAPS = np.random.default_rng(2).random(NUMBERS.shape) < 0.1


def standardised(table):
    values = np.asarray(table, dtype=float)
    seen = MASSES[:, None] * ~np.isnan(values)
    centred = ROOTS * np.nan_to_num(values - np.nansum(seen * values, axis=0) / seen.sum(axis=0))
    return centred / np.linalg.norm(centred, axis=0)


def stored(cluster=None):
    calls = StoredCalls((CallArray(COHORT.packed),), np.arange(9), 61, MemoryBudget(64), cluster)
    return smca.MCA(), replace(COHORT, packed=calls), dense_matrix(COHORT.to_frame(), WEIGHTS)


def of_dosages():
    values = np.random.default_rng(3).uniform(0, 2, GAPS.shape).round(3)
    values[GAPS] = np.nan
    scale, whole = DosageScale(2, is_whole=False), genotypes(random_counts(61, 20))
    dosages = Dosages(scale, scale.digits(values.T))
    cohort = replace(whole, packed=scale.hard_calls(values.T), dosages=dosages)
    return smca.PCA(), cohort, standardised(values)


def of_counts():
    shares = COUNTS.to_numpy() * WEIGHTS[:, None] / (WEIGHTS @ COUNTS).sum()
    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    matrix = (shares - expected) / np.sqrt(np.where(expected > 0, expected, 1))
    return smca.CA(), csr_array(COUNTS.to_numpy()), matrix


def of_mixed():
    matrix = np.hstack([standardised(NUMBERS.iloc[:, :3]), dense_matrix(LABELS, WEIGHTS) * 7**0.5])
    return smca.FAMD(), pd.concat([NUMBERS.iloc[:, :3], LABELS], axis=1), matrix


def of_residuals():
    covariate, matrix = standardised(NUMBERS[["m0"]]), dense_matrix(LABELS, WEIGHTS).to_numpy()
    residuals = matrix - covariate @ (covariate.T @ matrix)
    return smca.MCA(), LABELS, residuals, {"covariates": NUMBERS["m0"]}


def of_completed():
    table = NUMBERS.mask(GAPS)
    filled = smca.PCAImputer(2, tol=1e-13).fit_transform(table, sample_weight=WEIGHTS)
    return smca.PCA(2, missing="impute"), table, standardised(filled)


# For each operator of data: an analysis, its table, its X and any further arguments of `fit`.
OF_DATA = {
    "CodedOperator": lambda: (smca.MCA(), LABELS, dense_matrix(LABELS, WEIGHTS)),
    "PackedOperator": lambda: (smca.MCA(), COHORT, dense_matrix(COHORT.to_frame(), WEIGHTS)),
    "StreamedOperator": stored,
    "DistributedOperator": stored,
    "DosageOperator": of_dosages,
    "DenseOperator": lambda: (smca.PCA(), NUMBERS.mask(GAPS), standardised(NUMBERS.mask(GAPS))),
    "SparseOperator": of_counts,
    "JoinedOperator": of_mixed,
    "AdjustedOperator": of_residuals,
    "CompletedOperator": of_completed,
}
MATRIX = standardised(NUMBERS)
LEFT, RIGHT = (np.linalg.qr(vectors[:2].T).Q.T for vectors in (MATRIX.T, MATRIX))
SOME = np.delete(np.arange(20), 7)
# For the others: their further arguments, and what they make of MATRIX.
WRAPPERS = {
    "MatrixLike": (None, MATRIX),
    "CountingOperator": ((), MATRIX),
    "ColumnSubset": ((SOME,), MATRIX[:, SOME]),
    "Scaled": ((WEIGHTS, np.arange(20.0)), WEIGHTS[:, None] * MATRIX * np.arange(20)),
    "Deflated": (
        (LEFT, RIGHT),
        (np.eye(61) - LEFT.T @ LEFT) @ MATRIX @ (np.eye(20) - RIGHT.T @ RIGHT),
    ),
}


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(
        processes=False, dashboard_address=None, set_as_default=False
    ) as client:
        yield Cluster(client, timeout=30)


@contextmanager
def prepared(model, table, matrix, arguments=()):
    with prepare(task_of(model, table, sample_weight=WEIGHTS, **dict(arguments))) as problem:
        yield problem, np.asarray(matrix)


def assert_is_matrix(operator, matrix, atol):
    rows, columns = (operator.backend.asarray(np.eye(size)) for size in matrix.shape)
    assert operator.shape == matrix.shape
    close(to_host(operator.apply(columns)).T, matrix, atol)
    close(to_host(operator.apply_adjoint(rows)), matrix, atol)
    close(to_host(operator.row_gram(rows)), matrix @ matrix.T, 10 * atol)
    if (gram := operator.column_gram()) is not None:
        close(to_host(gram), matrix.T @ matrix, 10 * atol)


def assert_is_matrix_on_any_columns(operator, matrix, atol=1e-14):
    assert_is_matrix(operator, matrix, atol)
    columns = np.array([0, 1, 4, 11, 12, 18])
    restricted = operator.restrict(operator.backend.asarray(columns))
    assert_is_matrix(restricted, matrix[:, columns], atol)
    again = restricted.restrict(operator.backend.asarray(np.array([1, 3])))
    assert_is_matrix(again, matrix[:, [1, 11]], atol)


@pytest.mark.parametrize("name", OF_DATA)
def test_an_operator_of_data_is_its_matrix(name, backend, kernels, request):
    make = OF_DATA[name]
    if name == "DistributedOperator":
        make = partial(make, request.getfixturevalue("cluster"))
    # The two imputations are different iterations, each stopped at its tolerance.
    atol = 1e-7 if name == "CompletedOperator" else 1e-14
    with prepared(*make()) as (problem, matrix):
        operator, margins = problem.operator, problem.margins
        assert type(operator).__name__ == name
        if name in ("CodedOperator", "PackedOperator"):
            assert operator.kernels.NAME == (kernels if backend.shares_host_memory else "portable")
        assert_is_matrix_on_any_columns(operator, matrix, atol)
        points = to_host(operator.project_rows(backend.asarray(np.eye(matrix.shape[1]))))
        close(points * np.sqrt(margins.row_masses), matrix.T, atol)
        close(margins.column_inertias, (matrix**2).sum(axis=0), atol)
        close(margins.row_masses * to_host(operator.squared_distances()), (matrix**2).sum(1), atol)
        factors = np.linspace(0, 1, matrix.shape[1])
        scaled = to_host(operator.squared_distances(backend.asarray(factors)))
        close(margins.row_masses * scaled, matrix**2 @ factors**2, atol)


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_wrapper_is_its_matrix(name, backend):
    (arguments, matrix), operator = WRAPPERS[name], base.MatrixLike(MATRIX, backend)
    if arguments is not None:
        operator = getattr(base, name)(operator, *map(backend.asarray, arguments))
    assert_is_matrix_on_any_columns(operator, matrix, 1e-14 * np.abs(matrix).max() ** 2 + 1e-14)


def test_merged_groups_are_the_barycentres(backend):
    members, matrix = np.arange(61) % 4, dense_matrix(LABELS, WEIGHTS).to_numpy()
    shares = (members == np.arange(4)[:, None]) * MASSES
    with prepare(
        task_of(smca.DiscriminantMCA(), LABELS, y=members, sample_weight=WEIGHTS)
    ) as merged:
        expected = np.sqrt(shares / shares.sum(axis=1, keepdims=True)) @ matrix
        assert_is_matrix_on_any_columns(merged.operator, expected)


def test_no_operator_is_left_out():
    def descendants(kind):
        return [kind, *(last for child in kind.__subclasses__() for last in descendants(child))]

    ours = [kind for kind in descendants(base.Operator) if kind.__module__.startswith("smca_accel")]
    # test_flipped.py, test_cuda_transfers.py and test_survey_verdicts.py have the last three.
    assert {kind.__name__ for kind in ours if not isabstract(kind)} == {
        *OF_DATA,
        *WRAPPERS,
        "SignFlipped",
        "MaskedOperator",
        "_Mixed",
    }


@pytest.mark.parametrize(
    "labels", [[0, 1, 2], [0, 0, 1, 1], [0] * 6 + [1] * 6, [2, 0, 1, 0, 2, 2, 2, 2, 3], [0] * 5]
)
def test_partition_sums_each_group_with_its_own_precision(backend, labels):
    values = np.random.default_rng(0).random(len(labels)) * 1e-20 ** np.array(labels)
    sums = Partition(backend.asarray(np.array(labels))).sum(backend.asarray(values[None, :]))
    np.testing.assert_allclose(to_host(sums)[0], np.bincount(labels, values), rtol=1e-14)
