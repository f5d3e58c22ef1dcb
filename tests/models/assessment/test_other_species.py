"""The robust fit and its verdicts on merged files, plants, livestock and RAD data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from commands import smca as run

import smca_accel as smca
from benchmarks import verdict_study as study
from smca_accel import MCA, PCA, Genotypes, InputError, Notice, SparseMCA
from smca_accel.qc.kinship import Kinship
from smca_accel.qc.linkage import linkage_weights

SMALL = {"n_samples": 120, "n_variants": 1_100}


def between(coordinates, groups):
    """Each axis' share of variance between the groups."""
    return coordinates.groupby(np.asarray(groups)).transform("mean").var() / coordinates.var()


def linked(rng, n_samples=200, n_blocks=100):
    """Blocks of five identical variants."""
    return rng.binomial(2, rng.uniform(0.2, 0.8, n_blocks), (n_samples, n_blocks)).repeat(5, axis=1)


def test_linkage_weights_spare_variants_that_only_share_ancestry():
    rng = np.random.default_rng(0)
    frequencies = np.where(np.arange(200)[:, None] < 100, 0.1, 0.9)
    counts = rng.binomial(2, frequencies, (200, 600))
    counts[:, 100:105] = counts[:, [100]]
    weights = linkage_weights(Genotypes.from_array(counts), np.arange(200))
    np.testing.assert_allclose(weights[100:105], 0.2, atol=0.01)
    assert np.delete(weights, range(100, 105)).min() > 0.7


def test_without_positions_the_order_serves_and_a_shuffled_one_gets_a_warning():
    rng = np.random.default_rng(0)
    counts = linked(rng)
    with pytest.warns(Notice, match="500 variants count as 10.*no positions") as notices:
        MCA(1, robust=True).fit(Genotypes.from_array(counts))
    assert not any("means nothing" in str(notice.message) for notice in notices)
    with pytest.warns(Notice, match="their order means nothing"):
        MCA(1, robust=True).fit(Genotypes.from_array(rng.permutation(counts, axis=1)))


def test_a_block_is_one_region_without_positions_too():
    cohort = study.simulated(long_block=100, **SMALL)(0)
    unplaced = replace(cohort, variants=cohort.variants.assign(chromosome="0", position=0))
    line = MCA(1).fit(unplaced).assessment_.iloc[0]
    assert line["verdict"] == "one region"
    assert set(line["region"].split(" to ")) < set(cohort.variants.index)


def test_a_cohort_of_families_is_weighted_and_its_breeds_are_structure():
    cohort = study.edited(study.two_breeds, n_samples=100, n_variants=2_200)(0)
    with pytest.warns(Notice, match="relatives share their weight"):
        model = MCA(1, robust=True, noise_floor=True).fit(cohort)
    assert model.relatives_.empty
    assert model.row_masses_.min() > 0
    assert model.assessment_["verdict"].item() == "structure"
    assert between(model.row_coordinates_, np.arange(100) < 50).item() > 0.9


def test_inbred_lines_are_told_of_kinship_and_identical_ones_count_once():
    def twins(counts, rng):
        study.inbred(counts, rng)
        counts[1] = counts[0]

    with pytest.warns(Notice, match="Kinship cannot be estimated.* 2 are nearly identical"):
        model = MCA(1, robust=True).fit(study.edited(twins, **SMALL)(0))
    assert model.relatives_.empty
    np.testing.assert_allclose(119 * model.row_masses_, [0.5, 0.5] + [1] * 118)


def test_distant_populations_are_not_taken_for_inbred_lines():
    rng = np.random.default_rng(0)
    counts = rng.binomial(2, rng.beta(0.05, 0.05, (4, 3_000)).repeat(15, axis=0))
    assert not Kinship(Genotypes.from_array(counts), np.arange(60)).is_inbred
    counts[counts == 1] = 2
    assert Kinship(Genotypes.from_array(counts), np.arange(60)).is_inbred


