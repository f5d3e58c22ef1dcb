"""Best subsets against an exhaustive search, and counts that are met."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from commands import smca as run
from support import (
    assert_constraints,
    close,
    contingency,
    dense_matrix,
    genotypes,
    measurements,
    random_counts,
    survey,
)

import smca_accel as smca
from smca_accel import SparseCA, SparseMCA, SparsePCA
from smca_accel.solver import sgsvd, subsets

TABLES = {
    SparseMCA: survey(80, 11, seed=1),
    SparsePCA: measurements(40, 12, seed=2),
    SparseCA: contingency(30, 12, seed=3),
}


def matrix_of(model, table):
    """Return X with the model's columns, and the variable of each column."""
    if isinstance(model, SparseMCA):
        x = dense_matrix(table)[model.column_vectors_.index]
        return x.to_numpy(), x.columns.get_level_values(0)
    values = table.to_numpy(float)
    if isinstance(model, SparsePCA):
        return (values - values.mean(0)) / values.std(0) / len(values) ** 0.5, table.columns
    expected = np.outer(values.sum(1), values.sum(0)) / values.sum() ** 2
    return (values / values.sum() - expected) / expected**0.5, table.columns


def shares_of_the_optimum(model, table, groups, count):
    """Return each eigenvalue over the largest that any subset allows after the earlier ones."""
    (x, variables), order = matrix_of(model, table), model.diagnostics_["order"].argsort()
    p, q = model.row_vectors_.to_numpy()[:, order], model.column_vectors_.to_numpy()[:, order]
    trivial = np.sqrt(model.column_masses_.to_numpy()) * (not isinstance(model, SparsePCA))
    for index, eigenvalue in enumerate(model.eigenvalues_[order]):
        left = x - p[:, :index] @ (p[:, :index].T @ x)
        basis, best = np.vstack([trivial, q[:, :index].T]), 0.0
        for subset in combinations(groups, count):
            inside = variables.isin(np.concatenate(subset))
            _, values, rows = np.linalg.svd(basis[:, inside])
            if len(free := rows[(values > 1e-10).sum() :]):
                best = max(best, np.linalg.norm(left[:, inside] @ free.T, 2) ** 2)
        yield eigenvalue / best


def counts_of(model, least=0.0):
    return (model.variable_contributions_ > least).sum().tolist()


@pytest.fixture(params=["every subset", "swaps"])
def search(request, monkeypatch):
    if request.param == "swaps":
        monkeypatch.setattr(subsets, "_EXHAUSTIVE_BATCHES", 0)


@pytest.mark.usefixtures("search")
@pytest.mark.parametrize("kind", TABLES)
def test_each_component_reaches_the_exhaustive_optimum(kind):
    table = TABLES[kind]
    model = kind(3, n_variables=4, refit=True).fit(table)
    shares = list(shares_of_the_optimum(model, table, [[name] for name in table], 4))
    assert 0.99 <= min(shares) <= max(shares) <= 1 + 1e-9
    assert counts_of(model) == counts_of(model, 1e-6) == [4] * 3
    assert model.diagnostics_.filter(like="residual").max(axis=None) < 1e-9
    close(model.transform(table), model.row_coordinates_, 1e-8)
    assert model.eigenvalues_[0] > kind(1, n_variables=4).fit(table).eigenvalues_[0]


@pytest.mark.usefixtures("search")
@pytest.mark.parametrize("step", [2, 1], ids=["disjoint", "overlapping"])
def test_the_best_groups_are_found(step):
    table = survey(80, 12)
    groups = {f"g{k}": list(table.columns[k : k + 2]) for k in range(0, 11, step)}
    model = SparseMCA(2, n_variables=2, refit=True).fit(table, column_groups=groups)
    assert min(shares_of_the_optimum(model, table, list(groups.values()), 2)) >= 0.99
    assert_constraints(model)
    for dimension, names in model.selected_groups_.items():
        members = {variable for name in names for variable in groups[name]}
        assert len(names) == 2
        assert set(model.selected_variables_[dimension]) == members


def test_nested_groups_keep_their_selection_and_lose_the_shrinkage():
    table = survey(80, 12)
    groups = smca.Nested({f"g{k}": list(table.columns[k : k + 4]) for k in (0, 4, 8)})
    shrunk, refitted = (
        SparseMCA(1, column_radius=2, refit=refit).fit(table, column_groups=groups)
        for refit in (False, True)
    )
    selected = list(shrunk.selected_variables_["dim1"])
    assert set(refitted.selected_variables_["dim1"]) == set(selected)
    close(refitted.eigenvalues_, smca.MCA(1).fit(table[selected]).eigenvalues_ * len(selected) / 12)


def test_a_radius_gives_the_size_of_the_subset():
    table = TABLES[SparseMCA]
    (count,) = counts_of(SparseMCA(1, column_radius=1.8).fit(table))
    model = SparseMCA(1, column_radius=1.8, refit=True).fit(table)
    close(model.eigenvalues_, SparseMCA(1, n_variables=count, refit=True).fit(table).eigenvalues_)
    assert model.diagnostics_["radius_residual"].iloc[0] == 0


def test_sparse_rows_keep_their_radius_and_their_rule():
    table, groups = survey(), np.arange(120) % 8
    model = SparseMCA(2, n_variables=4, row_radius=2, refit=True).fit(table, row_groups=groups)
    assert_constraints(model, row_radius=2, row_groups=groups)
    assert counts_of(model, 1e-6) == [4, 4]
    close(model.transform(table, row_groups=groups), model.row_coordinates_, 1e-7)


