"""Tables as survey tools and statistical packages write them."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from commands import smca as run
from support import close, contingency, survey

import smca_accel as smca
from smca_accel import CA, MCA, InputError, Notice
from smca_accel.data.scales import scale_order

SCALE = ["Strongly disagree", "Disagree", "Neither agree nor disagree", "Agree", "Strongly agree"]
CODES = pd.DataFrame(
    np.random.default_rng(0).choice(5, (60, 3), p=[0.04, 0.3, 0.3, 0.3, 0.06]),
    columns=["Q1", "Q2", "Q3"],
)
CLEAN = CODES.map(SCALE.__getitem__)
IDS = [f"R_{number}" for number in range(60)]


@pytest.fixture
def write(tmp_path):
    def write(table, *header, name="table.csv", sep=","):
        lines = pd.DataFrame(map(list, [*(header or [table.columns]), *table.to_numpy(object)]))
        lines.to_csv(tmp_path / name, header=False, index=False, sep=sep)
        return tmp_path / name

    return write


def levels(model, variable):
    return model.column_masses_[variable].index.tolist()


@pytest.mark.parametrize("n_lines", [2, 3])
def test_qualtrics(write, n_lines, tmp_path):
    own = {
        "StartDate": "Start Date",
        "Progress": "Progress",
        "Duration (in seconds)": "Duration (in seconds)",
        "ResponseId": "Response ID",
    }
    table = pd.DataFrame(dict(zip(own, ["2026-01-01 10:00:00", 100, range(60), IDS], strict=True)))
    table = table.join(CLEAN).assign(Q3_6_TEXT=["my own"] + [None] * 59)
    questions = [*own.values(), "Is it clean?", "Is it safe?", "Is it quiet?", "Other"]
    path = write(table, *[table.columns, questions, ['{"ImportId":"x"}'] * 8][:n_lines])
    with pytest.warns(
        Notice, match=r"Set aside 4 columns.*StartDate, Progress, Duration.*Q3_6_TEXT"
    ):
        frame = smca.read(path)
    assert frame.to_numpy().tolist() == CLEAN.to_numpy().tolist()
    assert frame.index.tolist() == IDS
    assert smca.read(path, keep_bookkeeping=True).shape == (60, 8)
    run(
        "fit", path, "--supplementary-quantitative", "Duration (in seconds)", "-o", tmp_path / "out"
    )
    assert pd.read_csv(tmp_path / "out" / "variables.csv")["label"].tolist() == questions[4:7]
    assert "Is it quiet?" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_surveymonkey_and_imputing_keeps_its_header(write, tmp_path):
    table = pd.DataFrame({"id": range(9000, 9060), "ip": "10.0.0.1"}).join(CLEAN).assign(why=IDS)
    table.iloc[5, 2] = None
    first = ["Respondent ID", "IP Address", "Rate the park", "", "How is the road?", "Why?"]
    path = write(table, first, ["", "", "clean", "safe", "Response", "Open-Ended Response"])
    assert smca.read(path).columns.tolist() == [
        "Rate the park: clean",
        "Rate the park: safe",
        "How is the road?",
    ]
    run("impute", path, "-k", 1, "-o", tmp_path / "filled.csv")
    before, after = (file.read_text().splitlines() for file in (path, tmp_path / "filled.csv"))
    assert [number for number, line in enumerate(before) if line != after[number]] == [7]


def test_columns_with_such_names_stay_in_an_ordinary_table(write):
    assert smca.read(write(CLEAN.set_axis(["Status", "Progress", "Name"], axis=1))).shape == (60, 3)


def test_a_missing_header(write):
    for table in CLEAN, CODES, CODES + np.random.default_rng(1).random(CODES.shape).round(2):
        with pytest.warns(Notice, match="first line.*is read as data.*header=True"):
            assert (
                smca.read(write(table[1:], table.iloc[0])).to_numpy().tolist()
                == table.to_numpy().tolist()
            )
    assert len(smca.read(write(CLEAN[1:], CLEAN.iloc[0]), header=True)) == 59
    assert smca.read(write(CODES, [1, 2, 3])).columns.tolist() == ["1", "2", "3"]
    assert len(smca.read(write(CLEAN), header=False)) == 61


def test_tick_boxes_and_new_rows_with_them(write, tmp_path):
    ticked = CODES > 2
    table = CLEAN.join(
        pd.DataFrame(
            np.where(ticked, ["Pond", "Cafe", "Zoo"], None), columns=["Pond", "Cafe", "Zoo"]
        )
    )
    frame = smca.read(path := write(table))
    assert (frame.iloc[:, 3:] == "yes").to_numpy().tolist() == ticked.to_numpy().tolist()
    assert frame.notna().all(axis=None)
    assert smca.read(path, tick_boxes=False)["Pond"].isna().any()
    assert smca.read(write(table.iloc[:, :4], name="one.csv"))["Pond"].isna().any()
    run("fit", path, "--no-report", "-o", tmp_path / "fit")
    run(
        "project", tmp_path / "fit" / "model.smca", write(table[:1], name="new.csv"), "-o", tmp_path
    )
    close(*(pd.read_csv(folder / "rows.csv")["dim1"][0] for folder in (tmp_path, tmp_path / "fit")))


@pytest.mark.parametrize(
    ("answers", "mark", "sep"),
    [
        (["bus", "car", "on foot"], ", ", ","),
        (["1", "2", "10"], ",", "\t"),
        (["a, b", "c", "d"], ";", ","),
    ],
)
def test_several_answers_in_a_cell(write, answers, mark, sep, tmp_path):
    chosen = (CODES > 2).to_numpy() & ~(CODES > 2).all(axis=1).to_numpy()[:, None]
    table = CLEAN.assign(how=[mark.join(np.array(answers)[row]) for row in chosen])
    path = write(table, sep=sep)
    with pytest.warns(Notice, match="how list several answers.*split"):
        assert mark.join(answers[::2]) in set(smca.read(path)["how"])
    frame = smca.read(path, split="how")
    assert (
        frame[[f"how: {answer}" for answer in answers]] == "yes"
    ).to_numpy().tolist() == chosen.tolist()
    run("fit", path, "--split", "how", "--no-report", "-o", tmp_path / "fit")
    run(
        "project",
        tmp_path / "fit" / "model.smca",
        write(table[:2], name="new.csv", sep=sep),
        "--split",
        "how",
        "-o",
        tmp_path,
    )
    close(
        *(pd.read_csv(folder / "rows.csv")["dim1"][:2] for folder in (tmp_path, tmp_path / "fit"))
    )


def test_answers_with_commas_and_decimal_commas_are_no_lists(write, recwarn):
    answers = ["Yes, often", "Yes, rarely", "No, never", "No"] * 15
    frame = smca.read(
        write(CLEAN.assign(a=answers, b=["1,5", "2,5", "3,5", "1", "2", "5"] * 10), sep=";")
    )
    assert frame["b"][0] == 1.5
    assert not any("several answers" in str(warning.message) for warning in recwarn)


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_spss_and_stata(tmp_path, suffix):
    table, path = CODES.astype(float).assign(age=np.arange(60.0)), tmp_path / f"a.{suffix}"
    names = {
        "Q1": dict(enumerate(["none", "few", "some", "many", "all"])),
        "Q2": {0: "low", 4: "high"},
    }
    if suffix == "sav":
        table.iloc[0, [0, 3]] = 99
        missing = {"missing_ranges": {"Q1": [99], "age": [99]}}
        names["age"] = {99: "refused"}
    else:
        table = table.astype(object)
        table.iloc[0, [0, 3]] = "a"
        missing = {"missing_user_values": {"Q1": ["a"], "age": ["a"]}}
    getattr(pyreadstat, f"write_{suffix}")(
        table, path, column_labels={"Q1": "How many?"}, variable_value_labels=names, **missing
    )
    frame = smca.read(path, row_names=False)
    assert frame.iloc[0].isna().tolist() == [True, False, False, True]
    assert frame.attrs["labels"] == {"Q1": "How many?"}
    assert frame["age"].sum() == sum(range(60))
    model = MCA(1).fit(frame.drop(columns="age"))
    assert levels(model, "Q1") == list(names["Q1"].values())
    assert levels(model, "Q2") == ["low", "1", "2", "3", "high"]
    assert smca.read(path, value_labels=False)["Q2"].tolist() == CODES["Q2"].tolist()


@pytest.mark.parametrize(
    "scale",
    [
        [*SCALE, "Don't know"],
        [
            "Very dissatisfied",
            "Somewhat dissatisfied",
            "Neutral",
            "Somewhat satisfied",
            "Very satisfied",
        ],
        [
            "Not at all important",
            "Slightly important",
            "Moderately important",
            "Very important",
            "Extremely important",
        ],
        ["Never", "Rarely", "Sometimes", "Often", "Always"],
        ["Poor", "Fair", "Good", "Very good", "Excellent"],
        ["disagree strongly", "disagree", "agree", "agree strongly"],
        ["1", "2", "10", "refused"],
    ],
)
def test_scales_keep_their_order(scale):
    assert levels(MCA(1).fit(pd.DataFrame({"a": scale * 2, "b": sorted(scale * 2)})), "a") == scale


def test_other_labels_are_no_scale():
    assert scale_order(("bus", "car", "fair", "good")) == ()


@pytest.mark.parametrize("form", ["numbers", "words", "parquet"])
def test_a_rare_level_joins_its_neighbour(form, tmp_path):
    names = {"numbers": list(range(5)), "words": SCALE, "parquet": list("zyxwv")}[form]
    table = CODES.map(names.__getitem__)
    if form == "parquet":
        table.astype(pd.CategoricalDtype(names, ordered=True)).to_parquet(tmp_path / "a.parquet")
        table = smca.read(tmp_path / "a.parquet")
    model = MCA(2, min_frequency=0.15).fit(table)
    assert levels(model, "Q1") == ["{}+{}".format(*names), names[2], "{3}+{4}".format(*names)]
    close(model.eigenvalues_, MCA(2).fit(CODES.clip(1, 3)).eigenvalues_)
    close(model.transform(table), model.row_coordinates_)


def test_codes_for_missing(write):
    table = CODES.assign(years=np.arange(60) % 12, a=["?"] + ["x", "y"] * 29 + ["x"])
    table.iloc[:3, :2] = 9
    with pytest.warns(Notice, match=r"codes for missing: '9' in Q1, Q2; '\?' in a.*missing_values"):
        smca.read(path := write(table))
    with pytest.warns(Notice, match="no effect for Q3=9, Q7=9: no such"):
        frame = smca.read(path, missing_values={"Q1:Q2": 9, "Q3": [9], "Q7": 9, "a": "?"})
    assert frame.isna().sum().tolist() == [3, 3, 0, 0, 1]


def test_genotypes_in_letters(write):
    table = pd.DataFrame(
        {
            "a": ["A/G", "G/A", "A/A", "./."] * 3,
            "b": ["CT", "TC", "CC", "--"] * 3,
            "state": ["GA", "AG", "CT", "CA"] * 3,
        }
    )
    frame = smca.read(write(table))
    assert frame[:4].fillna("").to_numpy().T.tolist() == [
        ["A/G", "A/G", "A/A", ""],
        ["CT", "CT", "CC", ""],
        ["GA", "AG", "CT", "CA"],
    ]
    model = MCA(1).fit(frame)
    close(model.transform(table[1:2]), model.row_coordinates_[1:2])


def test_counts_in_long_form_with_totals_or_given_to_an_mca():
    counts = contingency(8, 4).rename(index="r{}".format) * 3
    expected, long = CA(2).fit(counts), counts.stack().reset_index(name="n").query("n > 0")
    close(CA(2).fit(long).eigenvalues_, expected.eigenvalues_)
    close(
        CA(2).fit(long.loc[long.index.repeat(long["n"])].drop(columns="n")).eigenvalues_,
        expected.eigenvalues_,
    )
    close(expected.transform(long[long["level_0"] == "r1"]), expected.row_coordinates_[1:2])
    with_totals = counts.assign(All=counts.sum(axis=1))
    with_totals.loc["Sum"] = with_totals.sum()
    with pytest.warns(Notice, match="column All is the sum"):
        assert CA(2).fit(with_totals).chi2_test_ == pytest.approx(expected.chi2_test_)
    with pytest.warns(Notice, match="table of counts.*use the CA"):
        MCA(1).fit(counts)


def test_a_series_is_matched_by_its_integer_index():
    table, weights = survey(), pd.Series(np.arange(120.0))
    shuffled = table.sample(frac=1, random_state=0)
    close(*(MCA(2).fit(rows, sample_weight=weights).eigenvalues_ for rows in (shuffled, table)))
    close(
        MCA(2).fit(shuffled[:50], sample_weight=weights).row_masses_
        * shuffled.index[:50].to_numpy().sum(),
        shuffled.index[:50],
    )
    with pytest.raises(InputError, match="by its index, which lacks"):
        MCA(2).fit(shuffled[:50], sample_weight=weights[10:60])


def test_choosing_columns_and_files_of_names(write, tmp_path):
    path = write(survey(40, 12).assign(**{"a:b": list("xy") * 20}))
    assert smca.read(path, columns=["q1*", "q3:q5", "a:b"], ignore="q4").columns.tolist() == [
        "q1",
        "q3",
        "q5",
        "q10",
        "q11",
        "a:b",
    ]
    with pytest.raises(InputError, match=r"columns names z\*"):
        smca.read(path, columns="z*")
    (names := tmp_path / "names.txt").write_text("q2\nq3\n")
    (rows := tmp_path / "rows.txt").write_text("1\n2\n")
    options = (
        "--columns",
        "q0:q6",
        "--ignore",
        names,
        "--supplementary",
        "q1?",
        "--supplementary-rows",
        rows,
    )
    run("fit", path, *options, "--no-report", "-o", out := tmp_path / "out")
    assert pd.read_csv(out / "variables.csv")["variable"].tolist() == ["q0", "q1", "q4", "q5", "q6"]
    assert set(pd.read_csv(out / "supplementary.csv")["variable"]) == {"q10", "q11"}
    assert (pd.read_csv(out / "rows.csv")["mass"] == 0).sum() == 2


@pytest.mark.parametrize(
    "last", ["a,b,c", ' a ,"b,c",', 'a, "b",c', 'a,"b\nc","d""e"', "  ", ",,", "a,b", 'a,b,"c']
)
def test_the_quick_reader_gives_what_the_careful_one_does(tmp_path, monkeypatch, last):
    (path := tmp_path / "a.csv").write_text(
        "A title é\n" + CLEAN.to_csv(index=False) + last + "\nx,y,z\n", "utf-8"
    )

    def outcome():
        try:
            return smca.read(path).to_csv()
        except InputError as error:
            return str(error)

    careful = outcome()
    monkeypatch.setattr("smca_accel.io.tables.cells._LARGE_TEXT", 0)
    assert outcome() == careful
