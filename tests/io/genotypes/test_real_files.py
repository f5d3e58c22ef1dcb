"""Genotype files as people have them: other species, dosages, polyploids and text formats."""

import warnings

import numpy as np
import pandas as pd
import pytest
import zstandard
from support import close, random_counts

import smca_accel as smca
from smca_accel import MCA, PCA, InputError, Notice, SparsePCA, filter_genotypes

COUNTS = random_counts(30, 40)
NAMES = [f"s{number}" for number in range(30)]
EXPECTED = np.where(COUNTS < 0, np.nan, COUNTS).T
DOSAGES = np.clip(EXPECTED.T + np.random.default_rng(0).normal(0, 0.2, COUNTS.shape), 0, 2).round(3)
HEADER = """##fileformat=VCFv4.2
##INFO=<ID=END,Number=1,Type=Integer,Description="">
##FILTER=<ID=Low,Description="">
""" + "".join(
    f'##FORMAT=<ID={name},Number={number},Type={kind},Description="">\n'
    for name, number, kind in map(
        str.split, ["GT 1 String", "DS A Float", "GP G Float", "DP 1 Integer", "GQ 1 Integer"]
    )
)


def calls(counts, ploidy=2):
    return ["/".join("." * ploidy if n < 0 else "0" * (ploidy - n) + "1" * n) for n in counts]


def site(
    cells, position, chromosome=1, name=".", ref="G", alt="A", status=".", info=".", fields="GT"
):
    return "\t".join(
        map(str, [chromosome, position, name, ref, alt, ".", status, info, fields, *cells])
    )


def vcf(path, lines, names=NAMES):
    columns = "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT".split() + names  # noqa: SIM905
    path.write_text(HEADER + "\n".join(["\t".join(columns), *lines, ""]))
    return path


def plain_lines(counts=COUNTS, ploidy=2):
    return [site(calls(row, ploidy), 100 * (k + 1), name=f"rs{k}") for k, row in enumerate(counts)]


def dosage_lines(dosages=DOSAGES):
    cells = pd.DataFrame(dosages).astype(object).fillna(".").to_numpy()
    return [site(row, 100 * (k + 1), name=f"rs{k}", fields="DS") for k, row in enumerate(cells)]


def counts_of(cohort, allele="A"):
    frame = cohort.to_frame()
    return np.where(cohort.variants["allele1"].to_numpy() == allele, frame, cohort.ploidy - frame)


@pytest.fixture
def plain(tmp_path):
    return vcf(tmp_path / "plain.vcf", plain_lines())


@pytest.fixture
def bed(plain, program):
    program("plink2", "--vcf", plain, "--make-bed", "--out", plain.with_suffix(""))
    return plain.with_suffix(".bed")


@pytest.mark.parametrize(
    ("names", "options", "on_x"),
    [
        ("1 23 25 X", {}, ["X"]),
        ("1 23 25 38", {}, []),
        ("1 23 25 26", {}, ["23", "25"]),
        ("1 23 25 39", {"n_autosomes": 38}, ["39"]),
    ],
)
def test_which_numbers_are_sex_chromosomes(bed, names, options, on_x, tmp_path):
    bim = pd.read_table(bed.with_suffix(".bim"), header=None)
    bim.assign(first=np.repeat(names.split(), 10))[["first", *bim.columns[1:]]].to_csv(
        bed.with_suffix(".bim"), sep="\t", header=False, index=False
    )
    # The answer must survive the loss of the chromosomes that showed it.
    cohort = smca.read(bed, **options).take_variants(slice(None) if on_x else slice(30))
    (genes := tmp_path / "genes.bed").write_text("chrX 0 99999 ON_X\nchr1 0 99999 ON_1")
    found = smca.read_groups(genes, MCA(1).fit(cohort)).get("ON_X", [])
    assert cohort.variants.loc[found, "chromosome"].unique().tolist() == on_x
    assert filter_genotypes(cohort, chromosomes=["1", "X"]).shape[1] == 10 + 10 * len(on_x)


def test_in_a_vcf_23_is_an_autosome_and_positions_have_64_bits(tmp_path):
    lines = [site(calls(row), 5_000_000_000 + k, 23) for k, row in enumerate(COUNTS)]
    cohort = smca.read(vcf(tmp_path / "fish.vcf", lines))
    assert cohort.variants["position"].iloc[1] == 5_000_000_001
    with pytest.warns(Notice, match="Every variant is on an autosome"):
        MCA(1, autosomes_only=True).fit(cohort)


