"""Enormous input is refused with one message, also when memory is short."""

import gzip
import io
import subprocess
import sys
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import openpyxl
import pytest
import zstandard
from commands import smca as run
from support import survey

import smca_accel as smca
from smca_accel import InputError

ROWS = b"a,b\n" * (1 << 22)


def gzip_bomb(path):
    path.write_bytes(gzip.compress(ROWS) * 400)


def zstd_bomb(path):
    path.write_bytes(zstandard.compress(ROWS * 4) * 100)


def one_line(path):
    with path.open("wb") as file:
        file.write(b"a,b\n")
        file.writelines([b"x" * 10**7] * 11)


def vcf_bomb(path):
    path.write_bytes(gzip.compress(b"##fileformat=VCFv4.2\n##") + gzip.compress(b"x" * 2**24) * 400)


def stray_cell(path):
    book = openpyxl.Workbook()
    book.active.append(["a", "b"])
    book.active["XFD1048576"] = 1
    book.save(path)


def repeated_cells(path):
    row = '<table:table-row table:number-rows-repeated="1000000">'
    cell = '<table:table-cell table:number-columns-repeated="16000" office:value-type="float"/>'
    with ZipFile(path, "w") as archive:
        archive.writestr("content.xml", f"<table:table>{row}{cell}</table:table-row></table:table>")


def huge_model(path, content=None):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    smca.save(smca.MCA(1).fit(survey()), whole := path.with_name("whole.smca"))
    with ZipFile(whole) as source, ZipFile(path, "w", ZIP_DEFLATED) as target:
        for name in source.namelist():
            target.writestr(
                name,
                (content or header.getvalue()) if name.endswith("/q.npy") else source.read(name),
            )


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
@pytest.mark.parametrize(
    ("command", "make", "words"),
    [
        ("fit a.csv.gz", gzip_bomb, "expands to over the limit"),
        ("fit a.csv.zst", zstd_bomb, "expands to over the limit"),
        ("fit a.csv", one_line, "SMCA_MAX_LINE"),
        ("fit a.vcf.gz", vcf_bomb, "SMCA_MAX_LINE"),
        ("fit a.xlsx", stray_cell, "row 1,048,576 and column 16,384"),
        ("project a.smca survey.csv", huge_model, "claims the shape"),
        ("fit survey.csv --variables 2 --starts 50000000", None, "SMCA_MAX_STARTS"),
        ("simulate --samples 9000000 --variants 900000000", None, "no room"),
    ],
)
def test_with_four_gigabytes(tmp_path, command, make, words):
    survey().to_csv(tmp_path / "survey.csv", index=False)
    if make:
        make(tmp_path / command.split()[1])
    line = [
        "prlimit",
        "--as=4000000000",
        sys.executable,
        "-m",
        "smca_accel",
        *command.split(),
        "-o",
        "out",
    ]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2, done.stderr
    (message,) = done.stderr.splitlines()
    assert words in message


def test_other_shapes_of_the_same(tmp_path):
    repeated_cells(tmp_path / "a.ods")
    with pytest.raises(InputError, match="row 1,000,000 and column 16,000"):
        smca.read(tmp_path / "a.ods")
    huge_model(tmp_path / "a.smca", bytes(80_000_000))
    with pytest.raises(InputError, match="SMCA_MAX_EXPANSION"):
        smca.load(tmp_path / "a.smca")
    with pytest.raises(InputError, match="n_components can be at most"):
        smca.SparseMCA(10**9).fit(survey())


@pytest.mark.parametrize(
    ("variable", "name"),
    [("TEXT", "a.csv"), ("LINE", "a.csv"), ("COLUMNS", "a.csv"), ("CELLS", "a.parquet")],
)
def test_a_limit_can_be_changed(tmp_path, monkeypatch, variable, name):
    getattr(survey(), f"to_{name[2:]}")(path := tmp_path / name)
    for value, message in ("5", "over the limit of 5 "), ("many", "must be a number"):
        monkeypatch.setenv(f"SMCA_MAX_{variable}", value)
        with pytest.raises(InputError, match=message):
            smca.read(path)
    monkeypatch.setenv(f"SMCA_MAX_{variable}", "1M")
    assert len(smca.read(path)) == 120


def test_running_out_of_memory_says_what_was_needed(tmp_path, monkeypatch):
    monkeypatch.setattr("smca_accel.fit.solve.sgsvd", lambda *_: np.zeros(2**57))
    with pytest.raises(MemoryError, match=r"allocate 1.00 EiB.*n_components"):
        smca.MCA().fit(survey())
    survey().to_csv(tmp_path / "a.csv", index=False)
    assert "--memory-limit" in run("fit", tmp_path / "a.csv", "-o", tmp_path / "out", code=2).stderr
