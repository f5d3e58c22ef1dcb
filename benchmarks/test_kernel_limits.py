"""The CPU's packed products beside what bounds them: reading the bytes, and dense BLAS."""

from timeit import repeat

import numpy as np
import pytest

import smca_accel as smca
from benchmarks.contenders import NUMPY
from smca_accel.fit.pipeline import prepare
from smca_accel.models.tasks import task_of
from smca_accel.threads import map_in_order

DIRECTIONS = pytest.mark.parametrize("direction", ["X q", "Xᵀ p"], ids=["product", "adjoint"])
PRECISIONS = {"smca, float32's error": True, "smca, full precision": False}


def operator_of(cohort):
    with NUMPY.running(), prepare(task_of(smca.MCA(1), cohort)) as problem:
        return problem.operator


def multiply(block, operator, direction, n_vectors, dense=None):
    forward = direction == "X q"
    vectors = operator.backend.normal((0,), n_vectors, operator.shape[forward])
    if dense is None:
        product = operator.apply if forward else operator.apply_adjoint
        answer = block.call(lambda: product(vectors, PRECISIONS[block.contender]))
    else:
        # Only the bare matrix product is timed, and in the order that BLAS does best.
        matrix, single = dense if forward else dense.T, vectors.astype(np.float32)
        orders = (lambda: single @ matrix), (lambda: (matrix.T @ single.T).T)
        answer = block.call(min(orders, key=lambda order: min(repeat(order, number=1, repeat=2))))
    block.agrees(answer, 1e-4)


@pytest.fixture(scope="module")
def large(bed):
    return operator_of(smca.read(bed("large")))


@pytest.fixture(scope="module")
def part(bed):
    """A quarter of the large cohort, and its dense Xᵀ in float32: 3 GB."""
    cohort = smca.read(bed("large"))
    operator = operator_of(cohort.take_variants(slice(cohort.shape[1] // 4)))
    dense = np.empty((*operator.table.shape[::2], operator.shape[0]), dtype=np.float32)
    for rows, calls, table in zip(dense, operator.packed, operator.table, strict=True):
        codes = (calls[:, None] >> np.arange(0, 8, 2) & 3).ravel()[: operator.shape[0]]
        rows[:] = table[codes].T * operator.row_scales
    return operator, dense.reshape(-1, operator.shape[0])


def test_reading(turn, large, threads):
    calls = large.packed.ravel()
    pieces = np.array_split(calls[: len(calls) // 8 * 8].view(np.uint64).copy(), threads)
    read = np.bitwise_or.reduce
    turn("reading the packed calls", "NumPy").call(lambda: list(map_in_order(read, pieces)))


@pytest.mark.parametrize("name", PRECISIONS)
@DIRECTIONS
def test_one_vector(turn, large, direction, name):
    multiply(turn(f"{direction}, one vector", name), large, direction, 1)


@pytest.mark.parametrize("name", ["float32 BLAS", *PRECISIONS])
@DIRECTIONS
def test_sixteen_vectors(turn, part, direction, name):
    operator, dense = part
    timer = turn(f"{direction}, 16 vectors", name)
    multiply(timer, operator, direction, 16, None if name in PRECISIONS else dense)