def test_unplaced_variants_are_not_pruned(tmp_path):
    lines = [site(calls(COUNTS[0]), k + 1, chromosome) for chromosome in (0, 1) for k in range(3)]
    assert filter_genotypes(smca.read(vcf(tmp_path / "a.vcf", lines)), ld_r2=0.5).shape[1] == 4


def test_what_plink2_opens(bed, program):
    bim, fam = bed.with_suffix(".bim"), bed.with_suffix(".fam")
    fam.write_text(fam.read_text().replace("\n", "\t1.5\n"))
    text = bim.read_text().replace("\t0\t", "\t").replace("\t200\t", "\t-200\t")
    bed.with_suffix(".bim.zst").write_bytes(zstandard.compress(text.encode()))
    bim.unlink()
    with pytest.warns(Notice, match=r"1 variant with a negative position.*rs1"):
        np.testing.assert_array_equal(smca.read(bed).to_frame(), np.delete(EXPECTED, 1, axis=1))


def test_a_pgen_with_bim_and_a_psam_with_sid(plain, program):
    program("plink2", "--vcf", plain, "--make-bpgen", "--out", prefix := plain.with_name("b"))
    np.testing.assert_array_equal(smca.read(prefix.with_suffix(".bim")).to_frame(), EXPECTED)
    lines = (f"p{n // 2} {'ab'[n % 2]} 1 7 x" for n in range(30))
    prefix.with_suffix(".psam").write_text("\n".join(["#IID SID SEX sex", *lines]))
    samples = smca.read(prefix.with_suffix(".pgen")).samples
    assert samples.index[:3].tolist() == ["p0:a", "p0:b", "p1:a"]
    assert samples.iloc[0][["sex", "sex_phenotype"]].tolist() == ["1", "7"]


@pytest.mark.parametrize(
    ("export", "suffix"),
    [
        ("ped", ".ped"),
        ("compound-genotypes", ".map"),
        ("tped", ".tped"),
        ("A", ".raw"),
        ("AD include-alt", ".raw"),
        ("bgen-1.2", ".bgen"),
        ("bgen-1.1", ".bgen"),
    ],
)
def test_what_plink2_exports(plain, program, export, suffix):
    program("plink2", "--vcf", plain, "--export", *export.split(), "--out", plain.with_name("out"))
    cohort = smca.read(plain.with_name("out" + suffix))
    np.testing.assert_array_equal(counts_of(cohort), EXPECTED)
    assert cohort.dosages is None
    assert cohort.samples.index.tolist() == NAMES
    assert cohort.variants.index[:2].tolist() == ["rs0", "rs1"]


@pytest.mark.parametrize("form", ["text", "GENO", "TGENO"])
def test_eigenstrat(tmp_path, form):
    codes = np.where(COUNTS < 0, 3, COUNTS).astype(np.uint8)
    content = "\n".join("".join(map(str, row)) for row in codes).replace("3", "9").encode()
    if form != "text":
        records = codes if form == "GENO" else codes.T
        padded = np.pad(records, ((0, 0), (0, 192 - records.shape[1]))).reshape(len(records), 48, 4)
        content = (
            f"{form} 30 40 0 0".encode().ljust(48, b"\0")
            + (padded @ [64, 16, 4, 1]).astype(np.uint8).tobytes()
        )
    (tmp_path / "a.geno").write_bytes(content)
    (tmp_path / "a.snp").write_text("".join(f"rs{k} 1 0.01 {k + 1} A G\n" for k in range(40)))
    (tmp_path / "a.ind").write_text("".join(f"{name} F Pop\n" for name in NAMES))
    cohort = smca.read(tmp_path / "a.snp")
    np.testing.assert_array_equal(counts_of(cohort), EXPECTED)
    assert cohort.samples.iloc[0].tolist() == ["s0", "F", "Pop"]
    (tmp_path / "a.ind").write_text("s0 F Pop\n")
    with pytest.raises(InputError, match=r"has 30 samples.*list 1 and 40"):
        smca.read(tmp_path / "a.geno")


def test_matrices_without_a_header(tmp_path):
    pd.DataFrame(COUNTS.T).to_csv(path := tmp_path / "out.012", sep="\t", header=False)
    (tmp_path / "out.012.indv").write_text("\n".join(NAMES))
    (tmp_path / "out.012.pos").write_text("".join(f"1\t{k + 1}\n" for k in range(40)))
    np.testing.assert_array_equal(smca.read(path).to_frame().loc[NAMES], EXPECTED)
    np.savetxt(path := tmp_path / "geno.txt", np.where(COUNTS < 0, 9, COUNTS).T, "%d")
    with pytest.warns(Notice, match=r"no header in geno\.txt, .* genotypes of 30 samples"):
        np.testing.assert_array_equal(smca.read(path).to_frame(), EXPECTED)


