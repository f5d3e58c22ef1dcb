"""Reading tables and group files as people save them."""

import gzip
import sys

import pandas as pd
import pytest
from support import close, survey

import smca_accel as smca
from smca_accel import MCA, Genotypes, InputError, Notice
from smca_accel.io.annotations import read_column_groups, read_row_groups

CLEAN = "tea,café\ngreen,1\nblack,2\ngreen,\n"


@pytest.fixture
def file(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def cells(table):
    return table.astype(object).where(table.notna(), None).to_dict("list")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        gzip.compress(CLEAN.encode(), mtime=0),
        "My survey\n\n" + CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("\n", "\n  \n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("green", '"green"'),
        CLEAN.replace(",\n", ",NA\n"),
        CLEAN.replace("1", "1.0"),
        CLEAN.replace("é", "e\u0301"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        ",\n" + CLEAN + ",\n",
    ],
    ids=repr,
)
def test_spellings_of_one_table(file, content):
    expected = {"tea": ["green", "black", "green"], "café": [1, 2, None]}
    assert cells(smca.read(file(content))) == expected


def test_answers_that_look_like_other_things_stay_text(file):
    content = 'a,b,c,d\nNone,01,"x,\ny",12345678901234567890\nNone,1,N/A,12345678901234567891\n'
    assert cells(smca.read(file(content))) == {
        "a": ["None", "None"],
        "b": ["01", "1"],
        "c": ["x,\ny", "N/A"],
        "d": ["12345678901234567890", "12345678901234567891"],
    }


def test_commas_inside_a_semicolon_table_do_not_split_it(file):
    table = smca.read(file("size, cm;kind\n1,5;a\n1,5;b\n"))
    assert cells(table) == {"size, cm": [1.5, 1.5], "kind": ["a", "b"]}


@pytest.mark.parametrize("header", ["id,a,b", ",a,b", "a,b"])
def test_a_distinct_first_column_names_the_rows(file, header):
    with pytest.warns(Notice, match="names the rows"):
        table = smca.read(file(f"{header}\n007,x,y\n,,\nNA,x,z\n"))
    assert table.index.tolist() == ["007", "NA"]
    assert cells(table) == {"a": ["x", "x"], "b": ["y", "z"]}


def test_a_person_who_answered_nothing_is_kept(file):
    with pytest.warns(Notice, match="Kept 1 empty row"):
        assert cells(smca.read(file("a,b\nx,\n,\nx,z\n")))["a"] == ["x", None, "x"]


def test_an_empty_row_in_a_table_without_gaps_is_spacing(file):
    with pytest.warns(Notice, match="Skipped 1 empty row"):
        assert cells(smca.read(file("a,b\nx,y\n,\nx,z\n")))["a"] == ["x", "x"]


def test_levels_that_differ_in_case_are_merged_but_genotypes_never(file):
    columns = {
        "snp": ["AA", "Aa", "aa", "Aa"],
        "bases": ["A/G", "a/g", "AaBb", "aabb"],
        "allele": ["A", "a", "a", "A"],
        "How": ["yes", "Yes", "Yes", "NO"],
        "how": ["m", "M", "F", "M"],
    }
    path = file(pd.DataFrame(columns).to_csv(index=False))
    with pytest.warns(Notice, match="How=Yes / yes, how=M / m"):
        table = smca.read(path)
    assert cells(table) == columns | {"How": ["Yes", "Yes", "Yes", "NO"], "how": [*"MMFM"]}
    assert cells(smca.read(path, keep_case=True)) == columns


def test_other_texts_can_mean_missing(file):
    path = file("a,b\nNA,-99.0\nNA,1\nnull,?\n")
    assert cells(smca.read(path)) == {"a": [None, None, "null"], "b": ["-99.0", "1", "?"]}
    table = smca.read(path, missing_values=["null", "?", -99], keep_na=True)
    assert cells(table) == {"a": ["NA", "NA", None], "b": [None, 1, None]}


@pytest.mark.parametrize(
    ("content", "decimal", "expected"),
    [
        ("1,5;1.250|1,5;12", None, [[1.5, 1.5], [1250, 12]]),
        ("1,5;1.234,5|1,5;1\u00a0234,5", None, [[1.5, 1.5], [1234.5, 1234.5]]),
        ("1,250;2|1,250;3", None, [[1.25, 1.25], [2, 3]]),
        ("1,5;1.5|1,5;2", None, [[1.5, 1.5], [1.5, 2]]),
        ("1,250;1.5|1,250;2", None, [[1250, 1250], [1.5, 2]]),
        ("1,250;1.5|1,250;2", ".", [[1250, 1250], [1.5, 2]]),
        ("1.250;1,2,3|1.250;1,2", None, [[1.25, 1.25], ["1,2,3", "1,2"]]),
        ("1.250;01|1.250;1", ",", [[1250, 1250], ["01", "1"]]),
    ],
)
def test_decimal_commas_and_thousands(file, content, decimal, expected):
    table = smca.read(file("a;b\n" + content.replace("|", "\n")), decimal=decimal)
    assert list(cells(table).values()) == expected


@pytest.mark.parametrize(
    "title", ["My survey\n", "My survey;;;\n;;;\n", "Survey, wave 2\nExported;2024-01-01\n\n"]
)
def test_a_title_is_skipped_and_named(file, title):
    with pytest.warns(Notice, match="above the header .*urvey"):
        table = smca.read(file(title + "a;b;c;d\nx;1,5;2,5;u\nx;1,5;3,5;v\n"))
    assert cells(table) == {"a": ["x", "x"], "b": [1.5, 1.5], "c": [2.5, 3.5], "d": ["u", "v"]}


MIXED = pd.DataFrame(
    {
        "answer": ["None", "Yes", "yes", "Yes", None],
        "code": ["01", "1", "1", "01", "2"],
        "count": pd.array([1, 2, None, 1, 2], "Int64"),
        "size": [0.1, 1.5, 2.0, None, 1e-7],
        "day": pd.to_datetime(["2024-01-31"] * 5),
    },
    pd.Index([*"vwxyz"], name="who"),
)


@pytest.mark.parametrize("name", ["t.tsv.gz", "t.xlsx", "t.parquet"])
def test_every_format_reads_as_its_csv(tmp_path, name):
    MIXED.to_csv(tmp_path / "t.csv")
    if name.endswith("xlsx"):
        MIXED.to_excel(tmp_path / name, startrow=2, startcol=1)
    elif name.endswith("parquet"):
        MIXED.to_parquet(tmp_path / name)
    else:
        MIXED.to_csv(tmp_path / name, sep="\t")
    pd.testing.assert_frame_equal(smca.read(tmp_path / name), smca.read(tmp_path / "t.csv"))
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-20])
    with pytest.raises(InputError, match=f"{name} is cut short"):
        smca.read(tmp_path / name)


