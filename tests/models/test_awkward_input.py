"""Data that is odd but has a right answer, and input that must be refused."""

import re

import numpy as np
import pandas as pd
import pytest
from support import assert_constraints, assert_finite, genotypes, random_counts, survey

from smca_accel import MCA, InputError, Notice, SparseMCA, read
from smca_accel.solver import multistart

MODELS = [MCA(3), SparseMCA(3, n_variables=4), SparseMCA(3, column_radius=1.8)]


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_empty_columns_and_levels_change_nothing(model):
    table = survey()
    expected = model.fit(table).eigenvalues_, model.total_inertia_
    padded = table.assign(q1=pd.Categorical(table["q1"], ["never", "a", "b", "c"]), blank=None)
    padded.insert(0, "same", "x")

    with pytest.warns(Notice) as notices:
        model.fit(padded)

    text = " ".join(str(notice.message) for notice in notices)
    assert "same, blank" in text
    assert "q1=never" in text
    assert {notice.filename for notice in notices} == {__file__}
    np.testing.assert_allclose(model.eigenvalues_, expected[0], rtol=1e-7)
    assert model.total_inertia_ == pytest.approx(expected[1])
    assert model.eta2_.index.tolist() == padded.columns.tolist()
    assert (model.eta2_.loc[["same", "blank"]] == 0).all(axis=None)
    assert (model.column_coordinates_.loc[[("q1", "never"), ("same", "x")]] == 0).all(axis=None)
    assert_finite(model)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_uninformative_snps_change_nothing(model, kernels):
    counts = random_counts(90, 25)
    expected = model.fit(genotypes(counts)).eigenvalues_
    flat = np.array([[0], [-1], [1], [2]], dtype=np.int8).repeat(90, axis=1)
    flat[3, :7] = -1

    with pytest.warns(Notice, match="4 variables .*: rs0, rs1, rs2, rs3"):
        model.fit(genotypes(np.vstack([flat, counts])))

    np.testing.assert_allclose(model.eigenvalues_, expected, rtol=1e-7)
    assert len(model.column_vectors_) == 3 * 29
    assert (model.variable_contributions_[:4] == 0).all(axis=None)
    assert_finite(model)


@pytest.mark.parametrize("radius", [1.0, 1.3])
def test_duplicated_variables_meet_the_radius_and_are_named(backend, radius):
    table = survey().assign(copy1=lambda t: t["q2"], copy2=lambda t: t["q2"])
    table = table[["q2", "copy1", "copy2", "q0"]]
    with pytest.warns(Notice, match="3 tied variables: q2, copy1, copy2"):
        model = SparseMCA(2, column_radius=radius, n_starts=2).fit(table)
    assert_constraints(model, column_radius=radius)
    first = model.diagnostics_["order"].idxmin()
    assert model.selected_variables_[first][0] == "q2"


def test_a_tie_across_a_count_is_left_out_and_reported():
    rng = np.random.default_rng(0)
    table = pd.DataFrame((np.arange(200) < 100)[:, None] ^ (rng.random((200, 5)) < 0.05))
    table["weak"] = table["copy"] = rng.random(200) < 0.5
    with pytest.warns(Notice, match="5 variables instead of 6.* 2 tied variables: weak, copy"):
        model = SparseMCA(1, n_variables=6).fit(table)
    assert model.diagnostics_["n_tied"].tolist() == [2]
    assert_constraints(model)


def test_duplicated_rows_keep_equal_coordinates():
    table = survey(40).iloc[np.arange(80) % 40]
    model = SparseMCA(2, row_radius=4, n_starts=4).fit(table)
    assert_constraints(model, row_radius=4)
    coordinates = model.row_coordinates_.to_numpy()
    np.testing.assert_allclose(coordinates[:40], coordinates[40:], atol=1e-9)


def test_every_dtype_is_categorical_and_keeps_its_labels():
    codes = np.random.default_rng(0).integers(2, size=(50, 6))
    table = pd.DataFrame(
        {
            "flag": codes[:, 0] == 1,
            "count": codes[:, 1],
            "text": np.array(["no", "yes"])[codes[:, 2]],
            "same levels": np.array(["no", "yes"])[codes[:, 3]],
            "mixed": np.array([7, "seven"], dtype=object)[codes[:, 4]],
            "date": pd.to_datetime(codes[:, 5], unit="D"),
        }
    )
    model = MCA(3).fit(table)
    np.testing.assert_allclose(model.eigenvalues_, MCA(3).fit(codes).eigenvalues_)
    labels = [f"{variable}={level}" for variable, level in model.column_masses_.index[:5]]
    assert labels == ["flag=False", "flag=True", "count=0", "count=1", "text=no"]


def test_repeated_column_names_are_told_apart():
    with pytest.warns(Notice, match="a#2"):
        model = MCA(2).fit(survey(30, 3).set_axis(["a", "b", "a"], axis=1))
    assert model.eta2_.index.tolist() == ["a", "b", "a#2"]


def test_a_variable_can_have_more_levels_than_a_byte_holds(kernels):
    table = pd.DataFrame({"a": np.arange(900) % 3, "b": np.arange(900) % 300})
    with pytest.warns(Notice, match=r"IDs or measurements: b \(300\)"):
        model = MCA(3).fit(table)
    np.testing.assert_allclose(model.eigenvalues_, [1, 1, 0.5])


def test_a_row_with_no_answers_is_named_and_sits_at_the_origin():
    table = survey()
    table.loc[17] = None
    with pytest.warns(Notice, match="1 row, left at the origin: 17"):
        model = MCA(2).fit(table)
    np.testing.assert_allclose(model.row_coordinates_.loc[17], 0, atol=1e-12)
    assert_finite(model)


