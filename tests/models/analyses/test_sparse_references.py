"""Sparse MCA of real data against the R packages and a dense NumPy solver."""

import numpy as np
import pytest
from support import assert_constraints, reference_tables

import smca_accel as smca
from smca_accel import SparseMCA


@pytest.fixture(scope="module")
def cheese(shared):
    return smca.read(shared / "data" / "cheese.csv")


@pytest.fixture(scope="module")
def sparse_data(shared):
    return reference_tables(shared)


@pytest.mark.parametrize(
    ("name", "shortfall"),
    [
        ("cheese_4", 0.03),
        ("cheese_8", 0.03),
        ("hapmap_134", 0.03),
        ("hapmap_134_populations", 0.10),
        ("hapmap_1000", 0.03),
        ("hapmap_all", 0.10),
    ],
)
def test_sparse_cases(sparse_data, reference, name, shortfall):
    case, (data, groups) = reference("sparse_mca")["cases"][name], sparse_data[name]
    radii = {key: case.get(key) for key in ("row_radius", "column_radius")}

    model = SparseMCA(case["n_components"], **radii).fit(data, row_groups=groups)

    assert_constraints(model, row_groups=groups, **radii)
    assert (model.variable_contributions_ == 0).any().all()
    total = model.eigenvalues_.sum()
    assert total >= (1 - shortfall) * case["probe"]["sum"]
    assert all(total >= case[package]["sum"] for package in ("SMCA", "sGSVD") if package in case)


def test_pocs_reproduces_sgsvd(sparse_data, reference):
    case = reference("sparse_mca")["cases"]["hapmap_1000"]
    model = SparseMCA(3, column_radius=case["column_radius"], solver="pocs")
    model.fit(sparse_data["hapmap_1000"][0])
    np.testing.assert_allclose(model.eigenvalues_, case["sGSVD"]["eigenvalues"], rtol=5e-5)


def test_the_radius_named_for_single_rows_is_near_the_least(cheese):
    # One variable's two smallest levels, 55 and 78 people, need 2 √(55 · 78 / 133) = 11.36.
    with pytest.raises(smca.InputError, match=r"row_radius=(11\.[4-9]|12(\.[0-5])?) works"):
        SparseMCA(1, column_radius=1, row_radius=5).fit(cheese.drop(columns="City"))