def test_the_sheet_that_is_read_is_named(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        MIXED.to_excel(book, sheet_name="first", startrow=2)
        book.sheets["first"]["A1"] = "My survey"
        MIXED[:3].to_excel(book, sheet_name="second")
    with pytest.warns(Notice, match="sheet 'first' of first, second"):
        assert smca.read(path).shape == MIXED.shape
    assert len(smca.read(path, sheet="second")) == 3
    with pytest.raises(InputError, match="no sheet 'third'"):
        smca.read(path, sheet="third")


@pytest.mark.parametrize(
    ("name", "module"),
    [
        ("a.xlsx", "python_calamine"),
        ("a.parquet", "pyarrow.parquet"),
        ("a.vcf", "cyvcf2"),
        ("a.pgen", "pgenlib"),
    ],
)
def test_a_missing_library_gets_its_install_command(file, monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"pip install {module[:6]}"):
        smca.read(file("", name))


def test_a_polars_frame_is_analysed_as_a_pandas_one():
    import polars as pl

    table = survey(missing=0.1).assign(n=pd.array([1, 2, None] * 40, "Int64"))
    frame = pl.DataFrame(cells(table)).cast({"q0": pl.Enum(["a", "b"]), "q1": pl.Categorical})
    weights = [1.0, 2.0] * 60
    expected = MCA(2).fit(table, sample_weight=weights, supplementary_categorical=table["q2"])
    model = MCA(2).fit(
        frame, sample_weight=pl.Series(weights), supplementary_categorical=frame["q2"]
    )
    pd.testing.assert_frame_equal(model.column_coordinates_, expected.column_coordinates_)
    close(model.transform(frame.lazy()).to_numpy(), expected.row_coordinates_)


def test_a_row_of_totals_is_pointed_out(file):
    with pytest.warns(Notice, match="last row .* totals"):
        smca.read(file("a,b,c,d,e\nx,y,z,u,1\nx,y,z,v,2\nTotal,,,,3\n"))


def test_the_field_taken_as_the_row_group_is_named(file):
    with pytest.warns(Notice, match="field 3 .* 'site'"):
        groups = read_row_groups(file("id,sex,site\na,f,X\n"), pd.DataFrame(index=["a"]))
    assert groups.tolist() == ["X"]


@pytest.mark.parametrize(
    ("content", "encoding"),
    [("a,b\nда,зелёный\nда,нет\n", "cp1251"), ("a,b\nx,はい\nx,いいえ\n", "shift_jis")],
)
def test_another_alphabets_encoding_has_to_be_named(file, content, encoding):
    path = file(content.encode(encoding))
    with pytest.raises(InputError, match=r"line 2\).*--encoding"):
        smca.read(path)
    assert smca.read(path, encoding=encoding).to_csv(index=False) == content


def test_a_mixture_of_encodings_is_refused(file):
    with pytest.raises(InputError, match=r"not UTF-8 text \(line 5\)"):
        smca.read(file(CLEAN.encode() + "thé,1\n".encode("cp1252")))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no data"),
        ("a,b\nx,y\nx\nx,y\n", "Line 3 .* 1 field, but line 1 has 2"),
        ("a,b\nx,y,z\nx,y\n", "Line 2 .* 3 fields"),
        ("a\nx,y\nz,y\n", "Start the file with its header"),
        ("a,,\nx,y,z\nx,y,z\n", "no name for 2 columns: 2, 3"),
        ("a,,\n1,2,3\n1,5,6\n", "no name for 2 columns: 2, 3"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        ('a,b\nx,"y\nx,y\n', "Line 2 .* quote that is not closed"),
        (CLEAN.replace("é", "\0"), "zero bytes"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(file, content, message):
    with pytest.raises(InputError, match=message):
        smca.read(file(content))


def test_other_formats_get_a_way_to_convert_them(file):
    with pytest.raises(InputError, match="plink2 --gen"):
        smca.read(file("f1 s1 0 0 1 1 A A\n", "calls.gen"))


@pytest.mark.parametrize(
    "content",
    [
        "Y,c\nX,b\nX,007\n",
        "id,site\nc,Y\nb,X\nextra,Z\n007,X\n",
        "b  X\n 007 X\nc Y\nc Y\n",
        "1;c;Y\n2;b;X\n3;007;X\n",
    ],
)
def test_row_groups_are_joined_by_id(file, content):
    groups = read_row_groups(file(content), pd.DataFrame(index=["007", "b", "c"]))
    assert groups.to_dict() == {"007": "X", "b": "X", "c": "Y"}


def test_a_family_id_is_not_taken_for_a_sample(file):
    samples = pd.DataFrame({"family": ["2", "1"], "individual": ["1", "2"]}, ["1", "2"])
    cohort = Genotypes(
        pd.DataFrame([[0]], dtype="uint8").to_numpy(), samples, pd.DataFrame(index=["rs"])
    )
    assert read_row_groups(file("1 2 B\n2 1 A\n"), cohort).tolist() == ["A", "B"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,X\nb,NA\n", "no group for 1 of the 2 rows: b"),
        ("a,X\nb,X\na,Y\n", "more than one group: a"),
        ("X\nY\n", "one field a line"),
        ("a,b,X\nb,a,Y\n", "Fields 1 and 2"),
    ],
)
def test_unclear_row_groups_are_refused(file, content, message):
    with pytest.raises(InputError, match=message):
        read_row_groups(file(content), pd.DataFrame(index=["a", "b"]))


@pytest.mark.parametrize("content", ["snp,gene\nrs1,G\nrs3,H\nrs2,G\n", "G\trs1\nH\trs3\nG\trs2\n"])
def test_column_groups_come_in_either_order(file, content):
    groups = read_column_groups(file(content), pd.Index(["rs1", "rs2", "rs3", "rs4"]))
    assert groups == {"G": ["rs1", "rs2"], "H": ["rs3"]}


@pytest.mark.parametrize(
    ("text", "end"),
    [("a,b\nkg,-\n1,2\n1,3\n2,3\n", "first"), ("a,b\n1,2\n1,3\n2,3\nn/a,n/a\n", "last")],
)
def test_a_row_of_text_beside_the_numbers_is_pointed_out(tmp_path, text, end):
    (tmp_path / "t.csv").write_text(text)
    with pytest.warns(Notice, match=f"The {end} row of t.csv has text where the others have numb"):
        assert len(smca.read(tmp_path / "t.csv")) == 4


@pytest.mark.parametrize("other", ["Café.", "\uff23afé"])
def test_one_answer_typed_in_two_ways_is_pointed_out(tmp_path, other):
    path = tmp_path / "places.csv"
    path.write_text(f"place,grade\nCafé,A+\n{other},A-\nCafé,A\netc.,A\n", encoding="utf-8")
    with pytest.warns(Notice, match=f"typed in two ways: place=Café / {other}. If"):
        assert smca.read(path)["place"].nunique() == 3
