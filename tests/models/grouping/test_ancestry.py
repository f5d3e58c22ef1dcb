import numpy as np
import pandas as pd
import pytest
from commands import smca as run
from scipy.optimize import linear_sum_assignment, nnls
from support import close

import smca_accel as smca
from smca_accel.models.grouping.simplex import proportions_of

pytestmark = pytest.mark.filterwarnings("ignore::smca_accel.Notice")


@pytest.fixture(scope="module")
def mixture():
    """Populations of 90, 50 and 20, then 80 mixtures, of whom the last 40 are new."""
    rng = np.random.default_rng(0)
    shares = np.vstack([np.eye(3).repeat([90, 50, 20], axis=0), rng.dirichlet([1] * 3, 80)])
    ancestral = rng.uniform(0.2, 0.8, 4000)
    frequencies = rng.beta(9 * ancestral, 9 * (1 - ancestral), (3, 4000))
    counts = rng.binomial(2, shares @ frequencies)
    counts[rng.random(counts.shape) < np.where(np.arange(240) % 7, 0.01, 0.3)[:, None]] = -1
    cohort = smca.Genotypes.from_array(counts)
    return (
        cohort.take_samples(np.arange(200)),
        cohort.take_samples(np.arange(200, 240)),
        shares,
        frequencies,
    )


def error(found, truth):
    return float(((found.to_numpy() - truth) ** 2).mean() ** 0.5)


def test_proportions_and_frequencies_of_fitted_and_new_samples(mixture, tmp_path):
    cohort, new, shares, frequencies = mixture
    with pytest.warns(smca.Notice, match="do not trust the proportions for K = 4"):
        found = smca.ancestry(cohort, [2, 3, 4])
    three = found[3]
    # With 4,000 variants at Fst 0.1, chance alone moves a share by about 0.03.
    assert error(three.proportions, shares[:200]) < 0.03
    assert error(three.transform(new), shares[200:]) < 0.035
    assert error(three.frequencies, frequencies.T) < 0.05
    smca.save(three.model, tmp_path / "model.smca")
    again = smca.assign(smca.load(tmp_path / "model.smca"), new)
    close(again.filter(like="k3_"), three.transform(new))
    close(found[4].proportions.sum(axis=1), 1)


def test_reference_groups_are_the_ancestries(mixture):
    cohort, _, shares, _ = mixture
    groups = np.repeat(["a", "b", "c", None], [90, 50, 20, 40])
    found = smca.ancestry(cohort, reference_groups=groups).proportions
    assert list(found) == ["a", "b", "c"]
    assert error(found, shares[:200]) < 0.025


def test_the_projection_on_the_simplex_is_the_nearest_point():
    rng = np.random.default_rng(0)
    vertices, points = rng.normal(size=(7, 6)), 2 * rng.normal(size=(200, 6))
    heavy = np.vstack([vertices.T, np.full(7, 1e5)])
    close(
        proportions_of(points, vertices), [nnls(heavy, np.append(p, 1e5))[0] for p in points], 1e-6
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "Give n_ancestries"),
        ({"n_ancestries": 1}, "at least 2"),
        ({"reference_groups": ["a"] * 200}, "names 1 group"),
        ({"reference_groups": ["a"] * 199 + ["b"]}, "These have fewer: b"),
        ({"reference_groups": ["a", "b"] * 100, "n_ancestries": 3}, "There are 2 reference"),
    ],
)
def test_refusals(mixture, arguments, words):
    with pytest.raises(smca.InputError, match=words):
        smca.ancestry(mixture[0], **arguments)


def test_the_command_writes_admixtures_files(tmp_path):
    made, out = (
        smca.simulate(tmp_path / "c", n_samples=150, n_variants=3000, n_populations=3),
        tmp_path / "out",
    )
    run("ancestry", made.bed, "--ancestries", "2-3", "-o", out)
    shares, frequencies = np.loadtxt(out / "c.3.Q"), np.loadtxt(out / "c.3.P")
    close(pd.read_csv(out / "ancestry.csv").filter(like="k3_"), shares, 1e-6)
    truth = pd.get_dummies(made.samples["population"]).to_numpy(float)
    assert (
        shares[:, linear_sum_assignment(-truth.T @ shares)[1]].argmax(1) == truth.argmax(1)
    ).all()
    second_alleles = 1 - smca.read(made.bed).to_frame().mean() / 2
    close(frequencies @ shares.mean(axis=0), second_alleles, 0.02)
    run("ancestry", made.bed, "-K", 2, "--no-report", "-o", out)
    assert sorted(path.name for path in out.glob("c.*")) == ["c.2.P", "c.2.Q"]
    run("project", out / "model.smca", made.bed, "-o", tmp_path / "new")
    close(pd.read_csv(tmp_path / "new" / "rows.csv").filter(like="ancestry").sum(axis=1), 1)
