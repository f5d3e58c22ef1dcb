"""CA of dense and sparse tables."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from support import assert_constraints, close, contingency, genotypes, random_counts, survey

from smca_accel import CA, InputError, Notice, SparseCA

LAYOUTS = pytest.mark.parametrize(
    "layout",
    [lambda table: table, lambda table: table.astype(pd.SparseDtype(float, 0))],
    ids=["dense", "sparse"],
)


def residuals(counts):
    shares = counts / counts.sum()
    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    return (shares - expected) / np.sqrt(expected)


@pytest.mark.parametrize("shape", [(30, 9), (9, 30)], ids=["tall", "wide"])
@pytest.mark.parametrize(
    "form", [np.asarray, sparse.csr_array, sparse.coo_matrix, sparse.csc_array]
)
def test_any_layout_gives_the_svd_of_the_residuals(shape, form, backend):
    counts = contingency(*shape).to_numpy()
    model, x = CA(4).fit(form(counts)), residuals(counts)
    close(model.eigenvalues_, np.linalg.svd(x)[1][:4] ** 2)
    close(model.row_inertias_, (x**2).sum(axis=1))
    close(model.column_inertias_, (x**2).sum(axis=0))
    close(model.transform(form(counts)), model.row_coordinates_)


def test_a_sparse_matrix_selects_as_a_dense_one_does(backend):
    counts = contingency(20, 90).to_numpy()
    dense, other = (
        SparseCA(2, column_radius=2.5, n_starts=2).fit(x)
        for x in (counts, sparse.csr_array(counts))
    )
    close(other.column_vectors_, dense.column_vectors_, 1e-7)
    assert ((other.column_vectors_ != 0).sum() < 30).all()


def test_a_large_sparse_matrix_is_never_filled():
    rng = np.random.default_rng(0)
    rows = rng.integers(6000, size=150_000)
    columns = np.where(
        rng.random(150_000) < 0.8,
        3 * rng.integers(2000, size=150_000) + rows % 3,
        rng.integers(6000, size=150_000),
    )
    counts = sparse.coo_array((np.ones(150_000), (rows, columns)))
    tracemalloc.start()
    model = CA(2).fit(counts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 6000 * 6000 / 4
    assert model.row_coordinates_.groupby(np.arange(6000) % 3).std().max(axis=None) < 0.3


@LAYOUTS
def test_profiles_and_distances(layout):
    table = contingency()
    model = CA(8).fit(layout(table))
    profiles = (
        sparse.csr_array(profiles).toarray()
        for profiles in (model.row_profiles_, model.column_profiles_)
    )
    close(next(profiles), table.div(table.sum(axis=1), axis=0))
    close(next(profiles), table / table.sum())
    for side in "row", "column":
        points = getattr(model, f"{side}_coordinates_")
        close(model.chi2_distances(f"{side}s"), cdist(points, points), 1e-7)
        close(getattr(model, f"{side}_distances_"), np.linalg.norm(points, axis=1))


@LAYOUTS
def test_rows_and_columns_of_zeros_are_named_and_change_nothing(layout):
    table = contingency()
    padded = table.assign(nothing=0).reindex([*range(30), 99], fill_value=0)
    with pytest.warns(Notice) as notices:
        model = CA(3).fit(layout(padded))
    assert [str(notice.message).rpartition(": ")[2] for notice in notices] == ["nothing.", "99."]
    expected = CA(3).fit(table)
    close(model.row_coordinates_, expected.row_coordinates_.reindex(padded.index, fill_value=0))
    close(model.chi2_test_, expected.chi2_test_)
    with pytest.warns(Notice, match="empty in the fit: nothing"):
        close(model.transform(layout(table.assign(nothing=5))), expected.row_coordinates_)


@LAYOUTS
@pytest.mark.parametrize(
    ("value", "shown"), [(-2, "-2"), (np.nan, r"no value \(NaN\)"), (np.inf, "inf")]
)
def test_a_cell_that_is_no_count_is_named(layout, value, shown):
    table = contingency().astype(float)
    table.loc[7, "c3"] = value
    with pytest.raises(InputError, match=f"row 7 has {shown} in column c3"):
        CA().fit(layout(table))


@LAYOUTS
def test_a_table_without_association_is_refused(layout):
    with pytest.raises(InputError, match="same profile"):
        CA().fit(layout(pd.DataFrame(np.outer([1, 3, 7.1], [0.3, 5, 11, 2]))))


def test_totals_left_in_the_table_are_named():
    table = contingency()
    for data in table.assign(Total=table.sum(axis=1)), table.T.assign(Total=table.sum()).T:
        with pytest.warns(Notice, match="Total is the sum of the others"):
            CA(2).fit(data)


def test_other_kinds_of_data_are_sent_elsewhere():
    for data in survey(), genotypes(random_counts(9, 4)):
        with pytest.raises(InputError, match="se MCA"):
            CA().fit(data)


@pytest.mark.parametrize("shape", [(30, 9), (40, 30)])
def test_components_of_two_columns_converge(shape):
    model = SparseCA(3, n_variables=2).fit(contingency(*shape))
    assert_constraints(model)
    assert (model.column_vectors_ != 0).sum().tolist() == [2, 2, 2]
