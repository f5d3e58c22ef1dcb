"""`smca fit` with each method and its options, and `smca project`."""

import numpy as np
import pandas as pd
import pytest
from commands import contents, smca, summary
from support import contingency, measurements, survey

from smca_accel import CA, MCA, PCA, DiscriminantMCA, SparseCA, SparsePCA, load, read, save

SITES = list("ABCD") * 15
WEIGHTS = np.arange(1, 61)
TABLES = {"mca": survey(60), "ca": contingency(60), "pca": measurements()}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for method, table in TABLES.items():
        table.to_csv(f"{method}.csv", index=False)
        pd.concat([pd.Series(WEIGHTS, name="w"), table.assign(site=SITES)], axis=1).to_csv(
            f"{method}_more.csv", index=False
        )
    return tmp_path


def coordinates(path):
    return pd.read_csv(path).filter(regex=r"^dim\d")


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "options", "model"),
    [
        ("mca", "--min-frequency 0.3", MCA(2, min_frequency=0.3)),
        (
            "mca",
            "--passive-levels q1=a --passive-levels q2=b --burt",
            MCA(2, burt=True, passive_levels=[("q1", "a"), ("q2", "b")]),
        ),
        ("mca", "--correction greenacre", MCA(2, correction="greenacre")),
        ("ca", "", CA(2)),
        ("ca", "--column-radius 2", SparseCA(2, column_radius=2)),
        ("pca", "--scale none", PCA(2, scale=False)),
        ("pca", "--variables 3 --row-radius 5", SparsePCA(2, n_variables=3, row_radius=5)),
    ],
)
def test_a_fit_and_its_projection_equal_pythons(method, options, model):
    more = "--weights w --supplementary site"
    smca(
        "fit",
        f"{method}_more.csv",
        "--method",
        method,
        "-k",
        2,
        *f"{options} {more} -o out".split(),
    )
    sites = pd.Series(SITES, name="site")
    model.fit(TABLES[method], sample_weight=WEIGHTS, supplementary_categorical=sites)
    close(pd.read_csv("out/eigenvalues.csv")["eigenvalue"], model.eigenvalues_)
    close(coordinates("out/rows.csv"), model.row_coordinates_)
    close(coordinates("out/columns.csv"), model.column_coordinates_)
    close(coordinates("out/supplementary.csv"), model.supplementary_levels_["coordinates"])
    assert type(load("out/model.smca")) is type(model)

    smca("project", "out/model.smca", f"{method}_more.csv", "--weights", "w", "-o", "new")
    close(coordinates("new/rows.csv"), model.row_coordinates_)
    close(pd.read_csv("new/rows.csv").filter(like="cos2"), model.row_cos2_)


def test_supplementary_numbers_are_of_the_methods_kind_and_old_results_go(folder):
    for method, kind in ("mca", "level"), ("ca", "column"), ("pca", "quantity"):
        smca(
            "fit",
            f"{method}_more.csv",
            "--method",
            method,
            "--supplementary",
            "site,w",
            "-o",
            "out",
        )
        placed = pd.read_csv("out/supplementary.csv")
        assert set(placed.loc[placed["variable"] == "w", "kind"]) == {kind}
        assert placed.loc[placed["variable"] == "site", "eta2_dim1"].notna().sum() == 4
    smca("fit", "mca.csv", "-o", "out")
    assert not (folder / "out" / "supplementary.csv").exists()
    (folder / "out" / "supplementary.csv").write_text("mine")
    smca("fit", "mca.csv", "-o", "out")
    assert (folder / "out" / "supplementary.csv").read_text() == "mine"


def test_weights_come_from_files_and_rows_can_be_supplementary(folder):
    pd.Series(WEIGHTS / 8, np.arange(1, 61))[::-1].to_csv("rows.txt", sep=" ", header=False)
    (folder / "variables.txt").write_text("variable,weight\nm1,3\nm4,0.5\n")
    options = "--weights rows.txt --variable-weights variables.txt --supplementary-rows 1,60"
    smca("fit", "pca.csv", "--method", "pca", *options.split(), "-o", "out")
    table = TABLES["pca"]
    model = PCA().fit(
        table[1:59], sample_weight=WEIGHTS[1:59], variable_weights={"m1": 3, "m4": 0.5}
    )
    close(coordinates("out/rows.csv"), model.transform(table))


@pytest.mark.parametrize(
    ("header", "first", "options", "analysed"),
    [
        ("height", [5, 9, 2, 7], [], True),
        ("year", [2001, 2002, 2003, 2004], [], False),
        ("sample_id", [5, 9, 2, 7], [], False),
        ("height", [5, 9, 2, 7], ["--row-names", "height"], False),
        ("year", [2001, 2002, 2003, 2004], ["--row-names", "none"], True),
    ],
)
def test_a_first_column_of_distinct_numbers(folder, header, first, options, analysed):
    pd.DataFrame({header: first, "a": [1, 4, 2, 2], "b": [3, 1, 1, 8]}).to_csv("t.csv", index=False)
    result = smca("fit", "t.csv", "--method", "pca", "-k", 1, *options, "-o", "out")
    assert summary(folder)["n_variables"] == 2 + analysed
    assert (header in result.stderr) == (not options)


def test_a_code_for_missing_does_not_make_a_measurement_name_the_rows():
    table = pd.DataFrame({"height": [5, "?", 2, 7], "a": [1, 4, 2, 2], "b": [3, 1, 1, 8]})
    table.to_csv("t.csv", index=False)
    result = smca("fit", "t.csv", "--method", "pca", "-k", 1, "-o", "out", code=2)
    assert "height" in result.stderr
    assert "--missing-values" in result.stderr


