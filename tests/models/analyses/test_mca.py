"""Classical MCA against its definition."""

import pickle
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from support import (
    all_results,
    assert_constraints,
    assert_finite,
    assert_same_up_to_sign,
    dense_matrix,
    genotypes,
    random_counts,
    survey,
)

from smca_accel import MCA, Notice, SparseMCA
from smca_accel.solver import svd


def test_results_follow_from_the_dense_svd(backend):
    table, weights = survey(missing=0.05), np.random.default_rng(0).uniform(1, 3, 120)
    x = dense_matrix(table, weights)
    u, s, vt = np.linalg.svd(x.to_numpy(), full_matrices=False)
    u, s, v = u[:, :4], s[:4], vt[:4].T

    model = MCA(4).fit(table, sample_weight=weights)

    assert_finite(model)
    assert_constraints(model)
    assert model.column_vectors_.index.tolist() == x.columns.tolist()
    np.testing.assert_allclose(model.eigenvalues_, s**2, rtol=1e-12)
    np.testing.assert_allclose(model.explained_inertia_ratio_, s**2 / (x**2).sum().sum())
    roots = [
        np.sqrt(masses.to_numpy())[:, None] for masses in (model.row_masses_, model.column_masses_)
    ]
    assert_same_up_to_sign(model.row_coordinates_, u * s / roots[0], 1e-10)
    assert_same_up_to_sign(model.column_coordinates_, v * s / roots[1], 1e-10)
    squares = x.to_numpy() ** 2
    np.testing.assert_allclose(model.row_cos2_, (u * s) ** 2 / squares.sum(1)[:, None], atol=1e-10)
    np.testing.assert_allclose(
        model.column_cos2_, (v * s) ** 2 / squares.sum(0)[:, None], atol=1e-10
    )


@pytest.mark.parametrize(
    "model", [MCA(2), SparseMCA(2, n_variables=3)], ids=["classical", "sparse"]
)
def test_eta2_is_the_correlation_ratio(model):
    table = survey()
    scores = model.fit(table).row_coordinates_
    for name, column in table.items():
        between = scores.groupby(column).transform("mean").var()
        np.testing.assert_allclose(model.eta2_.loc[name], between / scores.var(), atol=1e-10)


@pytest.mark.parametrize("shape", [(1100, 500), (1700, 400)], ids=["wide", "tall"])
def test_block_krylov_converges_on_a_flat_spectrum(shape):
    cohort = genotypes(random_counts(*shape))
    expected = np.linalg.svd(dense_matrix(cohort.to_frame()), compute_uv=False)[:8] ** 2

    model = MCA(8).fit(cohort)

    assert (model.diagnostics_["iterations"] > 1).all()
    assert model.kernels_ == "packed, numba"
    np.testing.assert_allclose(model.eigenvalues_, expected, rtol=1e-7)
    assert_constraints(model)


def test_block_krylov_runs_on_every_back_end(backend, monkeypatch):
    table = survey(300, 80)
    expected = np.linalg.svd(dense_matrix(table), compute_uv=False)[:3] ** 2
    monkeypatch.setattr("smca_accel.solver.svd._DIRECT_WORK", 0)
    monkeypatch.setattr("smca_accel.operators.coded._MAX_BURT_SLOTS", 0)
    model = MCA(3, tol=1e-9).fit(table)
    assert (model.diagnostics_["iterations"] > 1).all()
    np.testing.assert_allclose(model.eigenvalues_, expected, rtol=1e-12)


def test_block_krylov_stops_at_the_rank(monkeypatch):
    table = survey(6, 200).iloc[np.arange(300) % 6]
    monkeypatch.setattr("smca_accel.solver.svd._DIRECT_WORK", 0)
    monkeypatch.setattr("smca_accel.operators.coded._MAX_BURT_SLOTS", 0)
    with pytest.warns(Notice, match="only 5 components of the 9"):
        model = MCA(9).fit(table)
    assert model.explained_inertia_ratio_.sum() == pytest.approx(1)


def test_an_unconverged_svd_warns_and_is_flagged():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = MCA(5, max_iter=2).fit(genotypes(random_counts(1100, 500)))
    assert not model.diagnostics_["converged"].any()
    assert_finite(model)


@pytest.mark.parametrize("missing", ["frequency", "level"])
def test_packed_calls_equal_the_same_calls_as_a_table(kernels, missing):
    cohort = genotypes(random_counts(83, 30, missing=0.01))
    packed = MCA(3, missing=missing).fit(cohort)
    coded = MCA(3, missing=missing).fit(cohort.to_frame())
    assert (packed.kernels_, coded.kernels_) == (f"packed, {kernels}", f"coded, {kernels}")
    assert packed.column_masses_.index.tolist() == coded.column_masses_.index.tolist()
    for name, result in all_results(packed).items():
        np.testing.assert_allclose(result, getattr(coded, name), atol=1e-10, err_msg=name)


def test_missing_as_level_is_one_more_answer():
    table = survey(missing=0.1)
    expected = MCA().fit(table.fillna("z")).eigenvalues_
    np.testing.assert_allclose(MCA(missing="level").fit(table).eigenvalues_, expected)


