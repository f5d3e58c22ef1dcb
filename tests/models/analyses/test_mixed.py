"""FAMD and MFA: against FactoMineR, against their definitions, and with the shared features."""

import json

import numpy as np
import pandas as pd
import pytest
from factominer import Comparison
from support import DATA, assert_same_up_to_sign, close, measurements, survey

import smca_accel as smca
from smca_accel import FAMD, MFA, FAMDImputer, InputError, Notice, SparseFAMD

FOLDER = DATA / "r-references"
R = json.loads((FOLDER / "mixed.json").read_text())
WHOLE, GAPS = (pd.read_csv(FOLDER / name) for name in ("mixed.csv", "mixed_gaps.csv"))
TABLE = WHOLE.iloc[:, :10]
BLOCKS = {
    "labels": ["q1", "q2", "q3"],
    "scaled": ["m1", "m2", "m3"],
    "centred": ["m4", "m5"],
    "both": ["q4", "m6"],
}


def same_results(model, expected):
    close(model.eigenvalues_, expected["eigenvalues"], 1e-10)
    close(100 * model.explained_inertia_ratio_, expected["percent"], 1e-8)
    compare = Comparison(model.row_coordinates_, expected["row"]["coord"])
    compare.same(expected["row"], coord=model.row_coordinates_, contrib=model.row_contributions_)
    tables = {"coord": model.column_coordinates_, "contrib": model.column_contributions_}
    compare.same(
        expected["level"], **{key: table.drop("", level="level") for key, table in tables.items()}
    )
    compare.same(
        expected["measurement"],
        **{key: table.xs("", level="level") for key, table in tables.items()},
    )
    return compare


@pytest.mark.parametrize("name", ["plain", "weighted"])
def test_famd_equals_factominers(backend, name):
    expected = R["famd"][name]
    model = FAMD(3).fit(TABLE, sample_weight=expected["weights"])
    compare = same_results(model, expected)
    variable = {"eta2": expected["variable"]["coord"], "contrib": expected["variable"]["contrib"]}
    compare.same(variable, eta2=model.eta2_, contrib=model.variable_contributions_)
    close(model.transform(TABLE.iloc[::-1, ::-1])[::-1], model.row_coordinates_)


@pytest.mark.parametrize("name", ["plain", "weighted"])
def test_mfa_equals_factominers(backend, name):
    expected = R["mfa"][name]
    model = MFA(3, scale={"centred": False}).fit(
        TABLE, blocks=BLOCKS, sample_weight=expected["weights"]
    )
    compare = same_results(model, expected)
    block = {"inertia": expected["block"]["coord"], "contrib": expected["block"]["contrib"]}
    compare.same(block, inertia=model.block_coordinates_, contrib=model.block_contributions_)
    close(model.rv_coefficients_, expected["rv"], 1e-8)
    partial = model.partial_row_coordinates_
    names = [f"{row + 1}.{block}" for block, row in partial.index]
    compare.same({"coord": expected["partial"]}, coord=partial.set_axis(names))
    close(model.transform(TABLE), model.row_coordinates_)


def test_the_description_equals_dimdesc():
    expected = R["described"]
    model = FAMD(3).fit(
        WHOLE, supplementary_categorical=["site"], supplementary_quantitative=["age"]
    )
    compare = Comparison(model.row_coordinates_, expected["rows"])
    compare.same({"coord": expected["site"]}, coord=model.supplementary_levels_["coordinates"])
    table = model.describe_axes(max_p=1).query("dimension == 'dim1'")
    for key, kind, effect in (
        ("quanti", "measurement", "correlation"),
        ("quali", "variable", "eta2"),
        ("category", "level", "estimate"),
    ):
        ours = table[table["kind"] == kind]
        names = (
            ours["variable"] + "=" + ours["variable"] + "=" + ours["level"]
            if kind == "level"
            else ours["variable"]
        )
        assert sorted(names) == sorted(expected[key]["rows"])
        ours, theirs = (
            ours.set_axis(names).loc[expected[key]["rows"]],
            np.array(expected[key]["values"]),
        )
        close(ours[effect] * (1 if kind == "variable" else compare.signs[0]), theirs[:, 0], 1e-8)
        np.testing.assert_allclose(ours["p_value"], theirs[:, 1], rtol=1e-7)
    assert set(table.loc[~table["descriptive"], "variable"]) == {"site", "age"}
    strongest = model.describe_axes(count=1).query("dimension == 'dim1' and kind == 'level'")
    levels = table[table["kind"] == "level"]["correlation"]
    close(strongest["correlation"], [levels.max(), levels.min()])
    assert list(strongest["end"]) == ["positive", "negative"]


