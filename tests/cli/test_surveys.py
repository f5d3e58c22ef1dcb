"""The commands on mixed tables, blocks and long questions."""

import numpy as np
import pandas as pd
import pytest
from commands import smca as run
from commands import summary
from support import DATA, close, survey

import smca_accel as smca
from smca_accel.reporting.names import shortened

MIXED = DATA / "r-references" / "mixed.csv"
TABLE = pd.read_csv(MIXED)
STEM = "Thinking about the last twelve months, how much do you agree that "


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def coordinates(name):
    return pd.read_csv(f"{name}/rows.csv").filter(regex="^dim")


@pytest.mark.parametrize("count", [None, 4])
def test_famd_is_fitted_described_and_projected(count):
    TABLE.assign(q2=pd.factorize(TABLE["q2"])[0]).to_csv("t.csv", index=False)
    options = "--method", "famd", "--categorical", "q2", "--supplementary", "site,age", "-k", 2
    run("fit", "t.csv", *options, *["--variables", count] * bool(count), "-o", "out")
    model = smca.SparseFAMD(2, n_variables=count).fit(TABLE.iloc[:, :10])
    close(coordinates("out").abs(), model.row_coordinates_.abs(), 1e-6)
    axes = pd.read_csv("out/axes.csv")
    assert {"site"} <= set(axes.loc[~axes["descriptive"], "variable"]) <= {"site", "age"}
    columns = pd.read_csv("out/columns.csv")
    assert columns["level"].isna().equals(columns["correlation_dim1"].notna())
    run("project", "out/model.smca", "t.csv", "-o", "new")
    close(coordinates("new"), coordinates("out"), 1e-6)


def test_blocks_come_from_ranges_or_a_file(folder):
    blocks = {"=labels": ["q1", "q2", "q3", "q4"], "numbers": [f"m{k}" for k in range(1, 7)]}
    pairs = [(name, block) for block, names in blocks.items() for name in names]
    pd.DataFrame(pairs, columns=["variable", "block"]).to_csv("blocks.csv", index=False)
    common = "fit", MIXED, "--method", "mfa", "--ignore", "site,age", "-k", 2
    run(*common, "--blocks", "blocks.csv", "-o", "out")
    run(*common, "--blocks", "a=q1:q3,q4", "--blocks", "b=m*", "-o", "other")
    model = smca.MFA(2).fit(TABLE.iloc[:, :10], blocks=blocks)
    for name in "out", "other":
        close(pd.read_csv(f"{name}/blocks.csv").filter(like="rv_"), model.rv_coefficients_)
        close(
            pd.read_csv(f"{name}/partial_rows.csv").filter(like="dim"),
            model.partial_row_coordinates_,
        )
    assert "'=labels" in (folder / "out/blocks.csv").read_text()
    assert "RV with numbers" in (folder / "out/report.html").read_text()
    sparse = "--blocks", "blocks.csv", "--column-groups", "blocks", "--variables", 1
    assert "selects these groups" in run(*common, *sparse, "-o", "out").stdout
    assert "groups.csv" in summary(folder)["files"]
    assert "needs --blocks" in run(*common, "-o", "none", code=2).stderr


def test_an_mca_suggests_famd():
    assert "--method famd" in run("fit", MIXED, "--no-report", "-o", "out").stderr


def test_impute_uses_labels_for_numbers_and_leaves_open_answers_alone():
    rng, table = np.random.default_rng(0), survey(100, 4)
    truth = np.where(table["q0"] == "a", 200.0, 900.0) + rng.normal(0, 20, 100).round(1)
    table = table.assign(again=table["q0"], kg=np.where(np.arange(100) % 10, truth, np.nan))
    table["box1"], table["box2"] = np.where(rng.random((2, 100)) < 0.4, "x", None)
    table["why"] = [f"text {row}" if row % 12 == 0 else None for row in range(100)]
    table["lone"] = np.where(rng.random(100) < 0.3, "yes", None)
    table.to_csv("t.csv", index=False)
    result, filled = run("impute", "t.csv", "-o", "f.csv"), pd.read_csv("f.csv")
    assert "Filled 10 cells by regularised iterative FAMD" in result.stdout
    assert ((filled["kg"] > 550) == (truth > 550)).all()  # the column's mean would be 350 off
    for name in "box1", "box2", "why", "lone":
        assert filled[name].isna().equals(table[name].isna())
        assert name in result.stderr


def test_the_shared_cases_of_imputation(shared):
    cases = shared / "cases" / "tables"
    for name in "impute_other_specify", "impute_plain":
        assert "Filled 83 cells" in run("impute", cases / f"{name}.csv", "-o", f"{name}.csv").stdout
    plain, other = pd.read_csv("impute_plain.csv"), pd.read_csv("impute_other_specify.csv")
    pd.testing.assert_frame_equal(other[plain.columns], plain)
    run("impute", cases / "mixed_impute.csv", "-o", "f.csv")
    filled, right = pd.read_csv("f.csv"), pd.read_csv(cases / "mixed_impute_right.csv")
    assert filled["breed"].equals(right["breed"])
    assert (filled["weight"] - right["weight"]).abs().max() < 100


def test_long_questions_fit_the_terminal():
    topics = ["the park is clean", "the park is safe", "buses run on time", "rents are fair"]
    survey(100, 4).set_axis([f"{STEM}{topic}?" for topic in topics], axis=1).to_csv(
        "t.csv", index=False
    )
    lines = [
        line
        for line in run("fit", "t.csv", "-o", "out").stdout.splitlines()
        if line.startswith("dim")
    ]
    assert all(topic in lines[1] for topic in topics)
    assert "Thinking" not in lines[1]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["age", "sex"], ["age", "sex"]),
        (
            [f"{STEM}[Rents are fair]", f"{STEM}[Buses are late]"],
            ["Rents are fair", "Buses are late"],
        ),
        (
            ["Buses: how satisfied are you with them?", "Parks: how satisfied are you with them?"],
            ["Buses", "Parks"],
        ),
        (
            [
                f"{stem} {topic}"
                for stem in ("How often do you find", "Would you pay so")
                for topic in ("rents fair", "buses late")
            ],
            ["often: rents fair", "often: buses late", "pay: rents fair", "pay: buses late"],
        ),
        (["x" * 30 + "1", "x" * 30 + "2"], ["x" * 9 + "…" + "x" * 9 + digit for digit in "12"]),
    ],
)
def test_labels_are_shortened_to_what_tells_them_apart(labels, expected):
    assert shortened(labels, 20) == expected


def test_short_labels_always_differ_and_fit():
    labels = [f"{'x' * 20}{k}{'x' * 20}" for k in range(12)] + [
        STEM,
        STEM + "?",
        "?" * 30,
        "字" * 40,
    ]
    short = shortened(labels, 20)
    assert len(set(short)) == len(labels)
    assert max(map(len, short)) <= 20


def test_counts_do_not_colour_the_rows_of_a_ca(folder):
    run("fit", DATA / "r-references" / "counts.csv", "--method", "ca", "-o", "out")
    assert (
        '<select id="colouring"><option value="0" selected>nothing</option></select>'
        in (folder / "out/report.html").read_text()
    )
