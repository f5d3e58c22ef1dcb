"""Reading and simulating PLINK file sets."""

import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed, to_bed
from support import random_counts

import smca_accel as smca
from smca_accel import InputError, Notice


@pytest.fixture
def bed(tmp_path):
    counts = random_counts(7, 3, missing=0.2).T
    to_bed(tmp_path / "my.cohort.bed", np.where(counts < 0, np.nan, counts))
    return tmp_path / "my.cohort.bed"


@pytest.mark.parametrize("name", ["my.cohort", "my.cohort.bed", "my.cohort.bim", "my.cohort.fam"])
def test_calls_equal_bed_readers(bed, name):
    np.testing.assert_array_equal(smca.read(bed.with_name(name)).to_frame(), open_bed(bed).read())


def test_hapmap_equals_bed_readers(shared, hapmap):
    oracle = open_bed(shared / "data" / "hapmap3" / "hapmap3.bed")
    np.testing.assert_array_equal(hapmap.to_frame(), oracle.read())
    assert hapmap.samples.index.tolist() == oracle.iid.tolist()
    assert hapmap.variants["position"].tolist() == oracle.bp_position.tolist()


def test_ids_stay_text_whatever_the_spacing(bed):
    names = ["007", "NA", "1e3", "7", "nan", '"x', "#1"]
    lines = "".join(f" f  {name}\t0 0 1 case \r\n" for name in names)
    bed.with_suffix(".fam").write_bytes(f"\ufeff{lines}\r\n".encode())
    assert smca.read(bed).samples.index.tolist() == names


@pytest.mark.parametrize("piece", [1, 20, 1 << 20])
@pytest.mark.parametrize(
    "odd", ["{}\t", "\t{}", "\n\n\t\n{}", "{}\n \n", lambda line: line.replace("\t", "\t\t", 2)]
)
def test_stray_tabs_and_blank_lines_change_nothing_in_any_piece(bed, monkeypatch, piece, odd):
    monkeypatch.setattr("smca_accel.io.genotypes.plink._CHARACTERS_AT_ONCE", piece)
    lines, bim = [f"1\trs{n}\t0.5\t{n + 1}\tA\tG" for n in range(3)], bed.with_suffix(".bim")
    bim.write_text("\n".join(lines))
    expected = smca.read(bed).variants
    assert expected["position"].tolist() == [1, 2, 3]
    for changed in [0], [1], [2], range(3):
        change = odd if callable(odd) else odd.format
        bim.write_text("\n".join(change(x) if n in changed else x for n, x in enumerate(lines)))
        pd.testing.assert_frame_equal(smca.read(bed).variants, expected)


@pytest.mark.parametrize("piece", [1, 1 << 20])
@pytest.mark.parametrize("field", range(6))
def test_an_empty_field_between_tabs_is_refused(bed, monkeypatch, piece, field):
    monkeypatch.setattr("smca_accel.io.genotypes.plink._CHARACTERS_AT_ONCE", piece)
    lines = [["1", f"rs{n}", "0", "5", "A", "G"] for n in range(3)]
    lines[1][field] = ""
    bed.with_suffix(".bim").write_text("\n".join(map("\t".join, lines)))
    with pytest.raises(InputError, match=r"Line 2 of my\.cohort\.bim has 5 fields"):
        smca.read(bed)


def test_repeated_and_absent_ids_become_unique(bed):
    bed.with_suffix(".bim").write_text("1 rs1 0 10 A G\n1 rs1 0 1e+05 A C\nX . 0 30 T C\n")
    bed.with_suffix(".fam").write_text("".join(f"f{i} {i % 2} 0 0 0 -9\n" for i in range(7)))
    with pytest.warns(Notice):
        cohort = smca.read(bed)
    assert cohort.variants.index.tolist() == ["rs1", "rs1#2", "X:30:T:C"]
    assert cohort.variants["position"].tolist() == [10, 100_000, 30]
    assert cohort.samples.index[:2].tolist() == ["f0:0", "f1:1"]
    assert smca.MCA(1).fit(cohort).eta2_.index.equals(cohort.variants.index)


