"""What the solver does only on large data, tried on small data with the limits lowered."""

from collections import Counter

import numpy as np
import pytest
from support import assert_constraints, close, dense_matrix, genotypes, group_norms, random_counts

import smca_accel as smca
from smca_accel import MCA, SparseMCA
from smca_accel.accel import cpu
from smca_accel.accel.interface import COARSE, ONE_BYTE
from smca_accel.backend import get_backend
from smca_accel.operators.calls import packed_mca
from smca_accel.solver.multistart import _ComponentSearch


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr("smca_accel.operators.base._LARGE_ENTRIES", 0)
    monkeypatch.setattr("smca_accel.solver.svd._DIRECT_WORK", 0)
    monkeypatch.setattr("smca_accel.solver.svd._SAMPLED_COLUMNS", 400)
    monkeypatch.setattr("smca_accel.solver.starts._MOST_WITHOUT_POOL", 0)
    monkeypatch.setattr("smca_accel.solver.starts._LEAST_NOMINEES", 8)
    monkeypatch.setattr("smca_accel.solver.starts._WORK", 0)


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    sizes = {"n_samples": 300, "n_variants": 6_000, "n_planted": 30, "effect": 0.5}
    return smca.simulate(tmp_path_factory.mktemp("large") / "c", **sizes, n_populations=3, fst=0.1)


@pytest.mark.parametrize("tol", [1e-6, 1e-10])
@pytest.mark.parametrize("count", [2, 6], ids=["clear", "into the noise"])
@pytest.mark.parametrize("shape", [(300, 900), (900, 200)], ids=["wide", "tall"])
def test_rough_products_leave_the_residuals_within_the_tolerance(monkeypatch, shape, count, tol):
    cohort, precisions, product = genotypes(random_counts(*shape)), Counter(), cpu.add_product

    def counted(*arguments):
        precisions[arguments[5]] += 1
        return product(*arguments)

    monkeypatch.setattr(cpu, "add_product", counted)
    model, x = MCA(count, tol=tol).fit(cohort), dense_matrix(cohort.to_frame()).to_numpy()
    expected, p = np.linalg.svd(x, compute_uv=False)[:count] ** 2, model.row_vectors_.to_numpy()
    assert min(precisions[ONE_BYTE], precisions[COARSE]) > 0
    assert np.linalg.norm(x @ (x.T @ p) - p * expected, axis=0).max() < tol * expected[0]
    np.testing.assert_allclose(model.eigenvalues_, expected, rtol=1e-8)
    assert_constraints(model)


def test_a_rare_level_does_not_coarsen_the_other_values():
    counts = random_counts(40_000, 8)
    counts[0] = np.arange(40_000) == 0
    operator, _ = packed_mca(genotypes(counts).packed, [3, 2, 0], np.ones(40_000), get_backend())
    q = np.random.default_rng(0).normal(size=(1, 24))
    exact = operator.apply(q)
    for precision, error in (True, 2e-6), (COARSE, 1e-3), (ONE_BYTE, 5e-2):
        assert np.linalg.norm(operator.apply(q, precision) - exact) < error * np.linalg.norm(exact)


def test_no_variable_outside_the_pool_would_enter(truth):
    cohort = smca.read(truth.bed)
    model, x = SparseMCA(1, n_variables=40).fit(cohort), dense_matrix(cohort.to_frame())
    gradients = group_norms(x.T @ model.row_vectors_["dim1"], x.columns.get_level_values(0))
    assert list(model.selected_variables_["dim1"]) == list(gradients.nlargest(40).index)
    # Those of the singular vectors are among them.
    assert model.diagnostics_["full_passes"].iloc[0] <= 12


def test_a_streamed_fit_rounds_as_one_in_memory_does(truth):
    held, streamed = (
        SparseMCA(4, n_variables=30).fit(smca.read(truth.bed, memory_limit=limit))
        for limit in (None, 300_000)
    )
    assert "streamed" in streamed.kernels_
    assert list(streamed.diagnostics_["iterations"]) == list(held.diagnostics_["iterations"])
    close(streamed.row_vectors_, held.row_vectors_, 1e-9)
    assert_constraints(streamed)


def test_a_dropped_start_is_resumed_if_the_last_loses_its_axis(tmp_path, monkeypatch):
    design = {"n_samples": 300, "n_variants": 2_000, "n_planted": 30, "effect": 0.75}
    cohort = smca.read(smca.simulate(tmp_path / "c", **design, fst=0, rare_share=0).bed)
    finish, values = _ComponentSearch._finish_one, []
    expected = SparseMCA(1, n_variables=10).fit(cohort).eigenvalues_[0]
    block = cohort.take_variants([1500]).to_frame().fillna(0).to_numpy(float).T

    def astray_at_first(search):
        if not values:  # a variant leads to its own linked block
            search.begin((block - block.mean()) / block.std() / 300**0.5, None)
        gradient = finish(search)
        values.append(search.state.value[0, 0] ** 2)
        return gradient

    monkeypatch.setattr(_ComponentSearch, "_finish_one", astray_at_first)
    found = SparseMCA(1, n_variables=10).fit(cohort).eigenvalues_[0]
    assert values[0] < 0.8 * expected
    assert found == pytest.approx(max(values))
    assert found > 0.9 * expected


def test_the_gram_product_of_a_tall_cohort_is_its_two_products():
    counts = random_counts(20_000, 8)
    operator, _ = packed_mca(genotypes(counts).packed, [3, 2, 0], np.ones(20_000), get_backend())
    x, p = dense_matrix(genotypes(counts).to_frame()).to_numpy(), np.cos(np.arange(20_000.0))[None]
    close(operator.row_gram(p), p @ x @ x.T, 1e-10)


def test_a_signal_at_the_edge_of_the_noise_is_found_from_the_singular_vectors(
    tmp_path, monkeypatch
):
    design = {"n_samples": 1_000, "n_variants": 20_000, "n_planted": 50, "n_populations": 3}
    truth = smca.simulate(tmp_path / "c", **design, fst=0.01, linkage=0, effect=0.29)

    def n_found():
        model = SparseMCA(3, n_variables=50).fit(smca.read(truth.bed))
        return max(
            ids.isin(truth.planted.index).sum() for ids in model.selected_variables_.values()
        )

    assert n_found() == 50
    monkeypatch.setattr("smca_accel.solver.starts._SVD_TOLERANCE", 5e-2)
    assert n_found() < 25
