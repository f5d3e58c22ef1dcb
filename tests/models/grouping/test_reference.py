import numpy as np
import pandas as pd
import pytest
from commands import smca as run
from support import close, survey

import smca_accel as smca

pytestmark = pytest.mark.filterwarnings("ignore::smca_accel.Notice")


def populations(fst, seed=0, missing=0.0):
    """Return 120 reference samples and 300 new ones from three populations, with their labels."""
    rng, labels = np.random.default_rng(seed), np.arange(420) % 3
    counts = rng.binomial(2, rng.beta(0.5 / fst, 0.5 / fst, (3, 1000))[labels])
    counts[120:][rng.random((300, 1000)) < missing] = -1
    made = smca.Genotypes.from_array(counts)
    variants = pd.DataFrame(index=[f"v{number}" for number in range(1000)])
    cohort = smca.Genotypes(made.packed, made.samples, variants)
    return cohort.take_samples(np.arange(120)), cohort.take_samples(np.arange(120, 420)), labels


@pytest.mark.parametrize(
    "model", [smca.PCA(2), smca.MarkerPanel(2, n_variables=40, robust=False)], ids=repr
)
def test_the_accuracy_and_probabilities_hold_for_new_samples(model):
    cohort, new, labels = populations(0.006)
    known = smca.reference_groups(model.fit(cohort), cohort, labels[:120])
    probabilities = known.probabilities(new).to_numpy()
    right = (probabilities.argmax(axis=1) == labels[120:]).mean()
    assert right < 0.97
    assert known.accuracy == pytest.approx(right, abs=0.12)
    assert probabilities.max(axis=1).mean() < right + 0.06
    assert known.confusion.sum(axis=1).tolist() == [40, 40, 40]


@pytest.mark.parametrize(("missing", "n_variants"), [(0.5, 1000), (0, 550)])
def test_members_with_many_gaps_are_still_members(missing, n_variants):
    cohort, new, labels = populations(0.05, missing=missing)
    known = smca.reference_groups(smca.MCA(2).fit(cohort), cohort, labels[:120])
    with pytest.warns(smca.Notice, match="probabilities are approximate"):
        assigned = known.assign(new.take_variants(np.arange(n_variants)))["assigned"]
    assert (assigned == labels[120:]).mean() > 0.96


def test_unlabelled_rows_are_assigned_and_strangers_are_not(backend):
    cohort, _, labels = populations(0.05)
    groups = np.where(np.arange(120) < 90, labels[:120], None)
    known = smca.reference_groups(smca.PCA(2).fit(cohort), cohort, groups)
    assert (known.rows["assigned"][90:] == labels[90:120]).mean() > 0.9
    assert known.assign(populations(0.05, seed=1)[1])["assigned"].isna().mean() > 0.95


def test_fitted_rows_with_covariates_are_scored_as_new_ones():
    table, ages = survey(200), np.linspace(0, 1, 200)
    groups = table.pop("q0").where(table.index < 150)
    known = smca.reference_groups(smca.MCA(2).fit(table, covariates=ages), table, groups)
    placed = known.assign(table, covariates=ages)
    close(placed["probability"][150:], known.rows["probability"][150:], 1e-8)


@pytest.mark.parametrize("command", [["panel", "--variables", 60], ["fit"]])
def test_the_commands_label_six_members_and_no_strangers(shared, tmp_path, command):
    folder, options = shared / "cases" / "reports", ["--reference-groups", "family", "-k", 2]
    output = run(*command, folder / "reference.bed", *options, "-o", tmp_path / "out").stdout
    assert "are assigned to their own group" in output
    assert len(pd.read_csv(tmp_path / "out" / "confusion.csv")) == 3
    run(
        "project",
        tmp_path / "out" / "model.smca",
        folder / "reference_new.bed",
        "-o",
        tmp_path / "new",
    )
    rows = pd.read_csv(tmp_path / "new" / "rows.csv")
    assert rows["assigned"].fillna("").tolist() == [f"Pop{n // 2}" for n in range(6)] + ["", ""]
    assert (rows["probability"][:6] > 0.9).all()


def test_the_probabilities_of_a_discriminant_analysis_hold_for_new_samples():
    cohort, new, labels = populations(0.008)
    model = smca.DiscriminantMCA().fit(cohort, labels[:120])
    probabilities, predicted = model.predict_proba(new), model.predict(new)
    assert (model.classes_[probabilities.argmax(axis=1)] == predicted).all()
    assert probabilities.max(axis=1).mean() == pytest.approx(
        (predicted == labels[120:]).mean(), abs=0.07
    )
