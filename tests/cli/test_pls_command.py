import numpy as np
import pandas as pd
import pytest
from commands import smca as run
from support import close, survey

import smca_accel as smca


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Five variants act on `height`. The file is shuffled, lacks 10 people and has 3 others."""
    folder, rng = tmp_path_factory.mktemp("pls"), np.random.default_rng(0)
    cohort = smca.read(
        smca.simulate(folder / "c", n_samples=260, n_variants=1500, n_populations=2).bed
    )
    counts = cohort.to_frame().astype(float)
    causal = counts.groupby(cohort.samples["family"].to_numpy()).var().mean().nlargest(5).index
    traits = (
        cohort.samples[["family", "individual"]]
        .set_axis(["#FID", "IID"], axis=1)
        .assign(
            height=counts[causal].fillna(1).sum(axis=1) + rng.normal(size=260),
            ill=rng.choice([0, 1, 2, -9], 260, p=[0.05, 0.5, 0.4, 0.05]),
            site=rng.choice(["north", "south", "NONE"], 260),
        )
    )
    others = traits[:3].assign(IID=["x", "y", "z"])
    pd.concat([others, traits[10:].sample(frac=1, random_state=0)]).to_csv(
        folder / "t.txt", sep=" ", index=False
    )
    options = "--variables", 5, "--permutations", 19, "--ancestry-axes", 3
    result = run(
        "pls", folder / "c.bed", "--traits", folder / "t.txt", *options, "-o", folder / "out"
    )
    return folder, causal, result


def test_traits_are_matched_by_id_and_read_as_plink2_reads_them(study):
    folder, causal, result = study
    assert (
        "matches 250 rows by ID. Left out: 10 of the data that it lacks, and 3 of its own"
        in result.stderr
    )
    assert "ill holds only 0, 1 and 2, so 0 is missing" in result.stderr
    assert causal.isin((folder / "out" / "selected.snplist").read_text().split()).sum() >= 4
    assert pd.read_csv(folder / "out" / "eigenvalues.csv")["verdict"].tolist() == [
        "structure",
        "noise",
    ]
    traits = pd.read_csv(folder / "out" / "traits.csv").fillna("")
    assert (traits["variable"] + traits["level"]).tolist() == [
        "height",
        "ill",
        "sitenorth",
        "sitesouth",
    ]


def test_plink2_scores_with_the_weights(study, program):
    folder = study[0]
    options = "--ancestry-axes", 0, "--permutations", 0, "--variables", 5, "-k", 1
    run("pls", folder / "c.bed", "--traits", folder / "t.txt", *options, "-o", folder / "plain")
    weights = (
        folder / "plain" / "weights.tsv",
        1,
        2,
        3,
        "header",
        "cols=scoresums",
        "no-mean-imputation",
    )
    program("plink2", "--bfile", folder / "c", "--score", *weights, "--out", folder / "s")
    close(
        pd.read_csv(folder / "s.sscore", sep="\t").iloc[10:, -1],
        pd.read_csv(folder / "plain" / "rows.csv")["dim1"],
        1e-4,
    )


def test_the_model_places_new_samples(study):
    folder = study[0]
    run("project", folder / "out" / "model.smca", folder / "c.bed", "-o", folder / "new")
    placed = pd.read_csv(folder / "new" / "rows.csv")[10:]
    close(placed["dim1"], pd.read_csv(folder / "out" / "rows.csv")["dim1"], 0.01)
    assert set(placed["predicted_site"]) <= {"north", "south"}


def test_traits_can_be_columns_of_the_table(tmp_path):
    survey(150).to_csv(path := tmp_path / "s.csv", index=False)
    output = run(
        "pls",
        path,
        "--traits",
        "q7:q9",
        "-k",
        1,
        "--variables",
        "auto",
        "--permutations",
        19,
        "-o",
        tmp_path / "out",
    )
    assert "150 rows: 7 variables against 3 traits" in output.stdout
    assert pd.read_csv(tmp_path / "out" / "tuning.csv")["chosen"].sum() == 1


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t: t[:12], "Only 9 rows"),
        (lambda t: t[:3], "No ID in bad.txt"),
        (lambda t: t.assign(height=1.5), "constant in the rows with weight: height"),
        (
            lambda t: t.assign(height=["tall", *t["height"][1:-1], "tall"]),
            "holds numbers, and also tall",
        ),
    ],
)
def test_bad_traits_are_refused(study, tmp_path, change, words):
    change(pd.read_csv(study[0] / "t.txt", sep=" ")).to_csv(
        path := tmp_path / "bad.txt", sep=" ", index=False
    )
    result = run(
        "pls",
        study[0] / "c.bed",
        "--traits",
        path,
        "--ancestry-axes",
        0,
        "-o",
        tmp_path / "out",
        code=2,
    )
    assert words in result.stderr