@pytest.mark.parametrize(
    ("suffix", "content", "message"),
    [
        (".bed", b"\x6c\x1b\x01" + bytes(5), "has 8 bytes.* 7 samples.* 3 variants.* call for 9"),
        (".bed", b"\x6c\x1b\x01" + bytes(7), "has 10 bytes"),
        (".bed", b"\x6c\x1b\x00" + bytes(6), "sample by sample"),
        (".bed", b"chr1\t1\t20", "header is 63 68 72, not 6c 1b 01"),
        (".bed", b"", "header is missing"),
        (".bim", b"1 a 0 1 A G\n\n1 b 0 2 A\n1 c 0 3 A G\n", "Line 3 .* 5 fields instead of 6"),
        (".bim", b"1 a 0 1 A G\n1 b 0 2 A G x\n1 c 0 3 A G\n", "Line 2 .* 7 fields"),
        (
            ".bim",
            b"1 a 0 1 A G\n1 b 0 two A G\n1 c 0 3 A G\n",
            "Line 2 .* 'two' as its position",
        ),
        (".bim", b"1 a 0 1 A G\n1 b 0 2.500 A G\n1 c 0 3 A G\n", "'2.500' .* not a whole number"),
        (".fam", b"\n", "lists nothing"),
        (".fam", None, r"Cannot read .*my\.cohort\.fam"),
    ],
)
def test_a_damaged_set_is_refused(bed, suffix, content, message):
    damaged = bed.with_suffix(suffix)
    damaged.unlink() if content is None else damaged.write_bytes(content)
    with pytest.raises(InputError, match=message):
        smca.read(bed)


def simulated_calls(tmp_path, **design):
    truth = smca.simulate(tmp_path / "c", **{"n_samples": 900, "n_variants": 3000, **design})
    return truth, pd.DataFrame(
        open_bed(truth.bed).read(), truth.samples.index, open_bed(truth.bed).sid
    )


def test_a_simulation_has_the_drift_asked_for(tmp_path):
    truth, calls = simulated_calls(tmp_path, n_populations=3, fst=0.08, missing_rate=0.02)
    frequencies = calls.groupby(truth.samples["population"]).mean() / 2
    mean = frequencies.mean()
    fst = frequencies.var().sum() / (mean * (1 - mean) + frequencies.var() / 3).sum()
    assert fst == pytest.approx(0.08, rel=0.1)
    assert calls.isna().mean(axis=None) == pytest.approx(0.02, rel=0.05)


def test_a_simulation_has_linkage_within_blocks_and_rare_alleles(tmp_path):
    _, calls = simulated_calls(tmp_path, fst=0, block_size=5, rare_share=0.2, missing_rate=0)
    assert (calls.mean() / 2 < 0.03).mean() == pytest.approx(0.2, abs=0.03)
    centred = (calls - calls.mean()).to_numpy()
    covariances = (centred[:, :-1] * centred[:, 1:]).mean(axis=0) / centred.var()
    across = np.arange(len(covariances)) % 5 == 4
    assert covariances[~across].mean() > 0.2
    assert abs(covariances[across].mean()) < 0.01


def test_the_recorded_truth_is_true(tmp_path):
    truth, calls = simulated_calls(tmp_path, n_traits=2, n_planted=15, effect=0.3)
    samples = pd.read_csv(tmp_path / "c.samples.csv", index_col="sample")
    planted = pd.read_csv(tmp_path / "c.planted.csv").groupby("trait")["variant"]
    assert len(truth.planted) == 30
    for trait, variants in planted:
        gaps = (calls[samples[trait]].mean() - calls[~samples[trait]].mean()) / 2
        assert set(gaps.index[gaps > 0.18]) == set(variants)


def test_a_seed_repeats_its_cohort(tmp_path):
    files = [
        smca.simulate(tmp_path / "c", n_variants=50, random_state=s).bed.read_bytes()
        for s in (1, 1, 2)
    ]
    assert files[0] == files[1] != files[2]


def test_a_simulation_never_replaces_real_data(bed):
    before = bed.read_bytes()
    with pytest.raises(InputError, match="no earlier run wrote"):
        smca.simulate(bed)
    assert bed.read_bytes() == before


def test_each_population_can_drift_by_its_own_amount(tmp_path):
    design = {"n_samples": 300, "n_variants": 2_000, "n_populations": 3}
    truth = smca.simulate(tmp_path / "c", **design, fst=[0.3, 0.001, 0.001])
    far, near, other = (
        smca.read(truth.bed)
        .to_frame()
        .astype(float)
        .groupby(truth.samples["population"])
        .mean()
        .to_numpy()
    )
    assert np.var(far - near) > 10 * np.var(other - near)
    for wrong in [0.1, 0.1], [0.1, 0, 0.1], ["a", "b", "c"]:
        with pytest.raises(smca.InputError, match="one for each population"):
            smca.simulate(tmp_path / "d", **design, fst=wrong)
