"""The files of ../shared/cases, with the results that its README gives."""

import shlex

import numpy as np
import pandas as pd
import pytest
from commands import smca as run

BASE, TEXT, CLEAN = [0.377489, 0.330328], [0.235022, 0.124519], [0.592042, 0.452316]
PCA, CA = "--method pca", "--method ca"
# command line: (the first eigenvalues, words of a notice)
GENOTYPES = {
    **dict.fromkeys("fam7.bed psam_extra.pgen bim5.bed bimzst.bed bpgen.pgen".split(), (BASE, "")),  # noqa: SIM905
    "psam_pheno_family.pgen": (BASE, ""),
    "psam_sid.pgen": (None, "individual:SID"),
    "negpos.bed": (None, "negative position"),
    f"ds_only.vcf {PCA}": ([23.0494, 8.8519], ""),
    f"advised.pgen {PCA}": ([23.0494, 8.8519], ""),
    "filter_fail.vcf": (None, "--pass-only"),
    "filter_fail.vcf --pass-only": (BASE, ""),
    "one_triploid_site.vcf": (None, "1 call of"),
    "triploid_at_skipped_site.vcf": (BASE, "Skipped 1 site"),
    f"tetraploid.vcf {PCA}": ([17.1396, 5.6930], ""),
    **dict.fromkeys(["text.ped", "text.raw", "out.012.tsv", "geno.txt"], (TEXT, "")),
    "letters.csv": ([0.187536, 0.143710], "one level"),
    f"eigenstrat.geno {PCA}": ([42.792, 40.679], ""),
    f"depth0_as_homref.vcf {PCA}": (None, "--min-depth"),
    f"depth0_as_homref.vcf {PCA} --min-depth 1": ([23.53], ""),
    "merged_no_homref.vcf": (None, "no reference call"),
    f"merged_union.bed {PCA}": (None, "--min-call-rate"),
    f"passive_rows_in_call_rate.bed {PCA} --min-call-rate 0.95 --supplementary-rows "
    + ",".join(f"x{n}" for n in range(10)): ([30.350, 15.777], ""),
    f"sibship.bed {PCA} --supplementary-rows sibship_passive.txt": ([40.779, 31.788], ""),
}
TABLES = {
    **dict.fromkeys(
        ["three_header_rows.csv", "two_header_rows.csv", "grid_header.csv"], (CLEAN, "header")
    ),
    "no_header.csv": (CLEAN, "--header"),
    **dict.fromkeys(["labelled.sav", "labelled.dta"], (CLEAN, "value labels")),
    "tick_boxes.csv": ([0.444462, 0.250566], "tick boxes"),
    "forms.csv": (None, "--split"),
    "forms.csv --split travel": ([0.431382, 0.195094], ""),
    "question_marks.csv": ([0.750396], "--missing-values"),
    "question_marks.csv --missing-values ?": ([0.550537], ""),
    "likert_pooling.csv --min-frequency 0.1": ([0.787744, 0.509343], "1+2"),
    "counts.csv": (None, "--method ca"),
    f"counts_long.csv {CA}": ([0.14554, 0.01496], "long form"),
    f"counts_with_margins.csv {CA}": ([0.14554, 0.01496], "total"),
    "multiselect_codes.tsv": (None, "--split"),
    f"code9_missing_in_some_columns.csv {PCA}": (None, "--missing-values"),
    f"code9_missing_in_some_columns.csv {PCA} --missing-values q0:q5=9": ([3.188, 2.090], ""),
}


@pytest.mark.parametrize("line", GENOTYPES | TABLES, ids=lambda line: line[:60])
def test_the_fit(shared, line, tmp_path, monkeypatch):
    monkeypatch.chdir(shared / "cases" / ("tables" if line in TABLES else "genotypes"))
    expected, words = (GENOTYPES | TABLES)[line]
    assert words in run("fit", *shlex.split(line), "-k", 2, "--no-report", "-o", tmp_path).stderr
    for found, right in zip(
        pd.read_csv(tmp_path / "eigenvalues.csv")["eigenvalue"], expected or [], strict=False
    ):
        assert round(found, len(str(right).partition(".")[2])) == right


@pytest.mark.parametrize(
    ("panel", "line", "expected", "words"),
    [
        (f"panel.bed {PCA}", "one.g.vcf", [13.467], ""),
        (f"panel.bed {PCA}", "one_variants_only.vcf", [], "--absent-as-reference"),
        (f"panel.bed {PCA}", "one_variants_only.vcf --absent-as-reference", [13.467], ""),
        (f"indel_panel.vcf {PCA}", "indel_padded.vcf", [4.227, 4.105], "200 matched"),
        ("del.vcf", "ins.vcf", [], "7 matched"),
        ("twice.bed", "twice_renamed.bed", [], "cannot be told apart"),
    ],
)
def test_the_projection(shared, panel, line, expected, words, tmp_path, monkeypatch):
    monkeypatch.chdir(shared / "cases" / "genotypes")
    run("fit", *panel.split(), "-k", 2, "--no-report", "-o", tmp_path / "fit")
    assert (
        words
        in run("project", tmp_path / "fit" / "model.smca", *line.split(), "-o", tmp_path).output
    )
    found = pd.read_csv(tmp_path / "rows.csv")["dim1"]
    np.testing.assert_allclose(found[: len(expected)].abs(), expected, atol=5e-4)
    if "twice" in line:
        np.testing.assert_allclose(found, pd.read_csv(tmp_path / "fit" / "rows.csv")["dim1"])