@pytest.fixture
def imputed(tmp_path):
    return vcf(tmp_path / "imputed.vcf", dosage_lines())


@pytest.mark.parametrize(
    "model",
    [PCA(2), PCA(2, scale="binomial", missing="impute"), SparsePCA(2, n_variables=9)],
    ids=repr,
)
def test_a_pca_of_dosages_is_that_of_their_table(imputed, model, backend, kernels):
    cohort, weights = smca.read(imputed), np.arange(30) % 4
    close(cohort.to_frame().fillna(9), np.nan_to_num(DOSAGES.T, nan=9), 1e-12)
    expected = model.fit(DOSAGES.T, sample_weight=weights).row_cos2_.to_numpy(), model.eigenvalues_
    model.fit(cohort, sample_weight=weights)
    close(model.eigenvalues_, expected[1], 1e-6)
    close(model.row_cos2_, expected[0], 1e-6)
    close(model.transform(cohort), model.row_coordinates_, 1e-6)


def test_dosages_are_streamed_filtered_flipped_and_joined(imputed, plain, tmp_path):
    model = SparsePCA(2, n_variables=9, robust=True, n_starts=2).fit(smca.read(imputed))
    streamed = smca.read(imputed, memory_limit=4200)
    other = SparsePCA(**model.get_params()).fit(streamed)
    assert "streamed, dosages" in other.kernels_
    close(other.row_coordinates_, model.row_coordinates_, 1e-6)
    close(other.assessment_["noise_ratio"], model.assessment_["noise_ratio"], 1e-3)
    frequencies = np.nanmean(DOSAGES, axis=1) / 2
    close(model.variant_qc_["allele_frequency"], frequencies)
    assert (
        filter_genotypes(streamed, min_maf=0.35).shape[1]
        == (np.abs(frequencies - 0.5) <= 0.15).sum()
    )

    lines = [line.replace("G\tA", "A\tG") for line in dosage_lines((2 - DOSAGES).round(3))]
    close(
        model.transform(smca.read(vcf(tmp_path / "flipped.vcf", lines))),
        model.row_coordinates_,
        1e-6,
    )
    both = smca.read([plain, imputed]).take_samples([4, 2]).to_frame()
    np.testing.assert_allclose(both, np.hstack([EXPECTED, DOSAGES.T])[[4, 2]])


@pytest.mark.parametrize(
    ("export", "suffix"),
    [("--make-pgen", ".pgen"), ("--export bgen-1.3", ".bgen"), ("--export A", ".raw")],
)
def test_dosages_that_plink2_writes(imputed, program, export, suffix):
    program(
        "plink2", "--vcf", imputed, "dosage=DS", *export.split(), "--out", imputed.with_name("d")
    )
    np.testing.assert_allclose(
        counts_of(smca.read(imputed.with_name("d" + suffix))), DOSAGES.T, atol=2e-4
    )


def test_an_mca_takes_the_nearest_call_and_says_so(imputed):
    with pytest.warns(Notice, match="each dosage as its nearest whole call"):
        model = MCA(2).fit(smca.read(imputed))
    close(model.eigenvalues_, MCA(2).fit(np.floor(DOSAGES.T + 0.5)).eigenvalues_)


def test_probabilities_whole_dosages_and_files_with_both(tmp_path):
    path, names = tmp_path / "a.vcf", ["a", "b"]
    assert smca.read(vcf(path, dosage_lines(EXPECTED.T))).dosages is None
    cohort = smca.read(vcf(path, [site(["0.1,0.2,0.7", "."], 1, fields="GP")], names))
    np.testing.assert_allclose(cohort.to_frame().iloc[:, 0], [1.6, np.nan])
    vcf(path, [site(["0/1:0.8", "1:0.9"], 1, fields="GT:DS")], names)
    with pytest.warns(Notice, match="To use the dosages instead, give dosages=True"):
        assert smca.read(path).to_frame().iloc[:, 0].tolist() == [1, 2]
    assert smca.read(path, dosages=True).to_frame().iloc[:, 0].tolist() == [0.8, 1.8]
    vcf(path, [site(["./.:0.5", "0/1:1.1"], 1, fields="GT:DS")], names)
    assert smca.read(path).to_frame().iloc[:, 0].tolist() == [0.5, 1.1]
    with pytest.raises(InputError, match="dosage outside 0 to 2 at 1:1"):
        smca.read(vcf(path, [site(["2.5", "1"], 1, fields="DS")], names))


