"""Filters on genotypes, and the warnings that call for them."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from commands import smca as command
from commands import summary
from support import close, genotypes, random_counts, survey

import smca_accel as smca
from smca_accel import MCA, InputError, Notice, filter_genotypes
from smca_accel.accel import pairs
from smca_accel.accel.cpu import pairs as compiled


def placed(counts, per_chromosome=10, spacing=100):
    cohort, numbers = genotypes(counts), np.arange(len(counts))
    chromosomes = [f"chr{1 + number // per_chromosome}" for number in numbers]
    positions = spacing * (1 + numbers % per_chromosome)
    return replace(
        cohort, variants=cohort.variants.assign(chromosome=chromosomes, position=positions)
    )


COHORT = placed(random_counts(41, 40, missing=0.1))
CALLS = COHORT.to_frame()
FREQUENCIES = np.minimum(CALLS.mean() / 2, 1 - CALLS.mean() / 2)


@pytest.mark.parametrize(
    ("option", "value", "expected"),
    [
        ("keep_samples", ["s9", "s2", "s40", "nobody"], CALLS.iloc[[2, 9, 40]]),
        ("drop_samples", "s0", CALLS[1:]),
        ("keep_variants", ["rs3", "rs1"], CALLS[["rs1", "rs3"]]),
        ("drop_variants", ["rs0"], CALLS.iloc[:, 1:]),
        ("chromosomes", ["2-3", "X"], CALLS.iloc[:, 10:30]),
        ("chromosomes", 4, CALLS.iloc[:, 30:]),
        ("exclude_regions", "1:100-1,000", CALLS.iloc[:, 10:]),
        ("exclude_regions", [("chr1", 0, 299), ("4", 1e3, 1e9)], CALLS.iloc[:, 2:-1]),
        ("min_sample_call_rate", 0.9, CALLS[CALLS.notna().mean(axis=1) >= 0.9]),
        ("min_call_rate", 0.9, CALLS.loc[:, CALLS.notna().mean() >= 0.9]),
        ("min_maf", 0.33, CALLS.loc[:, FREQUENCIES >= 0.33]),
    ],
)
def test_a_filter_removes_and_reports(option, value, expected):
    removed = sum(CALLS.shape) - sum(expected.shape)
    with pytest.warns(Notice, match=f"{option} removed {removed} of"):
        cohort = filter_genotypes(COHORT, **{option: value})
    assert removed > 0
    pd.testing.assert_frame_equal(cohort.to_frame(), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep_samples": ["nobody"]}, "keep_samples removes all 41 samples"),
        ({"chromosomes": [1], "exclude_regions": "1:1-9999"}, "exclude_regions removes all 10"),
        ({"min_maf": 5}, "from 0 to 0.5"),
        ({"exclude_regions": "6:9-1"}, "a first position and a last"),
        ({"ld_window": 9}, "needs ld_r2"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        filter_genotypes(COHORT, **options)


@pytest.mark.parametrize("n_samples", [5, 64, 203])
@pytest.mark.parametrize("module", [pairs, compiled], ids=["portable", "numba"])
def test_r2_is_over_the_samples_called_in_both(module, n_samples):
    cohort = genotypes(random_counts(n_samples, 12, missing=0.2))
    cohort.packed[:, -1] |= 0xFF & 0xFF << 2 * (n_samples % 4 or 4)
    band = module.band_r2(pairs.bit_planes(cohort.packed, n_samples), 20)
    expected = cohort.to_frame().astype(float).corr().fillna(0).to_numpy()
    for lag in range(1, 12):
        close(band[lag:, lag - 1], np.diagonal(expected * np.abs(expected), lag))


@pytest.mark.parametrize("missing", [0, 0.03, 0.4])
def test_skipping_weak_pairs_loses_none_above_the_limit(missing):
    planes = pairs.bit_planes(genotypes(random_counts(203, 300, missing=missing)).packed, 203)
    expected = pairs.band_r2(planes, 40, filled=True)
    band = compiled.band_r2(planes, 40, pairs._own_moments(planes), 0.03)
    strong = np.abs(expected) >= 0.03
    assert strong.sum() > 50
    close(band[strong | (band != 0)], expected[strong | (band != 0)])
    assert (np.count_nonzero(band) < np.count_nonzero(expected)) == (missing < 0.4)


@pytest.mark.parametrize(("r2", "window"), [(0.2, 50), (0.1, 7)])
def test_pruning_agrees_with_plink2(program, simulation, tmp_path, monkeypatch, r2, window):
    monkeypatch.setattr("smca_accel.qc.linkage._PAIRS_AT_ONCE", 5000)
    source = "plink2", "--bfile", simulation.bed.with_suffix(""), "--out", tmp_path / "ld"
    program(*source, "--indep-pairwise", window, 1, r2)
    theirs = set((tmp_path / "ld.prune.in").read_text().split())
    ours = filter_genotypes(smca.read(simulation.bed), ld_r2=r2, ld_window=window).variants.index
    assert len(theirs) < 3900
    assert len(theirs ^ set(ours)) <= 0.01 * len(theirs)


def test_the_command_takes_lists_in_files(simulation, tmp_path):
    samples = smca.read(simulation.bed).samples
    samples[:200].to_csv(tmp_path / "keep.txt", sep=" ", header=False, index=False)
    (tmp_path / "groups.csv").write_text("".join(f"{name},x\n" for name in samples.index[:200]))
    (tmp_path / "regions.bed").write_text("track name=x\nchr1\t100\t300\tgene\n")
    (tmp_path / "drop.txt").write_text("SNP\nsnp9\n")
    options = {
        "--keep-samples": tmp_path / "keep.txt",
        "--drop-samples": "sample1,sample2",
        "--row-groups": tmp_path / "groups.csv",
        "--exclude-regions": tmp_path / "regions.bed",
        "--drop-variants": tmp_path / "drop.txt",
        "--chromosomes": "1",
    }
    words = (word for pair in options.items() for word in pair)
    said = command("fit", simulation.bed, *words, "-k", 1, "-o", tmp_path / "out").stderr
    assert "--exclude-regions removed 2 of 189 variants: snp2, snp3." in said
    assert (summary(tmp_path)["n_rows"], summary(tmp_path)["n_variables"]) == (198, 187)
    refused = command("fit", simulation.bed, "--drop-samples", "typo.txt", "-o", tmp_path, code=2)
    assert "neither a file nor a name" in refused.stderr


def test_a_component_on_one_region_is_pointed_out():
    rng = np.random.default_rng(0)
    counts = rng.binomial(2, 0.4, (400, 150)).astype(np.int8)
    counts[120:140] = np.where(rng.random((20, 150)) < 0.9, counts[120], counts[120:140])
    cohort = placed(counts, per_chromosome=100, spacing=400_000)
    with pytest.warns(Notice, match="dim1 .*one region.* chr2:8400000-16000000 carry"):
        MCA(1).fit(cohort)
    for option in {"exclude_regions": "2:8400000-16000000"}, {"ld_r2": 0.3}:
        rest = filter_genotypes(cohort, **option)
        with warnings.catch_warnings():
            warnings.simplefilter("error", Notice)
            MCA(1).fit(rest)


def test_a_component_on_rare_levels_is_pointed_out():
    table = survey(300, 2)
    for number in range(8):
        rows = (np.arange(5) + 2 * number) % 16
        table[f"rare{number}"] = table.index.isin(rows)
    with pytest.warns(Notice, match="dim1 .*few rows.*levels that at most 5 rows hold"):
        MCA(1).fit(table)
