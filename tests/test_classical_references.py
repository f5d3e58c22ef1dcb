"""Every number of FactoMineR's MCA, CA and PCA, and of the ca package's corrections."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

import smca_accel as smca
from smca_accel import CA, MCA, PCA


class Comparison:
    """Takes each dimension's sign from one table, and holds all the others to it."""

    def __init__(self, coordinates, entry):
        self.signs = np.sign((self._aligned(coordinates, entry) * entry["values"]).sum(axis=0))

    def _aligned(self, table, entry):
        table = pd.DataFrame(table)
        names = table.index
        if isinstance(names, pd.MultiIndex):
            names = [f"{variable}={level}" for variable, level in names]
        elif names.dtype.kind == "i":
            names = (names + 1).astype(str)
        assert sorted(names) == sorted(entry["rows"])
        return table.set_axis(names).loc[entry["rows"]].iloc[:, : len(entry["columns"])].to_numpy()

    def same(self, expected, **ours):
        """`ours` must have a table for each that is expected."""
        assert ours.keys() == expected.keys()
        for key, entry in expected.items():
            factor = self.signs if key in ("coord", "cor", "v_test") else 1
            actual = self._aligned(ours[key], entry) * (100 if key == "contrib" else factor)
            np.testing.assert_allclose(actual, entry["values"], rtol=0, atol=1e-8, err_msg=key)


def close(actual, expected, atol=1e-8):
    # Specific MCA's last eigenvalue is listed, though it is zero.
    actual = np.pad(actual, (0, len(expected) - len(actual)))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


def same_spectrum(model, expected):
    shares = np.pad(
        model.explained_inertia_ratio_, (0, len(expected["percent"]) - model.n_components_)
    )
    close(model.eigenvalues_, expected["eigenvalues"], 1e-10)
    close(100 * shares, expected["percent"])
    close(100 * shares.cumsum(), expected["cumulative_percent"])


def same_rows(model, expected, **more):
    same_spectrum(model, expected)
    compare = Comparison(model.row_coordinates_, expected["row"]["coord"])
    tables = {"coord": model.row_coordinates_, "contrib": model.row_contributions_}
    compare.same(expected["row"], **tables, cos2=model.row_cos2_, **more)
    return compare


def columns(model):
    return {
        "coord": model.column_coordinates_,
        "contrib": model.column_contributions_,
        "cos2": model.column_cos2_,
    }


def same_mca(model, expected):
    compare = same_rows(model, expected)
    compare.same(expected["category"], **columns(model), v_test=model.test_values_)
    compare.same({"eta2": expected["eta2"]}, eta2=model.eta2_)
    return compare


def same_supplementary_levels(compare, model, expected):
    levels = model.supplementary_levels_
    tables = {"coord": levels["coordinates"], "cos2": levels["cos2"]}
    compare.same(expected["category_sup"], **tables, v_test=levels["test_values"])
    compare.same({"eta2": expected["eta2_sup"]}, eta2=levels["eta2"])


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
    model = MCA(27).fit(tea[:280], sample_weight=expected["row_weights"])
    compare = same_mca(model, expected)
    compare.same(
        expected["row_sup"], coord=model.transform(tea[280:]), cos2=model.row_cos2(tea[280:])
    )

    model = MCA(27).fit(tea, sample_weight=expected["row_weights"] + [0] * 20)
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

    compare = same_rows(model, expected, inertia=model.row_inertias_)
    compare.same(expected["column"], **columns(model), inertia=model.column_inertias_)
    placed = model.supplementary_columns_
    compare.same(expected["column_sup"], coord=placed["coordinates"], cos2=placed["cos2"])
    new = children[14:]
    compare.same(expected["row_sup"], coord=model.transform(new), cos2=model.row_cos2(new))
    as_matrix = model.transform(csr_array(new.iloc[:, :5].to_numpy(dtype=float)))
    np.testing.assert_allclose(as_matrix, model.transform(new), atol=1e-14)
    close([model.total_inertia_], [expected["total_inertia"]])
    test = [expected["chi_square"][key] for key in ("statistic", "df", "p_value", "n")]
    np.testing.assert_allclose(model.chi2_test_, test, rtol=1e-10)


@pytest.mark.parametrize("name", ["pca_decathlon", "pca_decathlon_weighted"])
def test_decathlon(data, reference, backend, name):
    expected = reference(name)
    model = PCA(10).fit(
        data("decathlon"),
        sample_weight=expected.get("row_weights"),
        variable_weights=expected.get("column_weights"),
        supplementary_quantitative=["Rank", "Points"],
        supplementary_categorical="Competition",
    )
    compare = same_rows(model, expected)
    compare.same(expected["variable"], **columns(model), cor=model.correlations_)
    moments = {key: expected[key] for key in ("center", "scale")}
    compare.same(moments, center=model.mean_, scale=model.scale_)
    same_supplementary_levels(compare, model, expected)
    placed = model.supplementary_quantities_
    tables = {"coord": placed["coordinates"], "cos2": placed["cos2"]}
    compare.same(expected["quanti_sup"], **tables, cor=placed["correlations"])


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
