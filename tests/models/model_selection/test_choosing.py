"""Tuning the sparsity, and the stability of a selection."""

import numpy as np
import pandas as pd
import pytest
from support import close, contingency, genotypes, measurements, survey

import smca_accel as smca
from smca_accel import InputError, Notice, SparseCA, SparseMCA, SparsePCA
from smca_accel.models.resampling import Resampler


def noise(seed=0):
    rng = np.random.default_rng(seed)
    return genotypes(
        rng.binomial(2, rng.uniform(0.05, 0.5, (1500, 1)), (1500, 400)).astype(np.int8)
    )


@pytest.fixture(scope="module")
def cohort(simulation):
    return smca.read(simulation.bed)


@pytest.mark.parametrize("option", ["n_variables", "column_radius"])
def test_the_automatic_choice_recovers_planted_variants(cohort, simulation, option):
    found = smca.tune(SparseMCA(2), cohort, **{option: "auto"})
    selected = set().union(*found.model.selected_variables_.values())
    hits = len(selected & set(simulation.planted.index))
    assert hits / 40 > 0.9
    # Past the planted variants, the count rises steeply with the radius.
    assert option == "column_radius" or hits / len(selected) > 0.9
    assert found.rule == "held_out"
    assert found.curve.query("chosen")[option].tolist() == [found.best[option]]
    assert found.curve[option].is_monotonic_increasing


def test_unconstrained_components_do_not_drown_the_choice(tmp_path):
    truth = smca.simulate(tmp_path / "c", n_variants=3000, n_traits=2, n_planted=40, fst=0.1)
    model = SparseMCA(5, n_variables=[None, None, None, "auto", "auto"])
    found = smca.tune(model, smca.read(truth.bed))
    selected = found.model.selected_variables_
    assert set(truth.planted.index) <= {*selected["dim4"], *selected["dim5"]}
    assert found.best["n_variables"] < 100
    assert found.model.n_variables == [None] * 3 + [found.best["n_variables"]] * 2
    assert model.n_variables[3] == "auto"
    assert not hasattr(model, "eigenvalues_")


@pytest.mark.parametrize(
    ("kind", "table"),
    [(SparseMCA, survey(200)), (SparsePCA, measurements(150)), (SparseCA, contingency(100))],
    ids=["mca", "pca", "ca"],
)
def test_the_curve_equals_separate_fits_scored_on_the_held_out_rows(kind, table):
    weights = np.random.default_rng(0).uniform(0.5, 2, len(table))
    # On a CA's few single columns, only a whole fit meets a count exactly.
    option, values = (
        ("column_radius", [1.8, 2.2]) if kind is SparseCA else ("n_variables", [4, 5, 7])
    )
    found = smca.tune(kind(1), table, sample_weight=weights, **{option: values})
    resampler = Resampler("tune", kind(1), table, {"sample_weight": weights})
    held = resampler.folds(5, np.random.default_rng(0)) == 0
    for value, line, fit in zip(values, found.curve.itertuples(), found.path, strict=True):
        model = kind(1, **{option: value}).fit(table[~held], sample_weight=weights[~held])
        assert set(fit.contributions["dim1"].index) == set(model.selected_variables_["dim1"])
        assert line.sparsity_index == pytest.approx(
            model.fit_ratio_[0] * model.zero_ratio_[0], rel=3e-3
        )
        expected = model.score(table[held], sample_weight=weights[held])
        assert line.held_out_inertia == pytest.approx(expected, rel=5e-3)
    close(
        found.model.eigenvalues_,
        kind(1, **found.best).fit(table, sample_weight=weights).eigenvalues_,
    )


def test_more_splits_narrow_the_spread():
    errors = [
        smca.tune(SparseMCA(1), survey(400), n_variables=[4], n_splits=count).curve[
            "standard_error"
        ][0]
        for count in (1, 4)
    ]
    assert errors[1] / errors[0] == pytest.approx(0.5, abs=0.1)


def test_rows_and_columns_are_tuned_together(backend):
    options = {"n_variables": [3, 6], "row_radius": [1.2, 1.6], "row_groups": np.arange(120) % 4}
    found = smca.tune(SparseMCA(1, n_starts=2), survey(), **options)
    assert found.rule == "sparsity_index"
    assert len(found.curve) == 4
    assert found.curve["chosen"].idxmax() == found.curve["sparsity_index"].idxmax()


