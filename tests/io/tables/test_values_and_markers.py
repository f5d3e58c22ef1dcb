"""Numbers, labels and gaps as surveys store them, and markers with several alleles."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from commands import smca as run

import smca_accel as smca
from smca_accel import InputError, Notice


@pytest.fixture
def read(tmp_path):
    def read(text, name="a.csv", **options):
        (tmp_path / name).write_text(text)
        return smca.read(tmp_path / name, **options)

    return read


def cells(frame):
    return frame.astype(object).where(frame.notna(), None).to_numpy().tolist()


@pytest.mark.parametrize("suffix", [".xlsx", ".sav", ".parquet", ".xpt"])
def test_the_decimal_mark_applies_to_text_only(tmp_path, suffix):
    frame, path = (
        pd.DataFrame({"x": [3.125, 4.5], "y": ["1.000,5", "2,25"]}),
        tmp_path / f"a{suffix}",
    )
    {
        ".xlsx": lambda: frame.to_excel(path, index=False),
        ".sav": lambda: pyreadstat.write_sav(frame, path),
        ".parquet": lambda: frame.to_parquet(path),
        ".xpt": lambda: pyreadstat.write_xport(frame, path),
    }[suffix]()
    assert cells(smca.read(path, decimal=",")) == [[3.125, 1000.5], [4.5, 2.25]]


def test_quoted_thousands_and_decimal_commas_are_numbers_but_lists_are_not(read):
    rows = [f'"{n},500","1,{2 + n % 2}"' for n in range(1, 13)]
    frame = read("\n".join(["rent,list", *rows]), row_names=False)
    assert cells(frame)[8] == [9500, "1,3"]
    frame = read("\n".join(["a,rate", *(f'x,"{n},5"' for n in range(12))]))
    assert frame["rate"].sum() == 72


def test_words_for_no_number_are_gaps_and_are_counted(read):
    text = "x,scale,word\n1.5,1,NaN\nnan,N/A,b\n#DIV/0!,2,b\nn/a,2,b\n"
    with pytest.warns(Notice, match="Read 3 cells among numbers as missing"):
        frame = read(text, row_names=False)
    assert frame.isna().sum().tolist() == [3, 0, 0]
    assert read(text, row_names=False, keep_na=True).notna().all(axis=None)


def test_labels_and_codes_of_spss(tmp_path):
    frame = pd.DataFrame(
        {"age": [*range(20, 38), 90, -9], "q": [1, 2, 3, -1] * 5, "code": ["2.1", "2.10"] * 10}
    )
    labels = {
        "age": {90: "90 or over", -9: "Refused"},
        "q": {1: "EU", 2: "NA", 3: "AS", -1: "Don't know"},
    }
    pyreadstat.write_sav(frame, path := tmp_path / "a.sav", variable_value_labels=labels)
    with pytest.warns(Notice, match=r"-1 \(Don't know\) in q; -9 \(Refused\) in age"):
        found = smca.read(path, row_names=False)
    assert found["age"].tolist() == frame["age"].tolist()
    assert (found["q"] == "NA").sum() == 5
    assert found["code"].nunique() == 2
    for value_labels in None, False:
        for codes in [-1, -9], ["don't know", "Refused"]:
            found = smca.read(
                path, row_names=False, value_labels=value_labels, missing_values=codes
            )
            assert found.isna().sum().tolist() == [1, 5, 0]


def test_a_workbook_opens_at_its_table_and_counts_formulas_without_results(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["It is a survey.", "See on."]}).to_excel(
            book, sheet_name="One", index=False
        )
        pd.DataFrame({"a": [1, 1, 2], "b": [5, "=A3*2", 5]}).to_excel(
            book, sheet_name="Two", index=False
        )
    with pytest.warns(Notice, match="no result for 1 formula"):
        assert cells(smca.read(path)) == [[1, 5], [1, None], [2, 5]]


def test_a_very_long_cell_is_read(read):
    assert len(read(f'a,b\n1,"{"x" * 200_000}"\n1,y\n')["b"][0]) == 200_000


def test_answers_separated_by_spaces(read):
    text = "n,pets,view\n1,cat,agree\n1,cat dog,strongly agree\n"
    text += "2,dog fish,strongly disagree\n2,fish,disagree\n2,dog,agree\n1,,agree\n"
    with pytest.warns(Notice, match="Some cells of pets list"):
        read(text)
    frame = read(text, split="pets", skipped_blocks="missing").filter(like="pets")
    assert list(frame) == ["pets: cat", "pets: dog", "pets: fish"]
    assert cells(frame)[1] + cells(frame)[-1] == ["yes", "yes", "no", None, None, None]


def test_a_skipped_block_of_tick_boxes_is_counted_and_can_be_missing(read):
    text = "n,Q1_a,Q1_b,Q2_a,Q2_b\n" + "1,x,,y,\n2,,x,,y\n" * 3 + "1,,,y,\n"
    with pytest.warns(Notice, match="In 1 row, none"):
        assert cells(read(text))[-1] == [1, "no", "no", "yes", "no"]
    assert cells(read(text, skipped_blocks="missing"))[-1] == [1, None, None, "yes", "no"]


MARKERS = {
    "slash.csv": "id,L1,L2\na,104/98,7/7\nb,98/104,0/0\nc,98/98,9/7\n",
    "pairs.csv": "id,L1_1,L1_2,L2_1,L2_2\na,104,98,7,7\nb,98,104,0,0\nc,98,98,9,7\n",
    "two.str": "L1 L2\na 1 104 7\na 1 98 7\nb 1 98 -9\nb 1 104 -9\nc 2 98 9\nc 2 98 7\n",
    "one.stru": "# made by a program\nL1 L2\na 1 0 104 98 7 7\nb 1 0 98 104 0 0\nc 2 0 98 98 9 7\n",
    "bare.str": "a 1 104 98 7 7\nb 1 98 104 -9 -9\nc 2 98 98 9 7\n",
    "a.gen": "A, title\nL1\nL2\nPop\na , 104098 0707\nb , 098104\n 0000\nPOP\nc,098098 0907\n",
    "genepop.txt": "Title\nL1, L2\npop\na , 104098 0707\nb , 098104 0000\npop\nc, 098098 0907\n",
}


@pytest.mark.parametrize("name", MARKERS)
def test_markers_are_the_same_in_every_form(read, name):
    options = {"allele_pairs": "L1_1:L2_2"} if name == "pairs.csv" else {}
    frame = read(MARKERS[name], name, **options)
    assert cells(frame) == [["98/104", "7/7"], ["98/104", None], ["98/98", "7/9"]]
    assert list(frame.index) == [*"abc"]
    assert list(frame) == (["locus1", "locus2"] if name == "bare.str" else ["L1", "L2"])
    counts = read(MARKERS[name], name, allele_counts=True, **options)
    assert cells(counts) == [[1, 1, 2, 0], [1, 1, None, None], [2, 0, 1, 1]]


def test_what_is_no_marker_stays_and_bad_marker_files_are_refused(read):
    assert read("score,x\n1/2,a\n2/1,a\n1/1,b\n", row_names=False)["score"].nunique() == 3
    assert cells(read("a,b\n0/0,1/1\n1/0,0/0\n0/0,0/1\n"))[:2] == [["0/0", "1/1"], ["0/1", "0/0"]]
    with pytest.raises(InputError, match="each of the 2 loci"):
        read("T\nL1\nL2\nPop\na, 0101\n", "a.gen")
    with pytest.raises(InputError, match="differ in length"):
        read("a 1 2 3\nb 1 2\nc 1 2 3\n", "a.str")
    with pytest.raises(InputError, match="each marker needs two"):
        read(MARKERS["pairs.csv"], allele_pairs="L1_1:L2_1")


def test_a_pca_of_alleles_places_a_sample_that_lacks_some(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, header = np.random.default_rng(0), "T\nL1,L2,L3\n"
    lines = [
        f"{'Pop' + chr(10) if n % 10 == 0 else ''}s{n}, "
        + " ".join("{}{}".format(*rng.integers(11, 15, 2)) for _ in range(3))
        for n in range(20)
    ]
    (tmp_path / "all.gen").write_text(header + "\n".join(lines))
    (tmp_path / "one.gen").write_text(header + lines[0])
    run(
        "fit",
        "all.gen",
        "--method",
        "pca",
        "-k",
        2,
        "--row-groups",
        "population",
        "--no-report",
        "-o",
        "out",
    )
    run("project", "out/model.smca", "one.gen", "-o", "new")
    fitted, placed = (pd.read_csv(f"{name}/rows.csv") for name in ("out", "new"))
    assert fitted["group"].unique().tolist() == ["Pop1", "Pop2"]
    np.testing.assert_allclose(placed[["dim1", "dim2"]], fitted[["dim1", "dim2"]][:1])


@pytest.mark.parametrize("missing", ["frequency", "level"])
def test_a_model_of_the_cells_as_written_places_its_own_file(tmp_path, missing):
    """Release 0.1.0 kept both orders of alleles, the commas in numbers, and empty tick boxes."""
    rng = np.random.default_rng(0)
    values = {
        "snp": ["A/G", "G/A", "A/A"],
        "str": ["11/12", "12/11", "12/12"],
        "str2": ["21/22", "22/21", "22/22"],
        "rent": ["1,200", "2,500"],
        "bus": ["Bus", None],
        "car": ["Car", None],
    }
    written = pd.DataFrame({name: rng.choice(levels, 40) for name, levels in values.items()})
    written.to_csv(path := tmp_path / "a.csv", index=False)
    smca.save(model := smca.MCA(2, missing=missing).fit(written), tmp_path / "model.smca")
    np.testing.assert_allclose(model.transform(smca.read(path)), model.row_coordinates_, atol=1e-9)
    run("project", tmp_path / "model.smca", path, "--no-least-squares", "-o", tmp_path / "new")
    placed = pd.read_csv(tmp_path / "new" / "rows.csv")[["dim1", "dim2"]]
    np.testing.assert_allclose(placed, model.row_coordinates_, atol=1e-9)
