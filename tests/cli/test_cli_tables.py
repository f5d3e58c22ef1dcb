"""`smca impute`, and the options of `smca fit` for measurements and IDs among labels."""

import csv

import numpy as np
import pandas as pd
import pytest
from commands import smca
from support import close, measurements, survey

import smca_accel
from smca_accel import MCA, InputError


def grid(path, delimiter=","):
    with path.open(encoding="utf-8", newline="") as file:
        return np.array(list(csv.reader(file, delimiter=delimiter)), dtype=object)


def test_impute_fills_the_gaps_and_nothing_else(tmp_path):
    labels = survey(60, 4, missing=0.1).replace({"a": "01", "b": "None", "c": "NA"})
    numbers = measurements(60, 4).round(2).mask(np.random.default_rng(0).random((60, 4)) < 0.1)
    labels["scale"] = ["1.0", "2.0", "1.0", None] * 15
    table = pd.concat([labels, numbers], axis=1).assign(note=[*map("n{}".format, range(59)), None])
    table = table.rename(columns={"m0": "q0"}).set_axis([f"{n:03}" for n in range(60)])
    table.to_csv(source := tmp_path / "in.csv", sep=";", decimal=",", float_format="%.2f")
    result = smca("impute", source, "-k", 1, "-o", output := tmp_path / "out.csv")
    assert "IDs or free text: note" in result.stderr

    before, after = grid(source, ";"), grid(output, ";")
    observed = ~np.isin(before, ["", "NA"])
    assert (after[observed] == before[observed]).all()
    assert set(after[1:, 5]) == {"1.0", "2.0"}
    given, filled = smca_accel.read(source), smca_accel.read(output)
    assert filled.isna().sum().to_dict() == dict.fromkeys(given, 0) | {"note": 1}
    expected = smca_accel.FAMDImputer(1, categorical=["scale"]).fit_transform(given.iloc[:, :9])
    close(filled.iloc[:, 5:9], expected.iloc[:, 5:])
    assert (filled.iloc[:, :5] == expected.iloc[:, :5]).all(axis=None)


def test_impute_shows_its_cross_validation_and_keeps_an_empty_row(tmp_path):
    table = measurements(30, 4)
    table.loc[7] = None
    table.to_csv(tmp_path / "in.csv", index=False)
    result = smca("impute", tmp_path / "in.csv", "-o", tmp_path / "out.tsv.gz")
    assert "error on hidden cells" in result.stdout
    close(pd.read_table(tmp_path / "out.tsv.gz"), table.fillna(table.mean()), 1e-5)


def test_impute_guards_formulas_and_reads_them_back(tmp_path):
    (tmp_path / "in.csv").write_text("=a,b\n@x,-1\n@x,-1\n=1+1,2\n,-1\n")
    smca("impute", tmp_path / "in.csv", "-k", 0, "-o", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "'=a,b\n'@x,-1\n'@x,-1\n'=1+1,2\n'@x,-1\n"
    assert smca_accel.read(tmp_path / "out.csv")["=a"].tolist() == ["@x", "@x", "=1+1", "@x"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["in.csv", "-o", "in.csv"], "would replace the input"),
        (["in.csv", "-o", "out.xlsx"], ".csv or .tsv"),
        (["in.csv", "-o", "out.csv", "-k", "many"], "--components must be"),
        (["in.csv", "-o", "out.csv", "--method", "pca"], "not a number"),
        (["in.bed", "-o", "out.csv"], "--missing impute"),
    ],
)
def test_impute_refuses_and_writes_nothing(tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    survey(missing=0.1).to_csv("in.csv", index=False)
    assert message in smca("impute", *words, code=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]


def test_too_many_levels_are_refused_until_the_limit_is_raised():
    table = survey(60).assign(code=np.arange(60) % 12)
    with pytest.raises(InputError, match=r"over 11.*code \(12\).*raise max_levels"):
        MCA(max_levels=11).fit(table)
    assert len(MCA(max_levels=12).fit(table).column_masses_["code"]) == 12


def test_a_measurement_is_named_and_can_be_binned_for_new_rows_too(tmp_path):
    table = survey(1200, 4).assign(age=np.random.default_rng(0).normal(40, 9, 1200))
    table.to_csv(source := tmp_path / "in.csv", index=False)
    refusal = smca("fit", source, "-o", tmp_path / "fit", code=2).stderr
    for part in "age (1,200)", "--ignore", "--bin", "--supplementary-quantitative", "--max-levels":
        assert part in refusal
    smca("fit", source, "--bin", "age=3", "-o", tmp_path / "fit")
    model = smca_accel.load(tmp_path / "fit" / "model.smca")
    close(model.column_masses_["age"], 1 / 15)

    # Another file's majority can spell a level in another case.
    table.replace({"d": "D"}).to_csv(source, index=False)
    smca("project", tmp_path / "fit" / "model.smca", source, "--unseen", "error", "-o", tmp_path)
    close(pd.read_csv(tmp_path / "rows.csv")[["dim1", "dim2"]], model.row_coordinates_.iloc[:, :2])