def test_an_axis_of_rare_levels_is_pointed_out():
    table = survey().assign(**{f"rare{k}": np.arange(120) < 2 for k in range(5)})
    with pytest.warns(Notice, match=r"dim1 .*few rows.* 2 rows \(0, 1\) carry"):
        SparseMCA(1, column_radius=2.2).fit(table)


@pytest.mark.parametrize(
    "model", [MCA(50), SparseMCA(9, column_radius=1), SparseMCA(9, n_variables=1)], ids=repr
)
def test_more_components_than_the_rank_gives_the_real_ones(model):
    with pytest.warns(Notice, match="room for only 6 components"):
        model.fit(survey(40, 3))
    assert len(model.eigenvalues_) == 6
    assert model.eigenvalues_.min() > 1e-3
    assert_constraints(model)


def test_asking_for_more_than_the_rank_stops_where_the_radius_does():
    with pytest.raises(InputError, match="too small for component 6"):
        SparseMCA(6, column_radius=1.6, n_starts=2).fit(survey(40, 3))
    with pytest.warns(Notice, match="room for only 5 components"):
        model = SparseMCA(9, column_radius=1.6, n_starts=2).fit(survey(40, 3))
    assert_constraints(model, column_radius=1.6)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("row_radius", {"row_radius": 1.2}),
        # One variable tells only a few kinds of row apart.
        ("row_radius", {"row_radius": 2.5, "column_radius": 1}),
    ],
)
def test_an_infeasible_radius_is_refused_with_one_that_works(name, options):
    table, model = survey(60, 5), SparseMCA(1, n_starts=4, **options)
    with pytest.raises(InputError, match=f"{name}={options[name]} is too small") as refusal:
        model.fit(table)
    working = float(re.search(rf"{name}=([\d.]+) works", str(refusal.value))[1])
    model.set_params(**{name: working}).fit(table)
    assert_constraints(model, **{**options, name: working})


def test_iterations_that_find_no_feasible_rows_end_long_before_max_iter(shared, monkeypatch):
    lengths, alternate = [], multistart.alternate

    def watched(*arguments, **options):
        state, n_iterations = alternate(*arguments, **options)
        lengths.append(n_iterations)
        return state, n_iterations

    monkeypatch.setattr(multistart, "alternate", watched)
    cheese = read(shared / "data" / "cheese.csv").astype(str).drop(columns="City")
    with pytest.raises(InputError, match=r"row_radius=2\.6 is too small"):
        SparseMCA(1, row_radius=2.6, column_radius=1.2).fit(cheese)
    assert 100 <= max(lengths) < 400


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column_radius": 0.5}, r"from 1 \(one variable\) to 3.16228 .* It is 0.5"),
        ({"row_radius": float("nan")}, "row_radius must be a number"),
        ({"column_radius": "2"}, "must be a number"),
        ({"column_radius": [2, 2]}, "2 values for 5 components"),
        ({"column_radius": 2, "n_variables": 3}, "Give one"),
        ({"n_variables": 11}, "is 11, but the data has only 10 variables"),
        ({"n_variables": 0}, "at least 1"),
        ({"n_variables": 2.5}, "whole number"),
        ({"n_variables": 3, "solver": "pocs"}, "cannot count"),
        ({"n_components": 0}, "n_components must be"),
        ({"solver": "fast"}, "'exact', 'pocs'"),
        ({"missing": "drop"}, "'frequency', 'level', 'impute', 'error'"),
        ({"tol": 0}, "tol must be"),
        ({"random_state": -1}, "random_state must be"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        SparseMCA(**options).fit(survey())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sample_weight": [1] * 119 + [-2]}, "row 119 has -2"),
        ({"sample_weight": [np.nan] + [1] * 119}, "row 0 has nan"),
        ({"sample_weight": ["heavy"] * 120}, "row 0 has heavy"),
        ({"sample_weight": np.zeros(120)}, "positive for 0 of 120"),
        ({"sample_weight": np.ones(7)}, "7 values, but the data has 120 rows"),
        ({"row_groups": list("abc")}, "3 values, but the data has 120 rows"),
        ({"row_groups": "q0"}, "one value for each of the 120 rows"),
        ({"row_groups": [None] + ["a"] * 119}, "no label for 1 row: 0"),
        ({"column_groups": {"g": ["q0", "zz"]}}, "data lacks: zz"),
        ({"column_groups": {"g": []}}, "'g' is empty"),
        ({"column_groups": list("abc")}, "map each group's name"),
        ({"column_group_weights": {"q0": -1}}, "gives 'q0' the weight -1"),
        ({"row_groups": ["a", "b"] * 60, "row_group_weights": {"c": 1}}, "'c', which is no group"),
    ],
)
def test_bad_weights_and_groups_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        SparseMCA(2, n_variables=2).fit(survey(), **arguments)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame(), "0 rows and 0 columns"),
        (survey()[:0], "0 rows and 10 columns"),
        (survey()[:1], "1 row and"),
        (survey()[[]], "120 rows and 0 columns"),
        (np.zeros((5, 2)), "None of the 2 variables"),
        (np.arange(5), r"shape \(5,\)"),
        ("survey.csv", "smca_accel.read"),
        (pd.DataFrame({"a": [[1], [2]]}), "cannot be labels"),
    ],
)
def test_unusable_data_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        MCA().fit(data)


def test_missing_cells_can_be_refused():
    counts = random_counts(30, 4, missing=0)
    counts[2, :3] = -1
    for data in (genotypes(counts), genotypes(counts).to_frame()):
        with pytest.raises(InputError, match="3 missing cells in 1 variable: rs2"):
            MCA(missing="error").fit(data)
    assert len(MCA(2, missing="error").fit(genotypes(counts[:2])).eigenvalues_) == 2