@pytest.mark.parametrize("kind", [smca.MCA, smca.PCA])
def test_the_other_analyses_are_described_too(kind):
    from scipy import stats

    table, age = (
        (survey(50) if kind is smca.MCA else measurements(50)),
        WHOLE["age"].mask(WHOLE.index < 20),
    )
    model = kind(2).fit(
        table, supplementary_categorical=WHOLE["site"], supplementary_quantitative=age
    )
    axis, lines = (
        model.row_coordinates_["dim1"],
        model.describe_axes(1).query("dimension == 'dim1'"),
    )
    p_values = lines[lines["kind"] != "level"].set_index("variable")["p_value"]
    means = axis.groupby(WHOLE["site"]).mean()
    assert p_values["site"] == pytest.approx(
        stats.f_oneway(*(part for _, part in axis.groupby(WHOLE["site"])))[1]
    )
    assert p_values["age"] == pytest.approx(stats.pearsonr(axis[20:], age[20:])[1])
    close(
        lines.query("variable == 'site'").set_index("level")["estimate"][means.index],
        means - means.mean(),
    )
    assert set(table.columns) < set(p_values.index)


def test_the_imputer_equals_missmdas(backend):
    expected, model = pd.DataFrame(R["imputed"]), FAMDImputer(2).fit(GAPS)
    cells = model.imputed_cells(GAPS)
    assert cells.index.droplevel("level").nunique() == GAPS.isna().sum(axis=None)
    close(
        cells,
        [expected.loc[row, f"{name}={level}".rstrip("=")] for row, name, level in cells.index],
        1e-6,
    )
    filled = model.transform(GAPS)
    close(filled.filter(like="m"), expected.filter(regex="^m"), 1e-6)
    assert list(filled["q3"]) == list(expected.filter(like="q3").idxmax(axis=1).str[-1])


def test_the_imputer_chooses_its_components_draws_and_is_saved(tmp_path):
    table = GAPS.assign(
        constant=[7.0, None] * 25, empty=np.nan, code=GAPS["q2"].map({"a": 1, "b": 5, "c": 2})
    )
    model = FAMDImputer("auto", categorical=["code"]).fit(table)
    curve, filled = model.cv_curve_["error"], model.transform(table)
    assert curve[0] == pytest.approx(1, abs=0.2)
    assert curve.min() < 0.8
    assert set(filled["constant"]) == {7}
    assert set(filled["code"]) == {1, 2, 5}
    assert filled["empty"].isna().all()
    smca.save(model, tmp_path / "m.smca")
    pd.testing.assert_frame_equal(smca.load(tmp_path / "m.smca").transform(table), filled)
    draws = FAMDImputer(2).multiple_imputation(GAPS, 30)
    spreads = (
        draws.cells.xs("", level="level")["std"].groupby("variable").mean()
        / GAPS.filter(like="m").std()
    )
    assert spreads.between(0.3, 1.1).sum() == GAPS.filter(like="m").isna().any().sum()
    assert set(draws[0]["q3"]) == set("abcd")


