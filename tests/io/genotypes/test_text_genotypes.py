"""HapMap, Beagle, consumer tests, likelihoods, and the corners of VCF, BGEN and EIGENSTRAT."""

import gzip
import subprocess

import numpy as np
import pandas as pd
import pytest
from commands import smca as run
from scipy.optimize import minimize_scalar

import smca_accel as smca
from smca_accel import InputError, Notice

nan = np.nan


def counts(path, **options):
    return smca.read(path, **options).to_frame().to_numpy().T


def vcf(path, *records, version="4.3"):
    """Each record is the alternate alleles, FORMAT and the samples' fields, with spaces between."""
    names = "\t".join(f"s{n}" for n in range(len(records[0].split()) - 2))
    lines = [f"##fileformat=VCFv{version}", "##contig=<ID=1>"]
    for name, kind in (
        ("GT", "String"),
        ("DS", "Float"),
        ("HDS", "Float"),
        ("GP", "Float"),
        ("PL", "Integer"),
        ("GL", "Float"),
    ):
        number = "1" if name == "GT" else "."
        lines.append(f'##FORMAT=<ID={name},Number={number},Type={kind},Description="">')
    lines.append(f"#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t{names}")
    for number, record in enumerate(records):
        alternate, *fields = record.split()
        lines.append(
            "\t".join(["1", str(100 + number), f"v{number}", "A", alternate, *"...", *fields])
        )
    path.write_text("\n".join(lines) + "\n")
    return path


@pytest.mark.parametrize(
    ("records", "options", "expected"),
    [
        (["C GP 0,0,1 0.3,0.7 1,0"], {}, [[2, 1.4, 0]]),
        (
            ["C,T GT:GP 1/2:0,0,0,0,1,0 2:0,0.25,0.75"],
            {"dosages": True, "split_multiallelic": True},
            [[1, 0.5], [1, 1.5]],
        ),
        (["C GT:GP ./.:0,0.5,0.5 0/0:1,0,0"], {}, [[1.5, 0]]),
        (["C GT:GP ./.:0.33,0.33,0.33 0/1:0.1,0.9,0"], {}, [[nan, 1]]),
        (["C GT:HDS 0|1:0.1,0.8 1:0.7 .:."], {"dosages": True}, [[0.9, 1.4, nan]]),
        (["C GT:DS 0/1:1 1:0.9"], {"dosages": True}, [[1, 1.8]]),
        (["C GT 0/1 1/1", "C . . ."], {}, [[1, 2], [nan, nan]]),
    ],
)
def test_dosages_follow_the_specification(tmp_path, records, options, expected):
    np.testing.assert_allclose(counts(vcf(tmp_path / "a.vcf", *records), **options), expected)


def test_a_haploid_dosage_has_one_scale_in_the_whole_file(tmp_path, monkeypatch):
    monkeypatch.setattr("smca_accel.io.genotypes.vcf.CALLS_AT_ONCE", 2)
    path = vcf(
        tmp_path / "a.vcf", "C GT:DS 0/1:1 0:0.6", "C GT:DS 0/1:1 1:1.7", "C GT:DS 0/1:1 0:0.2"
    )
    np.testing.assert_allclose(counts(path, dosages=True)[:, 1], [0.6, 1.7, 0.2])


def test_the_route_for_phase_marks_before_the_first_allele_works(tmp_path):
    path = vcf(tmp_path / "a.vcf", "C GT |0|1 /1/1", version="4.4")
    try:
        found = counts(path)
    except InputError as error:  # a newer htslib reads them
        command = str(error).split("`")[1]
        path.write_bytes(subprocess.check_output(f"{command} {path}", shell=True))
        found = counts(path)
    assert found.tolist() == [[1, 2]]


@pytest.mark.parametrize("compressed", [False, True])
def test_an_enormous_line_late_in_a_vcf_is_refused(tmp_path, monkeypatch, program, compressed):
    def written(length):
        path = vcf(
            tmp_path / "a.vcf",
            *["C GT 0/1 0/0"] * 9000,
            "C" * length + " GT 0/1 0/0",
            "C GT 0/0 0/1",
        )
        if compressed:
            program("bcftools", "view", "-Oz", "-o", path := f"{path}.gz", path[:-3])
        return path

    monkeypatch.setenv("SMCA_MAX_LINE", "200000")
    assert smca.read(written(60_000)).shape == (2, 9002)
    with pytest.raises(InputError, match="has a line that is"):
        smca.read(written(300_000))


