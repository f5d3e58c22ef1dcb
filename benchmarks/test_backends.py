"""The root search, both products and whole fits, on every back end and device."""

import numpy as np
import pytest

import smca_accel as smca
from smca_accel.accel import choose_kernels, solving_with
from smca_accel.data.partition import Partition
from smca_accel.fit.pipeline import prepare
from smca_accel.models.tasks import task_of
from smca_accel.solver.root_search import shrink

pytestmark = pytest.mark.own_bed

# Calls, beyond which a fit without kernels takes hours.
MOST_WITHOUT_KERNELS = 3e8


@pytest.fixture(scope="module")
def cohort(bed):
    return smca.read(bed("medium"))


@pytest.fixture
def backend(contender, cohort):
    with contender.running() as backend:
        yield backend


def size(cohort):
    return "{:,} x {:,}".format(*cohort.shape)


@pytest.mark.parametrize("batch", [1, 16])
def test_root_search(turn, contender, backend, cohort, batch):
    n_groups = cohort.shape[1]
    z, zeros = backend.normal((0,), batch, 3 * n_groups), backend.zeros
    problem = (
        Partition(backend.arange(3 * n_groups) // 3),
        zeros(n_groups) + 1,
        zeros(batch, 1) + 12,
    )
    timer = turn(f"root search, {batch} x {n_groups:,} groups", contender.name)
    with solving_with(choose_kernels(backend, n_groups)):
        timer.agrees(timer.call(lambda: shrink(z, *problem), backend).x, 1e-9)


@pytest.mark.parametrize("n_vectors", [1, 16])
@pytest.mark.parametrize("direction", ["X q", "Xᵀ p"], ids=["product", "adjoint"])
def test_products(turn, contender, backend, cohort, direction, n_vectors):
    """In full precision. The solver allows float32's error in most passes, which is faster."""
    with prepare(task_of(smca.MCA(1), cohort)) as problem:
        operator = problem.operator
    forward = direction == "X q"
    product = operator.apply if forward else operator.apply_adjoint
    vectors = backend.normal((0,), n_vectors, operator.shape[forward])
    timer = turn(f"{direction}, batch of {n_vectors}, {size(cohort)}", contender.name)
    timer.agrees(timer.call(lambda: product(vectors), backend), 1e-11)


@pytest.mark.parametrize("n_variables", [None, 200], ids=["classical", "sparse"])
def test_fit(turn, contender, backend, cohort, n_variables, pytestconfig):
    if not contender.kernels and n_variables and pytestconfig.option.smoke:
        pytest.skip("the same code as another benchmark")
    if not contender.kernels and np.prod(cohort.shape) > MOST_WITHOUT_KERNELS:
        pytest.skip("too large to fit without kernels")
    model = smca.SparseMCA(3, n_variables=n_variables) if n_variables else smca.MCA(10)
    timer = turn(f"{model!r}.fit, {size(cohort)}", contender.name)
    timer.call(lambda: model.fit(cohort), backend)
    timer.record["kernels"] = model.kernels_
    assert model.diagnostics_["converged"].all()
    timer.agrees(model.eigenvalues_, 1e-6)
