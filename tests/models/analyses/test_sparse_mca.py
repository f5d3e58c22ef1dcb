"""Sparse MCA on made-up data."""

from itertools import product

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from support import assert_constraints, assert_finite, dense_matrix, group_norms, survey

import smca_accel as smca
from smca_accel import MCA, Notice, SparseMCA

SITES = np.array(list("ABCDE"))[np.arange(120) % 5]


def selections(model):
    return {dimension: list(names) for dimension, names in model.selected_variables_.items()}


@pytest.mark.parametrize(
    ("radii", "row_groups"),
    [
        ({"column_radius": 1.8}, None),
        ({"column_radius": 1.0}, None),
        ({"row_radius": 6.0}, None),
        ({"column_radius": 2.0, "row_radius": 1.5}, SITES),
    ],
    ids=["columns", "one variable", "single rows", "both"],
)
def test_all_constraints_hold_at_once_on_every_back_end(backend, radii, row_groups):
    count = 2 if len(radii) == 2 and backend.name == "array_api_strict" else 3  # it is slow
    table, estimator = survey(missing=0.03), SparseMCA(count, n_starts=3, **radii)
    with smca.backend_context("numpy"):
        expected = estimator.fit(table, row_groups=row_groups).column_vectors_

    model = estimator.fit(table, row_groups=row_groups)

    assert_constraints(model, row_groups=row_groups, **radii)
    assert_finite(model)
    p, q = model.row_vectors_.to_numpy(), model.column_vectors_.to_numpy()
    values = np.diag(p.T @ dense_matrix(table).to_numpy() @ q)
    np.testing.assert_allclose(values, np.sqrt(model.eigenvalues_))
    assert (np.diff(model.eigenvalues_) <= 0).all()
    assert (p == 0).any() or (q == 0).any()
    np.testing.assert_allclose(q, expected, atol=1e-6)


def test_counts_run_on_working_sets_on_every_back_end(backend):
    table = survey(60, 150)
    model = SparseMCA(2, n_variables=4, n_starts=2).fit(table)
    assert [len(names) for names in model.selected_variables_.values()] == [4, 4]
    assert (model.diagnostics_["full_passes"] < model.diagnostics_["iterations"]).all()
    assert_constraints(model)


def test_radius_one_finds_the_best_pair_of_row_group_and_variable():
    table = survey()
    x = dense_matrix(table)
    blocks = (x.loc[SITES == site, name] for site, name in product("ABCDE", table))
    best = max(np.linalg.norm(block - block.mean(), 2) ** 2 for block in blocks)
    model = SparseMCA(1, row_radius=1, column_radius=1).fit(table, row_groups=SITES)
    assert model.eigenvalues_[0] == pytest.approx(best)


@pytest.mark.parametrize("count", [1, 2, 3, 6, 9])
def test_a_count_selects_that_many_and_reports_its_radius(count):
    model = SparseMCA(3, n_variables=count).fit(survey())
    assert ((model.variable_contributions_ > 0).sum() == count).all()
    assert_constraints(model, column_radius=model.diagnostics_["column_radius"].to_numpy())


@pytest.mark.parametrize("n_variables", [10, 400], ids=["all", "on a working set"])
def test_a_count_is_met_by_bisection_when_its_radius_does_not_settle(monkeypatch, n_variables):
    monkeypatch.setattr("smca_accel.solver.multistart._ROUGH_ITERATIONS", 1)
    monkeypatch.setattr("smca_accel.solver.multistart._MOVING_RADIUS_ITERATIONS", 1)
    model = SparseMCA(3, n_variables=5, n_starts=1).fit(survey(80, n_variables))
    assert ((model.variable_contributions_ > 0).sum() == 5).all()
    assert model.diagnostics_["converged"].all()
    assert_constraints(model)


def test_no_variable_outside_the_working_set_would_enter():
    table = survey(80, 400)
    model = SparseMCA(1, column_radius=3).fit(table)
    x = dense_matrix(table)
    gradients = group_norms(x.T @ model.row_vectors_["dim1"], x.columns.get_level_values(0))
    selected = model.selected_variables_["dim1"]
    assert list(selected) == list(gradients.nlargest(len(selected)).index)
    assert model.diagnostics_["full_passes"].iloc[0] < 20


@pytest.mark.parametrize(
    "options", [{}, {"column_radius": 10**0.5, "row_radius": 50}, {"n_variables": 10}]
)
def test_no_constraint_is_the_classical_analysis(options):
    table = survey()
    sparse, classical = SparseMCA(4, **options).fit(table), MCA(4).fit(table)
    np.testing.assert_allclose(sparse.row_coordinates_, classical.row_coordinates_, atol=1e-9)


@pytest.mark.parametrize("counts", [[None, None, 3, 2], [2, None, 3, None]])
def test_each_component_has_its_own_sparsity(counts):
    table = survey()
    model = SparseMCA(4, n_variables=counts).fit(table)
    extracted = model.diagnostics_.sort_values("order")
    assert extracted["n_column_groups"].tolist() == [count or 10 for count in counts]
    assert_constraints(model)
    if counts[0] is None:
        np.testing.assert_allclose(model.eigenvalues_[:2], MCA(2).fit(table).eigenvalues_)


