"""Every number of FactoMineR's MCA, CA and PCA, and of the ca package's corrections."""

import numpy as np
import pandas as pd
import pytest
from factominer import (
    Comparison,
    close,
    columns,
    same_ca,
    same_mca,
    same_pca,
    same_spectrum,
    same_supplementary_levels,
)
from scipy.sparse import csr_array

import smca_accel as smca
from smca_accel import CA, MCA, PCA


@pytest.fixture(scope="module")
def data(shared):
    return lambda name: smca.read(shared / "data" / f"{name}.csv")


def test_cheese(data, reference, backend):
    same_mca(MCA(12).fit(data("cheese").drop(columns="City")), reference("mca_cheese"))


def test_tea_with_supplementary_variables(data, reference, kernels):
    tea, expected = data("tea"), reference("mca_tea")
    model = MCA(27).fit(
        tea, supplementary_quantitative="age", supplementary_categorical=tea.columns[19:]
    )
    compare = same_mca(model, expected)
    same_supplementary_levels(compare, model, expected)
    compare.same(expected["quanti_sup"], cor=model.supplementary_quantities_["correlations"])


def test_tea_with_weights_and_supplementary_rows(data, reference, backend):
    tea, expected = data("tea").iloc[:, :18], reference("mca_tea_weighted")
    model = MCA(27, weight_kind="frequency").fit(tea[:280], sample_weight=expected["row_weights"])
    compare = same_mca(model, expected)
    compare.same(
        expected["row_sup"], coord=model.transform(tea[280:]), cos2=model.row_cos2(tea[280:])
    )

    model = MCA(27, weight_kind="frequency").fit(
        tea, sample_weight=expected["row_weights"] + [0] * 20
    )
    same_spectrum(model, expected)
    rows = {
        "coord": model.row_coordinates_,
        "contrib": model.row_contributions_,
        "cos2": model.row_cos2_,
    }
    compare.same(expected["row"], **{key: table[:280] for key, table in rows.items()})
    compare.same(expected["category"], **columns(model), v_test=model.test_values_)
    compare.same({"eta2": expected["eta2"]}, eta2=model.eta2_)
    compare.same(
        expected["row_sup"], coord=model.row_coordinates_[280:], cos2=model.row_cos2_[280:]
    )


def test_specific_mca(data, reference, backend):
    expected = reference("mca_tea_specific")
    passive = [name.split("=") for name in expected["excluded"]]
    model = MCA(27, passive_levels=passive).fit(data("tea").iloc[:, :18])
    assert model.n_components_ == 26
    same_mca(model, expected)


def test_burt_and_the_corrections(data, reference, backend):
    tea, expected = data("tea").iloc[:, :18], reference("mca_tea_burt")
    model = MCA(27, burt=True).fit(tea)
    same_spectrum(model, expected)
    close(model.indicator_eigenvalues_, expected["indicator_eigenvalues"])
    compare = Comparison(model.column_coordinates_, expected["category"]["coord"])
    compare.same(expected["category"], coord=model.column_coordinates_)

    for correction, key in (("benzecri", "eigenvalues"), ("greenacre", "inertias")):
        for count in ("auto", 2):
            model = MCA(count, correction=correction).fit(tea)
            kept = slice(None if count == "auto" else count)
            close(model.eigenvalues_, expected[correction][key][kept])
            close(100 * model.explained_inertia_ratio_, expected[correction]["percent"][kept])
    close([model.corrected_inertia_], [expected["greenacre"]["total_inertia"]])


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_children(data, reference, backend, layout):
    children, expected = data("children"), reference("ca_children")
    active = children.iloc[:14, :5].astype(float)
    if layout == "sparse":
        active = active.astype(pd.SparseDtype(float, 0))
    model = CA(4).fit(active, supplementary_columns=children.iloc[:, 5:])
    assert model.kernels_.startswith(layout)

    new = children[14:]
    same_ca(model, expected, new)
    as_matrix = model.transform(csr_array(new.iloc[:, :5].to_numpy(dtype=float)))
    np.testing.assert_allclose(as_matrix, model.transform(new), atol=1e-14)


@pytest.mark.parametrize("name", ["pca_decathlon", "pca_decathlon_weighted"])
def test_decathlon(data, reference, backend, name):
    expected = reference(name)
    model = PCA(10, weight_kind="frequency").fit(
        data("decathlon"),
        sample_weight=expected.get("row_weights"),
        variable_weights=expected.get("column_weights"),
        supplementary_quantitative=["Rank", "Points"],
        supplementary_categorical="Competition",
    )
    same_pca(model, expected)


@pytest.mark.parametrize(
    ("missing", "key"), [("frequency", "missing_as_frequencies"), ("level", "missing_as_level")]
)
def test_hapmap(hapmap, reference, missing, key):
    expected = reference("mca_hapmap3")
    first = MCA(10, missing=missing).fit(hapmap.take_variants(slice(200)))
    close(first.eigenvalues_, expected["first_200_snps"][key]["eigenvalues"])

    expected, model = expected[key], MCA(10, missing=missing).fit(hapmap)
    np.testing.assert_allclose(model.eigenvalues_, expected["eigenvalues"], rtol=1e-6)
    assert model.total_inertia_ == pytest.approx(expected["total_inertia"], rel=1e-12)
    assert (model.column_masses_ > 0).sum() == expected["n_categories"]
    entry = expected["row"]["coord"]
    ours = model.row_coordinates_.loc[entry["rows"]].iloc[:, :5]
    np.testing.assert_allclose(ours * Comparison(ours, entry).signs, entry["values"], atol=1e-5)
    np.testing.assert_allclose(model.transform(hapmap), model.row_coordinates_, atol=1e-10)
