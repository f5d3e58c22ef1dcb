import numpy as np
import pandas as pd
import pytest
from commands import smca as run
from commands import summary
from scipy import stats
from support import close, measurements, survey

import smca_accel as smca

pytestmark = pytest.mark.filterwarnings("ignore::smca_accel.Notice")


def cohort_of(n_planted=60, seed=0, n_chromosomes=20, block=1):
    """The first half of 160 samples has more of some alleles. Variants come in `block`s."""
    rng = np.random.default_rng(seed)
    frequencies = np.tile(rng.uniform(0.2, 0.5, 1000 // block), (160, 1))
    planted = rng.choice(frequencies.shape[1], n_planted, replace=False)
    frequencies[:80, planted] += 0.35
    counts = rng.binomial(2, frequencies).repeat(block, axis=1)
    made, numbers = smca.Genotypes.from_array(counts), np.arange(1000)
    places = {
        "chromosome": (1 + numbers * n_chromosomes // 1000).astype(str),
        "position": numbers + 1,
    }
    cohort = smca.Genotypes(made.packed, made.samples, made.variants.assign(**places))
    return cohort, np.isin(numbers, planted)


def with_one_region(cohort):
    packed = np.array(cohort.packed)
    packed[:40] = packed[0]
    return smca.Genotypes(packed, cohort.samples, cohort.variants)


@pytest.mark.parametrize(
    "model", [smca.SparseMCA(1, n_variables=120), smca.PCA(1), smca.MCA(1, robust=True)], ids=repr
)
def test_planted_variants_pass_and_few_others(model):
    cohort, truth = cohort_of()
    passed = smca.variable_tests(model.fit(cohort), cohort)["q_dim1"].to_numpy() <= 0.05
    assert passed[truth].mean() > 0.9
    assert passed[~truth].sum() <= 8


@pytest.mark.parametrize("block", [1, 10])
def test_the_selected_variants_of_noise_do_not_pass(block):
    cohort, _ = cohort_of(0, block=block)
    model = smca.SparsePCA(1, n_variables=100).fit(cohort)
    assert (smca.variable_tests(model, cohort)["q_dim1"] > 0.05).all()
    usual = stats.pearsonr(cohort.to_frame(), model.row_coordinates_.to_numpy()).pvalue
    assert (stats.false_discovery_control(usual) <= 0.05).sum() >= 10


def test_a_p_value_is_that_of_a_fit_without_the_variable():
    table = measurements(80, 6)
    tests = smca.variable_tests(smca.PCA(1).fit(table), table)
    for name, column in table.items():
        scores = smca.PCA(1).fit(table.drop(columns=name)).row_coordinates_["dim1"]
        expected = stats.pearsonr(column, stats.norm.ppf((scores.rank() - 0.5) / 80)).pvalue
        assert tests["p_dim1"][name] == pytest.approx(expected, rel=1e-3)
    close(tests["q_dim1"], stats.false_discovery_control(tests["p_dim1"]))


def test_frequency_weights_count_as_repeated_rows():
    table, weights = survey(90, 8, missing=0.05), 1 + np.arange(90) % 3
    repeated = table.loc[table.index.repeat(weights)].reset_index(drop=True)
    weighted = smca.variable_tests(smca.MCA(1).fit(table, sample_weight=weights), table)
    plain = smca.variable_tests(smca.MCA(1).fit(repeated), repeated)
    # The ranks of rows that tie depend on the rounding.
    np.testing.assert_allclose(np.log(weighted), np.log(plain), rtol=0.01)


def test_a_covariate_takes_its_variables_out():
    rng = np.random.default_rng(0)
    age, trait = rng.normal(size=(2, 300, 1))
    values = rng.normal(size=(300, 12)) + np.hstack([2 * age] * 6 + [trait] * 6)
    table = pd.DataFrame(values).add_prefix("v").assign(v11=lambda t: np.where(t.v11 > 0, "a", "b"))
    tests = smca.variable_tests(smca.FAMD(1).fit(table, covariates=age), table)
    assert (tests["q_dim1"] < 0.001).tolist() == [False] * 6 + [True] * 6


def test_axes_that_nearly_tie_are_not_mixed():
    rng = np.random.default_rng(1)
    factors = np.linalg.qr(rng.normal(size=(400, 2)))[0] * 20
    table = rng.normal(size=(400, 24)) + np.hstack([factors[:, [0] * 13], factors[:, [1] * 11]])
    tests = smca.variable_tests(smca.SparsePCA(2, n_variables=[13, 11]).fit(table), table)
    assert (tests["q_dim1"] < 0.001).tolist() == [True] * 13 + [False] * 11
    assert tests.attrs["untrusted"] == []


def test_every_back_end_gives_the_same(backend):
    cohort, _ = cohort_of()
    with smca.backend_context("numpy"):
        expected = smca.variable_tests(model := smca.PCA(1).fit(cohort), cohort)
    close(np.log(smca.variable_tests(model, cohort)["p_dim1"]), np.log(expected["p_dim1"]), 0.05)


def test_a_streamed_cohort_with_further_variants(simulation):
    whole, streamed = (smca.read(simulation.bed, memory_limit=size) for size in (None, "500kB"))
    model = smca.PCA(1).fit(whole.take_variants(np.arange(0, 4000, 2)))
    first, second = (
        smca.variable_tests(model, data, drift_dimensions=[1]) for data in (whole, streamed)
    )
    assert len(first) == 4000
    for name in "p_dim1", "p_drift":
        close(np.log(first[name]), np.log(second[name]), 0.05)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda c: cohort_of(n_chromosomes=1)[0], "on one chromosome"),
        (lambda c: smca.Genotypes(c.packed, c.samples, c.variants[[]]), "no positions"),
        (lambda c: c.take_variants(np.arange(0, 1000, 4)), "only 250 variables"),
        (lambda c: with_one_region(cohort_of(0)[0]), "cannot be found again"),
    ],
)
def test_a_notice_says_when_the_tests_cannot_be_trusted(change, words):
    model = smca.PCA(1).fit(cohort := change(cohort_of()[0]))
    with pytest.warns(smca.Notice, match=words):
        smca.variable_tests(model, cohort)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t: t.iloc[:30], "lacks some of the fit's"),
        (lambda t: t.drop(columns="m1"), "lacks 1 variable"),
        (lambda t: t.iloc[::-1].reset_index(drop=True), "not those that the model was fitted to"),
    ],
)
def test_other_data_is_refused(change, words):
    with pytest.raises(smca.InputError, match=words):
        smca.variable_tests(smca.PCA(1).fit(measurements()), change(measurements()))


