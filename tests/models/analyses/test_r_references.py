"""FactoMineR and missMDA on the synthetic tables in `data/r-references`, which `make.R` wrote."""

import json

import numpy as np
import pandas as pd
import pytest
from factominer import (
    Comparison,
    close,
    same_ca,
    same_mca,
    same_pca,
    same_spectrum,
    same_supplementary_levels,
)
from support import DATA

import smca_accel as smca
from smca_accel import CA, MCA, PCA, MCAImputer, PCAImputer

FOLDER = DATA / "r-references"
EXPECTED = json.loads((FOLDER / "references.json").read_text())
# Six questions with 18 levels in all.
RANK = 12


def table(name):
    return smca.read(FOLDER / f"{name}.csv", row_names=name == "counts")


@pytest.fixture
def questions():
    return table("survey").iloc[:, :6]


def test_mca_with_supplementary_variables(backend):
    expected = EXPECTED["mca"]
    model = MCA(RANK).fit(
        table("survey"), supplementary_categorical="q7", supplementary_quantitative="age"
    )
    compare = same_mca(model, expected)
    same_supplementary_levels(compare, model, expected)
    compare.same(expected["quanti_sup"], cor=model.supplementary_quantities_["correlations"])


def test_mca_with_weights_and_supplementary_rows(questions, kernels):
    expected, new = EXPECTED["mca_weighted"], questions[34:]
    model = MCA(RANK, weight_kind="frequency").fit(
        questions[:34], sample_weight=expected["row_weights"]
    )
    compare = same_mca(model, expected)
    compare.same(expected["row_sup"], coord=model.transform(new), cos2=model.row_cos2(new))


def test_specific_mca(questions):
    expected = EXPECTED["mca_specific"]
    passive = [name.split("=") for name in expected["excluded"]]
    same_mca(MCA(RANK, passive_levels=passive).fit(questions), expected)


def test_mca_of_the_burt_table(questions):
    expected, model = EXPECTED["mca_burt"], MCA(RANK, burt=True).fit(questions)
    same_spectrum(model, expected)
    compare = Comparison(model.column_coordinates_, expected["category"]["coord"])
    compare.same(expected["category"], coord=model.column_coordinates_)


def test_mca_with_missing_cells_as_a_level():
    model = MCA(RANK + 6, missing="level").fit(table("survey_gaps"))
    same_spectrum(model, EXPECTED["mca_missing_as_level"])


@pytest.mark.parametrize("dtype", [float, pd.SparseDtype(float, 0)])
def test_ca(backend, dtype):
    counts = table("counts")
    active = counts.iloc[:10, :5].astype(float).astype(dtype)
    model = CA(4).fit(active, supplementary_columns=counts.iloc[:, 5:])
    same_ca(model, EXPECTED["ca"], counts[10:])


@pytest.mark.parametrize("name", ["pca", "pca_unscaled", "pca_weighted"])
def test_pca(backend, name):
    expected = EXPECTED[name]
    model = PCA(5, scale=expected["scaled"], weight_kind="frequency").fit(
        table("measurements"),
        sample_weight=expected["row_weights"],
        variable_weights=expected["column_weights"],
        supplementary_quantitative="m6",
        supplementary_categorical="site",
    )
    same_pca(model, expected)


@pytest.mark.parametrize("name", EXPECTED["impute_pca"])
def test_impute_pca(name):
    method, scaling = name.split("_")
    model = PCAImputer(2, method=method, scale=scaling == "scaled", tol=1e-13, max_iter=100_000)
    completed = model.fit_transform(table("measurements_gaps"))
    np.testing.assert_allclose(completed, EXPECTED["impute_pca"][name], rtol=0, atol=1e-5)


def test_impute_mca():
    expected, data = EXPECTED["impute_mca"], table("survey_gaps")
    indicator = MCAImputer(2).fit(data).indicator(data)
    np.testing.assert_allclose(indicator, expected["indicator"], rtol=0, atol=1e-7)
    model = MCA(RANK, missing="impute", impute_components=2).fit(data)
    close(model.eigenvalues_, expected["eigenvalues"])