def test_an_infeasible_setting_stays_in_the_curve():
    found = smca.tune(SparsePCA(1), measurements(), row_radius=[1.05, 4, 6])
    assert found.curve["sparsity_index"].isna().tolist() == [True, False, False]
    assert found.path[0] is None


def test_overlapping_groups_can_be_tuned():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 24)))
    table.iloc[:, :6] += 2 * np.random.default_rng(1).normal(size=(300, 1))
    groups = {n: list(range(2 * n, 2 * n + 4)) for n in range(11)}
    found = smca.tune(
        SparsePCA(1, n_starts=3), table, n_variables=[1, 2, 3, 5], column_groups=groups
    )
    assert {0, 1} <= set(found.model.selected_groups_["dim1"]) <= {0, 1, 2}


def test_noise_is_called_noise_and_nothing_in_it_is_stable():
    with pytest.warns(Notice, match="may be noise"):
        smca.tune(SparseMCA(1), noise())
    found = smca.stability(SparseMCA(2, n_variables=30, n_starts=4), noise(), n_resamples=12)
    assert found.frequencies.max(axis=None) <= 0.6
    assert (found.agreement < 0.6).all()


def test_planted_variants_are_stable_in_their_own_component(tmp_path):
    simulation = smca.simulate(tmp_path / "c", n_variants=2000, n_traits=2, n_planted=40)
    model = SparseMCA(2, n_variables=60)
    found = smca.stability(model, smca.read(simulation.bed), n_resamples=8)
    planted = {
        frozenset(variants.index) for _, variants in simulation.planted.groupby(simulation.planted)
    }
    for dimension, stable in found.stable_variables(1.0).items():
        nearest = max(planted, key=lambda names: len(names & set(stable)))
        assert nearest <= set(stable) <= nearest | set(found.model.selected_variables_[dimension])
        assert len(stable) < 48
    close(found.frequencies.sum(), 60)


def test_resampling_never_copies_genotypes(monkeypatch):
    monkeypatch.delattr(smca.Genotypes, "take_samples")
    cohort = noise().take_variants(slice(40))
    genes = {f"g{n}": cohort.variants.index[4 * n : 4 * n + 4] for n in range(10)}
    model = SparseMCA(1, n_variables=2, n_starts=2)
    found = smca.stability(model, cohort, n_resamples=4, column_groups=genes)
    close(found.group_frequencies.sum(), 2)
    close(
        found.frequencies.loc[genes[name := found.group_frequencies.index[0]]],
        found.group_frequencies["dim1"][name],
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: smca.tune(smca.MCA(), t), "takes a SparseMCA"),
        (lambda t: smca.tune(SparseMCA(), t, n_variables=3), "list of values or 'auto'"),
        (lambda t: smca.tune(SparseMCA(), t, rule="best"), "rule must be one of"),
        (lambda t: smca.tune(SparseMCA(), t, n_splits=6), "at most n_folds"),
        (lambda t: smca.tune(SparseMCA(), t[:6]), "too few"),
        (lambda t: smca.tune(SparseMCA(1), t, n_variables=[3, 99]), "n_variables is 99"),
        (lambda t: SparseMCA(n_variables="auto").fit(t), "smca_accel.tune"),
        (lambda t: smca.stability(SparseMCA(1), t), "Give n_variables"),
        (lambda t: smca.stability(SparseMCA(1, n_variables=3).fit(t[1:]), t), "other rows"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call(survey())


def test_resampling_goes_through_the_fit_of_a_subclass():
    class OfLogarithms(smca.SparsePCA):
        def fit(self, X, y=None, **arguments):
            return super().fit(np.log(X), **arguments)

    table, counts = measurements(), [2, 4]
    ours = smca.tune(OfLogarithms(1), np.exp(table), n_variables=counts)
    plain = smca.tune(smca.SparsePCA(1), table, n_variables=counts)
    close(ours.curve["held_out_inertia"], plain.curve["held_out_inertia"], 1e-6)


def test_a_discriminant_analysis_is_not_resampled():
    with pytest.raises(smca.InputError, match="It got a DiscriminantMCA"):
        smca.tune(smca.DiscriminantMCA(n_variables=2), survey(), y=["a", "b"] * 60)
