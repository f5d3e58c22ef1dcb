"""What must hold in every analysis, whatever the data."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2_contingency
from support import contingency, dense_matrix, genotypes, measurements, random_counts, survey

import smca_accel as smca
from smca_accel import CA, MCA, PCA, SparseCA, SparseMCA, SparsePCA

FAMILY = {
    "mca": (MCA, SparseMCA, survey),
    "ca": (CA, SparseCA, contingency),
    "pca": (PCA, SparsePCA, measurements),
}


@pytest.fixture(params=FAMILY)
def method(request):
    return request.param


def close(actual, expected, atol=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


def lost_inertia(method, model, table):
    """The squared distance, in the analysis' own metric, from the data to its reconstitution."""
    coordinates = model.row_coordinates_
    if method == "mca":
        rebuilt = model.inverse_transform(coordinates, indicator=True)
        errors = (pd.get_dummies(table).to_numpy() - rebuilt) / table.shape[1]
        errors /= np.sqrt(model.column_masses_)
    elif method == "ca":
        errors = table.div(table.sum(axis=1), axis=0) - model.inverse_transform(coordinates)
        errors /= np.sqrt(model.column_masses_)
    else:
        errors = (table - model.inverse_transform(coordinates)) / model.scale_
    return model.row_masses_ @ (errors**2).sum(axis=1)


@pytest.mark.parametrize(
    "sparsity", [None, {"n_variables": 5}, {"column_radius": 2, "row_radius": 4.5}], ids=str
)
def test_the_reconstruction_error_is_the_dropped_inertia(method, sparsity, backend):
    classical, sparse, make = FAMILY[method]
    table = make(40)
    if sparsity and method == "mca" and "row_radius" in sparsity:
        sparsity = {**sparsity, "row_radius": 5}
    model = classical(2) if sparsity is None else sparse(2, n_starts=2, **sparsity)
    model.fit(table, sample_weight=np.linspace(1, 2, 40))
    close(lost_inertia(method, model, table), model.total_inertia_ - model.eigenvalues_.sum())


def test_all_components_give_the_data_back(method):
    classical, _, make = FAMILY[method]
    table = make()
    model = classical(50).fit(table)
    options = {"totals": table.sum(axis=1)} if method == "ca" else {}
    rebuilt = model.inverse_transform(model.transform(table), **options)
    pd.testing.assert_frame_equal(rebuilt, table, check_dtype=False, atol=1e-9)
    close(model.explained_inertia_ratio_.sum(), 1)
    close(model.score(table), 1)


def test_the_first_share_does_not_depend_on_the_number_of_components(method):
    classical, sparse, make = FAMILY[method]
    for kind, options in ((classical, {}), (sparse, {"column_radius": 2.4})):
        few, many = (kind(count, **options).fit(make()) for count in (2, 6))
        close(few.explained_inertia_ratio_[0], many.explained_inertia_ratio_[0])


def test_full_radii_give_the_classical_analysis(method):
    classical, sparse, make = FAMILY[method]
    table = make()
    n_rows, n_variables = table.shape
    expected = classical(4).fit(table)
    model = sparse(4, row_radius=n_rows**0.5, column_radius=n_variables**0.5).fit(table)
    close(model.row_coordinates_, expected.row_coordinates_)
    close(model.column_coordinates_, expected.column_coordinates_)
    close(model.fit_ratio_, 1)
    close(model.zero_ratio_, 0)


def test_fit_and_zero_ratios_are_cumulative(method):
    classical, sparse, make = FAMILY[method]
    table = make()
    model = sparse(3, n_variables=[None, 5, 4]).fit(table)
    eigenvalues = classical(3).fit(table).eigenvalues_
    close(model.classical_eigenvalues_, eigenvalues)
    close(model.fit_ratio_, model.eigenvalues_.cumsum() / eigenvalues.cumsum())
    zeros = (model.variable_contributions_ == 0).mean()
    close(model.zero_ratio_, zeros.cumsum() / [1, 2, 3])
    assert zeros.sum() > 0


def test_the_classical_eigenvalues_beside_a_large_sparse_fit_are_accurate(simulation):
    cohort = smca.read(simulation.bed)
    model = SparseMCA(8, n_variables=30, n_starts=2).fit(cohort)
    np.testing.assert_allclose(model.classical_eigenvalues_, MCA(8).fit(cohort).eigenvalues_, 1e-5)


@pytest.mark.parametrize("sparsity", [None, "columns", "row groups"])
def test_weight_two_equals_a_repeated_row(method, sparsity):
    classical, sparse, make = FAMILY[method]
    table = make(48)
    weights, groups = 1 + (np.arange(48) % 5 == 0), np.arange(48) % 4
    repeats = np.repeat(np.arange(48), weights)
    radii = {"column_radius": 2, "row_radius": 1.6 if sparsity == "row groups" else None}

    def fit(rows, **arguments):
        if sparsity is None:
            return classical(3).fit(table.iloc[rows], **arguments)
        model = sparse(2, tol=1e-11, **radii)
        return model.fit(table.iloc[rows], row_groups=groups[rows], **arguments)

    weighted, repeated = fit(np.arange(48), sample_weight=weights), fit(repeats)
    close(weighted.eigenvalues_, repeated.eigenvalues_)
    close(weighted.column_coordinates_, repeated.column_coordinates_, 1e-8)
    close(weighted.row_coordinates_.iloc[repeats], repeated.row_coordinates_, 1e-8)
    if method == "mca":
        close(weighted.test_values_, repeated.test_values_, 1e-7)


