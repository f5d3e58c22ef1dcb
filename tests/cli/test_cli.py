"""The `smca` command, as a user runs it."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from commands import contents, smca, summary
from support import survey

from smca_accel import MCA, SparseMCA
from smca_accel.io.result_files import FILE_NAMES


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey().assign(site=list("ABCD") * 30).to_csv("survey.csv", index=False)
    return tmp_path


def test_without_a_sparsity_option_the_files_hold_the_classical_analysis(folder):
    result = smca("fit", "survey.csv", "-k", 3, "--ignore", "site", "-o", "out")

    model = MCA(3).fit(survey())
    assert set(contents(folder / "out")) == {*FILE_NAMES, "report.html", "axes.csv"}
    eigenvalues = pd.read_csv("out/eigenvalues.csv", index_col="dimension")["eigenvalue"]
    np.testing.assert_allclose(eigenvalues[["dim1", "dim2", "dim3"]], model.eigenvalues_)
    rows = pd.read_csv("out/rows.csv", index_col="row")
    assert rows.index.tolist() == list(range(1, 121))
    np.testing.assert_allclose(rows.filter(regex="^dim"), model.row_coordinates_)
    columns = pd.read_csv("out/columns.csv", index_col=["variable", "level"])
    assert columns.index.equals(model.column_cos2_.index)
    np.testing.assert_allclose(columns.filter(like="cos2"), model.column_cos2_)
    np.testing.assert_allclose(pd.read_csv("out/variables.csv").filter(like="eta2"), model.eta2_)
    assert summary(folder)["model"] == "MCA"
    assert f"{model.eigenvalues_[0]:.6g}" in result.stdout
    assert result.stderr == ""


def test_row_groups_from_a_column_or_a_shuffled_file_equal_pythons(folder):
    sites = pd.Series(list("ABCD") * 30)
    sites.set_axis(sites.index + 1)[::-1].to_csv("sites.csv")
    model = SparseMCA(2, row_radius=1, n_variables=[None, 3], random_state=5)
    model.fit(survey(), row_groups=sites)
    options = ["-k", 2, "--row-radius", 1, "--variables", "none,3", "--seed", 5, "--threads", 1]

    for groups in (["site"], ["sites.csv", "--ignore", "site"]):
        smca("fit", "survey.csv", *options, "--row-groups", *groups, "-o", "out")
        rows = pd.read_csv("out/rows.csv")
        assert rows["group"].tolist() == sites.tolist()
        np.testing.assert_allclose(rows[["dim1", "dim2"]], model.row_coordinates_, atol=1e-9)


def test_column_groups_come_from_a_file(folder):
    (folder / "topics.txt").write_text("".join(f"q{k} topic{k % 5}\n" for k in range(10)))
    options = ["-k", 1, "--variables", 2, "--column-groups", "topics.txt", "--ignore", "site"]
    smca("fit", "survey.csv", *options, "-o", "out")
    selected = summary(folder)["components"][0]["selected_variables"]
    assert len(selected) == 4
    assert len({int(name[1:]) % 5 for name in selected}) == 2


def test_the_back_end_can_be_chosen(folder, torch):
    smca("fit", "survey.csv", "--backend", "torch", "-o", "out")
    assert summary(folder)["backend"] == "torch"


def test_notices_go_to_standard_error_and_the_summary(folder):
    survey().assign(same="x").to_csv("survey.csv", index=False)
    result = smca("fit", "survey.csv", "-o", "out")
    (notice,) = summary(folder)["notices"]
    assert result.stderr == f"Notice: {notice}\n"
    assert "same" in notice


def test_labels_stay_text(folder):
    table = survey(40, 3).replace({"a": "=1+1", "b": "-2"})
    table.set_axis(["@x", "[bold]y", "z\x1b[2J"], axis=1).to_csv("survey.csv", index=False)
    result = smca("fit", "survey.csv", "-k", 2, "-o", "out")
    columns = pd.read_csv("out/columns.csv", dtype=str)
    assert columns.iloc[:2, :2].to_numpy().tolist() == [["'@x", "-2"], ["'@x", "'=1+1"]]
    assert "[bold]y" in result.stdout
    assert "\x1b" not in result.stdout


def test_large_tables_hold_the_selected_or_leading_variables(simulation, monkeypatch):
    monkeypatch.setattr("smca_accel.models.result_tables.MAX_LEVELS_WRITTEN_WHOLE", 5000)
    for options, n_written in ((["--variables", 20], 20), ([], 1000), (["--all"], 4000)):
        result = smca("fit", simulation.bed, "-k", 1, *options, "-o", "out")
        assert len(pd.read_csv("out/variables.csv")) == n_written
        assert len(pd.read_csv("out/columns.csv")) == 3 * n_written
        assert ("Add --all" in result.stderr) == (n_written < 4000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "Cannot read absent.csv"),
        (["survey.csv", "--variables", 99], "--variables is 99"),
        (["survey.csv", "--variables", "some"], "takes a whole number"),
        (["survey.csv", "--column-radius", 0.2], "--column-radius must be a number from 1"),
        (["survey.csv", "--row-radius", 2, "--row-groups", "town"], "neither a file nor a column"),
        (["survey.csv", "--column-groups", "levels"], "needs --variables"),
        (["survey.csv", "--solver", "pocs"], "need --variables"),
        (["survey.csv", "--ignore", "q99"], "--ignore names q99"),
        (["survey.csv", "--backend", "jax"], "no back end called 'jax'"),
        (["survey.csv", "--threads", 0], "threads must be"),
        (["survey.csv", "--keep-samples", "out/rows.csv"], "would replace the input"),
        (["out/rows.csv"], "would replace the input"),
    ],
)
def test_bad_input_exits_2_with_one_message_and_keeps_earlier_results(folder, arguments, message):
    smca("fit", "survey.csv", "-o", "out")
    before = contents(folder / "out")
    result = smca("fit", *arguments, "-o", "out", code=2)
    assert message in result.stderr
    assert (result.stdout, result.stderr.count("\n")) == ("", 1)
    assert contents(folder / "out") == before


@pytest.mark.parametrize(
    ("failure", "code"), [(OSError(28, "Disk full"), 2), (KeyboardInterrupt(), 130)]
)
def test_a_failure_while_writing_keeps_earlier_results(folder, monkeypatch, failure, code):
    smca("fit", "survey.csv", "-o", "out")
    before = contents(folder / "out")

    def fail(*_):
        raise failure

    monkeypatch.setattr("smca_accel.cli.runner.write_summary", fail)
    for output in ("out", "new/out"):
        smca("fit", "survey.csv", "-k", 2, "-o", output, code=code)
    assert contents(folder / "out") == before
    assert not (folder / "new").exists()


def test_a_simulated_cohort_can_be_fitted_by_family(folder):
    smca("simulate", "-o", "sim/c", "--samples", 90, "--variants", 60, "--populations", 3)
    smca("fit", "sim/c", "-k", 1, "--row-groups", "family", "--row-radius", 1, "-o", "out")
    rows = pd.read_csv("out/rows.csv")
    assert rows.loc[rows["dim1"] != 0, "group"].nunique() == 1
    assert (
        "--missing-rate must be" in smca("simulate", "-o", "c", "--missing-rate", 2, code=2).stderr
    )


def test_the_demo_says_that_it_is_simulated_and_recovers_the_planted_snps():
    command = [sys.executable, "-m", "smca_accel", "demo", "-o", "demo"]
    output = subprocess.check_output(command, text=True)
    assert "simulated" in output.splitlines()[0]
    assert output.count("50 of 50") == 3
    selected = pd.read_csv("demo/variables.csv").dropna(subset="selected_in")["variable"]
    assert set(selected) == set(pd.read_csv("demo/simulated.planted.csv")["variant"])


def test_hapmap_selects_200_snps_per_component_on_the_packed_kernels(folder, shared):
    data = shared / "data" / "hapmap3"
    options = ["-k", 5, "--variables", 200, "--row-groups", data / "populations.csv"]
    smca("fit", data / "hapmap3.bed", *options, "-o", "out")
    assert summary(folder)["kernels"] == "packed, numba"
    contributions = pd.read_csv("out/variables.csv").filter(like="contribution")
    assert (contributions > 0).sum().tolist() == [200] * 5
    assert pd.read_csv("out/rows.csv")["group"].nunique() == 11


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [("--help", {"numpy", "pandas", "sklearn"}), ("fit survey.csv -o out", {"numba", "sklearn"})],
)
def test_a_command_imports_only_what_it_needs(arguments, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "smca_accel", *arguments.split()]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "typer" in imported
    assert not imported & unwanted