def test_likelihoods_give_the_posterior_mean_at_the_most_likely_frequency(tmp_path):
    rng = np.random.default_rng(0)
    phred = rng.integers(0, 25, (4, 12, 3))
    phred[:, 0] = 0
    chances = 10 ** (-phred / 10)

    def posterior(of_site):
        def joint(f):
            return of_site * [(1 - f) ** 2, 2 * f * (1 - f), f**2]

        best = minimize_scalar(lambda f: -np.log(joint(f).sum(axis=1)).sum(), bounds=(0, 1)).x
        return np.append(nan, (joint(best) @ [0, 1, 2] / joint(best).sum(axis=1))[1:])

    def cells(values, mark):
        return [" ".join(mark.join(map(str, call)) for call in site) for site in values]

    expected = list(map(posterior, chances))
    for field, values in ("PL", phred), ("GL", -phred / 10):
        path = vcf(tmp_path / "a.vcf", *(f"C {field} {line}" for line in cells(values, ",")))
        np.testing.assert_allclose(counts(path), expected, atol=2e-3)
    header = "marker allele1 allele2 " + " ".join(f"Ind{n}" for n in range(12) for _ in range(3))
    lines = [f"scaf_7_{n + 5} 0 3 {line}" for n, line in enumerate(cells(chances, " "))]
    (path := tmp_path / "a.beagle.gz").write_bytes(
        gzip.compress("\n".join([header, *lines]).encode())
    )
    np.testing.assert_allclose(counts(path), expected, atol=2e-3)
    first = smca.read(path).variants.iloc[0]
    assert first[["chromosome", "position", "allele1", "allele2"]].tolist() == [
        "scaf_7",
        5,
        "T",
        "A",
    ]


def test_likelihoods_replace_calls_only_on_request(tmp_path):
    path = vcf(tmp_path / "a.vcf", "C GT:PL 0/0:0,3,30 1/1:99,99,0 0/1:99,0,99 1:99,0")
    assert counts(path).tolist() == [[0, 2, 1, 2]]
    found = counts(path, likelihoods=True)[0]
    assert 0.3 < found[0] < 1
    np.testing.assert_allclose(found[1:], [2, 1, 2], atol=1e-3)


@pytest.mark.parametrize("calls", ["AA AG GG NN AA|TT TT -- CT TT", "A R G N A|T T N Y T"])
def test_hapmap_has_its_markers_in_lines(tmp_path, calls):
    fixed = "rs# alleles chrom pos strand assembly# center protLSID assayLSID panelLSID QCcode"
    first, second = calls.split("|")
    lines = [
        f"{fixed} a b c d e",
        f"m1 A/G 1 5 +{' NA' * 6} {first}",
        f"m2 C/T 24 9 +{' NA' * 6} {second}",
    ]
    (path := tmp_path / "lines.txt").write_text("\n".join(lines).replace(" ", "\t"))
    np.testing.assert_array_equal(counts(path), [[0, 1, 2, nan, 0], [0, 0, nan, 1, 0]])
    assert smca.read(path).variants["allele1"].tolist() == ["G", "C"]
    path.write_text(path.read_text().replace("\tNA\tA", "\tNA\t2", 1))
    with pytest.raises(InputError, match="HapMap file"):
        smca.read(path)


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("# A test\n# rsid\tchromosome\tposition\tgenotype", "{}\t{}\t{}\t{}{}"),
        ("#A test\nrsid\tchromosome\tposition\tallele1\tallele2", "{}\t{}\t{}\t{}\t{}"),
        ("RSID,CHROMOSOME,POSITION,RESULT", '"{}","{}","{}","{}{}"'),
    ],
)
def test_a_consumer_test_is_placed_where_its_owner_was_fitted(tmp_path, header, line):
    smca.simulate(tmp_path / "c", n_samples=30, n_variants=110)
    cohort = smca.read(tmp_path / "c.bed")
    model, lines = smca.PCA(2).fit(cohort), [header, line.format("i1", 1, 3, "D", "I")]
    for (name, site), count in zip(
        cohort.variants.iterrows(), cohort.to_frame().iloc[0], strict=True
    ):
        pair = "--" if count != count else (site.allele1 * int(count) + site.allele2 * 2)[:2]
        lines.append(line.format(name, site.chromosome, site.position, *pair))
    (path := tmp_path / "me.txt").write_text("\r\n".join(lines))
    placed = model.transform(smca.read(path))
    np.testing.assert_allclose(placed.loc["me"], model.row_coordinates_.iloc[0], atol=1e-9)


