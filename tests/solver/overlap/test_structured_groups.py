"""Groups that overlap or are nested."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from support import assert_constraints, close, genotypes, measurements, survey

import smca_accel as smca
from smca_accel import InputError, Nested, Notice, SparseMCA, SparsePCA
from smca_accel.backend import get_backend, to_host
from smca_accel.data.memberships import Memberships
from smca_accel.data.partition import Partition
from smca_accel.solver.constraints import ConstraintSet, HalfStep
from smca_accel.solver.half_step import exact_half_step
from smca_accel.solver.overlap import OverlapConstraintSet
from smca_accel.solver.overlap_groups import OverlappingGroups

KINDS = ["overlapping", "nested", "both", "unions", "disjoint"]
TOPICS = {"a": ["q0", "q1", "q2", "q3"], "b": ["q3", "q4", "q5"], "c": ["q5", "q6", "q7"]}
TOPICS |= {"d": ["q7", "q8", "q9", "q0"]}


class Case:
    def __init__(self, kind, seed):
        rng = np.random.default_rng([KINDS.index(kind), seed])
        self.atoms = np.repeat(np.arange(40), rng.integers(1, 4, 40))
        self.sets = np.array_split(np.arange(40), 10)
        if kind in ("overlapping", "both"):
            self.sets += [rng.choice(40, rng.integers(2, 9), replace=False) for _ in range(12)]
        if kind == "unions":
            self.sets += [np.concatenate(self.sets[at : at + 2]) for at in range(9)]
        self.weights = np.sqrt([len(members) for members in self.sets])
        self.inner = rng.uniform(0.2, 0.9) if kind in ("nested", "both") else 0.0
        self.gradient = rng.normal(size=len(self.atoms))
        self.basis = np.linalg.qr(rng.normal(size=(len(self.atoms), rng.integers(0, 4))))[0].T
        self.radius = rng.uniform(2.6, 4.5)

    def constraints(self):
        backend, listed = get_backend(), dict(enumerate(self.sets))
        memberships = Memberships.of(listed, pd.RangeIndex(40), "groups")
        atoms, *pairs = (
            Partition(backend.asarray(x))
            for x in (self.atoms, memberships.groups, memberships.members)
        )
        arrays = map(backend.asarray, (self.weights, self.basis))
        return OverlapConstraintSet(
            atoms,
            *arrays,
            radius=self.radius,
            overlap=OverlappingGroups(*pairs),
            inner_share=self.inner,
        )

    def solve(self, constraints=None):
        constraints = constraints or self.constraints()
        gradient = constraints.backend.asarray(self.gradient[None, :])
        return to_host(exact_half_step(constraints, gradient, HalfStep.cold(constraints, 1)).x)[0]

    def latent(self):
        """A vector as a sum of parts, one on each group, and their norm."""
        places = [np.eye(len(self.atoms))[:, np.isin(self.atoms, members)] for members in self.sets]
        parts = [cp.Variable(positions.shape[1]) for positions in places]
        x = sum(positions @ part for positions, part in zip(places, parts, strict=True))
        outer = self.weights @ cp.hstack([cp.norm(part) for part in parts])
        inner = sum(cp.norm(x[self.atoms == atom]) for atom in range(40))
        return x, (1 - self.inner) * outer + self.inner * inner


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", KINDS)
def test_the_half_step_equals_a_convex_solvers(kind, seed):
    case = Case(kind, seed)
    found, (x, norm) = case.solve(), case.latent()
    assert np.linalg.norm(found) == pytest.approx(1, abs=1e-10)
    close(case.basis @ found, 0)
    own_norm = cp.Problem(cp.Minimize(norm), [x == found]).solve(cp.CLARABEL)
    assert own_norm <= case.radius + 1e-6
    assert case.constraints().group_norm(found[None, :])[0, 0] == pytest.approx(own_norm, rel=1e-6)

    constraints = [cp.norm(x) <= 1, norm <= case.radius, *(row @ x == 0 for row in case.basis)]
    best = cp.Problem(cp.Maximize(case.gradient @ x), constraints).solve(cp.CLARABEL)
    if np.linalg.norm(x.value) < 1 - 1e-6:  # the relaxation is not tight: it only bounds
        assert 0.8 * best < case.gradient @ found <= best
        return
    assert case.gradient @ found == pytest.approx(best, rel=1e-6)
    assert (found == 0).sum() >= max(1, (np.abs(x.value) < 1e-9).sum())


@pytest.mark.parametrize("limit", [{"radius": 3.5}, {"radius": None, "count": 3}])
@pytest.mark.parametrize("seed", range(4))
def test_disjoint_groups_get_the_same_half_step_by_either_route(seed, limit):
    case = Case("disjoint", seed)
    if "count" in limit:  # the routes differ in how they treat an earlier component's groups
        case.basis = case.basis[:0]
    plain = ConstraintSet(Partition(case.atoms // 4), case.weights, case.basis, **limit)
    close(case.solve(replace(case.constraints(), **limit)), case.solve(plain), 1e-9)


@pytest.mark.parametrize("limit", [{"column_radius": 2.2}, {"n_variables": 2}])
def test_disjoint_groups_get_the_same_fit_by_either_route(limit, monkeypatch):
    pairs = {f"g{n}": [f"q{2 * n}", f"q{2 * n + 1}"] for n in range(5)}
    count = 3 if "column_radius" in limit else 1
    plain = SparseMCA(count, **limit).fit(survey(), column_groups=pairs)
    monkeypatch.setattr(Memberships, "overlap", True)
    covered = SparseMCA(count, **limit).fit(survey(), column_groups=pairs)
    close(covered.column_vectors_, plain.column_vectors_, 1e-6)


@pytest.mark.parametrize("kind", ["overlapping", "both"])
def test_the_half_step_is_the_same_on_every_back_end(backend, kind):
    case = Case(kind, 1)
    found = case.solve(replace(case.constraints(), radius=None, count=4))
    with smca.backend_context("numpy"):
        close(found, case.solve(replace(case.constraints(), radius=None, count=4)), 1e-8)


@pytest.mark.parametrize("limit", [{"n_variables": 1}, {"n_variables": 2}, {"column_radius": 2.2}])
def test_the_support_is_a_union_of_whole_groups(limit):
    model = SparseMCA(3, n_starts=3, **limit).fit(survey(), column_groups=TOPICS)
    assert_constraints(model)
    assert model.diagnostics_["radius_residual"].max() < 1e-9
    for dimension, groups in model.selected_groups_.items():
        assert len(groups) == limit.get("n_variables", len(groups)) < 4
        expected = {variable for group in groups for variable in TOPICS[group]}
        used = set(model.selected_variables_[dimension])
        # Orthogonality can cancel a variable that an earlier component has.
        first = model.diagnostics_["order"][dimension] == 1
        assert used == expected if first else used <= expected
    close(model.transform(survey()), model.row_coordinates_, 1e-8)


def planted(sets, n_variants, share=1.0, seed=0):
    """Each list of variants follows a trait of its own."""
    rng = np.random.default_rng(seed)
    frequencies = np.tile(rng.uniform(0.2, 0.5, (n_variants, 1)), 600)
    for variants in sets:
        frequencies[variants] += 0.3 * share * (rng.random(600) < 0.5) - 0.1
    return genotypes(rng.binomial(2, frequencies.clip(0, 1)).astype(np.int8))


def test_planted_overlapping_pathways_are_recovered():
    rng = np.random.default_rng(1)
    genes = np.arange(2000).reshape(200, 10)
    pathways = [
        genes[rng.choice(200, rng.integers(4, 9), replace=False)].ravel() for _ in range(80)
    ]
    pathways[1] = np.union1d(pathways[1], pathways[0][:20])
    cohort = planted([np.union1d(*pathways[:2]), np.union1d(*pathways[2:4])], 2000)
    groups = {f"p{n}": cohort.variants.index[members] for n, members in enumerate(pathways)}
    cohort = cohort.take_variants(np.unique(np.concatenate(pathways)))
    model = SparseMCA(2, n_variables=2).fit(cohort, column_groups=groups)
    assert sorted(map(sorted, model.selected_groups_.values())) == [["p0", "p1"], ["p2", "p3"]]
    assert_constraints(model)


def test_nested_groups_find_few_genes_and_few_variants_within_them():
    causal = [3, 5, 8, 11, 17, 44, 47, 52, 53, 58]
    cohort = planted([causal], 600, share=1.5)
    genes = {f"g{n}": cohort.variants.index[20 * n : 20 * n + 20] for n in range(30)}
    whole = SparseMCA(1, n_variables=2).fit(cohort, column_groups=genes)
    nested = SparseMCA(1, n_variables=2).fit(cohort, column_groups=Nested(genes, share=0.9))
    assert sorted(nested.selected_groups_["dim1"]) == ["g0", "g2"]
    assert len(whole.selected_variables_["dim1"]) == 40
    chosen = nested.selected_variables_["dim1"]
    assert set(chosen[:10]) == set(cohort.variants.index[causal])
    assert len(chosen) < 25
    assert_constraints(nested)


@pytest.mark.parametrize("form", ["nested", "overlapping"])
def test_rows_are_grouped_in_the_same_ways(form):
    table, rows = survey(), np.arange(120)
    groups = Nested(rows % 4, rows // 40)
    if form == "overlapping":
        groups = {f"s{n}": rows[15 * n : 15 * n + 30] for n in range(7)}
    model = SparseMCA(3, n_starts=3, row_radius=1.7 if form == "nested" else 1.3).fit(
        table, row_groups=groups
    )
    assert_constraints(model)
    assert model.diagnostics_["radius_residual"].max() < 1e-9
    used = model.row_vectors_ != 0
    assert used.mean().between(0, 1, "neither").all()
    for dimension, names in model.selected_row_groups_.items():
        if form == "overlapping":
            assert set(rows[used[dimension]]) == {row for name in names for row in groups[name]}
        else:
            assert set(rows[used[dimension]] % 4) == set(names)
            assert (used[dimension].groupby([rows % 4, rows // 40]).nunique() == 1).all()
    close(model.transform(table, row_groups=groups), model.row_coordinates_, 1e-7)


def test_results_are_summed_by_group():
    model = SparseMCA(2, n_variables=2, n_starts=2).fit(survey(), column_groups=TOPICS)
    close(model.contributions_by().loc["b"], model.variable_contributions_.loc[TOPICS["b"]].sum())
    classical = smca.MCA(2).fit(survey())
    close(classical.eta2_by(TOPICS).loc["d"], classical.eta2_.loc[TOPICS["d"]].sum())
    with pytest.raises(InputError, match="must map each group's name"):
        classical.contributions_by()


def test_a_repeated_group_is_named_and_changes_nothing():
    with pytest.warns(Notice, match="same variables: twin"):
        model = SparseMCA(2, n_variables=2, n_starts=2).fit(
            survey(), column_groups=TOPICS | {"twin": TOPICS["a"]}
        )
    expected = SparseMCA(2, n_variables=2, n_starts=2).fit(survey(), column_groups=TOPICS)
    close(model.eigenvalues_, expected.eigenvalues_)


@pytest.mark.parametrize("seed", range(4))
def test_single_columns_in_small_groups_stay_feasible(seed):
    groups = {n: [f"m{(n + step) % 8}" for step in range(3)] for n in range(8)}
    model = SparsePCA(3, n_starts=4, n_variables=2).fit(
        measurements(seed=seed), column_groups=groups
    )
    residuals = model.diagnostics_.filter(like="residual")
    assert (residuals < 1e-9).all(axis=None)
    for dimension, names in model.selected_groups_.items():
        assert 1 <= len(names) <= 2
        assert set(model.selected_variables_[dimension]) <= {m for n in names for m in groups[n]}


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"solver": "pocs"}, {"column_groups": TOPICS}, "neither overlapping nor nested"),
        ({}, {"column_groups": Nested(TOPICS, inner=TOPICS)}, "selected singly"),
        ({}, {"row_groups": {"a": [0, 1]}}, "leaves out 118 rows"),
    ],
)
def test_refusals(options, arguments, message):
    with pytest.raises(InputError, match=message):
        SparseMCA(2, column_radius=2.5, **options).fit(survey(), **arguments)