def test_one_kind_of_column_gives_mca_or_pca():
    labels, numbers = survey(missing=0.05), measurements()
    close(FAMD(3).fit(labels).eigenvalues_, 10 * smca.MCA(3).fit(labels).eigenvalues_)
    close(FAMD(3).fit(numbers).row_coordinates_, smca.PCA(3).fit(numbers).row_coordinates_)


def test_all_the_components_give_the_table_back():
    model = MFA(14, scale=False).fit(TABLE, blocks=BLOCKS)
    pd.testing.assert_frame_equal(model.inverse_transform(model.row_coordinates_), TABLE)


def test_the_kinds_can_be_overridden():
    recoded = TABLE.assign(q2=pd.factorize(TABLE["q2"])[0], m1=TABLE["m1"].astype(str))
    model = FAMD(3, categorical=["q2"], quantitative="m1").fit(recoded)
    close(model.eigenvalues_, FAMD(3).fit(TABLE).eigenvalues_)
    close(FAMD(3).fit(TABLE.to_numpy()).eigenvalues_, model.eigenvalues_)


@pytest.mark.parametrize("refit", [False, True])
def test_sparse_famd_selects_whole_variables_and_stays_orthogonal(backend, refit):
    model = SparseFAMD(3, n_variables=4, refit=refit, n_starts=4).fit(TABLE)
    used = (model.column_vectors_ != 0).groupby("variable")
    assert used.any().sum().tolist() == [4] * 3
    assert used.any().equals(used.all())
    for vectors in model.row_vectors_, model.column_vectors_:
        close(vectors.T @ vectors, np.eye(3), 1e-9)
    close(model.transform(TABLE), model.row_coordinates_, 1e-7)


def test_mfa_selects_whole_blocks():
    model = MFA(1, n_variables=2, refit=True).fit(TABLE, blocks=BLOCKS, column_groups="blocks")
    pairs = [{a: BLOCKS[a], b: BLOCKS[b]} for a in BLOCKS for b in BLOCKS if a < b]
    values = [
        MFA(1).fit(TABLE[np.concatenate(list(pair.values()))], blocks=pair).eigenvalues_[0]
        for pair in pairs
    ]
    assert set(model.selected_groups_["dim1"]) == set(pairs[np.argmax(values)])
    close(model.eigenvalues_, [max(values)], 1e-7)
    assert len(MFA(1, n_variables=3).fit(TABLE, blocks=BLOCKS).selected_variables_["dim1"]) == 3


@pytest.mark.parametrize("shape", [(12, 40), (1_200, 1_100)], ids=["wide", "no Gram matrix"])
def test_blocks_of_any_shape_get_their_eigenvalues_and_rv(shape):
    table = measurements(*shape)
    blocks = {"a": table.columns[:5], "b": table.columns[5:]}
    model, scaled = MFA(2).fit(table, blocks=blocks), table / table.std()
    close(
        model.block_eigenvalues_,
        [smca.PCA(1).fit(table[names]).eigenvalues_[0] for names in blocks.values()],
        1e-7,
    )
    close(
        model.rv_coefficients_.loc["a", "b"],
        smca.rv_coefficient(*(scaled[names] for names in blocks.values())),
    )


@pytest.mark.parametrize("missing", ["mean", "level", "impute"])
@pytest.mark.parametrize("kind", [FAMD, SparseFAMD, MFA])
def test_gaps_weights_covariates_and_saving(kind, missing, tmp_path):
    arguments = {"sample_weight": np.arange(50) % 3, "covariates": WHOLE["age"]}
    arguments |= {"blocks": BLOCKS} if kind is MFA else {}
    sparse = {"n_variables": 5} if kind is SparseFAMD else {}
    model = kind(2, missing=missing, noise_floor=True, **sparse).fit(GAPS, **arguments)
    assert model.assessment_["noise_ratio"].iloc[0] > 1.1
    smca.save(model, tmp_path / "m.smca")
    loaded = smca.load(tmp_path / "m.smca")
    close(loaded.transform(GAPS, covariates=WHOLE["age"]), model.row_coordinates_, 1e-6)
    close(loaded.row_inertias_.sum(), model.total_inertia_, 1e-8)
    if kind is MFA:
        close(loaded.partial_row_coordinates_.groupby("row").mean(), model.row_coordinates_, 1e-8)


