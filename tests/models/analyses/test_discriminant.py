"""Discriminant MCA."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from support import close, dense_matrix, genotypes, random_counts, survey

import smca_accel as smca
from smca_accel import CA, DiscriminantMCA, InputError


@pytest.fixture
def labelled():
    table = survey(120, 12)
    return table.drop(columns="q2"), table["q2"]


def test_it_is_the_ca_of_the_groups_by_levels_table(labelled, backend):
    table, groups = labelled
    indicator = pd.get_dummies(table)
    model, expected = (
        DiscriminantMCA().fit(table, groups),
        CA(3).fit(indicator.groupby(groups).sum()),
    )
    for name in "eigenvalues_", "total_inertia_", "column_coordinates_", "column_cos2_":
        close(getattr(model, name), getattr(expected, name))
    for name in "coordinates_", "contributions_", "cos2_", "masses_":
        close(getattr(model, f"group_{name}"), getattr(expected, f"row_{name}"))
    close(model.row_coordinates_, expected.transform(indicator))
    close(model.row_cos2_, expected.row_cos2(indicator))


@pytest.mark.parametrize("n_variables", [None, 4])
def test_groups_are_barycentres_and_the_nearest_is_predicted(labelled, n_variables):
    table, groups = labelled
    model = DiscriminantMCA(n_variables=n_variables).fit(table, groups)
    rows = model.transform(table)
    close(rows, model.row_coordinates_)
    close(rows.groupby(groups).mean(), model.group_coordinates_)
    nearest = model.classes_[cdist(rows, model.group_coordinates_).argmin(axis=1)]
    assert model.predict(table).tolist() == nearest.tolist()
    assert {len(names) for names in model.selected_variables_.values()} == {n_variables or 11}


def test_weight_two_equals_a_repeated_row(labelled):
    table, groups = labelled
    weights = np.arange(120) % 3
    repeats = np.repeat(np.arange(120), weights)
    weighted = DiscriminantMCA().fit(table, groups, sample_weight=weights)
    repeated = DiscriminantMCA().fit(table.iloc[repeats], groups.iloc[repeats])
    close(weighted.row_coordinates_, repeated.transform(table))


def test_leave_one_out_equals_fitting_without_each_row():
    table = survey(24, 6, missing=0.05)
    groups = pd.Series(list("xyz") * 8)
    model = DiscriminantMCA()
    confusion = model.cross_validated_confusion(table, groups, n_folds=24)
    assert not hasattr(model, "classes_")
    predicted = [
        model.fit(table.drop(i), groups.drop(i)).predict(table[i : i + 1])[0] for i in range(24)
    ]
    close(confusion, pd.crosstab(groups, np.array(predicted)))


def test_cross_validation_finds_real_groups_and_is_not_fooled_by_noise():
    cohort, model = genotypes(random_counts(90, 400)), DiscriminantMCA(n_variables=60)
    real, noise = np.arange(90) % 3, np.arange(90) // 30
    assert np.trace(model.cross_validated_confusion(cohort, real)) >= 85
    assert model.fit(cohort, noise).score(cohort, noise) > 0.8
    confusion = model.cross_validated_confusion(cohort, noise)
    assert confusion.sum(axis=1).tolist() == [30] * 3
    assert np.trace(confusion) < 45


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["a"] * 120, "one class"),
        ([None] + ["a", "b"] * 59 + ["a"], "no label for 1 row"),
        (np.linspace(0, 1, 120), "continuous"),
        (["a"] * 60 + ["b"] * 60, "same level frequencies"),
    ],
)
def test_unusable_groups_are_refused(groups, message):
    with pytest.raises(InputError, match=message):
        DiscriminantMCA().fit(pd.concat([survey(60)] * 2), groups)


def test_covariates_are_taken_out_before_the_groups_are_compared(tmp_path):
    table = survey(120)
    groups, batch = table.pop("q2"), table.pop("q0")
    model = DiscriminantMCA().fit(table, groups, covariates=batch)
    matrix, design = dense_matrix(table).to_numpy(), pd.get_dummies(batch, dtype=float).to_numpy()
    residuals = matrix - design @ np.linalg.lstsq(design, matrix)[0]
    members = pd.get_dummies(groups, dtype=float).to_numpy()
    merged = (members / np.sqrt(members.sum(axis=0))).T @ residuals
    close(model.eigenvalues_, np.linalg.svd(merged)[1][:3] ** 2)

    sparse = DiscriminantMCA(2, n_variables=3).fit(table, groups, covariates=batch)
    smca.save(sparse, tmp_path / "model.smca")
    for fitted in model, smca.load(tmp_path / "model.smca"):
        close(fitted.transform(table, covariates=batch), fitted.row_coordinates_)
        close(fitted.row_coordinates_.groupby(groups).mean(), fitted.group_coordinates_)
        assert (fitted.predict(table, covariates=batch) == groups).mean() > 0.3
    with pytest.raises(smca.InputError, match="the new rows need their values too"):
        model.predict(table)


def test_a_robust_fit_weighs_as_a_robust_mca_and_sets_a_twin_aside(simulation):
    whole = smca.read(simulation.bed)
    cohort = whole.take_samples([*range(300), 0])
    cohort.samples.index = [*whole.samples.index[:300], "twin"]
    groups = np.arange(301) % 3
    model = DiscriminantMCA(2, n_variables=30, robust=True).fit(cohort, groups)
    assert model.relatives_.index.tolist() == ["twin"]
    close(model.column_masses_, smca.MCA(1, robust=True).fit(cohort).column_masses_)
    close(model.row_coordinates_.loc["twin"], model.row_coordinates_.iloc[0])
    assert model.sample_qc_.index.equals(cohort.samples.index)
    assert model.assessment_["noise_ratio"].notna().all()
    assert model.cross_validated_confusion(cohort, groups, n_folds=2).to_numpy().sum() == 300