@pytest.mark.parametrize("radii", [None, {}, {"row_radius": 1.6}], ids=str)
def test_merging_rows_with_equal_profiles_changes_nothing(radii):
    merged, groups = contingency(), np.arange(30) % 4
    split = pd.concat([merged[:1] * 0.25, merged[:1] * 0.75, merged[1:]])

    def fit(table, groups):
        if radii is None:
            return CA(3).fit(table)
        return SparseCA(2, column_radius=2, tol=1e-11, **radii).fit(table, row_groups=groups)

    one, two = fit(merged, groups), fit(split, np.append(0, groups))
    close(one.eigenvalues_, two.eigenvalues_)
    close(one.column_coordinates_, two.column_coordinates_, 1e-8)
    close(one.row_coordinates_.iloc[[0, *range(30)]], two.row_coordinates_, 1e-8)


def test_barycentric_relations_in_ca():
    table = contingency()
    model = CA(4).fit(table)
    rows, vertices = model.map_coordinates("rows")
    close(table.div(table.sum(axis=1), axis=0).to_numpy() @ vertices.to_numpy(), rows)
    vertices, columns = model.map_coordinates("columns")
    close((table / table.sum()).to_numpy().T @ vertices.to_numpy(), columns)
    for actual, expected in zip(model.map_coordinates(), (rows, columns), strict=True):
        close(actual, expected)


def test_barycentric_relations_in_mca():
    table = survey()
    model, indicator = MCA(4).fit(table), pd.get_dummies(table).to_numpy(dtype=float)
    close(indicator @ model.column_standard_coordinates_.to_numpy() / 10, model.row_coordinates_)
    means = (indicator / indicator.sum(axis=0)).T @ model.row_standard_coordinates_.to_numpy()
    close(means, model.column_coordinates_)


def test_the_inertia_of_a_ca_is_chi_square_over_n():
    table = contingency()
    model, expected = CA(2).fit(table), chi2_contingency(table, correction=False)
    close(model.total_inertia_, expected.statistic / table.to_numpy().sum())
    test = expected.statistic, expected.dof, expected.pvalue
    np.testing.assert_allclose(model.chi2_test_[:3], test, rtol=1e-9)


@pytest.mark.parametrize("shape", [(120, 10), (14, 10)], ids=["tall", "wide"])
def test_the_burt_analysis_is_the_ca_of_the_burt_table(shape, backend):
    table, weights = survey(*shape), np.linspace(1, 3, shape[0])
    burt = smca.burt_table(table, sample_weight=weights)
    indicator = pd.get_dummies(table).to_numpy(dtype=float)
    close(burt, indicator.T * weights @ indicator)

    model, expected = MCA(4, burt=True).fit(table, sample_weight=weights), CA(4).fit(burt)
    close(model.eigenvalues_, MCA(4).fit(table, sample_weight=weights).eigenvalues_ ** 2)
    for name in "eigenvalues_", "total_inertia_", "column_coordinates_", "column_cos2_":
        close(getattr(model, name), getattr(expected, name))


@pytest.mark.parametrize("shape", [(120, 10), (20, 10)], ids=["tall", "wide"])
@pytest.mark.parametrize("kind", ["missing", "passive", "fuzzy"])
def test_greenacres_total_is_the_inertia_between_different_variables(shape, kind):
    table = survey(*shape, missing=0.1)
    x, options = dense_matrix(table), {"fuzzy": kind == "fuzzy"}
    if kind == "passive":
        options["passive_levels"] = [("q2", "a"), ("q2", "c"), ("q3", "b")]
        x = x.drop(columns=options["passive_levels"])
    if kind == "fuzzy":
        table = pd.get_dummies(table, prefix_sep="=")
    variables = x.columns.get_level_values(0).to_numpy()
    between = ((x.T @ x).to_numpy() ** 2)[variables[:, None] != variables].sum()
    model = MCA(2, correction="greenacre", **options).fit(table)
    close(model.corrected_inertia_, 10 / 9 * between)


def test_an_active_variable_placed_as_a_supplementary_one_lands_on_itself():
    table, weights = survey(), np.linspace(0, 2, 120)
    model = MCA(3).fit(table, sample_weight=weights, supplementary_categorical=table)
    placed = model.supplementary_levels_
    close(placed["coordinates"], model.column_coordinates_)
    close(placed["cos2"], model.column_cos2_)
    close(placed["test_values"], model.test_values_)
    close(placed["eta2"], model.eta2_)

    table, weights = measurements(), weights[:60]
    for scale in True, False:
        model = PCA(3, scale=scale)
        model.fit(table, sample_weight=weights, supplementary_quantitative=table[::-1])
        close(model.supplementary_quantities_["coordinates"], model.column_coordinates_)
        close(model.supplementary_quantities_["correlations"], model.correlations_)

    table = contingency()
    model = CA(3).fit(table, sample_weight=weights[:30], supplementary_columns=table)
    close(model.supplementary_columns_["coordinates"], model.column_coordinates_)
    close(model.supplementary_columns_["cos2"], model.column_cos2_)


def test_a_supplementary_level_of_a_ca_is_the_sum_of_its_rows():
    table, labels = contingency(), pd.Series(list("xyz") * 10, name="kind")
    model = CA(3).fit(table, supplementary_categorical=labels)
    sums = table.groupby(labels).sum()
    close(model.supplementary_levels_["coordinates"], model.transform(sums))
    close(model.supplementary_levels_["cos2"], model.row_cos2(sums))


def test_all_components_give_genotypes_back():
    cohort = genotypes(random_counts(40, 6, missing=0))
    model = MCA(12).fit(cohort)
    pd.testing.assert_frame_equal(
        model.inverse_transform(model.row_coordinates_), cohort.to_frame().astype(int)
    )
