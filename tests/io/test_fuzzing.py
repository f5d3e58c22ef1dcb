"""Whatever a file holds, a reader returns or raises InputError."""

import os
import random
from contextlib import suppress
from zipfile import ZipFile

import pandas as pd
import pytest
from support import DATA

import smca_accel as smca
from smca_accel import InputError
from smca_accel.io import annotations
from smca_accel.io.genotypes.plink import read_samples

ROUNDS = int(os.getenv("SMCA_FUZZ_ROUNDS", "150"))
PIECES = [
    *(bytes([byte]) for byte in b"\n\r\t ,;|\"'#.-=/\0\x0c\x85\xe9\xff09"),
    b"\xef\xbb\xbf",
    b"\xff\xfe",
    b"\x1f\x8b",
    b"NA",
    b"nan",
    b"inf",
    b"1e999",
    b"9" * 25,
    b"sep=\n",
    b"sep=;\n",
    b"sep= \n",
    b"#IID",
    "²".encode(),
    "٣".encode(),
    "\u2028".encode(),
]
FILES = {
    "t.csv": b'id,a,b\nx,"u,v",1.5\ny,Yes,2\nz,yes,\n',
    "s.csv": b"Title;;\n;;\na;b;c\n1,5;1.250;x\n2;3;y\n",
    "c.fam": b"f a 0 0 1 -9\nf b 0 0 2 -9\n",
    "c.bim": b"1 rs1 0 10 A G\n1 . 0.5 20 C T\n",
    "c.bed": b"\x6c\x1b\x01\x02\x0b",
    "c.psam": b"#FID IID SEX\nf a 1\nf b 2\n",
    "rows.txt": b"FID IID site\nf a X\nf b Y\n",
    "columns.txt": b"snp,gene\nrs1,G\nrs2,2\n",
    "sets.gmt": b"s\tabout\tG\tH\nt\t\trs1\n",
    "regions.txt": b"chr1 5 15 x\n2 1 9\n",
    "v.vcf": b"##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\ta\tb\n"
    b"1\t5\t.\tA\tG,T\t.\t.\t.\tGT\t0/1\t2|.\n1\t9\trs\tA\tG\t.\t.\t.\tGT:DP\t1:2\t0/0:3\n",
    "d.vcf": b"##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\ta\tb\n"
    b"1\t5\t.\tA\tG\t.\t.\t.\tDS\t0.5\t.\n1\t9\trs\tA\tG\t.\t.\t.\tGP\t0,1,0\t.1,.2,.7\n",
    "p.ped": b"f a 0 0 1 -9 A G 0 0\nf b 0 0 2 -9 G G C T\n",
    "p.map": b"1 rs1 0 10\n1 rs2 0 20\n",
    "r.raw": b"FID IID PAT MAT SEX PHENOTYPE rs1_A rs2_C\nf a 0 0 1 -9 1 NA\nf b 0 0 2 -9 0 1.5\n",
    "m.012": b"0\t1\t-1\n1\t2\t0\n",
    "e.geno": b"01\n92\n",
    "e.snp": b"rs1 1 0.1 10 A G\nrs2 23 0.2 20 C X\n",
    "q.csv": b'Respondent ID,Q,,How\n,a,b,Response\n1,x,,"u, v"\n2,,y,u\n3,x,y,v\n4,x,,"u, w"\n',
    "known.txt": b"#FID IID site age\nf a X 1\nf b Y 2.5\n",
}
VARIABLES = pd.Index(["rs1", "rs2"])


def cohort(path):
    return smca.read(path.with_name("c"))


READERS = [
    *((name, smca.read) for name in ("t.csv", "s.csv", "c.fam", "c.bim", "c.bed")),
    *(
        (name, smca.read)
        for name in ("d.vcf", "p.ped", "p.map", "r.raw", "m.012", "e.geno", "e.snp")
    ),
    ("q.csv", lambda path: smca.read(path, split="How", missing_values={"Q*": 9})),
    ("known.txt", lambda path: annotations.read_row_table(path, cohort(path))),
    ("v.vcf", lambda path: smca.read(path, split_multiallelic=True)),
    ("c.psam", lambda path: read_samples(path, None)),
    ("rows.txt", lambda path: annotations.read_row_groups(path, cohort(path))),
    ("rows.txt", lambda path: annotations.read_sample_names(path, cohort(path), None)),
    ("columns.txt", lambda path: annotations.read_column_groups(path, VARIABLES)),
    ("columns.txt", lambda path: annotations.read_variable_weights(path, VARIABLES)),
    ("regions.txt", lambda path: smca.read_groups(path, cohort(path), window=5)),
    ("sets.gmt", lambda path: smca.read_groups(path, cohort(path), genes={"G": ["rs1"]})),
    ("columns.txt", lambda path: smca.read_groups(path, cohort(path))),
    ("regions.txt", lambda path: annotations.read_regions(path, None)),
]


def mutated(content, rng):
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(content) + 1)
        stop = start + rng.choice([0, 0, 1, 1, 3, 12, len(content)])
        piece = rng.choice([b"", rng.choice(PIECES), content[rng.randrange(start + 1) : start]])
        content = content[:start] + piece + content[stop:]
    return content


@pytest.mark.parametrize(("name", "read"), READERS, ids=[name for name, _ in READERS])
def test_every_failure_is_an_input_error(tmp_path, name, read):
    for file_name, content in FILES.items():
        (tmp_path / file_name).write_bytes(content)
    rng, path, n_read = random.Random(name), tmp_path / name, 0
    for _ in range(ROUNDS):
        path.write_bytes(content := mutated(FILES[name], rng))
        try:
            with suppress(InputError):
                read(path)
                n_read += 1
        except Exception as error:
            error.add_note(f"The file held {content!r}")
            raise
    assert 0 < n_read < ROUNDS


@pytest.mark.parametrize("name", ["sparse_mca", "grouped", "mca_imputer"])
def test_an_edited_model_file_loads_or_is_an_input_error(tmp_path, name):
    """Each member gets a right checksum, so that the damage reaches the parser."""
    with ZipFile(DATA / "format-1" / f"{name}.smca") as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    rng, path, n_read = random.Random(name), tmp_path / "model.smca", 0
    for _ in range(ROUNDS):
        edited = rng.choice([*members, *["manifest.json"] * len(members)])
        with ZipFile(path, "w") as archive:
            for member, content in members.items():
                archive.writestr(member, mutated(content, rng) if member == edited else content)
        with suppress(InputError):
            smca.load(path)
            n_read += 1
    assert 0 < n_read < ROUNDS
