"""PCA of measurements and of dosages."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import decomposition
from support import assert_same_up_to_sign, close, genotypes, measurements, random_counts

from smca_accel import PCA, InputError, Notice, SparsePCA


@pytest.mark.parametrize(
    "shape", [(60, 8), (8, 60), (1300, 1100)], ids=["tall", "wide", "iterated"]
)
def test_centred_pca_equals_scikit_learns(shape):
    table = measurements(*shape)
    model = PCA(5, scale=False).fit(table)
    expected = decomposition.PCA(5, svd_solver="full").fit(table)
    assert_same_up_to_sign(
        model.row_coordinates_, expected.transform(table), 1e-5 if shape[0] > 1000 else 1e-10
    )
    close(model.explained_inertia_ratio_, expected.explained_variance_ratio_)


def test_a_full_metric_gives_the_eigenvectors_of_covariance_times_metric(backend):
    table, weights = measurements(), np.linspace(1, 2, 60)
    root = np.random.default_rng(1).normal(size=(8, 8))
    metric = pd.DataFrame(root @ root.T + np.eye(8), table.columns, table.columns)
    model = PCA(8, scale=False).fit(table, sample_weight=weights, metric=metric.iloc[::-1, ::-1])

    covariance, metric = np.cov(table.T, aweights=weights, ddof=0), metric.to_numpy()
    axes = model.column_standard_coordinates_.to_numpy()
    close(covariance @ metric @ axes, axes * model.eigenvalues_, 1e-8)
    close(axes.T @ metric @ axes, np.eye(8))
    close(model.row_coordinates_, (table - model.mean_).to_numpy() @ metric @ axes)
    close(model.total_inertia_, np.trace(covariance @ metric), 1e-8)
    both = np.cov(table.T, model.row_coordinates_.T, aweights=weights)
    close(model.correlations_, (both / np.sqrt(np.outer(*[both.diagonal()] * 2)))[:8, 8:])
    close(model.inverse_transform(model.transform(table.iloc[:, ::-1])), table)


@pytest.mark.parametrize("scale", [True, False, "binomial"])
def test_dosages_on_packed_calls_equal_the_table(scale, kernels):
    counts = random_counts(83, 70)
    counts[3], counts[4], counts[5] = 1, -1, 2
    cohort, weights = genotypes(counts), np.linspace(0, 2, 83)
    model = PCA(4, scale=scale).fit(cohort, sample_weight=weights)
    expected = PCA(4, scale=scale).fit(cohort.to_frame(), sample_weight=weights)
    assert model.kernels_ == f"packed, {kernels}"
    for name in "row_coordinates_", "correlations_", "row_cos2_", "total_inertia_", "mean_":
        close(getattr(model, name), getattr(expected, name))


def test_binomial_scaling_gives_the_eigenvalues_of_the_relationship_matrix():
    cohort = genotypes(random_counts(83, 70))
    dosages = cohort.to_frame().astype(float)
    frequencies = dosages.mean() / 2
    z = ((dosages - 2 * frequencies) / np.sqrt(2 * frequencies * (1 - frequencies))).fillna(0)
    expected = np.linalg.eigvalsh(z @ z.T / 70)[::-1][:4]
    close(PCA(4, scale="binomial").fit(cohort).eigenvalues_ * 83 / 70, expected)


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("mean", [1e9, -(2.0**50)])
def test_a_mean_that_dwarfs_the_spread_changes_nothing(scale, mean):
    table = (4 * measurements()).round()
    model, expected = PCA(4, scale=scale).fit(table + mean), PCA(4, scale=scale).fit(table)
    close(model.eigenvalues_, expected.eigenvalues_)
    close(model.transform(table + mean), expected.row_coordinates_)


def test_scaled_pca_takes_any_units_and_centred_pca_names_extreme_ones():
    table = measurements()
    extreme = table * 10.0 ** np.linspace(-250, 250, 8)
    close(PCA(4).fit(extreme).row_coordinates_, PCA(4).fit(table).row_coordinates_)
    with pytest.raises(InputError, match="Column m7 has the largest spread"):
        PCA(4, scale=False).fit(extreme)


@pytest.mark.parametrize("model", [PCA(3), SparsePCA(2, n_variables=3)], ids=repr)
def test_constant_columns_are_named_and_change_nothing(model):
    table = measurements()
    padded = table.assign(same=0.1, rounded=[0.3, 0.1 + 0.2] * 30, empty=np.nan)
    expected = model.fit(table).row_coordinates_
    with pytest.warns(Notice, match="3 constant columns: same, rounded, empty"):
        model.fit(padded)
    close(model.row_coordinates_, expected, 1e-7)
    close(model.transform(padded.assign(same=7)), expected, 1e-7)
    close(model.total_inertia_, 8)
    close(model.inverse_transform(expected)["same"], 0.1)


def test_a_missing_cell_takes_its_columns_mean_with_a_notice():
    table = measurements().astype("Float64")
    table.iloc[3:6, 2] = pd.NA
    with pytest.warns(Notice, match="3 missing cells, in: m2"):
        model = PCA(3).fit(table)
    close(model.row_coordinates_, PCA(3).fit(table.fillna(table.mean())).row_coordinates_)


def test_sparse_components_are_orthonormal_within_their_l1_radii(backend):
    table = measurements(60, 20)
    model = SparsePCA(3, column_radius=2, row_radius=5, n_starts=4).fit(table)
    p, q = model.row_vectors_.to_numpy(), model.column_vectors_.to_numpy()
    for vectors, radius in (p, 5), (q, 2):
        close(vectors.T @ vectors, np.eye(3))
        close(np.abs(vectors).sum(axis=0), radius)
        assert (vectors == 0).any(axis=0).all()
    x = ((table - table.mean()) / table.std(ddof=0)).to_numpy() / np.sqrt(60)
    close(np.diag(p.T @ x @ q) ** 2, model.eigenvalues_)
    close(model.correlations_, np.corrcoef(x.T, p.T)[:20, 20:])


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"scale": "yes"}, {}, "True, False or 'binomial'"),
        ({"scale": "binomial"}, {}, "other values in m0"),
        ({"missing": "level"}, {}, "'mean', 'impute', 'error'"),
        ({}, {"metric": np.eye(3)}, r"shape \(3, 3\)"),
        ({}, {"metric": np.ones((8, 8))}, "positive definite"),
        ({}, {"metric": np.tri(8)}, "symmetric .* m0, m1"),
        ({}, {"metric": np.eye(8), "variable_weights": [1] * 8}, "Give one"),
        ({"n_variables": 2}, {"metric": np.eye(8) + 1}, "mixes the variables"),
    ],
)
def test_bad_options_are_refused(options, arguments, message):
    with pytest.raises(InputError, match=message):
        SparsePCA(**options).fit(measurements(), **arguments)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (measurements().assign(m3="1,5"), "m3 has '1,5' in row 0.*decimal=','"),
        (measurements().assign(m3=np.inf), "row 0 has inf in column m3"),
        (measurements().assign(m3=pd.Timestamp(0)), "Column m3 has Timestamp"),
        (measurements().assign(m3=10**18 + 99 * np.arange(60)), "m3 holds integers .* Subtract"),
        (np.ones((4, 3)), "None of the columns"),
        (sparse.eye(4), "Only CA takes a sparse matrix"),
    ],
)
def test_unusable_data_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        PCA().fit(data)
