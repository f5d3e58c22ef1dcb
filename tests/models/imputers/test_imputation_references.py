"""missMDA, textbook NIPALS and the paper's example; and hidden calls of HapMap3."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same_up_to_sign, close

from smca_accel import MCA, PCA, MCAImputer, PCAImputer, rv_coefficient
from smca_accel.models.imputers.predictions import numbers_at, with_cells

CONVERGED = {"tol": 1e-13, "max_iter": 100_000}


@pytest.fixture
def orange(shared):
    return pd.read_csv(shared / "data" / "orange.csv")


@pytest.mark.parametrize("method", ["regularized", "em"])
@pytest.mark.parametrize("scaling", ["scaled", "unscaled"])
def test_impute_pca(orange, reference, method, scaling):
    expected = reference("impute_pca_orange")[f"{method}_{scaling}"]
    accuracy = 4e-5 if (method, scaling) == ("em", "unscaled") else 1e-9
    model = PCAImputer(2, method=method, scale=scaling == "scaled", **CONVERGED)
    close(model.fit_transform(orange), expected["completed"]["values"], accuracy)
    fitted = model.mean_ + model.scale_ * (model.row_scores(orange) @ model.column_vectors_.T)
    close(fitted, expected["fitted"]["values"], accuracy)


@pytest.mark.parametrize("scale", [True, False])
def test_a_pca_that_imputes_is_that_of_missmdas_table(orange, reference, scale):
    entry = reference("impute_pca_orange")[f"regularized_{'scaled' if scale else 'unscaled'}"]
    expected = PCA(2, scale=scale).fit(entry["completed"]["values"])
    model = PCA(2, scale=scale, missing="impute").fit(orange)
    close(model.row_coordinates_, expected.row_coordinates_, 1e-7)


@pytest.mark.parametrize(("case", "accuracy"), [("textbook", 1e-9), ("textbook_scaled", 7e-5)])
def test_nipals(orange, reference, case, accuracy):
    expected = reference("nipals_orange")[case]
    model = PCAImputer(2, method="nipals", scale=case != "textbook", **CONVERGED).fit(orange)
    assert_same_up_to_sign(model.column_vectors_, expected["loadings"]["values"], accuracy)
    assert_same_up_to_sign(model.row_scores(orange), expected["scores"]["values"], accuracy)


def test_impute_mca(shared, reference):
    table, expected = (
        pd.read_csv(shared / "data" / "vnf.csv", dtype="Int64"),
        reference("impute_mca_vnf"),
    )
    fuzzy, first = MCAImputer(4).fit(table).indicator(table), expected["fuzzy_indicator_first_100"]
    assert [f"{variable}={level}" for variable, level in fuzzy] == first["columns"]
    close(fuzzy[:100], first["values"], 7e-5)
    count = len(expected["eigenvalues"])
    model = MCA(count, missing="impute", impute_components=4).fit(table)
    close(model.eigenvalues_, expected["eigenvalues"], 4e-7)


@pytest.mark.parametrize(
    ("recentre", "expected", "accuracy"), [(True, [1, 2], 1e-4), (False, [0.76, 1.41], 5e-3)]
)
def test_the_papers_example_of_centring(recentre, expected, accuracy):
    table = np.array([[a, a, b, b] for b in (-1.0, 1.0) for a in (-2.0, 0.0, 2.0)])
    table[4, 3] = table[5, 1] = np.nan
    model = PCAImputer(2, method="em", scale=False, recentre=recentre)
    close(model.fit(table).imputed_cells(table), expected, accuracy)


def hidden(cohort, rates):
    """The cohort without a share of each sample's calls; and their places and values."""
    rng = np.random.default_rng(0)
    rows, columns = np.nonzero(rng.random(cohort.shape) < np.reshape(rates, (-1, 1)))
    truth = numbers_at(cohort, rows, columns)
    return with_cells(cohort, rows, columns, np.full(len(rows), np.nan)), rows, columns, truth


def test_hidden_calls_of_hapmap_are_predicted_better_than_by_frequencies(hapmap):
    cohort, rows, columns, truth = hidden(hapmap, 0.1)
    brier = {}
    for count in (0, 5):
        shares = MCAImputer(count).fit(cohort).imputed_cells(cohort).unstack(fill_value=0.0)
        cells = pd.MultiIndex.from_arrays(
            [cohort.samples.index[rows], cohort.variants.index[columns]]
        )
        errors = shares.reindex(cells).to_numpy() - (truth[:, None] == np.arange(3))
        brier[count] = (errors[~np.isnan(truth)] ** 2).sum(axis=1).mean()
    assert brier[5] < brier[0]

    whole = MCA(5).fit(hapmap).row_coordinates_
    plain, imputed = (
        MCA(5, missing=missing).fit(cohort).row_coordinates_ for missing in ("frequency", "impute")
    )
    distances = [
        np.linalg.norm(rows * np.sign((rows * whole).sum()) - whole) for rows in (plain, imputed)
    ]
    assert distances[1] < 0.7 * distances[0]
    assert rv_coefficient(imputed, whole) > 0.999


def test_no_component_of_hapmap_follows_the_call_rate(hapmap):
    poor = np.random.default_rng(1).permutation(hapmap.shape[0]) % 2 == 0
    cohort, *_ = hidden(hapmap, 0.3 * poor)
    whole = MCA(5).fit(hapmap).row_coordinates_

    def fit(missing):
        return MCA(5, missing=missing).fit(cohort).row_coordinates_

    def shrinkage(rows):
        """How far from the origin the poorly called half lies, beside the other."""
        slopes = [
            rows["dim1"][half].cov(whole["dim1"][half]) / whole["dim1"][half].var()
            for half in (poor, ~poor)
        ]
        return slopes[0] / slopes[1]

    imputed = fit("impute")
    assert imputed.corrwith(pd.Series(poor, whole.index)).abs().max() < 0.1
    assert fit("level").corrwith(pd.Series(poor, whole.index)).abs().max() > 0.9
    assert shrinkage(imputed) == pytest.approx(1, abs=0.05)
    assert shrinkage(fit("frequency")) < 0.75
