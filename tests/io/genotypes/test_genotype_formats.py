"""PLINK 2, VCF, BCF, arrays and sets of several files."""

import gzip
import shutil

import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed
from commands import smca as command
from support import close, genotypes, random_counts

import smca_accel as smca
from smca_accel import MCA, PCA, InputError, Notice

HEADER = (
    '##fileformat=VCFv4.2\n##contig=<ID=chr1>\n##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n'
    '##FORMAT=<ID=DP,Number=1,Type=Integer,Description="">\n'
    "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT 007 NA c d\n"
)
NAN = np.nan


def vcf(folder, *records, header=HEADER):
    """Each record is ALT, FORMAT and the calls."""
    lines = [
        "chr1 {0} rs{0} A {1} . . . {2}\n".format(number, *record.split(" ", 1))
        for number, record in enumerate(records, 1)
    ]
    (folder / "calls.vcf").write_text((header + "".join(lines)).replace(" ", "\t"))
    return folder / "calls.vcf"


@pytest.fixture(scope="module")
def formats(program, tmp_path_factory):
    """One cohort in every format."""
    folder = tmp_path_factory.mktemp("formats")
    smca.simulate(folder / "c", n_samples=61, n_variants=660, missing_rate=0.05)
    source = "plink2", "--bfile", folder / "c"
    program(*source, "--make-pgen", "--out", folder / "p")
    program(*source, "--make-pgen", "vzs", "--out", folder / "z")
    program(*source, "--export", "vcf", "id-paste=iid", "--out", folder / "v")
    for kind, name in ("z", "v.vcf.gz"), ("b", "v.bcf"), ("u", "raw.bcf"):
        program("bcftools", "view", folder / "v.vcf", "-O", kind, "-o", folder / name)
    (folder / "plain.vcf.gz").write_bytes(gzip.compress((folder / "v.vcf").read_bytes()))
    shutil.copy(folder / "v.vcf.gz", folder / "misnamed.txt")
    for chromosomes, name in ("1-9", "chr2"), ("10-22", "chr10"):
        program(*source, "--chr", chromosomes, "--make-bed", "--out", folder / name)
    np.save(folder / "a.npy", open_bed(folder / "c.bed").read(dtype="int8"))
    return folder


NAMES = (
    "c p p.pgen p.pvar p.psam z z.pvar.zst v.vcf v.vcf.gz v.bcf raw.bcf plain.vcf.gz misnamed.txt "
    "chr*.bed chr*.[bf][eia][dm] a.npy"
)


@pytest.mark.parametrize("name", NAMES.split())
def test_every_format_gives_the_calls_of_bed_reader(formats, name, monkeypatch):
    for module in ("vcf", "pgen"):
        monkeypatch.setattr(f"smca_accel.io.genotypes.{module}.CALLS_AT_ONCE", 10_000)
    cohort, oracle = smca.read(formats / name), open_bed(formats / "c.bed")
    np.testing.assert_array_equal(cohort.to_frame(), oracle.read())
    close(MCA(2).fit(cohort).eigenvalues_, MCA(2).fit(smca.read(oracle.read())).eigenvalues_, 1e-14)
    if name != "a.npy":
        assert cohort.samples.index.tolist() == oracle.iid.tolist()
        pd.testing.assert_frame_equal(
            cohort.variants, smca.read(formats / "c").variants, check_dtype=False
        )


def test_files_are_joined_by_sample_name(formats, program, tmp_path):
    order = "--indiv-sort", "ascii", "--make-pgen", "--out", tmp_path / "sorted"
    program("plink2", "--bfile", formats / "chr10", *order)
    parts = [formats / "chr2.bed", tmp_path / "sorted.pgen"]
    pd.testing.assert_frame_equal(smca.read(parts).to_frame(), smca.read(formats / "c").to_frame())
    assert "61 rows and 660 variables" in command("fit", *parts, "-o", tmp_path / "out").stdout
    with pytest.raises(InputError, match=r"61 samples and calls\.vcf has 4"):
        smca.read([formats / "chr2", vcf(tmp_path, "G GT 0/0 0/0 0/1 1/1")])


@pytest.mark.parametrize(
    "name", ["v.vcf", "v.vcf.gz", "v.bcf", "raw.bcf", "plain.vcf.gz", "p.pgen", "p.pvar", "a.npy"]
)
@pytest.mark.parametrize("lost", [3, 29, 1001])
def test_a_truncated_file_is_refused(formats, tmp_path, name, lost):
    for member in formats.glob("p.p*"):
        shutil.copy(member, tmp_path)
    (tmp_path / name).write_bytes((formats / name).read_bytes()[:-lost])
    with pytest.raises(InputError, match=rf"cut short.*{name}|{name} is cut short"):
        smca.read(tmp_path / name)


@pytest.mark.parametrize("contig", ["chr1", "other"])
def test_a_vcf_cut_anywhere_in_its_last_line_is_refused(tmp_path, contig):
    records = "G GT 0/0 0/0 0/1 1/1", "G GT 0/1 0/0 0/1 0/1"
    path = vcf(tmp_path, *records, header=HEADER.replace("chr1", contig))
    whole = path.read_bytes()
    for end in range(whole.rindex(b"chr1") + 1, len(whole) - 1):
        path.write_bytes(whole[:end])
        with pytest.raises(InputError, match="cut short"):
            smca.read(path)
    for end in range(whole.rindex(b"chr1") + 1, len(whole) - 4):
        path.write_bytes(whole[:end] + b"\n")
        with pytest.raises(InputError, match="record 2, after chr1:1"):
            smca.read(path)
    path.write_bytes(whole[:-1])
    assert smca.read(path).shape == (4, 2)