@pytest.mark.parametrize("is_haploid", [False, True])
def test_the_calls_say_whether_chromosome_24_is_an_autosome(tmp_path, is_haploid):
    rng = np.random.default_rng(0)
    counts = rng.binomial(2, 0.4, (40, 100))
    if is_haploid:
        counts[:, 50:] = 2 * (counts[:, 50:] > 0)
    packed = Genotypes.from_array(counts).packed
    (tmp_path / "x.bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    (tmp_path / "x.fam").write_text("".join(f"f s{i} 0 0 0 0\n" for i in range(40)))
    (tmp_path / "x.bim").write_text(
        "".join(f"{2 + 22 * (j >= 50)} v{j} 0 {j + 1} A G\n" for j in range(100))
    )
    shares = [
        MCA(1, autosomes_only=True)
        .fit(smca.read(tmp_path / "x.bed", n_autosomes=count))
        .variable_contributions_[50:]
        .sum()
        .item()
        for count in (None, 22)
    ]
    assert [share > 0 for share in shares] == [not is_haploid, False]


def test_a_strand_error_is_a_batch_and_its_remedy_works():
    cohort = study.other_strand(0)
    with pytest.warns(Notice, match=r"\(batch\): the A/T and C/G.*drop_ambiguous"):
        PCA(1).fit(cohort)
    kept = smca.filter_genotypes(cohort, drop_ambiguous=True)
    assert list(kept.variants.index) == list(cohort.variants.query("allele2 == 'G'").index)
    assert PCA(1).fit(kept).assessment_["verdict"].item() == "unchecked"
    with pytest.raises(InputError, match="needs alleles"):
        smca.filter_genotypes(Genotypes.from_array([[0, 1], [1, 2]]), drop_ambiguous=True)


def test_a_plate_is_a_batch_and_a_trait_gets_a_note():
    model = SparseMCA(1, n_variables=40, robust=True, n_starts=4)
    assert model.fit(study.edited(study.plate)(0)).assessment_["verdict"].item() == "batch"
    line = model.fit(study.simulated(n_planted=40)(0)).assessment_.iloc[0]
    assert (line["verdict"], line["note"][:28]) == ("structure", "Only these variants show it.")


def test_a_cline_too_thin_for_the_count_gets_a_note():
    rng = np.random.default_rng(0)
    slopes = 0.03 * rng.uniform(-1.7, 1.7, (200, 1)) * rng.choice([-1, 1], 6_000)
    cohort = Genotypes.from_array(rng.binomial(2, 0.5 + slopes))
    model = SparseMCA(2, n_variables=150, robust=True, n_starts=4).fit(cohort)
    assert list(model.assessment_["verdict"]) == ["noise"] * 2
    along_the_cline = np.argmax(abs(np.corrcoef(slopes[:, 0], model.row_coordinates_.T)[0, 1:]))
    assert "too thinly" in model.assessment_["note"].iloc[along_the_cline]
    noise = Genotypes.from_array(rng.binomial(2, 0.5 + 0 * slopes))
    assert (
        not SparseMCA(2, n_variables=150, robust=True, n_starts=4)
        .fit(noise)
        .assessment_["note"]
        .any()
    )


@pytest.mark.parametrize("missing", ["frequency", "level"])
def test_an_axis_between_species_is_not_call_rate(missing):
    model = MCA(2 + (missing == "frequency"), missing=missing).fit(study.species(0))
    assert between(model.row_coordinates_, np.arange(40) // 10).min() > 0.9
    assert set(model.assessment_["verdict"]) == {"unchecked"}


def test_outliers_are_set_aside_in_rounds_and_projected(tmp_path):
    values = np.random.default_rng(0).normal(size=(200, 5))
    values[3], values[7] = 1_000, -12
    pd.DataFrame(values).add_prefix("x").to_csv(tmp_path / "a.csv", index=False)
    model = PCA(1, outlier_sd=6).fit(values)
    assert model.outliers_["round"].to_dict() == {3: 1, 7: 2}
    without = PCA(1).fit(np.delete(values, [3, 7], axis=0))
    np.testing.assert_allclose(model.row_coordinates_, without.transform(values))

    run(
        "fit",
        tmp_path / "a.csv",
        "--method",
        "pca",
        "-k",
        1,
        "--outlier-sd",
        6,
        "--no-report",
        "-o",
        tmp_path / "o",
    )
    assert len(pd.read_csv(tmp_path / "o" / "outliers.csv")) == 2
    assert len(smca.load(tmp_path / "o" / "model.smca").outliers_) == 2
    with pytest.raises(InputError, match="at least 2"):
        PCA(outlier_sd=0.5).fit(values)


def test_the_reported_files(shared):
    def read(name):
        return smca.read(shared / "cases" / "reports" / f"{name}.bed")

    shuffled, in_order = (
        PCA(2, robust=True).fit(read(name)) for name in ("unsorted", "unsorted_sorted")
    )
    assert len(shuffled.relatives_) == len(in_order.relatives_) == 0
    np.testing.assert_allclose(shuffled.eigenvalues_, in_order.eigenvalues_)
    assert list(PCA(outlier_sd=6).fit(read("strays")).outliers_.index) == ["s180", "s181"]
    assert PCA(1).fit(read("strand_merged")).assessment_["verdict"].item() == "batch"


@pytest.mark.parametrize(
    ("name", "n_components", "least"),
    [("rice", 4, [0.85] * 3), ("arabidopsis", 3, [0.5] * 3), ("sheep", 1, [0.9])],
)
def test_real_cohorts_show_their_populations(shared, name, n_components, least):
    cohort = smca.read(shared / "data" / name / f"{name}.bed")
    labels = pd.read_csv(shared / "data" / name / "populations.csv")
    model = SparseMCA(n_components, n_variables=200, robust=True).fit(cohort)
    assert (between(model.row_coordinates_, labels["population"])[: len(least)] > least).all()
    assert list(model.assessment_["verdict"]) == ["structure"] * len(least) + ["batch"] * (
        name == "rice"
    )
    assert model.relatives_.empty
