"""Genes and gene sets from files, in Python and on the command line."""

import gzip
import warnings

import pandas as pd
import pytest
from commands import smca as run
from commands import summary
from support import close, random_counts, survey

import smca_accel as smca
from smca_accel import Genotypes, InputError, Notice

BED = (
    "track name=genes\nchr1\t99\t200\tA\t0\t+\nchr1\t150\t300\tB\nchr2\t0\t100\tA\nchr9\t0\t9\tC\n"
)


@pytest.fixture
def cohort():
    packed = Genotypes.from_array(random_counts(30, 6).T)
    loci = {"chromosome": list("111122"), "position": [99, 100, 200, 201, 100, 101]}
    return Genotypes(packed.packed, packed.samples, pd.DataFrame(loci, list("uvwxyz")))


def groups(tmp_path, name, text, data, **options):
    content = text.encode()
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    return smca.read_groups(tmp_path / name, data, **options)


@pytest.mark.parametrize("name", ["genes.bed", "genes.bed.gz"])
def test_bed_intervals_start_from_zero_and_may_repeat_a_name(tmp_path, cohort, name):
    with pytest.warns(Notice, match="Left out 1 group .* C"):
        assert groups(tmp_path, name, BED, cohort) == {"A": ["v", "w", "y"], "B": ["w", "x"]}
    assert groups(tmp_path, name, BED, smca.MCA(1).fit(cohort), window=1)["A"] == list("uvwxyz")


def test_plinks_gene_lists_start_from_one(tmp_path, cohort):
    assert groups(tmp_path, "glist-hg19", "1 99 100 A\r\n", cohort) == {"A": ["u", "v"]}


def test_gene_sets_list_genes_or_variables(tmp_path, cohort):
    genes = {"A": ["v", "w"], "B": ["w", "x"]}
    text = "first set\thttp://x\tA\tB\tZ\t\nsecond\t\tB\tz\n"
    with pytest.warns(Notice, match="nothing for 1 of the 4 members .*: Z"):
        found = groups(tmp_path, "sets.gmt", text, cohort, genes=genes)
    assert found == {"first set": ["v", "w", "x"], "second": ["w", "x", "z"]}
    assert groups(tmp_path, "sets.csv", "set,gene\ns,A\ns,B\n", cohort, genes=genes) == {
        "s": list("vwx")
    }


@pytest.mark.parametrize(
    ("name", "text", "options", "message"),
    [
        ("s.gmt", "s\tabout\tA\n", {}, "If those are genes"),
        ("s.gmt", "s about u v\n", {}, "Line 1 .* separated by tabs"),
        ("g.bed", "chr7\t1\t5\tA\n", {}, "genome build"),
        ("g.bed", "1\t1\t500\tA\n1\tx\t5\tB\n", {}, "Line 2"),
        ("g.csv", "u,A\nv,A\n", {"window": 5}, "has none"),
    ],
)
def test_refusals(tmp_path, cohort, name, text, options, message):
    with pytest.raises(InputError, match=message):
        groups(tmp_path, name, text, cohort, **options)


def test_intervals_need_positions(tmp_path):
    with pytest.raises(InputError, match="no chromosomes"):
        groups(tmp_path, "g.bed", BED, survey())


def test_the_command_selects_pathways_and_sums_by_gene(tmp_path):
    bed = smca.simulate(tmp_path / "c", n_samples=200, n_variants=440).bed
    genes, sets = tmp_path / "genes.bed", tmp_path / "sets.gmt"
    genes.write_text("".join(f"chr{n}\t0\t1000\t=g{n}\n" for n in range(1, 13)))
    sets.write_text("".join(f"s{n}\t\t=g{n}\t=g{n + 1}\n" for n in range(1, 10)))
    options = "--column-groups", sets, "--genes", genes, "--window", 100, "--drop-ungrouped"
    result = run(
        "fit", bed, "-k", 1, "--variables", 2, "--starts", 3, *options, "-o", tmp_path / "out"
    )
    assert "--drop-ungrouped removed 330 of 440" in result.stderr
    model, table = smca.load(tmp_path / "out/model.smca"), pd.read_csv(tmp_path / "out/groups.csv")
    chosen = table.query("kind == 'column group' and selected_in == 'dim1'")["group"]
    assert set(chosen) == set(model.selected_groups_["dim1"])
    assert (
        f"dim1 selects these groups of columns: {', '.join(model.selected_groups_['dim1'])}"
        in result.stdout
    )
    by_gene = table.query("kind == 'gene'")
    assert by_gene["group"].tolist() == [f"'=g{n}" for n in range(1, 11)]
    close(by_gene["eta2_dim1"], model.eta2_by(smca.read_groups(genes, model, window=100))["dim1"])

    run("fit", bed, "-k", 1, "--no-report", "-o", tmp_path / "out")
    assert {path.name for path in (tmp_path / "out").iterdir()} == set(summary(tmp_path)["files"])


def test_the_command_nests_rows_and_places_them_again(tmp_path):
    table = survey().assign(site=list("abc") * 40, diagnosis=["case"] * 60 + ["control"] * 60)
    table.to_csv(path := tmp_path / "t.csv", index=False)
    nesting = "--row-groups", "site", "--row-subgroups", "diagnosis"
    run("fit", path, "-k", 1, "--row-radius", 1.6, "--starts", 2, *nesting, "-o", tmp_path / "out")
    run("project", tmp_path / "out/model.smca", path, *nesting, "-o", tmp_path / "new")
    fitted, placed = (pd.read_csv(tmp_path / name / "rows.csv")["dim1"] for name in ("out", "new"))
    assert 0 < (fitted == 0).sum() < 120
    close(placed, fitted, 1e-7)


@pytest.mark.parametrize(("first", "named"), [("SNP_ID", False), ("Variable", False), ("qq", True)])
def test_an_unknown_name_on_the_first_line_is_named_unless_it_is_a_header(tmp_path, first, named):
    (tmp_path / "pairs.csv").write_text(f"{first},one\nq0,two\nq1,two\n")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        groups = smca.read_groups(tmp_path / "pairs.csv", survey())
    assert groups == {"two": ["q0", "q1"]}
    assert [str(warning.message).endswith(f"lacks: {first}.") for warning in caught] == [
        True
    ] * named
