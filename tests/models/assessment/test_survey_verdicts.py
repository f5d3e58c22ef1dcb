"""The verdicts on surveys: the test of each axis, ways of answering, and sampling weights."""

import numpy as np
import pandas as pd
import pytest
from commands import smca as run
from scipy import stats
from support import contingency, survey

import smca_accel as smca
from benchmarks.table_study import Setting
from smca_accel import MCA, PCA, InputError, Notice
from smca_accel.fit import axis_test
from smca_accel.fit.pipeline import fitting
from smca_accel.fit.sparsity import Sparsity
from smca_accel.models.tasks import task_of


def scale_answers(n_rows=400, seed=0):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n_rows, 8)) + 0.6 * rng.normal(size=(n_rows, 1))
    return rng, scores


def as_answers(scores):
    return pd.DataFrame(1 + np.digitize(scores, [-1.3, -0.4, 0.4, 1.3])).add_prefix("q")


def test_a_weak_dependence_in_a_large_sample_is_structure():
    rng = np.random.default_rng(0)
    table = rng.random((8_000, 4)) < 0.5
    table[:, 1] = np.where(rng.random(8_000) < 0.08, table[:, 0], table[:, 1])
    assessment = MCA(2, noise_floor=True).fit(table).assessment_
    assert list(assessment["verdict"]) == ["structure", "noise"]
    assert assessment["noise_ratio"].iloc[0] < 1.1


def test_noise_after_two_strong_axes_is_seldom_structure():
    setting = Setting(300, PCA, n_real=2, cuts=None, is_weighted=True)
    assert [setting.verdict(seed, False) for seed in range(30)].count("structure") <= 4


def test_a_draw_gives_each_variable_the_covariance_that_the_factors_leave():
    rng = np.random.default_rng(0)
    loadings = np.linspace(0.5, 0.9, 6)
    values = rng.normal(size=(20_000, 1)) * loadings + rng.normal(size=(20_000, 6)) * np.sqrt(
        1 - loadings**2
    )
    with fitting(task := task_of(PCA(1), values)) as (problem, solution):
        test = axis_test.AxisTest(problem, solution, 1, Sparsity(), task.settings)
        null, q = test._null_without([0])(), solution.q
        gram, matrix = null.column_gram(), null.apply(np.eye(6))
        np.testing.assert_allclose(null.apply_adjoint(matrix), gram, atol=1e-12)
    off_q = np.eye(6) - q.T @ q
    np.testing.assert_allclose(gram, off_q @ np.diag(1 - loadings**2) @ off_q, atol=0.03)


@pytest.mark.parametrize(
    ("draws", "is_open"),
    [
        ([1.0], True),
        ([1.0, 2.1], False),
        ([1.0, 1.01, 1.02], False),
        ([1.0, 1.5, 1.9], True),
        ([1.0, 1.9] * 9, True),
        ([1.0] + [1.0, 1.9] * 9, False),
    ],
)
def test_the_draws_stop_at_the_first_that_wins_or_when_the_lead_is_clear(draws, is_open):
    assert axis_test._is_open(2.0, draws) == is_open


def test_dont_know_is_named_with_its_remedy():
    rng, scores = scale_answers()
    unsure = (rng.random((400, 1)) < 0.15) & (rng.random(scores.shape) < 0.7)
    table = as_answers(scores).astype(str).mask(unsure, "Don't know")
    with pytest.warns(Notice, match=r"non-response.*\"Don't know\" carries.*missing_values"):
        assert MCA(2).fit(table).assessment_["verdict"].tolist() == ["non-response", "unchecked"]
    assert MCA(1).fit(table.mask(unsure)).assessment_["verdict"].item() == "unchecked"


def test_an_opinion_is_neither_non_response_nor_a_style():
    line = MCA(1, noise_floor=True).fit(as_answers(scale_answers()[1])).assessment_.iloc[0]
    assert (line["verdict"], line["note"]) == ("structure", "")


def test_a_style_of_answering_gets_a_note_in_the_terminal_and_the_report(tmp_path):
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(400, 8)) * np.exp(0.7 * rng.normal(size=(400, 1)))
    as_answers(scores).to_csv(tmp_path / "a.csv", index=False)
    result = run("fit", tmp_path / "a.csv", "-k", 2, "-o", tmp_path / "out")
    note = "Note on dim1: It opposes extreme answers to moderate ones, in 8 questions"
    assert note in result.stdout
    assert note in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert smca.load(tmp_path / "out" / "model.smca").assessment_["note"].iloc[0] in result.stdout