def test_column_groups_are_selected_whole_and_weigh_the_root_of_their_size():
    groups = {"a": ["q0", "q5", "q9"], "b": ["q1", "q2"], "c": ["q3", "q4", "q6", "q7"]}
    with pytest.warns(Notice, match="1 variable, so each is a group of its own: q8"):
        model = SparseMCA(2, column_radius=2.2).fit(survey(), column_groups=groups)
    assert_constraints(model)
    members = [*groups.values(), ["q8"]]
    for _, contributions in model.variable_contributions_.items():
        assert {(contributions[names] > 0).mean() for names in members} == {0, 1}
        radius = sum(np.sqrt(len(names) * contributions[names].sum()) for names in members)
        assert radius == pytest.approx(2.2, abs=1e-9)


def test_a_heavy_group_is_dropped():
    table, model = survey(), SparseMCA(1, n_variables=3, row_radius=1.5)
    model.fit(table, row_groups=SITES)
    variable, site = (
        model.selected_variables_["dim1"][0],
        SITES[model.row_contributions_["dim1"].argmax()],
    )
    model.fit(
        table, row_groups=SITES, row_group_weights={site: 5}, column_group_weights={variable: 5}
    )
    assert variable not in model.selected_variables_["dim1"]
    assert (model.row_coordinates_[SITES == site] == 0).all(axis=None)


def test_single_levels_can_be_selected():
    model = SparseMCA(2, n_variables=7).fit(survey(), column_groups="levels")
    assert ((model.column_vectors_ != 0).sum() == 7).all()
    assert_constraints(model)


def test_weights_are_copies_when_rows_are_unconstrained():
    table, weights, model = survey(), 1 + np.arange(120) % 3, SparseMCA(2, column_radius=1.7)
    expected = model.fit(table.loc[table.index.repeat(weights)]).eigenvalues_
    np.testing.assert_allclose(model.fit(table, sample_weight=weights).eigenvalues_, expected)


def test_shares_stay_between_zero_and_one():
    model = SparseMCA(3, column_radius=1.3, row_radius=1.2).fit(survey(), row_groups=SITES)
    for shares in (model.row_cos2_, model.column_cos2_):
        assert shares.min(axis=None) >= 0
        assert shares.sum(axis=1).max() <= 1 + 1e-12
    np.testing.assert_allclose(model.variable_contributions_.sum(), 1)


def test_pocs_runs_on_every_back_end(backend):
    model = SparseMCA(2, column_radius=2.2, solver="pocs", tol=1e-5).fit(survey())
    assert_constraints(model)
    assert model.diagnostics_["radius_residual"].max() < 1e-6


def test_a_fit_cut_short_warns_but_stays_feasible():
    with pytest.warns(ConvergenceWarning, match="dim1, dim2"):
        model = SparseMCA(2, column_radius=2, max_iter=2).fit(survey())
    assert not model.diagnostics_["converged"].any()
    assert model.diagnostics_.filter(like="residual").max(axis=None) < 1e-9
    assert_finite(model)


def test_starts_drawn_from_a_pool_can_leave_it(monkeypatch):
    table, model = survey(80, 900), SparseMCA(2, n_variables=12, n_starts=4)
    pools = []

    def poor_pool(whole, *_):
        pools.append(np.arange(whole.constraints.groups.n_groups) < 100)
        return whole.narrow(pools[-1])

    monkeypatch.setattr("smca_accel.solver.starts.start_pool", poor_pool)
    monkeypatch.setattr("smca_accel.solver.starts._WORK", 0)
    model.fit(table)
    assert len(pools) == 1
    assert set(model.selected_variables_["dim1"]) - set(table.columns[:100])
    assert_constraints(model)


def test_planted_variants_are_found_among_many(tmp_path):
    truth = smca.simulate(tmp_path / "c", n_samples=800, n_variants=40_000, n_planted=40, fst=0)
    model = SparseMCA(1, n_variables=40).fit(smca.read(truth.bed))
    assert set(model.selected_variables_["dim1"]) == set(truth.planted.index)


@pytest.fixture(scope="module")
def cohort_fit(simulation):
    def fit():
        return SparseMCA(3, n_variables=20, random_state=7).fit(smca.read(simulation.bed))

    with smca.thread_limit(2):
        return fit, fit()


def test_planted_variants_are_recovered(simulation, cohort_fit):
    found = [set(names) for names in selections(cohort_fit[1]).values()]
    for _, planted in simulation.planted.groupby(simulation.planted):
        assert set(planted.index) in found


def test_one_thread_gives_the_same_bits_as_two(cohort_fit):
    fit, expected = cohort_fit
    with smca.thread_limit(1):
        np.testing.assert_array_equal(fit().column_vectors_, expected.column_vectors_)


def test_pytorch_selects_what_numpy_does(torch, cohort_fit):
    fit, expected = cohort_fit
    with smca.backend_context("torch"):
        model = fit()
    assert selections(model) == selections(expected)
    np.testing.assert_allclose(model.row_coordinates_, expected.row_coordinates_, atol=1e-6)
