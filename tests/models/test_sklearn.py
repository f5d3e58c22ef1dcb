"""The estimators in scikit-learn's own checks and tools."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils import estimator_checks
from support import contingency, measurements, survey

import smca_accel
from smca_accel import (
    CA,
    MCA,
    PCA,
    DiscriminantMCA,
    MCAImputer,
    PCAImputer,
    SparseCA,
    SparseMCA,
    SparsePCA,
)

SPARSE = {"column_radius": 1.6, "n_starts": 2}
CASES = [
    (MCA(), survey),
    (CA(), contingency),
    (PCA(), measurements),
    (DiscriminantMCA(), survey),
    (SparseMCA(2, **SPARSE), survey),
    (SparseCA(2, column_radius=1.8, n_starts=2), contingency),
    (SparsePCA(2, **SPARSE), measurements),
]
EACH = pytest.mark.parametrize(("model", "make"), CASES, ids=[type(m).__name__ for m, _ in CASES])


OTHERS = [
    smca_accel.FAMD(2),
    smca_accel.SparseFAMD(1, n_variables=1, n_starts=2),
    smca_accel.FAMDImputer(),
    smca_accel.PLS(1, n_permutations=0),
    smca_accel.MarkerPanel(2, n_variables=3),
]


def expected_failures(model):
    if not (isinstance(model, MCA | SparseMCA | DiscriminantMCA | smca_accel.MarkerPanel)):
        return {}
    return {
        "check_sample_weight_equivalence_on_dense_data": "Its values are all different, so each "
        "is a level, all eigenvalues tie, and any rotation of the axes is right. "
        "test_identities.py checks the same on categorical data."
    }


@estimator_checks.parametrize_with_checks(
    [*(model for model, _ in CASES), PCAImputer(), MCAImputer(), *OTHERS],
    expected_failed_checks=expected_failures,
)
def test_check_estimator(estimator, check):
    check(estimator)


@pytest.mark.parametrize("model", [*dict(CASES), PCAImputer(), MCAImputer()], ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_get_feature_names_out_error",
    ],
)
def test_checks_of_names_and_containers(model, check, request):
    if hasattr(model, "imputed_cells") and check.endswith("output_transform_pandas"):
        reason = "An imputer keeps a frame's column names, even if it was fitted on an array."
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    getattr(estimator_checks, check)(type(model).__name__, model)


@EACH
def test_a_pipeline_can_be_searched_and_pickled(model, make):
    table = make(90)
    target = pd.qcut(
        clone(model).fit_transform(table, np.arange(90) % 3)["dim1"].rank(method="first"),
        3,
        labels=False,
    )
    steps = Pipeline([("axes", model), ("classify", LogisticRegression())])
    search = GridSearchCV(clone(steps), {"axes__n_components": [1, 2]}, cv=2, error_score="raise")
    best = pickle.loads(pickle.dumps(search.fit(table, target).best_estimator_))
    assert search.best_score_ > 0.5
    placed = best[:1].set_output(transform="pandas").transform(table.to_numpy())
    assert placed.columns.tolist() == best[:1].get_feature_names_out().tolist()


def test_a_search_without_a_target_goes_by_held_out_inertia():
    search = GridSearchCV(SparseMCA(1), {"n_variables": [1, 8]}, cv=3).fit(survey())
    assert search.best_params_ == {"n_variables": 8}


def test_a_model_of_genotypes_survives_pickling_after_its_results_are_read(simulation):
    model = smca_accel.MCA(2).fit(smca_accel.read(simulation.bed))
    expected = model.variable_contributions_
    assert pickle.loads(pickle.dumps(model)).variable_contributions_.equals(expected)