def test_every_back_end_finds_the_same_subset(backend):
    cohort, model = (
        genotypes(random_counts(60, 300)),
        SparseMCA(2, n_variables=12, refit=True, n_starts=4),
    )
    with smca.backend_context("numpy"):
        expected = model.fit(cohort).column_vectors_
    close(model.fit(cohort).column_vectors_, expected, 1e-6)
    assert counts_of(model, 1e-6) == [12, 12]


def test_tuning_scores_the_subsets_that_it_will_fit():
    table = measurements(200, 20)
    shrunk, refitted = (
        smca.tune(SparsePCA(1, refit=refit), table, n_variables=[2, 5, 10])
        for refit in (False, True)
    )
    assert (refitted.curve["fit_ratio"] > shrunk.curve["fit_ratio"]).all()
    assert refitted.model.refit


def test_the_command_refits_a_robust_model_and_saves_it(tmp_path):
    bed = smca.simulate(tmp_path / "cohort", n_samples=150, n_variants=900).bed
    run("fit", bed, "-k", 2, "--variables", 20, "--refit", "--robust", "-o", tmp_path / "out")
    model = smca.load(tmp_path / "out" / "model.smca")
    assert model.refit
    assert counts_of(model, 1e-6) == [20, 20]
    shrunk = SparseMCA(2, n_variables=20, robust=True).fit(smca.read(bed))
    assert model.eigenvalues_[0] > shrunk.eigenvalues_[0]


def test_refit_is_checked():
    table = TABLES[SparseMCA]
    with pytest.raises(smca.InputError, match="refit must be True or False"):
        SparseMCA(1, n_variables=2, refit="yes").fit(table)
    with pytest.raises(smca.InputError, match="selects nothing for refit"):
        SparseMCA(1, column_radius=2, solver="pocs", refit=True).fit(table)
    with pytest.warns(smca.Notice, match="refit has no effect"):
        SparseMCA(1, refit=True).fit(table)


@pytest.mark.parametrize(
    ("kind", "name", "count"),
    [(SparseMCA, "cheese", 4), (SparseMCA, "druguse_snps", 3), (SparsePCA, "decathlon", 3)],
)
def test_a_count_that_no_radius_selects_is_met(shared, kind, name, count):
    table = smca.read(shared / "data" / f"{name}.csv").iloc[:, :10]
    model = kind(4, n_variables=count).fit(table)
    assert counts_of(model) == counts_of(model, 1e-10) == [count] * 4
    assert model.diagnostics_["converged"].all()


def test_groups_that_enter_together_are_admitted_with_their_shrinkage(monkeypatch):
    radii = []

    def too_few(rows, start, converge):
        working, state = start
        radii.append(float(working.constraints.group_norm(state.columns.x)[0, 0]))
        return converge(0.9 * radii[0], start)

    table = survey(80, 200)
    best = SparseMCA(1, n_variables=30, refit=True).fit(table).eigenvalues_[0]
    monkeypatch.setattr("smca_accel.solver.multistart._ROUGH_ITERATIONS", 1)
    monkeypatch.setattr("smca_accel.solver.multistart.search_radius", too_few)
    model = SparseMCA(1, n_variables=30, n_starts=1).fit(table)
    assert counts_of(model) == [30]
    assert model.eigenvalues_[0] < 0.97 * best
    assert_constraints(model)


def test_the_notice_says_when_the_rank_leaves_a_count_short():
    table = measurements(40, 3)
    with pytest.warns(smca.Notice, match="1 variable instead of 2, as the rank"):
        model = SparsePCA(3, n_variables=[1, 1, 2], refit=True).fit(table)
    assert counts_of(model) == [1, 1, 1]


def test_a_seed_that_leads_nowhere_is_not_refused(monkeypatch):
    original = sgsvd._Extraction._sparse

    def unlucky(search, *sets):
        if search._settings.seed == 7:
            raise sgsvd.Infeasible(0, 1, 0)
        return original(search, *sets)

    monkeypatch.setattr(sgsvd._Extraction, "_sparse", unlucky)
    assert counts_of(SparseMCA(2, n_variables=3, random_state=7).fit(survey())) == [3, 3]


def test_a_refusal_reads_the_same_for_every_seed():
    messages = set()
    for seed in 0, 11:
        with pytest.raises(smca.InputError) as refusal:
            SparseCA(3, n_variables=2, refit=True, random_state=seed).fit(contingency(30, 5))
        messages.add(str(refusal.value))
    assert len(messages) == 1


@pytest.mark.parametrize("kind", [SparseMCA, SparsePCA])
def test_a_tall_table_gives_the_same_fit_through_its_small_factor(kind, monkeypatch):
    table = survey(400, 12, missing=0.02) if kind is SparseMCA else measurements(400, 20)
    weights = 1 + np.arange(400) % 3
    options = {"scale": False} if kind is SparsePCA else {}
    model = kind(3, column_radius=[2.4, None, 2.4], **options)
    with monkeypatch.context() as patched:
        patched.setattr(sgsvd.RowSpace, "of", lambda operator: None)
        expected = model.fit(table, sample_weight=weights).row_coordinates_
    passes = model.diagnostics_["full_passes"].sum()
    close(model.fit(table, sample_weight=weights).row_coordinates_, expected, 1e-6)
    assert model.diagnostics_["full_passes"].sum() < passes / 4


def test_a_weak_signal_in_a_few_variables_is_found_from_its_correlates(monkeypatch):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(300, 500)) + 0.7 * rng.normal(size=(300, 1)) * (np.arange(500) < 4)
    table, model = pd.DataFrame(values), SparsePCA(1, n_variables=4, n_starts=2)
    assert set(model.fit(table).selected_variables_["dim1"]) == {0, 1, 2, 3}
    monkeypatch.setattr("smca_accel.solver.starts._WORK", 0)
    assert set(model.fit(table).selected_variables_["dim1"]) != {0, 1, 2, 3}