def test_the_command_finds_the_selected_variants_of_a_scan(shared, tmp_path):
    path = shared / "cases" / "reports" / "scan.bed"
    output = run(
        "fit", path, "--method", "pca", "--ld-r2", 0.3, "--fdr", 0.05, "-o", tmp_path / "out"
    ).stdout
    tests = pd.read_csv(tmp_path / "out" / "variable_tests.csv", index_col="variable")
    expected = [f"v{n + step}" for n in (55, 655, 775, 825, 835, 845, 915, 995) for step in (0, 1)]
    assert list(tests.index[tests["p_drift"] < 0.05 / len(tests)]) == expected
    assert summary(tmp_path)["variable_tests"]["inflation"] == pytest.approx(4.81, abs=0.15)
    listed = (tmp_path / "out" / "significant.snplist").read_text().split()
    assert listed == list(tests.index[(tests.filter(like="q_dim") <= 0.05).any(axis=1)])
    assert "all that pass" in output


def test_the_pictures_of_a_million_variants_are_light():
    numbers, p_values = np.arange(10**6), np.random.default_rng(0).random(10**6) ** 1.2
    places = {"chromosome": (1 + numbers // 50_000).astype(str), "position": numbers * 2000}
    tests = pd.DataFrame(places).assign(p_dim1=p_values, q_dim1=np.minimum(1, p_values * 1e4))
    for chart in smca.plot.manhattan(tests), smca.plot.quantiles(tests):
        assert len(chart.to_json(indent=None, validate=False)) < 600_000


def test_an_axis_of_one_region_gets_no_support_from_another_axis():
    cohort = with_one_region(cohort_of()[0])
    model = smca.SparsePCA(1, n_variables=45).fit(cohort)
    assert set(range(40)) <= set(model.selected_variables_["dim1"])
    assert (smca.variable_tests(model, cohort)["p_dim1"][:40] == 1).all()
