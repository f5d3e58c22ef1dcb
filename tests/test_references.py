"""Real data against values from FactoMineR, the R sparse MCA packages and dense NumPy."""

import numpy as np
import pandas as pd
import pytest
from support import assert_constraints, assert_same_up_to_sign

import smca_accel as smca
from smca_accel import MCA, SparseMCA


def matrix(entry):
    return pd.DataFrame(entry["values"], entry["rows"])


def assert_matches_factominer(model, expected):
    np.testing.assert_allclose(model.eigenvalues_, expected["eigenvalues"], rtol=0, atol=1e-10)
    np.testing.assert_allclose(100 * model.explained_inertia_ratio_, expected["percent"])
    np.testing.assert_allclose(model.eta2_.iloc[:, :5], matrix(expected["eta2"]), atol=1e-8)
    for ours, theirs in (("row", "row"), ("column", "category")):
        for name, key, unit in (
            ("coordinates", "coord", 1),
            ("contributions", "contrib", 100),
            ("cos2", "cos2", 1),
        ):
            actual, wanted = getattr(model, f"{ours}_{name}_"), matrix(expected[theirs][key])
            if ours == "column":
                actual = actual.set_axis([f"{v}={level}" for v, level in actual.index])
                actual = actual.loc[wanted.index]
            assert_same_up_to_sign(actual.iloc[: len(wanted), :5], wanted / unit, 1e-8)


@pytest.fixture(scope="module")
def cheese(shared):
    return smca.read(shared / "data" / "cheese.csv")


@pytest.fixture(scope="module")
def tea(shared):
    return smca.read(shared / "data" / "tea.csv").iloc[:, :18]


def test_cheese(cheese, reference, backend):
    assert_matches_factominer(MCA(12).fit(cheese.drop(columns="City")), reference("mca_cheese"))


def test_tea(tea, reference, kernels):
    assert_matches_factominer(MCA(27).fit(tea), reference("mca_tea"))


def test_tea_with_weights(tea, reference):
    expected = reference("mca_tea_weighted")
    model = MCA(27).fit(tea, sample_weight=expected["row_weights"] + [0] * 20)
    assert_matches_factominer(model, expected)
    assert_same_up_to_sign(
        model.row_coordinates_.iloc[280:, :5], matrix(expected["row_sup"]["coord"]), 1e-8
    )


@pytest.mark.parametrize(
    ("missing", "key"), [("frequency", "missing_as_frequencies"), ("level", "missing_as_level")]
)
def test_hapmap(hapmap, reference, missing, key):
    expected = reference("mca_hapmap3")[key]
    model = MCA(10, missing=missing).fit(hapmap)
    np.testing.assert_allclose(model.eigenvalues_, expected["eigenvalues"], rtol=1e-6)
    assert model.total_inertia_ == pytest.approx(expected["total_inertia"], rel=1e-12)
    assert (model.column_masses_ > 0).sum() == expected["n_categories"]
    coordinates = matrix(expected["row"]["coord"])
    assert_same_up_to_sign(
        model.row_coordinates_.loc[coordinates.index].iloc[:, :5], coordinates, 1e-5
    )


@pytest.fixture(scope="module")
def sparse_data(shared, cheese, hapmap):
    complete = np.flatnonzero(hapmap.to_frame().notna().all())
    populations = pd.read_csv(shared / "data" / "hapmap3" / "populations.csv")["population"]
    return {
        "cheese_4": (cheese.drop(columns="City"), cheese["City"]),
        "cheese_8": (cheese.drop(columns="City"), cheese["City"]),
        "hapmap_134": (hapmap.take_variants(complete[:134]), None),
        "hapmap_134_populations": (hapmap.take_variants(complete[:134]), populations),
        "hapmap_1000": (hapmap.take_variants(complete[:1000]), None),
        "hapmap_all": (hapmap, None),
    }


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