def test_a_weight_is_a_number_of_copies(kernels):
    table, weights = survey(), np.arange(120) % 4
    weighted = MCA(3).fit(table, sample_weight=1e300 * weights)
    repeated = MCA(3).fit(table.loc[table.index.repeat(weights)])
    np.testing.assert_allclose(weighted.eigenvalues_, repeated.eigenvalues_)
    np.testing.assert_allclose(
        weighted.column_coordinates_, repeated.column_coordinates_, atol=1e-9
    )


@pytest.mark.parametrize("least_weight", [1e-2, 1e-7, 1e-14, 1e-30])
def test_levels_held_only_by_rows_of_tiny_weight_keep_their_precision(least_weight):
    counts, weights = random_counts(1100, 500), np.ones(1100)
    weights[:3] = least_weight
    counts[:200] = np.minimum(counts[:200], 1)
    counts[:120, 0] = counts[120:190, 1] = counts[190:200, 2] = 2
    cohort = genotypes(counts)
    x = dense_matrix(cohort.to_frame(), weights).to_numpy()

    model = MCA(4).fit(cohort, sample_weight=weights)

    expected = np.linalg.svd(x, compute_uv=False)[:4] ** 2
    np.testing.assert_allclose(model.eigenvalues_, expected, rtol=1e-8)
    assert model.diagnostics_["converged"].all()


@pytest.mark.parametrize("sampled", ["vary", "are constant", "repeat rows"])
def test_a_wide_cohort_shows_structure_that_its_sampled_variants_lack(sampled, monkeypatch):
    counts, in_sample = random_counts(400, 9000), np.arange(9000) % 64 < 4
    counts[~in_sample & (np.arange(9000) < 700), :200] //= 2
    if sampled != "vary":
        counts[in_sample] = 1 if sampled == "are constant" else np.tile(counts[in_sample, :200], 2)
    cohort = genotypes(counts)
    monkeypatch.setattr(svd, "_start_from_sample", spy := Mock(wraps=svd._start_from_sample))

    eigenvalues = MCA(4).fit(cohort).eigenvalues_

    spy.assert_called_once()
    monkeypatch.setattr(svd, "_DIRECT_WORK", np.inf)
    np.testing.assert_allclose(eigenvalues, MCA(4).fit(cohort).eigenvalues_, rtol=1e-8)
    spy.assert_called_once()


def test_a_tall_table_by_its_burt_table(kernels):
    table = survey(3000, 45, missing=0.05)
    model = MCA(6).fit(table)
    expected = np.linalg.svd(dense_matrix(table), compute_uv=False)[:6] ** 2
    np.testing.assert_allclose(model.eigenvalues_, expected, rtol=1e-12)
    assert model.diagnostics_["full_passes"].max() <= 4


@pytest.mark.parametrize("model", [MCA(3), SparseMCA(3, n_variables=4)], ids=["all", "sparse"])
def test_top_variables_begin_the_ranking(model):
    table = survey()
    model.fit(table.assign(copy=table["q0"], other_copy=table["q1"]))
    for count in range(1, 14):
        for name, top in model.top_variables(count).items():
            assert list(top) == list(model.selected_variables_[name])[:count]


def test_a_row_without_weight_lands_on_its_twin():
    table = survey().iloc[[*range(120), 7]]
    coordinates = MCA(3).fit(table, sample_weight=[1] * 120 + [0]).row_coordinates_
    np.testing.assert_allclose(coordinates.iloc[-1], coordinates.iloc[7])


def test_a_series_of_weights_is_matched_by_row_name():
    table = survey().rename(index="person{}".format)
    weights = pd.Series(np.arange(1.0, 121), table.index)
    masses = MCA(2).fit(table, sample_weight=weights[::-1]).row_masses_
    np.testing.assert_allclose(masses, weights / weights.sum())


def test_signs_do_not_depend_on_the_order_of_rows():
    table = survey()
    shuffled = MCA().fit(table.sample(frac=1, random_state=0)).row_coordinates_
    np.testing.assert_allclose(shuffled.sort_index(), MCA().fit(table).row_coordinates_, atol=1e-9)


def test_an_array_of_codes_is_a_table(backend):
    codes = np.random.default_rng(0).integers(3, size=(40, 6))
    expected = MCA(2).fit(pd.DataFrame(codes)).eigenvalues_
    np.testing.assert_allclose(MCA(2).fit(backend.asarray(codes)).eigenvalues_, expected)


def test_a_model_clones_pickles_and_guards_its_results():
    model = SparseMCA(2, n_variables=[3, 2]).fit(survey())
    with pytest.raises(NotFittedError):
        _ = clone(model).eigenvalues_
    before = pickle.loads(pickle.dumps(model))
    for result in all_results(model).values():
        getattr(result, "iloc", result)[0] = 99.0
    for name, result in all_results(model).items():
        np.testing.assert_array_equal(result, getattr(before, name), err_msg=name)
