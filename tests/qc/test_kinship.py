from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from support import close, genotypes, random_counts

import smca_accel as smca
from smca_accel import PCA, Notice
from smca_accel.accel import pairs as twin
from smca_accel.accel.cpu import pairs as kernel
from smca_accel.accel.pairs import bit_planes
from smca_accel.data.packing import pack
from smca_accel.qc.kinship import Kinship, RelatedPairs, to_set_aside

DESIGN = {"n_samples": 200, "n_variants": 4400, "n_populations": 2, "fst": 0.1}


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    prefix = tmp_path_factory.mktemp("kinship") / "cohort"
    return smca.simulate(prefix, **DESIGN, n_families=4, family_size=3, n_duplicates=2)


def test_kinship_is_that_of_plink2(truth, program, tmp_path):
    program(
        "plink2",
        "--bfile",
        truth.bed.with_suffix(""),
        "--make-king",
        "square",
        "--out",
        tmp_path / "k",
    )
    everyone = np.arange(200)
    close(
        Kinship(smca.read(truth.bed), everyone).between(everyone, everyone),
        np.loadtxt(tmp_path / "k.king"),
        1e-6,
    )


def test_the_kernel_equals_its_twin():
    counts = random_counts(70, 5000).T.copy()
    counts[50] = counts[3]
    counts[60] = 2 * (counts[60] > 0)
    planes = bit_planes(pack(counts), 5000)
    for limit in -0.05, 0.09:
        marks = twin.candidates(planes, 20, 70, limit)
        assert marks[30, 3]
        assert not marks.all()
        np.testing.assert_array_equal(kernel.candidates(planes, 20, 70, limit), marks)


def test_opposite_calls_are_counted_as_the_twin_counts_them():
    counts = random_counts(600, 2048).T.copy()
    counts[590], counts[591], counts[5] = 0, -1, 2
    planes = bit_planes(pack(counts), 2048)
    most = np.random.default_rng(0).integers(0, 400, 70)
    expected = twin.seldom_opposite(planes, 530, 600, most)
    bits = np.unpackbits(
        kernel.Opposites(planes)(530, 600, most).view(np.uint8), axis=1, bitorder="little"
    )
    assert 0.1 < expected.mean() < 0.9
    np.testing.assert_array_equal(bits[:, :600], expected)


def test_sifting_by_opposite_calls_keeps_the_pairs_of_plink2(truth, program, tmp_path, monkeypatch):
    options = "--make-king-table", "--king-table-filter", 0.0884, "--out", tmp_path / "k"
    program("plink2", "--bfile", truth.bed.with_suffix(""), *options)
    table, cohort = pd.read_csv(tmp_path / "k.kin0", sep="\t"), smca.read(truth.bed)
    monkeypatch.setattr(twin, "MANY_SAMPLES", 0)
    monkeypatch.setattr(twin, "_sifting", sifting := Mock(wraps=twin._sifting))
    later, earlier, _ = Kinship(cohort, np.arange(200)).related_pairs(0.0884)
    names = cohort.samples.index
    assert sifting.called
    assert len(table) >= 14
    assert {*zip(names[later], names[earlier], strict=True)} == {
        *zip(table["IID1"], table["IID2"], strict=True)
    }


def test_half_siblings_pass_the_sifting_and_few_others_do():
    rng = np.random.default_rng(0)
    haplotypes = rng.random((300, 2, 2048)) < rng.uniform(0.35, 0.65, 2048)
    # Each odd sample has one allele of the sample before it at half of the variants.
    haplotypes[1::2, 0, ::2] = haplotypes[::2, 0, ::2]
    planes = bit_planes(pack(haplotypes.sum(axis=1).astype(np.int8)), 2048)
    marks = np.tril(twin.seldom_opposite(planes, 0, 300, twin.most_opposite(planes, 0.0884)), -1)
    assert np.diagonal(marks, -1)[::2].all()
    assert marks.sum() - 150 < 0.02 * 300 * 299 / 2


def test_one_of_each_family_stays_and_the_others_are_projected(truth, kernels):
    cohort, families = smca.read(truth.bed), truth.samples["family"]
    model = PCA(2, max_kinship=0.0884).fit(cohort)
    relatives, stays = model.relatives_, model.row_masses_ > 0
    assert sorted(families[stays]) == sorted(set(families))
    assert relatives.index.equals(stays.index[~stays])
    assert families[relatives["relative"]].tolist() == families[relatives.index].tolist()
    assert relatives["relationship"].value_counts().to_dict() == {
        "first degree": 8,
        "duplicate or twin": 2,
    }
    without = PCA(2).fit(cohort.take_samples(stays.to_numpy()))
    close(model.row_coordinates_, without.transform(cohort), 1e-6)


def test_rows_without_weight_displace_nobody(truth):
    weights = ~truth.samples["family"].duplicated(keep="last")
    assert PCA(1, robust=True).fit(smca.read(truth.bed), sample_weight=weights).relatives_.empty


def test_few_variants_make_no_false_relatives():
    with pytest.warns(Notice, match="the least that these variants can show"):
        model = PCA(1, robust=True).fit(genotypes(random_counts(400, 150)))
    assert model.relatives_.empty


def test_a_cohort_of_clones_is_kept_whole(monkeypatch):
    counts = np.repeat(random_counts(2, 600), 250, axis=1)
    with pytest.warns(Notice, match="Instead all stay"):
        assert PCA(1, robust=True).fit(genotypes(counts)).relatives_.empty
    monkeypatch.setattr("smca_accel.qc.kinship._MOST_RELATIVES_EACH", 100)
    with pytest.warns(Notice, match="Most samples are related"):
        assert PCA(1, robust=True).fit(genotypes(counts)).relatives_.empty


def test_a_child_goes_and_its_parents_stay():
    pairs = RelatedPairs(np.array([1, 2, 4]), np.array([0, 1, 3]), np.array([0.24, 0.26, 0.5]))
    assert to_set_aside(pairs, np.array([9, 9, 9, 5, 9])) == {1: (2, 0.26), 3: (4, 0.5)}


def test_the_simulated_relatives_are_as_close_as_they_should_be(truth):
    rows = np.arange(200)
    values = pd.DataFrame(Kinship(smca.read(truth.bed), rows).between(rows, rows))
    assert values.loc[0, [1, 2]].between(0.18, 0.32).all()
    assert abs(values.loc[0, 3]) < 0.06
    assert values.loc[199, 198] == 0.5
