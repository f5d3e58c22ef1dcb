"""Verdicts, the robust fit and covariates at the command line."""

import numpy as np
import pandas as pd
import pytest
from commands import smca as run
from commands import summary
from support import close, survey

import smca_accel as smca
from smca_accel.io.annotations import read_row_table


@pytest.fixture(scope="module")
def bed(tmp_path_factory):
    prefix = tmp_path_factory.mktemp("robust") / "cohort"
    design = "--samples 120 --variants 1100 --populations 2 --fst 0.05 --sex-variants 150"
    run("simulate", "-o", prefix, *design.split(), "--duplicates", 1)
    return prefix.with_suffix(".bed")


def table(folder, name):
    return pd.read_csv(folder / "out" / f"{name}.csv")


def test_a_plain_fit_shows_its_verdicts_everywhere(bed, tmp_path):
    result = run("fit", bed, "-k", 2, "--min-maf", 0.05, "-o", tmp_path / "out")
    verdicts = table(tmp_path, "eigenvalues")["verdict"].tolist()
    assert sorted(verdicts) == ["sex", "unchecked"]
    assert [line["verdict"] for line in summary(tmp_path)["components"]] == verdicts
    assert " sex " in result.stdout
    first, *others = result.stderr.splitlines()
    assert "is an artefact (sex)" in first
    assert first.endswith("Fit again with --robust.")
    assert len(others) == 1
    assert summary(tmp_path)["notices"][0] in first
    top = (tmp_path / "out" / "report.html").read_text("utf-8").partition("<h2>")[0]
    assert top.count("Fit again with --robust.") == 1


def test_a_robust_fit_writes_what_a_geneticist_checks(bed, tmp_path):
    arguments = "fit", bed, "-k", 2, "--variables", 50, "-o", tmp_path / "out"
    for _ in range(2):
        run(*arguments, "--robust")
    assert table(tmp_path, "eigenvalues")["verdict"].tolist() == ["structure", "noise"]
    (relative,) = table(tmp_path, "relatives").to_dict("records")
    assert {relative["row"], relative["relative"]} == {"sample119", "sample120"}
    calls = smca.read(bed).to_frame()
    close(table(tmp_path, "rows")["call_rate"], calls.notna().mean(axis=1))
    assert table(tmp_path, "rows")["heterozygosity"].between(0.2, 0.45).all()
    kept = calls.drop(relative["row"]).astype(float)
    close(table(tmp_path, "variables")["allele_frequency"], kept.mean() / 2)
    levels = table(tmp_path, "columns")[["level", "genotype"]].drop_duplicates()
    assert levels.to_numpy().tolist() == [[0, "G/G"], [1, "A/G"], [2, "A/A"]]
    assert "=A/G" in (tmp_path / "out" / "report.html").read_text("utf-8")

    run(
        *arguments,
        "--robust",
        "--max-kinship",
        0.5,
        "--no-noise-floor",
        "--no-linkage",
        "--no-report",
    )
    assert not (tmp_path / "out" / "relatives.csv").exists()
    assert "noise" not in set(table(tmp_path, "eigenvalues")["verdict"])


@pytest.mark.parametrize("header", ["#FID IID batch PC1\n", ""])
def test_covariates_from_a_file_and_a_fam_field(bed, tmp_path, header):
    samples, rng = smca.read(bed).samples, np.random.default_rng(0)
    known = samples[["family", "individual"]].assign(
        batch=rng.choice(["a", "b"], 120), PC1=rng.normal(size=120)
    )
    (path := tmp_path / "known.txt").write_text(
        header + known[::-1].to_csv(sep=" ", header=False, index=False)
    )
    covariates = "--covariates", path, "--covariates", "sex"
    run("fit", bed, "-k", 2, *covariates, "--no-report", "-o", tmp_path / "out")
    scores = table(tmp_path, "rows")[["dim1", "dim2"]]
    close(
        np.array([known["batch"] == "a", known["PC1"], samples["sex"] == "1"]) @ scores.to_numpy(),
        0,
        1e-6,
    )

    project = "project", tmp_path / "out" / "model.smca", bed, "-o", tmp_path / "new"
    assert "Give --covariates" in run(*project, code=2).stderr
    run(*project, *covariates, "--no-least-squares")
    close(pd.read_csv(tmp_path / "new" / "rows.csv")[["dim1", "dim2"]], scores, 1e-6)


def test_covariates_that_are_columns_of_a_table(tmp_path):
    survey().assign(wave=np.arange(120) % 3).to_csv(path := tmp_path / "survey.csv", index=False)
    run("fit", path, "--covariates", "wave", "--no-report", "-o", tmp_path / "out")
    assert "wave" not in set(table(tmp_path, "variables")["variable"])
    run("project", tmp_path / "out" / "model.smca", path, "-o", tmp_path / "new")
    close(pd.read_csv(tmp_path / "new" / "rows.csv")["dim1"], table(tmp_path, "rows")["dim1"])
    for option in ["--covariates", "wave"], ["--robust"]:
        refused = run("fit", path, "--method", "ca", *option, "-o", tmp_path / "ca", code=2)
        assert f"{option[0]} does not apply to CA" in refused.stderr


def test_a_file_of_covariates_from_a_spreadsheet(tmp_path):
    (path := tmp_path / "known.csv").write_text("Visits;;\nid;site;age\nb;x;31,5\na;y;40\n")
    found = read_row_table(path, pd.DataFrame(index=["a", "b"]))
    assert found.to_dict("list") == {"site": ["y", "x"], "age": ["40", "31.5"]}
