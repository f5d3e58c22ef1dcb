import numpy as np
import pandas as pd
import pytest
from support import assert_same_up_to_sign, close, measurements, survey

import smca_accel as smca

pytestmark = pytest.mark.filterwarnings("ignore::smca_accel.Notice")


def frame(table):
    return pd.DataFrame(table["values"], table["rows"])


def named(vectors, expected):
    return vectors.set_axis(list(map("=".join, vectors.index))).loc[expected["rows"]]


def planted(seed=0, n_variants=3000):
    """Ten variants act on the first two of four traits, and population on all of them."""
    rng, population = np.random.default_rng(seed), np.arange(400) % 2
    counts = rng.binomial(2, rng.beta(8, 8, (2, n_variants))[population])
    effects = counts[:, :10].sum(axis=1, keepdims=True) * [0.7, 0.7, 0, 0]
    traits = rng.normal(size=(400, 4)) + 4 * population[:, None] + effects
    return smca.Genotypes.from_array(counts), pd.DataFrame(traits, columns=list("abcd"))


@pytest.mark.parametrize(
    ("name", "x", "y"), [("tea", slice(18), slice(24, 36)), ("druguse", slice(2), slice(2, 5))]
)
def test_it_equals_plsca(shared, reference, name, x, y):
    expected = reference(f"plsca_{name}")
    table, count = (
        smca.read(shared / "data" / expected["data"]),
        len(expected["x_vectors"]["columns"]),
    )
    model = smca.PLS(count, n_permutations=0).fit(table.iloc[:, x], table.iloc[:, y])
    close(model.eigenvalues_, expected["eigenvalues"][:count], 1e-12)
    for side in "xy":
        for ours, theirs in ("vectors", "vectors"), ("coordinates", "coord"):
            values = expected[f"{side}_{theirs}"]
            assert_same_up_to_sign(
                named(getattr(model, f"{side}_{ours}_"), values), frame(values), 1e-8
            )
        scores = getattr(model, f"{side}_scores_")[:50] / len(table) ** 0.5
        assert_same_up_to_sign(scores, frame(expected[f"{side}_scores"]), 1e-8)


def test_it_equals_a_partial_redundancy_analysis(shared, reference):
    tea, expected = smca.read(shared / "data" / "tea.csv"), reference("rda_tea_partial")
    model = smca.PLS(5, whiten=True)
    model.fit(tea.iloc[:, :18], tea[["SPC", "Sport", "frequency"]], covariates=tea[["age", "sex"]])
    close(model.eigenvalues_, expected["eigenvalues"][:5], 1e-12)
    assert_same_up_to_sign(
        named(model.x_vectors_, expected["x_vectors"]), frame(expected["x_vectors"]), 1e-8
    )
    assert_same_up_to_sign(
        model.y_scores_[:50] / 300**0.5, frame(expected["constrained_scores"]), 1e-8
    )
    assert model.assessment_["verdict"].iloc[[0, 2, 3, 4]].tolist() == ["structure"] + ["noise"] * 3


def test_a_weighted_mixed_table_is_coded_as_in_a_famd(backend):
    X, weights = measurements(120), np.linspace(0.5, 2, 120)
    Y = survey(120, 2, missing=0.05).assign(size=X["m0"] + np.arange(120) % 7)
    model = smca.PLS(2, n_permutations=19).fit(X, Y=Y, sample_weight=weights)
    with smca.backend_context("numpy"):
        x, y = (
            m.fit_transform(t, sample_weight=weights)
            for m, t in ((smca.PCA(8), X), (smca.FAMD(4), Y))
        )
    close(model.eigenvalues_, np.linalg.svd(y.T * (weights / weights.sum()) @ x)[1][:2] ** 2)


@pytest.fixture(scope="module")
def fitted():
    cohort, traits = planted()
    model = smca.SparsePLS(
        2, n_variables=10, n_traits=2, whiten=True, n_ancestry_axes=2, n_permutations=39
    )
    return model.fit(cohort, traits), cohort, traits


