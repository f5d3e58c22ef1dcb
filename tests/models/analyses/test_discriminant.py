"""Discriminant MCA."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from support import close, genotypes, random_counts, survey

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
