"""The codebook, the natural order of levels, --where, and passive levels of many questions."""

import numpy as np
import pandas as pd
import pytest
from commands import smca as run
from support import close

import smca_accel as smca

pytestmark = pytest.mark.filterwarnings("ignore::smca_accel.Notice")
QUESTIONS = "--columns", "parks_*,bus_*", "-k", 2, "--no-report"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("survey") / "survey.csv"
    run("simulate", "--survey", "--samples", 300, "-o", path)
    return path


def fitted(path, folder, *options):
    run("fit", path, *options, "-o", folder / "out")
    return smca.load(folder / "out" / "model.smca")


def test_a_first_codebook_changes_no_result_and_is_not_overwritten(path, tmp_path):
    run("codebook", path, "-o", book := tmp_path / "book.csv")
    options = "--method", "famd", "--no-report"
    close(
        *(
            fitted(path, tmp_path, *options, *more).eigenvalues_
            for more in ([], ["--codebook", book])
        )
    )
    book.write_text(book.read_text().replace("sex,,", "sex,Your sex,", 1))
    assert "--force" in run("codebook", path, "-o", book, code=2).stderr


def test_a_codebook_labels_names_orders_merges_and_marks_missing(tmp_path):
    (tmp_path / "t.csv").write_text("a,b,c\n1,=x,1.5\n2,y,refused\n3,y,2.5\n9,z,3.5\n1,y,4\n")
    lines = (
        "a;How often?;yes;3;never;",
        ";;;2;at times;",
        ";;;1;at times;",
        ";;;9;;yes",
        "b;;;y;;",
        "b;;;'=x;;",
        "c;;;refused;;yes",
    )
    (tmp_path / "b.csv").write_text("\n".join(["variable;label;ordered;code;name;missing", *lines]))
    with pytest.warns(smca.Notice, match="lacks these codes, which are kept as they are: b=z"):
        table = smca.read(tmp_path / "t.csv", codebook=tmp_path / "b.csv")
    assert table["a"].cat.codes.tolist() == [1, 1, 0, -1, 1]
    assert table["a"].dtype == pd.CategoricalDtype(["never", "at times"], ordered=True)
    assert list(table["b"].cat.categories) == ["y", "=x", "z"]
    close(table["c"], [1.5, np.nan, 2.5, 3.5, 4])
    assert table.attrs["labels"] == {"a": "How often?"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("question,text\nsex,x\n", "is no codebook"),
        ("variable,code\nsex,male\nsex,male\n", "code male of sex twice"),
        ("variable,code,missing\nsex,male,perhaps\n", "Write yes"),
        ("variable,label\nother,x\n", "files belong together"),
    ],
)
def test_a_bad_codebook_is_refused(path, tmp_path, text, words):
    (tmp_path / "b.csv").write_text(text)
    with pytest.raises(smca.InputError, match=words):
        smca.read(path, codebook=tmp_path / "b.csv")


@pytest.mark.parametrize(
    "levels",
    [
        [
            "$0 - $24,999",
            "$25,000 - $49,999",
            "$100,000 - $149,999",
            "$150,000+",
            "Prefer not to say",
        ],
        ["Under 18", "18-29", "30-44", "45-60", "> 60"],
        ["less than 5k", "5-10k", "10k to 100k", "over 100k"],
        [
            "Very unfavorably",
            "Somewhat unfavorably",
            "Neither favorably nor unfavorably",
            "Very favorably",
        ],
        ["Never", "Once a month", "Once a week", "Daily"],
        ["Not at all", "A little", "Somewhat", "A great deal"],
        ["1 week", "2 days", "3 years"],
    ],
)
def test_levels_sort_in_their_natural_order(levels):
    table = pd.DataFrame({"a": levels[::-1] * 2, "b": ["x", "y"] * len(levels)})
    assert list(smca.MCA(1).fit(table).column_masses_["a"].index) == levels


def test_one_passive_level_serves_many_questions(path, tmp_path):
    everywhere = fitted(path, tmp_path, *QUESTIONS, "--passive-levels", "Don't know")
    assert "Don't know" not in everywhere.column_masses_.index.get_level_values(1)
    some = fitted(path, tmp_path, *QUESTIONS, "--passive-levels", "bus_*=Don't know").column_masses_
    assert list(some.xs("Don't know", level=1).index) == [
        "parks_clean",
        "parks_safe",
        "parks_quiet",
    ]


def test_where_keeps_the_rows_that_meet_every_condition(path, tmp_path):
    conditions = "district=centre,suburb", "age >= 40", "sex!=male", "income=20,000 to 39,999"
    model = fitted(
        path,
        tmp_path,
        "--method",
        "famd",
        "--no-report",
        *(f"--where={text}" for text in conditions),
    )
    table = smca.read(path).query("district != 'outskirts' and age >= 40 and sex == 'female'")
    assert list(model.row_masses_.index) == list(table.index[table["income"] == "20,000 to 39,999"])
    assert {"sex", "income"}.isdisjoint(model.eta2_.index)


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ("sex=__import__('os')", "the values of sex are"),
        ("print(1)", "takes COLUMN=VALUE"),
        ("sex>1", "compares numbers"),
        ("age>200", "leaves 0 rows"),
    ],
)
def test_a_bad_condition_is_refused(path, tmp_path, condition, words):
    assert words in run("fit", path, "--where", condition, "-o", tmp_path, code=2).stderr


def test_no_p_value_is_written_as_zero(tmp_path):
    table = pd.DataFrame({name: list("xy") * 2000 for name in "abc"})
    table.to_csv(tmp_path / "t.csv", index=False)
    run("fit", tmp_path / "t.csv", "-k", 1, "--supplementary", "c", "-o", tmp_path / "out")
    assert "supplementary, p &lt; 1e-15" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert (pd.read_csv(tmp_path / "out" / "axes.csv")["p_value"] > 0).all()
