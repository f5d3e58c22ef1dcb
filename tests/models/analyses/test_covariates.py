import numpy as np
import pandas as pd
import pytest
from support import assert_same_up_to_sign, close, measurements, survey

import smca_accel as smca
from benchmarks.verdict_study import simulated
from smca_accel import MCA, PCA, InputError, Notice, SparseMCA, SparsePCA

TABLE = survey(90, 8, missing=0.03)
KNOWN = pd.DataFrame(
    {"batch": np.arange(90) % 3 + 1, "age": np.random.default_rng(0).normal(50, 9, 90)}
)
DESIGN = np.column_stack([pd.get_dummies(KNOWN["batch"]), KNOWN["age"]]).astype(float)


def test_a_pca_is_that_of_the_residuals(backend):
    values = measurements(90)
    scaled = ((values - values.mean()) / values.std(ddof=0)).to_numpy()
    residuals = scaled - DESIGN @ np.linalg.lstsq(DESIGN, scaled)[0]
    model, expected = PCA(3).fit(values, covariates=KNOWN), PCA(3, scale=False).fit(residuals)
    close(model.eigenvalues_, expected.eigenvalues_)
    close(model.total_inertia_, expected.total_inertia_)
    close(model.row_cos2_, expected.row_cos2_)
    assert_same_up_to_sign(model.row_coordinates_, expected.row_coordinates_, 1e-8)


@pytest.mark.parametrize(
    ("model", "arguments"),
    [
        (MCA(3), {}),
        (MCA(2, missing="impute"), {}),
        (SparseMCA(3, n_variables=4, robust=True), {}),
        (SparseMCA(2, n_variables=4, row_radius=7), {}),
        (SparseMCA(2, row_radius=1.9), {"row_groups": np.arange(90) // 18}),
    ],
    ids=repr,
)
def test_components_are_orthogonal_and_rows_are_placed_again(model, arguments, tmp_path):
    weights = np.arange(90) % 10 > 0
    model.fit(TABLE, covariates=KNOWN, sample_weight=weights, **arguments)
    close(DESIGN[weights].T @ model.row_coordinates_[weights], 0, 1e-6)
    smca.save(model, tmp_path / "model.smca")
    loaded = smca.load(tmp_path / "model.smca")
    placed = loaded.transform(TABLE, covariates=KNOWN, sample_weight=weights, **arguments)
    close(placed, model.row_coordinates_, 1e-6)
    close(loaded.row_cos2(TABLE, covariates=KNOWN), model.row_cos2_, 1e-6)


def test_columns_of_the_table_are_found_by_name():
    whole = TABLE.join(KNOWN)
    with pytest.warns(Notice, match=r"orthogonal to batch \(3 labels\), age \(a measurement\)"):
        model = MCA(2).fit(whole, covariates=["batch", "age"])
    close(model.row_coordinates_, MCA(2).fit(TABLE, covariates=DESIGN).row_coordinates_)
    close(model.transform(whole.iloc[5:8]), model.row_coordinates_.iloc[5:8])
    close(model.score(whole), model.explained_inertia_ratio_.sum())


def test_sex_from_the_fam_file_removes_the_axis_of_sex():
    cohort = simulated(n_samples=120, n_variants=880, n_sex_variants=100)(0)
    assert MCA(1).fit(cohort).assessment_["verdict"].iloc[0] == "sex"
    model = MCA(1).fit(cohort, covariates="sex")
    assert model.assessment_["sex_r2"].iloc[0] < 0.1
    close(model.transform(cohort.take_samples(slice(7))), model.row_coordinates_[:7], 1e-6)


def test_known_ancestry_uncovers_a_trait(tmp_path):
    truth = smca.simulate(tmp_path / "c", n_samples=300, n_variants=880, fst=0.2, n_planted=20)
    model = SparsePCA(1, n_variables=20)
    cohort, populations = smca.read(truth.bed), truth.samples["population"]
    assert model.fit(cohort).selected_variables_["dim1"].isin(truth.planted.index).sum() < 3
    model.fit(cohort, covariates=populations.sample(frac=1, random_state=0))
    assert model.selected_variables_["dim1"].isin(truth.planted.index).all()


def test_new_rows_need_their_covariates():
    model = MCA(2).fit(TABLE, covariates=KNOWN)
    with pytest.raises(InputError, match=r"effects of batch, age.*Give covariates"):
        model.transform(TABLE)
    with pytest.raises(InputError, match="lack age"):
        model.transform(TABLE, covariates=KNOWN["batch"])
    with pytest.warns(Notice, match="No fitted row has the covariate batch at 7"):
        model.transform(TABLE, covariates=KNOWN.assign(batch=7))
    with pytest.raises(InputError, match="The fit had no covariates"):
        MCA(2).fit(TABLE).transform(TABLE, covariates=KNOWN)
    with pytest.raises(InputError, match="Give covariates"):
        PCA(1).fit(values := measurements(90).to_numpy(), covariates=DESIGN).transform(values)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (KNOWN.mask(KNOWN == 2), "batch has no value for 30 rows"),
        (KNOWN[:80], "80 values, but the data has 90 rows"),
        ("site", "covariates names site, but the columns are"),
        (pd.Series([f"id{n}" for n in range(90)], name="id"), "id takes the most"),
        (np.ones(90), "do not vary"),
        (KNOWN["age"].astype(str).mask(KNOWN.index == 3, "n/a"), "holds numbers, and also n/a"),
    ],
)
def test_bad_covariates(covariates, message):
    with pytest.raises(InputError, match=message):
        MCA(2).fit(TABLE, covariates=covariates)