def test_the_planted_variants_and_their_traits_are_selected(fitted):
    model = fitted[0]
    assert len(set(model.selected_variables_["dim1"]) & set(range(10))) >= 8
    assert sorted(model.selected_traits_["dim1"]) == ["a", "b"]
    assert model.assessment_["verdict"].tolist() == ["structure", "noise"]
    fitted_correlation, held_out = model.assessment_.loc[
        "dim2", ["fitted_correlation", "held_out_correlation"]
    ]
    assert fitted_correlation > 0.3
    assert abs(held_out) < 0.15
    for vectors in model.x_vectors_, model.y_vectors_:
        close(vectors.T @ vectors, np.eye(2), 1e-8)


def test_a_saved_model_gives_the_fitted_scores_and_predictions(fitted, tmp_path):
    model, cohort, traits = fitted
    smca.save(model, tmp_path / "model.smca")
    model = smca.load(tmp_path / "model.smca")
    for placed, scores in zip(
        model.transform(cohort, traits), (model.x_scores_, model.y_scores_), strict=True
    ):
        close(placed, scores, 2e-3)
    predicted = model.predict(cohort)
    close(predicted.mean(), traits.mean(), 1e-3)
    assert predicted.corrwith(traits).min() > 0.85


def test_labels_and_numbers_are_predicted_by_least_squares():
    X = measurements(80, 3)
    Y = pd.DataFrame(
        {
            "kind": np.where(X["m0"] > X["m0"].median(), "high", "low"),
            "b": X["m1"] * 3 + 1,
            "c": X["m2"],
        }
    )
    predicted = smca.PLS(3, n_permutations=0).fit(X, Y).predict(X)
    close(predicted[["b", "c"]], Y[["b", "c"]], 1e-8)
    assert (predicted["kind"] == Y["kind"]).mean() > 0.9


def test_population_passes_for_an_effect_unless_ancestry_is_taken_out():
    cohort, traits = planted()
    options = {"n_variables": 10, "n_permutations": 19}
    with pytest.warns(smca.Notice, match="No ancestry is taken out"):
        plain = smca.SparsePLS(1, **options).fit(cohort, traits[["c", "d"]])
    adjusted = smca.SparsePLS(1, n_ancestry_axes=2, **options).fit(cohort, traits[["c", "d"]])
    assert [m.assessment_["verdict"].iloc[0] for m in (plain, adjusted)] == ["structure", "noise"]


def test_genes_are_selected_from_a_streamed_cohort(simulation):
    whole, streamed = (smca.read(simulation.bed, memory_limit=size) for size in (None, "500kB"))
    genes = {f"g{n}": list(names) for n, names in enumerate(np.split(whole.variants.index, 400))}
    counts = whole.take_variants(slice(30, 40)).to_frame().astype(float)
    trait = counts.fillna(counts.mean()).sum(axis=1).to_numpy()
    model = smca.SparsePLS(1, n_variables=1, n_permutations=0)
    vectors = [model.fit(X, trait, column_groups=genes).x_vectors_ for X in (whole, streamed)]
    assert list(model.selected_groups_["dim1"]) == ["g3"]
    close(*vectors, 1e-6)


def test_tuning_finds_the_count():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 300))
    Y = X[:, :5].sum(axis=1, keepdims=True) + rng.normal(size=(200, 2))
    tuned = smca.tune(smca.SparsePLS(1, n_permutations=0), X, Y, n_variables=[1, 8, 100, 300])
    assert tuned.best == {"n_variables": 8}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda Y: Y.assign(m1=3.0), "constant in the rows with weight: m1"),
        (lambda Y: Y.assign(m1=2 * np.arange(60.0) + 1), "explain all of m1"),
        (lambda Y: Y[:50].to_numpy(), "50 values, but the data has 60 rows"),
    ],
)
def test_refusals(change, words):
    with pytest.raises(smca.InputError, match=words):
        smca.PLS().fit(measurements(), change(measurements(60, 3, 1)), covariates=np.arange(60.0))