@pytest.mark.parametrize(
    ("name", "verdict", "has_note"),
    [
        ("large_sample", "structure", False),
        ("dont_know", "non-response", False),
        ("refused_minus_one", "non-response", False),
        ("response_style", "structure", True),
    ],
)
def test_the_surveys_that_were_misjudged(shared, name, verdict, has_note):
    table = smca.read(shared / "cases" / "surveys" / f"{name}.csv")
    line = MCA(2, noise_floor=True).fit(table).assessment_.iloc[0]
    assert (line["verdict"], bool(line["note"])) == (verdict, has_note)


def with_coins(weights, **parameters):
    rng = np.random.default_rng(1)
    coins = pd.DataFrame(rng.choice(list("abc"), (120, 20))).add_prefix("coin")
    dice = (
        pd.DataFrame(rng.normal(size=(120, 20))).add_prefix("die").mask(rng.random((120, 20)) < 0.1)
    )
    placed = {"supplementary_categorical": coins, "supplementary_quantitative": dice}
    return MCA(3, **parameters).fit(survey(), sample_weight=weights, **placed), coins


WEIGHTS = np.random.default_rng(0).lognormal(7, 0.6, 120)


def test_sampling_weights_keep_the_level_of_the_tests_at_any_scale(tmp_path):
    smca.save(with_coins(WEIGHTS)[0], tmp_path / "model.smca")
    tables = [
        model.describe_axes(max_p=1)
        for model in (smca.load(tmp_path / "model.smca"), with_coins(WEIGHTS / 1e6)[0])
    ]
    pd.testing.assert_frame_equal(*tables)
    for _, tests in tables[0][~tables[0]["descriptive"]].groupby("kind"):
        assert stats.kstest(tests["p_value"], "uniform").pvalue > 0.01


def test_the_effective_size_of_a_level_is_that_of_rao_and_scott():
    model, coins = with_coins(WEIGHTS)
    r, f = WEIGHTS / WEIGHTS.sum(), model.row_coordinates_["dim2"].to_numpy()
    x = (coins["coin3"] == "b").to_numpy()
    x = x - r @ x
    size = (r * f**2 * x**2).sum() / (r**2 * f**2 * x**2).sum()
    correlation = r @ (f * x) / np.sqrt((r @ f**2) * (r @ x**2))
    t = correlation * np.sqrt((size - 2) / (1 - correlation**2))
    line = model.describe_axes(1).query(
        "dimension == 'dim2' and variable == 'coin3' and level == 'b'"
    )
    assert line["p_value"].item() == pytest.approx(2 * stats.t.sf(abs(t), size - 2))


def test_equal_sampling_weights_change_nothing():
    plain, weighted = with_coins(None)[0], with_coins(np.full(120, 7), weight_kind="sampling")[0]
    pd.testing.assert_frame_equal(plain.describe_axes(1), weighted.describe_axes(1))
    pd.testing.assert_frame_equal(plain.test_values_, weighted.test_values_)
    counts = contingency()
    sampled = smca.CA(2).fit(counts, sample_weight=np.full(len(counts), 2.5))
    assert sampled.chi2_test_.statistic == pytest.approx(
        smca.CA(2).fit(counts).chi2_test_.statistic
    )


def test_whole_weights_are_counts_with_a_notice():
    with pytest.warns(Notice, match="whole numbers.*weight_kind='sampling'"):
        model, _ = with_coins(WEIGHTS.round())
    stated, _ = with_coins(WEIGHTS.round(), weight_kind="frequency")
    pd.testing.assert_frame_equal(model.test_values_, stated.test_values_)
    assert (model.describe_axes(1)["p_value"] < 0.05).mean() > 0.8
    with pytest.raises(InputError, match="weight_kind"):
        with_coins(WEIGHTS, weight_kind="survey")


def test_the_command_takes_the_kind_of_the_weights(shared, tmp_path):
    path = shared / "cases" / "surveys" / "population_weights.csv"
    options = "--weights", "w", "--supplementary", "coin*", "-k", 3, "--no-report", "-o", tmp_path
    run("fit", path, *options, "--weight-kind", "sampling")
    assert len(pd.read_csv(tmp_path / "axes.csv").query("kind == 'variable' and ~descriptive")) <= 4