@pytest.mark.parametrize("ploidy", [4, 6])
def test_polyploids(tmp_path, ploidy):
    counts = np.where(COUNTS < 0, -1, np.random.default_rng(0).binomial(ploidy, 0.4, COUNTS.shape))
    table = np.where(counts < 0, np.nan, counts).T
    cohort = smca.read(vcf(tmp_path / "a.vcf", plain_lines(counts, ploidy)))
    lines = [
        line.replace("G\tA", "A\tG")
        for line in plain_lines(np.where(counts < 0, -1, ploidy - counts), ploidy)
    ]
    flipped = smca.read(vcf(tmp_path / "b.vcf", lines))
    for kind in MCA, PCA:
        model = kind(2).fit(cohort)
        close(model.eigenvalues_, kind(2).fit(table).eigenvalues_, 1e-8)
        close(model.transform(flipped), model.row_coordinates_, 1e-7)
    with pytest.raises(InputError, match=f"among {ploidy} copies"):
        model.transform(smca.read(vcf(tmp_path / "c.vcf", plain_lines())))


def test_a_stray_call_is_missing_and_a_diploid_among_tetraploids_is_scaled(tmp_path):
    lines = [*plain_lines(), site(["0/1/1", *calls(COUNTS[0][1:])], 9999)]
    with pytest.warns(Notice, match="1 call of a.vcf with an unusual number of alleles"):
        frame = smca.read(vcf(tmp_path / "a.vcf", lines)).to_frame()
    np.testing.assert_array_equal(frame.iloc[:, -1], [np.nan, *EXPECTED[1:, 0]])
    lines = [site(["0/1", "0/0/0/1", "1/1/1/1"], k + 1) for k in range(5)]
    with pytest.warns(Notice, match="1 sample of b.vcf of lower ploidy"):
        assert smca.read(vcf(tmp_path / "b.vcf", lines, NAMES[:3])).to_frame().iloc[
            :, 0
        ].tolist() == [2, 1, 4]


def test_filters_of_calls_and_sites_agree_with_plink2(tmp_path, program):
    rng = np.random.default_rng(0)
    counts = np.vstack(
        [COUNTS, np.where(rng.random((20, 30)) < 0.6, 2 * (COUNTS[:20] > 0), COUNTS[:20])]
    )
    lines = [
        site(
            [f"{call}:{rng.choice([*'.0489999'])}:{rng.integers(15, 60)}" for call in calls(row)],
            k + 1,
            name=f"rs{k}",
            status=[".", "PASS", "Low"][k % 7 % 3],
            fields="GT:DP:GQ",
        )
        for k, row in enumerate(counts)
    ]
    path = vcf(tmp_path / "a.vcf", lines)
    flags = "--var-filter --vcf-min-dp 5 --vcf-min-gq 20 --hwe 0.02 --make-bed"
    program("plink2", "--vcf", path, *flags.split(), "--out", tmp_path / "theirs")
    cohort = smca.read(path, pass_only=True, min_depth=5, min_genotype_quality=20)
    ours = filter_genotypes(cohort, min_hwe_p=0.02)
    assert 20 < ours.shape[1] < cohort.shape[1] < 60
    pd.testing.assert_frame_equal(ours.to_frame(), smca.read(tmp_path / "theirs.bed").to_frame())
    program("plink2", "--vcf", path, "--make-pgen", "vzs", "--out", tmp_path / "p")
    assert smca.read(tmp_path / "p.pgen", pass_only=True).variants.index.equals(
        cohort.variants.index
    )


def test_filters_count_only_the_rows_with_weight():
    counts = np.where(np.arange(30) < 10, -1, np.abs(COUNTS)).T
    cohort = smca.Genotypes.from_array(counts)
    assert filter_genotypes(cohort, min_call_rate=0.9, sample_weight=np.arange(30) >= 10).shape == (
        30,
        40,
    )