def test_one_imputed_block_has_a_first_eigenvalue_of_one():
    model = MFA(2, missing="impute").fit(GAPS, blocks={"all": GAPS.columns})
    close(model.eigenvalues_[0], 1, 1e-8)


def test_weights_count_as_copies_and_many_labels_are_packed():
    table = survey(60, 300).assign(size=measurements()["m0"])
    weights = 1 + np.arange(60) % 2
    weighted, copied = (
        FAMD(2).fit(table, sample_weight=weights),
        FAMD(2).fit(table.loc[table.index.repeat(weights)]),
    )
    assert_same_up_to_sign(weighted.column_coordinates_, copied.column_coordinates_, 1e-8)
    close(weighted.transform(table), weighted.row_coordinates_, 1e-8)


def test_tuning_takes_a_mixed_analysis():
    tuning = smca.tune(MFA(1), TABLE, n_variables=[2, 6], blocks=BLOCKS)
    assert tuning.model.block_contributions_.sum().item() == pytest.approx(1)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (None, "needs blocks"),
        ({"a": ["q1"]}, "leaves out 9 columns"),
        ({**BLOCKS, "again": ["q1"]}, "q1 in several blocks"),
        ({**BLOCKS, "typo": ["q9"]}, "q9"),
    ],
)
def test_bad_blocks_are_refused(blocks, message):
    with pytest.raises(InputError, match=message):
        MFA(2).fit(TABLE, blocks=blocks)


def test_constant_columns_get_no_weight_and_a_constant_block_is_refused():
    table = TABLE.filter(like="q").assign(same=1.5)
    with pytest.warns(Notice, match="1 constant variable: same"):
        close(FAMD(2).fit(table).eigenvalues_, FAMD(2).fit(table.iloc[:, :-1]).eigenvalues_)
    with pytest.raises(InputError, match="these blocks: b"):
        MFA(2).fit(table, blocks={"a": table.columns[:-1], "b": ["same"]})


def test_a_measurement_with_a_word_in_it_is_refused_unless_it_is_called_categorical():
    table = TABLE.assign(m1=["n/a", *TABLE["m1"][1:].astype(str)])
    with pytest.raises(InputError, match="m1 has many numbers, but also n/a"):
        FAMD(2).fit(table)
    assert "m1" not in FAMD(2, categorical="m1").fit(table).correlations_.index


def test_an_mca_of_a_measurement_suggests_famd():
    with pytest.warns(Notice, match="To analyse m1 as numbers beside the labels, use the FAMD"):
        smca.MCA(2).fit(TABLE.iloc[:, :4])


@pytest.mark.parametrize("between", ["rows", "columns"])
def test_mca_has_the_distances_and_maps_of_the_ca_of_its_indicator_table(between, tmp_path):
    table, weights = survey(40, 5), 1 + np.arange(40) % 3
    model = smca.MCA(2).fit(table, sample_weight=weights)
    ca = smca.CA(2).fit(pd.get_dummies(table, dtype=float), sample_weight=weights)
    close(model.chi2_distances(between), ca.chi2_distances(between))
    close(model.column_distances_, ca.column_distances_)
    for ours, theirs in zip(
        model.map_coordinates(between), ca.map_coordinates(between), strict=True
    ):
        assert_same_up_to_sign(ours, theirs, 1e-8)
    smca.save(model, tmp_path / "m.smca")
    with pytest.raises(InputError, match="Give it as X"):
        smca.load(tmp_path / "m.smca").chi2_distances(between)
    close(smca.load(tmp_path / "m.smca").chi2_distances(between, table), ca.chi2_distances(between))
