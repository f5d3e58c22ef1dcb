"""The weights of a robust fit, against dense matrices."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import assert_constraints, assert_same_up_to_sign, close, measurements, survey

import smca_accel as smca
from benchmarks.verdict_study import simulated
from smca_accel import MCA, PCA, InputError, Notice, SparseMCA, SparsePCA
from smca_accel.data.chromosomes import AUTOSOME, chromosome_kinds
from smca_accel.qc.linkage import linkage_weights

COHORT = simulated(
    n_samples=90,
    n_variants=660,
    n_populations=3,
    fst=0.1,
    n_sex_variants=40,
    long_block=50,
    n_duplicates=1,
)(0)


def test_the_ridge_is_the_dense_one(backend):
    table = survey(80, 6)
    table.loc[:1, "q0"] = "rare"
    indicator = pd.get_dummies(table).to_numpy(float)
    f = indicator.mean(axis=0)
    matrix = (indicator - f) / np.sqrt(80 * 6 * (f + 0.2))
    p, values, _ = np.linalg.svd(matrix, full_matrices=False)
    model = MCA(3, ridge=0.2).fit(table)
    close(model.eigenvalues_, values[:3] ** 2)
    close(model.total_inertia_, (matrix**2).sum())
    assert_same_up_to_sign(model.row_vectors_, p[:, :3], 1e-8)
    scores = model.row_standard_coordinates_
    close(model.eta2_.loc["q0"], (scores.groupby(table["q0"]).transform("mean") ** 2).mean())


def test_a_ridge_with_imputation_restandardises_consistently():
    model = MCA(2, ridge=0.2, missing="impute").fit(table := survey(80, 6, missing=0.1))
    close(model.row_inertias_.sum(), model.total_inertia_, 1e-8)
    close(model.column_masses_.groupby("variable").sum() * 6, 1 + 0.2 * table.nunique())


def test_the_ridge_of_a_pca_is_added_to_the_variance():
    calls = COHORT.to_frame().astype(float)
    matrix = ((calls - calls.mean()) / np.sqrt(calls.var(ddof=0) + 0.2)).fillna(0)
    model = PCA(2, ridge=0.2).fit(COHORT)
    np.testing.assert_allclose(
        model.eigenvalues_, np.linalg.svdvals(matrix)[:2] ** 2 / 90, rtol=0.01
    )


def test_linkage_weights_follow_their_definition(kernels):
    cohort = COHORT.take_variants(np.random.default_rng(0).permutation(200))
    variants = cohort.variants.assign(position=cohort.variants["position"] * 500)
    variants.loc[variants["chromosome"] == "3", "chromosome"] = "0"
    rows = np.arange(5, 90)
    # Each half has too few variants to give axes, so nothing is taken for ancestry.
    counts = cohort.to_frame().iloc[rows]
    r2 = counts.fillna(counts.mean()).corr().fillna(0).to_numpy() ** 2
    chromosomes, positions = variants["chromosome"].to_numpy(str), variants["position"].to_numpy()
    near = (chromosomes[:, None] == chromosomes) & (np.abs(positions[:, None] - positions) <= 1e6)
    near &= (chromosomes != "0") & ~np.eye(200, dtype=bool)
    expected = 1 / (1 + (r2 * near * (r2 > 0.2)).sum(axis=1))
    assert expected.min() < 0.1
    close(linkage_weights(replace(cohort, variants=variants), rows), expected, 1e-9)


def test_linkage_is_what_the_axes_of_the_other_half_leave(kernels, monkeypatch):
    monkeypatch.setattr("smca_accel.qc.linkage._LEAST_PLAIN_R2", 0)
    rng = np.random.default_rng(0)
    frequencies = rng.uniform(0.2, 0.8, (3, 150)).repeat(20, axis=0)
    counts = rng.binomial(2, frequencies).repeat(2, axis=1).astype(float)
    counts[rng.random(counts.shape) < 0.05] = np.nan
    z = np.nan_to_num(counts - np.nanmean(counts, axis=0))
    z /= np.linalg.norm(z, axis=0)
    scores = np.ones(300)
    for half, others in (range(150), z[:, 180:]), (range(150, 300), z[:, :120]):
        axes = np.linalg.svd(others)[0][:, :6]
        r2 = np.corrcoef((z - axes @ (axes.T @ z)).T) ** 2
        for later in half:
            earlier = np.arange(max(0, later - 100), later)
            linked = r2[later, earlier] * (r2[later, earlier] > 0.2)
            scores[earlier] += linked
            scores[later] += linked.sum()
    close(linkage_weights(smca.Genotypes.from_array(counts), np.arange(60)), 1 / scores, 1e-9)


@pytest.mark.parametrize(
    ("names", "autosomes"),
    [
        ("1 22 23 24 25 26", "1 22"),
        ("1 23 25 38 X", "1 23 25 38"),
        ("chr1 chr24 chrX chrY chrM", "chr1 chr24"),
        ("1 25 Z W MT", "1 25"),
        ("2L 3R X 0 scaffold_7 Pt", "2L 3R 0 scaffold_7"),
        ("NC_000001.11 NC_000023.11 PAR1", "NC_000001.11"),
    ],
)
def test_autosomes_of_other_species(names, autosomes):
    variants = pd.DataFrame({"chromosome": names.split()})
    assert (
        variants["chromosome"][chromosome_kinds(variants) == AUTOSOME].tolist() == autosomes.split()
    )


def test_autosomes_only_equals_dropping_the_others():
    with pytest.warns(Notice, match="No weight for the 40 variants off the autosomes, on X"):
        model = MCA(2, autosomes_only=True).fit(COHORT)
    close(model.row_coordinates_, MCA(2).fit(COHORT.take_variants(slice(620))).row_coordinates_)
    with pytest.warns(Notice, match="those on X are analysed after all"):
        MCA(1, robust=True).fit(COHORT.take_variants(slice(620, None)))


@pytest.mark.parametrize(
    "model", [MCA(3), SparseMCA(3, n_variables=40), PCA(3), SparsePCA(3, n_variables=40)], ids=repr
)
def test_a_saved_robust_model_transforms_exactly(model, tmp_path):
    smca.save(model.set_params(robust=True).fit(COHORT), tmp_path / "model.smca")
    loaded = smca.load(tmp_path / "model.smca")
    close(loaded.transform(COHORT), model.row_coordinates_, 1e-7)
    assert loaded.assessment_.equals(model.assessment_)
    assert len(loaded.relatives_) == 1
    assert not any(
        names.isin(COHORT.variants.index[620:]).any()
        for names in model.selected_variables_.values()
    )


def test_a_sparse_robust_fit_meets_its_constraints():
    model = SparseMCA(3, column_radius=5, robust=True, noise_floor=False).fit(COHORT)
    assert_constraints(model, column_radius=5)


def test_each_part_can_be_turned_off():
    off = {"ridge": 0, "linkage_weights": False, "autosomes_only": False, "max_kinship": 0.5}
    model = MCA(2, robust=True, **off).fit(COHORT)
    assert model.row_coordinates_.equals(MCA(2).fit(COHORT).row_coordinates_)
    assert model.relatives_ is None


def test_on_a_table_the_parts_that_apply_are_used():
    close(
        MCA(2, robust=True).fit(survey()).eigenvalues_, MCA(2, ridge=0.2).fit(survey()).eigenvalues_
    )
    with pytest.warns(Notice, match="None of the weights of robust applies"):
        PCA(2, robust=True).fit(measurements())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (MCA(linkage_weights=True), "only to genotypes"),
        (MCA(max_kinship=0.1), "only to genotypes"),
        (SparseMCA(balance_row_groups=True), "only to a fit with row groups"),
        (MCA(ridge=-1), "ridge must be a number from 0"),
        (MCA(max_kinship=2), "max_kinship must be a number from 0 to 0.5"),
        (MCA(robust="yes"), "robust must be True or False"),
        (MCA(robust=True, correction="benzecri"), "holds only for the classical MCA"),
    ],
)
def test_bad_options(model, message):
    with pytest.raises(InputError, match=message):
        model.fit(survey())


def test_with_shuffled_labels_the_largest_group_is_not_favoured():
    table, rng = survey(300, 8), np.random.default_rng(0)
    labels = np.repeat(list("ABCD"), [165, 45, 45, 45])
    shuffles = [rng.permutation(labels) for _ in range(16)]

    def times_first(robust):
        model = SparseMCA(1, row_radius=1.2, n_starts=4, robust=robust, noise_floor=False)
        fits = (model.fit(table, row_groups=groups) for groups in shuffles)
        return sum("A" in fit.selected_row_groups_["dim1"][:1] for fit in fits)

    assert times_first(robust=False) == 16
    assert times_first(robust=True) <= 6


def test_a_group_that_differs_is_still_selected():
    table = np.random.default_rng(0).integers(3, size=(300, 8))
    table[255:, :5], labels = 0, np.repeat(list("ABCD"), [165, 45, 45, 45])
    model = SparseMCA(1, row_radius=1.2, robust=True).fit(table, row_groups=labels)
    assert "D" in model.selected_row_groups_["dim1"]
    assert model.assessment_["verdict"].tolist() == ["structure"]


def test_tuning_and_stability_are_robust_on_request():
    model = SparseMCA(2, n_variables=30, n_starts=4).fit(COHORT)
    tuned = smca.tune(model, COHORT, n_variables=[20, 60], robust=True)
    stable = smca.stability(model, COHORT, n_resamples=2, robust=True)
    assert not model.robust
    assert len(tuned.model.relatives_) == len(stable.model.relatives_) == 1
    assert not stable.frequencies.iloc[620:].any(axis=None)
    assert stable.frequencies.iloc[:50].sum().sum() < 10
