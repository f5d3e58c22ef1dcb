"""Any combination of options and inputs ends with valid files, or with one message."""

import json
import os

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import smca_accel as smca
from smca_accel.cli import app

ANY = [
    "--missing impute",
    "--missing level",
    "--missing error",
    "--variables 2",
    "--variables 3 --refit",
    "--column-radius 1.5",
    "--robust",
    "--noise-floor",
    "--ridge 0.1",
    "--outlier-sd 2",
    "--min-frequency 0.2",
    "--correction greenacre",
    "--scale none",
    "--all",
    "--burt",
    "--variables 2 --stability 2",
    "--supplementary-rows {row}",
    "--covariates {group}",
    "--row-groups {group}",
    "--row-groups {group} --row-radius 1.5",
    "--supplementary {group}",
    "--fdr 0.1",
    "--clusters auto",
    "--clusters 3",
    "--rotate varimax",
    "--rotate promax",
    "--reference-groups {group}",
]
TABLES = [
    "--weights w",
    "--weights w --weight-kind sampling",
    "--ignore w",
    "--bin w=3",
    "--keep-na",
    "--where g!=1",
    "--passive-levels 1",
    "--missing-values 2",
    "--passive-levels a=1",
    "--skipped-blocks missing",
]
COHORTS = ["--min-maf 0.2", "--ld-r2 0.3", "--memory-limit 30MB", "--score", "--drop-ambiguous"]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("inputs"), np.random.default_rng(0)
    whole = pd.DataFrame(rng.integers(1, 4, (24, 5)), columns=[*"abcdg"]).assign(
        w=rng.random(24) + 0.5
    )
    gaps = whole.mask(rng.random(whole.shape) < [0.1, 0.1, 0.3, 0, 0, 0])
    tables = {
        "whole": whole,
        "gaps": gaps,
        "tiny": whole[:3],
        "odd": gaps.assign(b=1, c=np.nan, d=whole["a"]),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    smca.simulate(folder / "cohort", n_samples=30, n_variants=66)
    return [folder / "cohort.bed", *(folder / f"{name}.csv" for name in tables)]


def succeeds(*arguments):
    words = list(map(str, arguments))
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert (result.exit_code, result.stderr.count("Error: ")) in [(0, 0), (2, 1)], words
    return result.exit_code == 0


# SMCA_DRAWS=3000 makes a longer search.
@pytest.mark.filterwarnings("default::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(60, 60 + int(os.getenv("SMCA_DRAWS", "30"))))
def test_a_fit_writes_valid_files_or_says_why_not(inputs, tmp_path, seed):
    rng, out = np.random.default_rng(seed), tmp_path / "out"
    path = inputs[rng.integers(len(inputs))]
    is_cohort = path.suffix == ".bed"
    row = smca.read(path).samples.index[0] if is_cohort else 1
    chosen = rng.choice(ANY + (COHORTS if is_cohort else TABLES), rng.integers(1, 4), replace=False)
    words = " ".join(chosen).format(row=row, group="family" if is_cohort else "g").split()
    words += ["--method", rng.choice(["mca", "mca", "pca", "famd", "ca"]), "-k", rng.integers(1, 4)]
    words += ["--max-iter", 200, *["--no-report"] * bool(seed % 10)]

    if not succeeds("fit", path, "-o", out, *words):
        assert not out.exists()
        return
    summary = json.loads((out / "summary.json").read_text())
    assert sorted(summary["files"]) == sorted(file.name for file in out.iterdir())
    model, rows = smca.load(out / "model.smca"), pd.read_csv(out / "rows.csv")
    np.testing.assert_allclose(
        rows.filter(regex=r"^dim\d"), model.row_coordinates_, equal_nan=False
    )
    succeeds("project", out / "model.smca", path, "-o", tmp_path / "new")


TWO_TABLES = [
    "--variables 2",
    "--variables 1",
    "--variables auto",
    "--n-traits 1",
    "--whiten",
    "--no-whiten",
    "--categorical a,g",
    "--covariates {covariate}",
    "--weights w",
    "--genotypes levels",
    "--ancestry-axes 2",
]


@pytest.mark.filterwarnings("default::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(int(os.getenv("SMCA_DRAWS", "30")) // 5))
def test_pls_writes_valid_files_or_says_why_not(inputs, tmp_path, seed):
    rng, out = np.random.default_rng(seed), tmp_path / "out"
    is_cohort = (path := inputs[rng.integers(len(inputs))]).suffix == ".bed"
    traits = path.with_suffix(".samples.csv") if is_cohort else rng.choice(["g", "a,g", "c,d,g"])
    words = " ".join(rng.choice(TWO_TABLES, rng.integers(1, 4), replace=False))
    words = words.format(covariate="family" if is_cohort else "w").split()
    words += ["--traits", traits, "-k", rng.integers(1, 4), "--permutations", 19]
    if succeeds("pls", path, "-o", out, *words):
        rows, model = pd.read_csv(out / "rows.csv"), smca.load(out / "model.smca")
        np.testing.assert_allclose(rows.filter(regex=r"^dim\d"), model.x_scores_, equal_nan=False)
        succeeds("project", out / "model.smca", path, "-o", tmp_path / "new")
