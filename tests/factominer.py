"""Comparisons of fitted models with the results of FactoMineR, as stored in JSON."""

import numpy as np
import pandas as pd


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


def same_ca(model, expected, new_rows):
    compare = same_rows(model, expected, inertia=model.row_inertias_)
    compare.same(expected["column"], **columns(model), inertia=model.column_inertias_)
    placed = model.supplementary_columns_
    compare.same(expected["column_sup"], coord=placed["coordinates"], cos2=placed["cos2"])
    compare.same(
        expected["row_sup"], coord=model.transform(new_rows), cos2=model.row_cos2(new_rows)
    )
    close([model.total_inertia_], [expected["total_inertia"]])
    test = [expected["chi_square"][key] for key in ("statistic", "df", "p_value", "n")]
    np.testing.assert_allclose(model.chi2_test_, test, rtol=1e-10)


def same_pca(model, expected):
    compare = same_rows(model, expected)
    compare.same(expected["variable"], **columns(model), cor=model.correlations_)
    moments = {key: expected[key] for key in ("center", "scale")}
    compare.same(moments, center=model.mean_, scale=model.scale_)
    same_supplementary_levels(compare, model, expected)
    placed = model.supplementary_quantities_
    tables = {"coord": placed["coordinates"], "cos2": placed["cos2"]}
    compare.same(expected["quanti_sup"], **tables, cor=placed["correlations"])