@pytest.mark.parametrize("rows", [[3], [0, 3]], ids=["one", "two"])
@pytest.mark.parametrize("named", [False, True])
def test_a_few_rows_are_projected_as_in_the_whole_file(rows, named):
    table = TABLES["mca"].replace({"a": "1", "b": "2"}).assign(q0=list("1x2y") * 15)
    if named:
        table.insert(0, "person", [f"p{row}" for row in range(60)])
    table.to_csv("all.csv", index=False)
    table.iloc[rows].to_csv("few.csv", index=False)
    smca("fit", "all.csv", "-o", "out")
    smca("project", "out/model.smca", "few.csv", "--unseen", "error", "-o", "new")
    close(coordinates("new/rows.csv"), coordinates("out/rows.csv").iloc[rows])
    assert pd.read_csv("new/rows.csv")["row"].iloc[-1] == ("p3" if named else len(rows))


def test_projection_by_group_and_without(folder):
    options = "-k 2 --row-radius 1.3 --row-groups site --ignore w -o out"
    smca("fit", "mca_more.csv", *options.split())
    smca("project", "out/model.smca", "mca_more.csv", "--row-groups", "site", "-o", "new")
    close(coordinates("new/rows.csv"), coordinates("out/rows.csv"))
    result = smca("project", "out/model.smca", "mca.csv", "-o", "new", code=2)
    assert "Give --row-groups, or pass --no-shrink" in result.stderr
    smca("project", "out/model.smca", "mca.csv", "--no-shrink", "-o", "new")
    assert (coordinates("new/rows.csv") != 0).all(axis=None)


@pytest.mark.parametrize("method", ["mca", "pca"])
def test_a_cohort_is_projected_from_its_selected_variants(simulation, method):
    smca("fit", simulation.bed, "--method", method, "-k", 2, "--variables", 20, "-o", "out")
    said = smca("project", "out/model.smca", simulation.bed, "-o", "new").stdout
    assert "by least squares" in said
    assert "40 matched, 0 flipped" in said
    expected = load("out/model.smca").transform(read(simulation.bed), least_squares=True)
    close(coordinates("new/rows.csv"), expected)
    smca("project", "out/model.smca", simulation.bed, "--no-least-squares", "-o", "new")
    close(coordinates("new/rows.csv"), coordinates("out/rows.csv"))
    model, cohort = load("out/model.smca"), read(simulation.bed)
    few = cohort.take_variants(model.variable_contributions_.any(axis=1).to_numpy())
    close(model.transform(few), coordinates("out/rows.csv"))


def test_a_discriminant_model_predicts():
    model = DiscriminantMCA().fit(TABLES["mca"], SITES)
    save(model, "groups.smca")
    smca("project", "groups.smca", "mca.csv", "-o", "new")
    assert (
        pd.read_csv("new/rows.csv")["predicted"].tolist() == model.predict(TABLES["mca"]).tolist()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit mca.csv --method lda", "--method must be one of"),
        ("fit mca.csv --method pca", "together with --method famd"),
        ("fit pca.csv --method pca --min-frequency 0.1", "--min-frequency does not apply to PCA"),
        (
            "fit mca.csv --variables 2 --correction benzecri",
            "--correction does not apply to Sparse",
        ),
        ("fit ca.csv --method ca --variable-weights ca.csv", "--variable-weights does not apply"),
        ("fit mca.csv --passive-levels q0", "the level 'q0' of any variable"),
        ("fit mca.csv --weights q0", "--weights must hold finite numbers"),
        ("fit mca.csv --supplementary zz", "'zz' is neither a file nor a column"),
        ("fit mca.csv --supplementary-rows 61", "names 61"),
        ("fit mca.csv --row-names zz", "no column 'zz'"),
        ("project out/model.smca mca.csv", "holds a fit"),
    ],
)
def test_bad_input_exits_2_and_keeps_earlier_results(folder, arguments, message):
    smca("fit", "mca.csv", "-o", "out")
    before = contents(folder / "out")
    assert message in smca(*arguments.split(), "-o", "out", code=2).stderr
    assert contents(folder / "out") == before


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        ("mca.csv", "mca.csv", "not a model file"),
        ("absent.smca", "mca.csv", "Cannot read"),
        ("out/model.smca", "pca.csv", "lack 10 columns"),
    ],
)
def test_a_bad_projection_leaves_nothing(folder, model, data, message):
    smca("fit", "mca.csv", "-o", "out")
    assert message in smca("project", model, data, "-o", "new", code=2).stderr
    assert not (folder / "new").exists()


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("id;a;b\nx;1.250;3\ny;870;1\nz;2.100;8\n", "decimal points in a. If they separate"),
        ("id,a,b\nw,1,3\nx,2,1\ny,5,2\nTotal,8,6\n", "Row Total is the sum of the others"),
    ],
)
def test_numbers_that_may_be_misread_get_a_notice(folder, text, notice):
    (folder / "t.csv").write_text(text)
    assert notice in smca("fit", "t.csv", "--method", "pca", "-k", 1, "-o", "out").stderr


@pytest.mark.parametrize("text", ["m1,2\nm2,\n", "m2,2\nm2,3\n"])
def test_a_variable_needs_exactly_one_weight(folder, text):
    (folder / "w.csv").write_text(text)
    options = "--method pca --variable-weights w.csv -o out"
    assert "gives m2 no weight, or" in smca("fit", "pca.csv", *options.split(), code=2).stderr