@pytest.fixture
def bgen(tmp_path, program):
    rng = np.random.default_rng(1)
    sites = [" ".join(rng.choice(["0/0", "0/1", "1/1"], 12)) for _ in range(9)]
    whole = vcf(tmp_path / "a.vcf", *(f"C GT {site}" for site in sites))
    program("plink2", "--vcf", whole, "--export", "bgen-1.2", "--out", tmp_path / "a")
    return tmp_path / "a.bgen"


def test_a_sample_file_is_checked_against_the_names_in_a_bgen_file(bgen):
    listing = bgen.with_suffix(".sample")
    lines, expected = listing.read_text().splitlines(), smca.read(bgen).to_frame()
    listing.write_text("\n".join(lines[:2] + lines[:1:-1]))
    with pytest.warns(Notice, match="matched by ID"):
        assert smca.read(bgen).to_frame().equals(expected)
    listing.write_text(listing.read_text().replace("s3", "other"))
    with pytest.raises(InputError, match="in other places"):
        smca.read(bgen)
    (other := bgen.with_name("names.txt")).write_text("\n".join(lines).replace(" s", " p"))
    assert smca.read(bgen, sample_file=other).samples.index[0] == "p0"


def test_absent_sites_are_reference_calls_for_a_model_that_counts_the_reference(bgen, tmp_path):
    model, records = smca.PCA(2).fit(smca.read(bgen)), ["C GT 0/1"] * 7
    full = smca.read(vcf(tmp_path / "full.vcf", *records, "C GT 0/0", "C GT 0/0"))
    short = smca.read(vcf(tmp_path / "short.vcf", *records))
    np.testing.assert_allclose(
        model.transform(short, absent_as_reference=True), model.transform(full)
    )


def test_packed_eigenstrat_is_checked_compressed_and_without_ignored_samples(tmp_path):
    # By EIGENSOFT's rule, the names A, B, C hash to ((65 * 17) ^ 66) * 17 ^ 67.
    header = f"TGENO 3 2 {(65 * 17 ^ 66) * 17 ^ 67:x} 0".encode().ljust(48, b"\0")
    (tmp_path / "a.geno.gz").write_bytes(gzip.compress(header + bytes([0b00010000, 0, 0b10110000])))
    (tmp_path / "a.snp").write_text("x 1 0 5 A C\ny 1 0 9 G T\n")
    (listing := tmp_path / "a.ind").write_text("A U P\nB U Ignore\nC U P\n")
    np.testing.assert_array_equal(counts(tmp_path / "a"), [[0, 2], [1, nan]])
    listing.write_text("C U P\nB U P\nA U P\n")
    with pytest.raises(InputError, match=r"its \.ind file has been reordered"):
        smca.read(listing)
    assert smca.read(listing, check_hashes=False).shape == (3, 2)


def test_plink2_scores_split_sites_and_loads_shared_ids(tmp_path, program):
    rng, calls = np.random.default_rng(2), ["0/0", "0/1", "1/1", "0/2", "1/2", "2/2"]
    records = [
        f"{alleles} GT " + " ".join(rng.choice(calls[: 3 * (1 + ("," in alleles))], 60))
        for alleles in ("C", "C,T", "G", "G,T", "T")
    ]
    path, out = vcf(tmp_path / "a.vcf", *records), tmp_path / "out"

    def scores():
        result = run(
            "fit",
            path,
            "--method",
            "pca",
            "-k",
            2,
            "--score",
            "--split-multiallelic",
            "--no-report",
            "-o",
            out,
        )
        words = "header-read", "cols=+scoresums", "--score-col-nums", "3-4", "--out", tmp_path / "s"
        program("plink2", "--vcf", path, "--score", out / "weights.tsv", *words)
        return result.stderr, pd.read_table(tmp_path / "s.sscore").filter(like="_SUM").iloc[:, -2:]

    _, sums = scores()
    np.testing.assert_allclose(sums, pd.read_csv(out / "rows.csv")[["dim1", "dim2"]], atol=1e-4)
    path.write_text(path.read_text().replace("v2", "v0"))
    assert "leaves out 2 variants" in scores()[0]
