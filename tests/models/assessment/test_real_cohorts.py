"""The robust fit and the verdicts on real cohorts."""

import pandas as pd
import pytest

import smca_accel as smca
from smca_accel import MCA, PCA, SparseMCA

# name: (its files, and the number of population axes that must come first)
COHORTS = {
    "hapmap3": ("*.bed", 4),
    "sequenced": ("*.vcf.gz", 2),
    "anoles": ("*.vcf.gz", 2),
    "chr10": ("*.bed", 1),
}


def between_populations(model, folder):
    table = pd.read_csv(folder / "populations.csv", dtype=str)
    coordinates = model.row_coordinates_
    ids = [name for name in table if coordinates.index.isin(table[name]).all()][-1]
    populations = table.set_index(ids)["population"].reindex(coordinates.index)
    return coordinates.groupby(populations).transform("mean").var() / coordinates.var()


@pytest.mark.parametrize("name", COHORTS)
def test_population_axes_come_first_and_are_structure(shared, name):
    (pattern, count), folder = COHORTS[name], shared / "data" / name
    cohort = smca.read(sorted(folder.glob(pattern)))
    model = SparseMCA(5, n_variables=200, robust=True).fit(cohort)
    shares, table = between_populations(model, folder), model.assessment_
    assert (shares.iloc[:count] > 0.6).all()
    assert (table["verdict"][shares > 0.6] == "structure").all()
    assert "unchecked" not in set(table["verdict"])
    assert len(model.relatives_) < 0.15 * cohort.shape[0]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("hapmap3", ["unchecked", "unchecked", "sex"]),
        ("sequenced", ["few rows"] * 3),
        ("chr10", ["unchecked", "one region", "one region"]),
    ],
)
def test_the_artefacts_of_a_plain_fit(shared, name, expected):
    cohort = smca.read(sorted((shared / "data" / name).glob(COHORTS[name][0])))
    assert SparseMCA(3, n_variables=200).fit(cohort).assessment_["verdict"].tolist() == expected


@pytest.mark.parametrize(
    ("name", "model", "verdict", "words"),
    [
        ("withx", MCA(2), "sex", "sex"),
        ("rows99", SparseMCA(2, n_variables=30), "few rows", "1 row"),
        ("pseudohaploid", MCA(2), "heterozygosity", "heterozygosity"),
        ("sibship", PCA(2), "few rows", "10 close relatives"),
    ],
)
def test_the_cases(shared, name, model, verdict, words):
    line = model.fit(smca.read(shared / "cases" / "genotypes" / f"{name}.bed")).assessment_.iloc[0]
    assert line["verdict"] == verdict
    assert words in line["cause"]


@pytest.mark.parametrize("count", [200, 1000, 1500])
def test_populations_that_differ_in_heterozygosity_are_no_artefact_at_any_count(shared, count):
    folder = shared / "data" / "anoles"
    model = SparseMCA(2, n_variables=count, robust=True).fit(smca.read(folder / "anoles.vcf.gz"))
    assert (between_populations(model, folder) > 0.9).all()
    assert model.assessment_["verdict"].tolist() == ["structure"] * 2