def test_calls_that_look_damaged(tmp_path):
    lines = [line.replace("0/0", "./.") for line in plain_lines()]
    with pytest.warns(Notice, match="no reference call.*missing-to-ref"):
        cohort = smca.read(vcf(tmp_path / "a.vcf", lines))
    with pytest.warns(Notice, match=r"About \d\d% of the calls are missing"):
        PCA(1).fit(cohort)
    with pytest.warns(Notice, match="50% of the reference calls.*no reads.*min_depth"):
        smca.read(vcf(tmp_path / "b.vcf", [site(["0/0:0", "0/0:9"], 1, fields="GT:DP")], NAMES[:2]))
    counts = COUNTS.T.copy()
    counts[:12, ::4] = -1
    with pytest.warns(Notice, match="The same 40% of the samples.*min_call_rate above 0.60"):
        PCA(1).fit(smca.Genotypes.from_array(counts))
    with warnings.catch_warnings():
        warnings.simplefilter("error", Notice)
        PCA(1).fit(smca.read(vcf(tmp_path / "c.vcf", plain_lines())))


def test_a_repeated_sample_is_named(tmp_path):
    with pytest.raises(InputError, match="1 sample more than once: s1"):
        smca.read(vcf(tmp_path / "a.vcf", plain_lines(), [*NAMES[:-1], "s1"]))


@pytest.mark.parametrize(
    ("fitted", "new", "outcome"),
    [
        ({"ref": "AT"}, {"ref": "A", "alt": "AT"}, "absent"),
        ({"ref": "AT", "name": "1:9"}, {"ref": "A", "alt": "AT", "name": "1:9"}, "absent"),
        ({"ref": "AT", "name": "rs"}, {"ref": "A", "alt": "AT", "name": "rs"}, "flipped"),
        ({"ref": "A", "alt": "ACT"}, {"ref": "ACT", "alt": "ACTCT"}, "matched"),
        ({}, {"ref": "GTT", "alt": "ATT"}, "matched"),
        ({}, {"ref": "CG", "alt": "CA", "position": 8}, "matched"),
        ({}, {"alt": "A,<*>"}, "matched"),
    ],
)
def test_which_alleles_are_the_same_variant(tmp_path, fitted, new, outcome):
    def read(changes):
        return smca.read(
            vcf(
                tmp_path / "a.vcf",
                [site(calls(COUNTS[0]), **{"position": 9} | changes), *plain_lines()],
            )
        )

    assert PCA(1).fit(read(fitted)).match_variants(read(new)).iloc[0] == outcome


def test_twins_at_one_site_keep_their_calls_and_ids_cross_builds(plain, tmp_path):
    lines = [site(calls(row), 100 * (k // 2 + 1), name=f"rs{k}") for k, row in enumerate(COUNTS)]
    model = PCA(2).fit(smca.read(vcf(tmp_path / "a.vcf", lines)))
    renamed = smca.read(vcf(tmp_path / "b.vcf", [line.replace("rs", "v") for line in lines]))
    with pytest.warns(Notice, match="cannot be told apart"):
        close(model.transform(renamed), model.row_coordinates_, 1e-7)
    close(model.transform(smca.read(plain), match_by="id"), model.row_coordinates_, 1e-7)


@pytest.mark.parametrize("storage", [{}, {"memory_limit": 600}])
def test_reference_blocks_and_files_of_variant_sites_only(plain, tmp_path, storage):
    model, counts = PCA(2).fit(smca.read(plain)), np.tile([0, 0, 1, 2, 1], 8)
    lines = plain_lines(counts[:, None])
    expected = model.transform(smca.read(vcf(tmp_path / "full.vcf", lines, ["x"])))
    listed = [line for line in lines if not line.endswith("0/0")]
    blocks = [
        site(["0/0"], 500 * k + 50, ref="T", alt="<NON_REF>", info=f"END={500 * k + 250}")
        for k in range(8)
    ]
    whole = [line.replace("G\tA", "G\tA,<NON_REF>") for line in listed] + blocks
    close(
        model.transform(smca.read(vcf(tmp_path / "one.g.vcf", whole, ["x"]), **storage)), expected
    )
    only = smca.read(vcf(tmp_path / "only.vcf", listed, ["x"]), **storage)
    with pytest.warns(Notice, match="only the sites that differ.*absent_as_reference"):
        model.transform(only)
    close(model.transform(only, absent_as_reference=True), expected)


def test_damaged_sets_are_refused(plain, program):
    program("plink2", "--vcf", plain, "--export", "bgen-1.2", "--out", plain.with_name("b"))
    program("plink2", "--vcf", plain, "--export", "ped", "--out", plain.with_name("b"))
    for suffix in ".bgen", ".ped":
        path = plain.with_name("b" + suffix)
        path.write_bytes(path.read_bytes()[:-40])
        with pytest.raises(InputError, match=f"b{suffix}"):
            smca.read(path)