def test_half_missing_and_haploid_calls(tmp_path):
    path = vcf(
        tmp_path,
        "G GT 0/. ./1 .|0 ./.",
        "G GT 0 1 . 1",
        "G GT:DP 1:3 0|1:4 0 .:.",
        "G DP 1 2 3 4",
        ". GT 0/0 0/0 ./. 0",
    )
    with pytest.warns(Notice) as notices:
        cohort = smca.read(path)
    expected = [[NAN] * 4, [0, 2, NAN, 2], [2, 1, 0, NAN], [NAN] * 4, [0, 0, NAN, 0]]
    np.testing.assert_array_equal(cohort.to_frame().T, expected)
    assert cohort.samples.index.tolist() == ["007", "NA", "c", "d"]
    said = " ".join(str(notice.message) for notice in notices)
    for part in "3 half-missing calls", "6 haploid calls", "1 variant of calls.vcf without":
        assert part in said


@pytest.mark.parametrize("as_pgen", [False, True])
def test_a_site_with_two_alternate_alleles(tmp_path, request, as_pgen):
    path = vcf(tmp_path, "G,T GT 0/2 1/2 2/2 ./.", "C GT 0/0 0/1 1/1 0/0")
    if as_pgen:
        request.getfixturevalue("program")("plink2", "--vcf", path, "--out", tmp_path / "calls")
        path = tmp_path / "calls.pgen"
    with pytest.warns(Notice, match="Skipped 1 site .*: rs1"):
        assert smca.read(path).variants.index.tolist() == ["rs2"]
    split = smca.read(path, split_multiallelic=True)
    assert split.variants["allele1"].to_dict() == {"rs1:G": "G", "rs1:T": "T", "rs2": "C"}
    np.testing.assert_array_equal(
        split.to_frame().T, [[0, 1, 0, NAN], [1, 1, 2, NAN], [0, 1, 2, 0]]
    )


@pytest.mark.parametrize(
    ("records", "header", "message"),
    [
        (["G DP 1 2 3 4"], HEADER, "no site has a GT field"),
        ([], HEADER.replace(" FORMAT 007 NA c d", ""), "no samples, so it has no genotypes"),
        ([], HEADER, "no variant"),
        (["G,T GT 0/2 1/2 2/2 ./."], HEADER, "split_multiallelic"),
        (["G GT 0/0 0/2 0/0 0/0"], HEADER, "an allele that the site does not list"),
        (["G GT 0/0 x/1 0/0 0/0"], HEADER, "record 1 cannot be read"),
        (["G GT 0/0 0/1 0/0 0/0"], HEADER.replace("c d", "c c"), "more than once: c"),
    ],
)
def test_a_vcf_that_cannot_be_used_is_refused(tmp_path, records, header, message):
    with pytest.raises(InputError, match=rf"calls\.vcf.*{message}"):
        smca.read(vcf(tmp_path, *records, header=header))


def test_a_psam_keeps_its_columns_as_text(formats, tmp_path):
    for member in formats.glob("p.p*"):
        shutil.copy(member, tmp_path)
    lines = ["#IID SEX site", *(f"{number:03} NA north" for number in range(61))]
    (tmp_path / "p.psam").write_text("\r\n".join(lines))
    assert smca.read(tmp_path / "p").samples.loc["007"].tolist() == ["007", "NA", "north"]
    (tmp_path / "p.psam").write_text("\n".join([*lines[:3], "x", *lines[4:]]))
    with pytest.raises(InputError, match=r"Line 4 of p\.psam has 1 field"):
        smca.read(tmp_path / "p")
    (tmp_path / "p.psam").write_text("\n".join(lines[:-1]))
    with pytest.raises(InputError, match=r"60 samples of p\.psam"):
        smca.read(tmp_path / "p")


@pytest.mark.parametrize("value", [3, 0.5, np.inf])
def test_an_array_of_other_values_is_refused(value):
    with pytest.raises(InputError, match=r"\[1, 0\] is"):
        smca.read(np.array([[0, 1], [value, 2]]))


@pytest.mark.parametrize("kind", [MCA, PCA])
def test_a_sample_without_calls_is_named_and_shapes_nothing(kind):
    counts = random_counts(42, 30)
    counts[:, 40] = -1
    with pytest.warns(Notice, match="Left out of the axes 1 sample with no calls: s40"):
        model = kind(2).fit(genotypes(counts))
    without = kind(2).fit(genotypes(np.delete(counts, 40, axis=1)))
    close(model.eigenvalues_, without.eigenvalues_)
    close(model.row_coordinates_.drop("s40"), without.row_coordinates_)
    close(model.row_coordinates_.loc["s40"], 0)


def test_the_files_of_a_cohort_share_their_notices(tmp_path):
    records = "G GT 0/0 0/. 0/1 1/1", "G,T GT 0/0 0/0 0/1 1/2"
    for number, n_copies in (1, 1), (2, 2), (3, 4):
        path = vcf(tmp_path, *records * n_copies)
        text = path.read_text().replace("\trs", f"\trs{number}")
        (tmp_path / f"{{chr}}{number}.vcf").write_text(text)
    with pytest.warns(Notice) as notices:
        smca.read(tmp_path / "{chr}*.vcf")
    files = "3 files ({chr}1.vcf, {chr}2.vcf and 1 more)"
    assert [str(notice.message) for notice in notices] == [
        f"Skipped 7 sites of {files} with several alternate alleles: rs12, rs22, rs24, rs32, "
        "rs34, rs36, rs38. To make each allele a variant, give split_multiallelic=True.",
        f"Read 7 half-missing calls of {files} (such as 0/.) as missing.",
    ]
