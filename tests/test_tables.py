"""Reading tables and group files as people save them."""

import pandas as pd
import pytest

import smca_accel as smca
from smca_accel import Genotypes, InputError, Notice
from smca_accel.io.group_files import read_column_groups, read_row_groups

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
    assert cells(table) == {"size, cm": ["1,5", "1,5"], "kind": ["a", "b"]}


@pytest.mark.parametrize("header", ["id,a,b", ",a,b", "a,b"])
def test_a_distinct_first_column_names_the_rows(file, header):
    with pytest.warns(Notice, match="names the rows"):
        table = smca.read(file(f"{header}\n007,x,y\n,,\nNA,x,z\n"))
    assert table.index.tolist() == ["007", "NA"]
    assert cells(table) == {"a": ["x", "x"], "b": ["y", "z"]}


def test_a_person_who_answered_nothing_is_kept(file):
    assert cells(smca.read(file("a,b\nx,y\n,\nx,z\n")))["a"] == ["x", None, "x"]


def test_levels_that_differ_in_case_are_pointed_out_but_not_genotypes(file):
    with pytest.warns(Notice, match="Yes / yes") as notices:
        smca.read(file("snp,a\nAA,Yes\nAa,yes\nAA,no\n"))
    assert len(notices) == 1


def test_a_row_of_totals_is_pointed_out(file):
    with pytest.warns(Notice, match="last row .* totals"):
        smca.read(file("a,b,c,d,e\nx,y,z,u,1\nx,y,z,v,2\nTotal,,,,3\n"))


def test_the_field_taken_as_the_row_group_is_named(file):
    with pytest.warns(Notice, match="field 3 .* 'site'"):
        groups = read_row_groups(file("id,sex,site\na,f,X\n"), pd.DataFrame(index=["a"]))
    assert groups.tolist() == ["X"]


def test_a_legacy_encoding_has_to_be_named(file):
    path = file(CLEAN.encode("cp1252"))
    with pytest.raises(InputError, match=r"line 1\).*--encoding cp1252"):
        smca.read(path)
    assert list(smca.read(path, encoding="cp1252")) == ["tea", "café"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no data"),
        ("a,b\nx,y\nx\nx,y\n", "Line 3 .* 1 field, but line 1 has 2"),
        ("a,b\nx,y,z\nx,y\n", "Line 2 .* 3 fields"),
        ("My survey\na,b\nx,y\nz,y\n", "Start the file with its header"),
        ("My survey,,\na,b,c\nx,y,z\nx,y,z\n", "no name for 2 columns: 2, 3"),
        ('a,b\nx,"y\nx,y\n', "Line 2 .* quote that is not closed"),
        (CLEAN.replace("é", "e").encode("utf-16-le"), "zero bytes"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(file, content, message):
    with pytest.raises(InputError, match=message):
        smca.read(file(content))


def test_other_formats_get_a_way_to_convert_them(file):
    with pytest.raises(InputError, match="plink2 --vcf"):
        smca.read(file("##fileformat=VCFv4.2\n", "calls.vcf"))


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
