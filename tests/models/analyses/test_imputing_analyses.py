"""missing="impute": the analysis of the imputer's table, without building it."""

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from support import (
    assert_constraints,
    assert_finite,
    close,
    genotypes,
    measurements,
    random_counts,
    survey,
)

import smca_accel as smca
from smca_accel import MCA, PCA, InputError, MCAImputer, Notice, PCAImputer, SparseMCA, SparsePCA

NUMBERS = measurements().mask(np.random.default_rng(1).random((60, 8)) < 0.1)
LABELS = survey(missing=0.1)
COHORT = genotypes(random_counts(63, 40, missing=0.1))


@pytest.mark.parametrize("table", [LABELS, COHORT], ids=["labels", "genotypes"])
def test_an_mca_is_that_of_the_fuzzy_table(table, kernels):
    model = MCA(2, missing="impute").fit(table)
    fuzzy = MCAImputer(2).fit(table).indicator(table)
    x = fuzzy.to_numpy()[:, fuzzy.any()] / table.shape[1]
    masses = x.mean(axis=0)
    p, values, _ = np.linalg.svd((x - masses) / np.sqrt(masses * len(x)), full_matrices=False)
    close(model.eigenvalues_, values[:2] ** 2, 1e-9)
    close(model.row_vectors_.abs(), np.abs(p[:, :2]), 1e-7)
    assert model.total_inertia_ == pytest.approx(values @ values)
    assert model.imputation_["converged"]
    assert_finite(model)


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("table", [NUMBERS, COHORT], ids=["numbers", "genotypes"])
@pytest.mark.parametrize(("kind", "options"), [(PCA, {}), (SparsePCA, {"column_radius": 1.8})])
def test_a_pca_is_that_of_the_completed_table(kind, options, table, scale):
    model = kind(2, scale=scale, missing="impute", **options).fit(table)
    filled = PCAImputer(2, scale=scale, tol=1e-11).fit_transform(table)
    expected = kind(2, scale=scale, **options).fit(filled)
    for name in ("eigenvalues_", "row_coordinates_", "row_cos2_", "column_coordinates_"):
        close(getattr(model, name), getattr(expected, name), 1e-5)


@pytest.mark.parametrize("table", [LABELS, COHORT], ids=["labels", "genotypes"])
def test_a_sparse_mca_keeps_its_constraints(table):
    model = SparseMCA(2, column_radius=1.8, missing="impute").fit(table)
    assert_constraints(model, column_radius=1.8)
    close(model.classical_eigenvalues_, MCA(2, missing="impute").fit(table).eigenvalues_, 1e-7)


@pytest.mark.parametrize(
    ("model", "table"),
    [
        (MCA(2), LABELS),
        (MCA(2, min_frequency=0.1), COHORT),
        (MCA(2, passive_levels={"q2": ["a"]}), LABELS),
        (SparseMCA(2, n_variables=5), COHORT),
        (PCA(2), NUMBERS),
        (SparsePCA(2, n_variables=3, scale="binomial"), COHORT),
    ],
)
def test_a_saved_model_fills_new_rows_as_it_did_its_own(model, table, tmp_path):
    smca.save(model.set_params(missing="impute").fit(table), tmp_path / "model.smca")
    close(smca.load(tmp_path / "model.smca").transform(table), model.row_coordinates_, 1e-7)


@pytest.mark.parametrize(("kind", "table"), [(MCA, COHORT), (PCA, NUMBERS)])
def test_every_back_end_agrees(backend, kind, table):
    ours = kind(2, missing="impute").fit(table).row_coordinates_
    with smca.backend_context("numpy"):
        close(ours, kind(2, missing="impute").fit(table).row_coordinates_, 1e-7)


def test_a_gpu_agrees(gpu):
    cohort = genotypes(random_counts(30, 12))
    ours = MCA(1, missing="impute").fit(cohort)
    with smca.backend_context("numpy"):
        close(ours.row_coordinates_, MCA(1, missing="impute").fit(cohort).row_coordinates_, 1e-7)


@pytest.mark.parametrize(("table", "count"), [(survey(), None), (LABELS, 0)])
def test_without_gaps_or_components_it_is_the_plain_analysis(table, count):
    model = MCA(2, missing="impute", impute_components=count).fit(table)
    close(model.row_coordinates_, MCA(2).fit(table).row_coordinates_, 1e-8)


def test_degenerate_rows_and_columns_are_named():
    table = LABELS.assign(void=None, same=["x", None] * 60)
    table.loc[3] = None
    with pytest.warns(Notice) as notices:
        model = MCA(2, missing="impute").fit(table)
    said = " ".join(str(notice.message) for notice in notices)
    assert "the average: 3" in said
    assert "void, same" in said
    assert_finite(model)


def rare_among_gaps(seed):
    rare = np.random.default_rng(seed).random((40, 6)) < 0.03
    return survey(40, 6, seed, missing=0.45).mask(rare, "rare")


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_rare_levels_among_many_gaps_keep_a_positive_mass(seed):
    model = MCA(3, missing="impute").fit(rare_among_gaps(seed))
    assert (model.column_masses_ > 0).all()
    assert_finite(model)


def test_an_eigenvalue_above_one_is_explained_and_the_advice_works():
    with pytest.warns(Notice, match="above 1.*min_frequency"):
        assert MCA(3, missing="impute").fit(rare_among_gaps(4)).eigenvalues_[0] > 1
    assert MCA(3, missing="impute", min_frequency=0.1).fit(rare_among_gaps(4)).eigenvalues_[0] < 1


def test_no_convergence_is_flagged():
    with pytest.warns(ConvergenceWarning, match="the imputation in 3"):
        model = MCA(2, missing="impute", max_iter=3).fit(LABELS)
    assert not model.imputation_["converged"]


def test_components_to_impute_by_need_the_option():
    with pytest.raises(InputError, match="needs missing='impute'"):
        MCA(impute_components=2).fit(pd.DataFrame(LABELS))
