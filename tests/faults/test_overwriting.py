"""A command replaces or removes only what an earlier run wrote."""

import json

import pytest
from commands import contents
from commands import smca as run
from support import survey

OWN = "variable,weight\nq0,2\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey(40, 5, missing=0.05).to_csv("survey.csv", index=False)
    return tmp_path


def fit(*options, code=0):
    return run("fit", "survey.csv", "-k", 1, "--no-report", "-o", ".", *options, code=code)


@pytest.mark.parametrize("name", ["variables.csv", "summary.json", "model.smca"])
def test_a_users_file_is_refused_before_the_work(folder, name, monkeypatch):
    (folder / name).write_text(OWN)
    before = contents(folder)
    with monkeypatch.context() as patch:
        patch.setattr("smca_accel.cli.fit.load_inputs", None)
        assert f"would replace {name}" in (error := fit(code=2).stderr)
    assert "--force" in error
    assert contents(folder) == before
    fit("--force")
    assert (folder / name).read_bytes() != before[name]


def test_an_input_is_not_replaced_even_by_force(folder):
    (folder / "variables.csv").write_text(OWN)
    (folder / "link.csv").hardlink_to(folder / "variables.csv")
    for options in ["--variable-weights", "link.csv"], ["--supplementary", "q1,variables.csv"]:
        assert "would replace the input" in fit("--force", *options, code=2).stderr


@pytest.mark.parametrize("written_by_0_1_0", [False, True])
def test_an_earlier_runs_files_are_replaced_until_the_user_takes_one_over(folder, written_by_0_1_0):
    def first_run():
        run("fit", "survey.csv", "--supplementary", "q1", "-o", ".", "--force")
        if written_by_0_1_0:
            summary = json.loads((folder / "summary.json").read_text())
            del summary["fingerprints"]
            (folder / "summary.json").write_text(json.dumps(summary))

    first_run()
    fit()
    assert not {"supplementary.csv", "report.html"} & contents(folder).keys()
    first_run()
    (folder / "supplementary.csv").write_text(OWN)
    fit()
    assert (folder / "supplementary.csv").read_text() == OWN
    first_run()
    (folder / "variables.csv").write_text(OWN)
    assert "would replace variables.csv" in fit(code=2).stderr


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("project fit/model.smca survey.csv -o .", "rows.csv"),
        ("impute survey.csv -k 1 -o filled.csv", "filled.csv"),
        ("simulate --samples 9 --variants 22 -o c", "c.samples.csv"),
        ("simulate --samples 9 --variants 22 -o c", "c.bim"),
    ],
)
def test_the_other_commands(folder, command, name):
    run("fit", "survey.csv", "--no-report", "-o", "fit")
    for _ in range(2):
        run(*command.split())
    (folder / name).write_text(OWN)
    assert name in run(*command.split(), code=2).stderr
    assert (folder / name).read_text() == OWN
    run(*command.split(), "--force")
    assert (folder / name).read_text() != OWN


def test_the_demo(folder):
    (folder / "rows.csv").write_text(OWN)
    assert "would replace rows.csv" in run("demo", "-o", ".", code=2).stderr
    assert contents(folder).keys() == {"rows.csv", "survey.csv"}
