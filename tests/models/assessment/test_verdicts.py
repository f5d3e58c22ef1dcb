"""Each verdict, on data whose truth is known."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import contingency, measurements, survey

import smca_accel as smca
from benchmarks import verdict_study as study
from smca_accel import CA, MCA, PCA, DiscriminantMCA, InputError, Notice, SparseMCA

SMALL = {"n_samples": 150, "n_variants": 2200}
# The study's own seeds start at 0.
SEED = 100


def verdicts(model, data, **arguments):
    return model.fit(data, **arguments).assessment_["verdict"].tolist()


@pytest.mark.parametrize("name", study.CASES)
def test_each_case_of_the_study(name):
    draw, model, right = study.CASES[name]
    assert verdicts(model, draw(SEED)) == right


def test_without_the_floor_nothing_is_structure_or_noise():
    model = SparseMCA(3, n_variables=5).fit(survey())
    assert model.assessment_["verdict"].tolist() == ["unchecked"] * 3
    assert model.assessment_["noise_ratio"].isna().all()
    assert model.assessment_.index.tolist() == ["dim1", "dim2", "dim3"]
    off = SparseMCA(1, n_variables=5, robust=True, noise_floor=False)
    assert verdicts(off, survey()) == ["unchecked"]


def test_the_floor_changes_no_result():
    plain, tested = (
        SparseMCA(2, n_variables=4, noise_floor=on).fit(survey()) for on in (False, True)
    )
    assert plain.row_coordinates_.equals(tested.row_coordinates_)


def test_the_floor_is_the_same_on_every_back_end(backend):
    cohort = study.simulated(n_samples=60, n_variants=220, n_populations=2, fst=0.2)(SEED)
    model = SparseMCA(2, n_variables=30, n_starts=2, robust=True)
    found = model.fit(cohort).assessment_
    with smca.backend_context("numpy"):
        expected = model.fit(cohort).assessment_
    assert found["verdict"].tolist() == expected["verdict"].tolist() == ["structure", "noise"]
    np.testing.assert_allclose(found["noise_ratio"], expected["noise_ratio"], rtol=1e-3)


def test_the_floor_of_measurements_counts_and_known_groups():
    rng = np.random.default_rng(0)
    assert verdicts(PCA(3, noise_floor=True), rng.normal(size=(200, 12))) == ["noise"] * 3
    assert verdicts(PCA(1, noise_floor=True), measurements(200)) == ["structure"]
    assert verdicts(CA(1, noise_floor=True), rng.poisson(20, (30, 9))) == ["noise"]
    assert verdicts(CA(1, noise_floor=True), rng.poisson([[30, 10, 20], [10, 30, 20]] * 10)) == [
        "structure"
    ]
    table, model = survey(200), DiscriminantMCA(1, noise_floor=True)
    assert verdicts(model, table.drop(columns="q1"), y=table["q1"]) == ["structure"]
    unrelated = [verdicts(model, table, y=rng.integers(3, size=200))[0] for _ in range(20)]
    assert unrelated.count("noise") >= 17
    assert len(CA(2).fit(contingency()).assessment_) == 2


def test_imputed_cells_are_no_evidence_of_structure():
    table = study.answers(200, 12)(SEED)
    table = table.mask(np.random.default_rng(0).random(table.shape) < 0.3)
    assert verdicts(MCA(2, missing="impute", noise_floor=True), table) == ["noise"] * 2


def one_sided(edit):
    """Two populations, of which only the first is edited."""
    return study.edited(
        lambda counts, rng: edit(counts[:75], rng), **SMALL, n_populations=2, fst=0.1
    )(SEED)


def test_a_population_with_a_lower_call_rate_is_no_artefact():
    def gaps(counts, rng):
        counts[rng.random(counts.shape) < 0.2] = np.nan

    line = MCA(1).fit(one_sided(gaps)).assessment_.iloc[0]
    assert line["call_rate_r2"] > 0.9
    assert line["verdict"] == "unchecked"


def test_a_population_that_is_less_diverse_is_no_artefact():
    def bottleneck(counts, rng):
        frequencies = np.nanmean(counts, axis=0).clip(0.02, 1.98) / 2
        counts[:] = rng.binomial(2, rng.beta(2 * frequencies, 2 * (1 - frequencies)), counts.shape)

    line = MCA(1).fit(one_sided(bottleneck)).assessment_.iloc[0]
    assert line["heterozygosity_r2"] > 0.9
    assert line["verdict"] == "unchecked"


def test_a_population_of_one_sex_is_no_artefact():
    cohort = study.simulated(**SMALL, n_populations=2, fst=0.1)(SEED)
    cohort = replace(cohort, samples=cohort.samples.assign(sex=["1"] * 75 + ["2"] * 75))
    line = MCA(1).fit(cohort).assessment_.iloc[0]
    assert line["sex_r2"] > 0.9
    assert line["verdict"] == "unchecked"


def test_a_population_axis_that_selects_one_region_is_no_artefact():
    def selected_locus(counts, rng):
        counts[:, 20:60] = rng.binomial(2, 0.97, counts[:, 20:60].shape)

    line = SparseMCA(1, n_variables=30).fit(one_sided(selected_locus)).assessment_.iloc[0]
    assert line["region_share"] > 0.5
    assert line["verdict"] == "unchecked"


def test_calls_that_slip_towards_one_allele_are_an_artefact_in_a_pca():
    def low_depth(counts, rng):
        counts[::3][rng.random(counts[::3].shape) < 0.4] = 0

    assert verdicts(PCA(1), study.edited(low_depth, **SMALL)(SEED)) == ["heterozygosity"]


def test_the_notice_names_the_cause_and_the_remedy():
    cohort = study.simulated(**SMALL, n_families=1, family_size=4)(SEED)
    expected = r"dim1 is an artefact \(few rows\): 4 close relatives.*sample\d.*with robust=True"
    with pytest.warns(Notice, match=expected):
        PCA(1).fit(cohort)
    with warnings.catch_warnings():
        warnings.simplefilter("error", Notice)
        MCA(2).fit(survey())


def test_a_robust_fit_is_not_told_to_be_robust():
    cohort = study.simulated(**SMALL, n_duplicates=1)(SEED)
    line = PCA(1, ridge=0.2, max_kinship=0.499).fit(cohort).assessment_.iloc[0]
    assert line["verdict"] != "few rows"
    values = measurements(60)
    values.iloc[0] += 200
    line = PCA(1, robust=True).fit(values).assessment_.iloc[0]
    assert line["verdict"] == "few rows"
    assert "robust" not in line["remedy"]


def test_unanswered_questions_as_a_level():
    table = study.answers(200, 10)(SEED).astype(float)
    table.iloc[:40, :7] = np.nan
    assert verdicts(MCA(1, missing="level"), table) == ["call rate"]


def test_the_switch_takes_no_other_value():
    with pytest.raises(InputError, match="noise_floor must be True or False"):
        MCA(1, noise_floor="yes").fit(survey())


def test_the_figures_of_samples_and_variants(kernels):
    cohort = study.simulated(n_samples=41, n_variants=220, n_sex_variants=30, missing_rate=0.1)(
        SEED
    )
    calls, weights = cohort.to_frame().astype(float), np.arange(41) > 3
    model, autosomal = MCA(1).fit(cohort, sample_weight=weights), calls.iloc[:, :190]
    expected = {
        "call_rate": calls.notna().mean(axis=1),
        "heterozygosity": (autosomal == 1).sum(axis=1) / autosomal.count(axis=1),
    }
    pd.testing.assert_frame_equal(model.sample_qc_, pd.DataFrame(expected))
    np.testing.assert_allclose(model.variant_qc_["call_rate"], calls[weights].notna().mean())
    np.testing.assert_allclose(model.variant_qc_["allele_frequency"], calls[weights].mean() / 2)
    assert MCA(1).fit(survey()).sample_qc_ is None
