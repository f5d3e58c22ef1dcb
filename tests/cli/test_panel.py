"""`smca panel`, and the files that plink2 reads, checked with plink2 itself."""

import shutil

import numpy as np
import pandas as pd
import pytest
from commands import smca as run
from commands import summary
from support import close, survey

import smca_accel as smca


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    prefix = tmp_path_factory.mktemp("panel") / "c"
    smca.simulate(prefix, n_samples=150, n_variants=600, n_populations=3)
    # The individual IDs repeat, so only both IDs name a sample.
    lines = (f"f{row % 3} {row // 3:03} 0 0 {1 + row % 2} {1 + row // 75}\n" for row in range(150))
    prefix.with_suffix(".fam").write_text("".join(lines))
    return prefix.parent


@pytest.fixture(autouse=True)
def folder(made, tmp_path, monkeypatch):
    shutil.copytree(made, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def extracted(program, source, *selection):
    """The variants and the covariates that plink2 takes from the results."""
    selection = selection or ["out/selected.snplist"]
    words = (
        "--covar",
        "out/rows.eigenvec",
        "--extract",
        *selection,
        "--write-covar",
        "--make-just-bim",
    )
    program("plink2", *source, *words, "--out", "got")
    return pd.read_csv("got.bim", sep="\t", header=None), pd.read_csv("got.cov", sep="\t").filter(
        like="PC"
    )


@pytest.mark.parametrize("kind", ["bed", "pgen", "vcf"])
@pytest.mark.parametrize("command", ["fit", "panel", "project"])
def test_plink2_takes_the_results_as_they_are(program, command, kind):
    program("plink2", "--bfile", "c", "--make-pgen", "--export", "vcf", "--out", "c")
    source = {"bed": ("--bfile", "c"), "pgen": ("--pfile", "c"), "vcf": ("--vcf", "c.vcf")}[kind]
    sparse = "-k", 2, "--variables", 9
    if command == "project":
        run("fit", "c.bed", *sparse, "-o", "fit")
        run("project", "fit/model.smca", f"c.{kind}", "-o", "out")
    else:
        run(command, f"c.{kind}", *sparse, "--no-report", "-o", "out")
    model = smca.load("fit/model.smca" if command == "project" else "out/model.smca")
    variants, covariates = extracted(program, source)
    selections = (
        [model.markers_.index] if command == "panel" else model.selected_variables_.values()
    )
    assert set(variants[1]) == set().union(*selections)
    close(covariates, pd.read_csv("out/rows.csv")[["dim1", "dim2"]], 1e-5)


def test_variants_without_ids_are_given_as_intervals(program):
    bim = pd.read_csv("c.bim", sep=r"\s+", header=None)
    bim.assign(**{"id": "."})[[0, "id", 2, 3, 4, 5]].to_csv(
        "c.bim", sep="\t", header=False, index=False
    )
    assert (
        "--extract range selected.ranges"
        in run("fit", "c.bed", "-k", 1, "--variables", 9, "-o", "out").stderr
    )
    variants, _ = extracted(program, ["--bfile", "c"], "range", "out/selected.ranges")
    expected = pd.read_csv("out/variables.csv").dropna(subset="selected_in")
    assert sorted(variants[3]) == sorted(expected["position"])


def test_a_split_site_is_listed_by_the_files_own_id(folder):
    calls = np.random.default_rng(0).integers(3, size=(6, 30, 2))
    lines = [
        "##fileformat=VCFv4.2",
        "##contig=<ID=1>",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="">',
    ]
    lines.append(
        "\t".join(
            ["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *map("s{}".format, range(30))]
        )
    )
    for site, pairs in enumerate(calls):
        lines.append(
            "\t".join(
                [f"1\t{site + 1}\trs{site}\tA\tC,G\t.\t.\t.\tGT", *(f"{a}/{b}" for a, b in pairs)]
            )
        )
    (folder / "m.vcf").write_text("\n".join(lines) + "\n")
    run("fit", "m.vcf", "--split-multiallelic", "-k", 1, "--variables", 3, "-o", "out")
    names = summary(folder)["components"][0]["selected_variables"]
    assert set((folder / "out/selected.snplist").read_text().split()) == {
        name[:3] for name in names
    }


@pytest.mark.parametrize("options", [[], ["--variables", 12], ["--robust", "--scale", "binomial"]])
def test_plink2_scores_equal_the_coordinates(program, options):
    run("fit", "c.bed", "--method", "pca", "-k", 3, "--score", *options, "-o", "out")
    scoring = "out/weights.tsv", "header-read", "cols=+scoresums", "--score-col-nums", "3-5"
    program("plink2", "--bfile", "c", "--score", *scoring, "--out", "got")
    scores = pd.read_csv("got.sscore", sep="\t").filter(regex="PC._SUM")
    close(scores, pd.read_csv("out/rows.csv").filter(regex="^dim"), 1e-4)


def test_weights_are_refused_where_the_model_is_not_linear():
    assert "linear in the dosages" in run("fit", "c.bed", "--score", "-o", "out", code=2).stderr


def test_a_users_own_list_is_kept_and_an_earlier_one_goes(folder):
    run("fit", "c.bed", "-k", 1, "--variables", 9, "-o", "out")
    run("fit", "c.bed", "-k", 1, "-o", "out")
    assert not list((folder / "out").glob("selected.*"))
    (folder / "out/selected.snplist").write_text("mine")
    assert "--force" in run("fit", "c.bed", "-k", 1, "--variables", 9, "-o", "out", code=2).stderr
    assert "holds a fit" in run("panel", "c.bed", "-o", "out", code=2).stderr
    assert (folder / "out/selected.snplist").read_text() == "mine"


def test_the_panel_is_tested_and_places_new_people(folder):
    names = smca.read("c.bed").variants.index
    (folder / "barred.txt").write_text("\n".join(names[300:]))
    rules = "--include", names[5], "--exclude", "barred.txt"
    result = run(
        "panel", "c.bed", "-k", 2, "--variables", 30, "--row-groups", "family", *rules, "-o", "out"
    )
    markers, curve = pd.read_csv("out/markers.csv")["variable"], pd.read_csv("out/recovery.csv")
    assert markers[0] == names[5]
    assert markers.isin(names[:300]).all()
    assert f"{curve['accuracy'].iloc[-1]:.3f}" in result.stdout
    assert (
        pd.read_csv("out/confusion.csv", index_col=0).sum(axis=None)
        == summary(folder)["held_out"]["n_rows"]
    )
    run("project", "out/model.smca", "c.bed", "-o", "new")
    close(*(pd.read_csv(f"{name}/rows.csv")[["dim1", "dim2"]] for name in ("new", "out")))
    assert "holds a panel" in run("project", "out/model.smca", "c.bed", "-o", "out", code=2).stderr


def test_a_questionnaire_is_shortened(folder):
    survey().to_csv("survey.csv", index=False)
    run(
        "panel",
        "survey.csv",
        "--variables",
        3,
        "--row-groups",
        "q0",
        "--separate",
        "--splits",
        0,
        "-o",
        "out",
    )
    assert "separation" in pd.read_csv("out/markers.csv")
    assert set(summary(folder)["files"]) == {
        "markers.csv",
        "rows.csv",
        "summary.json",
        "model.smca",
        "report.html",
    }
    survey()[summary(folder)["markers"]].to_csv("short.csv", index=False)
    run("project", "out/model.smca", "short.csv", "-o", "new")
    close(*(pd.read_csv(f"{name}/rows.csv")["dim1"] for name in ("new", "out")))
