"""The half-steps on seeded random problems."""

import cvxpy as cp
import numpy as np
import pytest

from smca_accel.accel import choose_kernels, cpu, solving_with
from smca_accel.accel.samples import disagreement
from smca_accel.backend import backend_context, get_backend, to_host
from smca_accel.data.partition import Partition
from smca_accel.solver.dual_newton import minimise_dual
from smca_accel.solver.half_steps import exact_half_step, pocs_half_step
from smca_accel.solver.side import Side, Step

KINDS = ["plain", "weighted", "ties", "zeros", "one group", "small radius"]


class Case:
    def __init__(self, kind, seed):
        rng = np.random.default_rng([KINDS.index(kind), seed])
        n_groups = 1 if kind == "one group" else rng.integers(12, 30)
        sizes = (
            np.full(n_groups, 5) if kind in ("ties", "one group") else rng.integers(1, 6, n_groups)
        )
        sizes[0] = 5
        self.labels = np.repeat(np.arange(n_groups), sizes)
        self.weights = rng.uniform(0.7, 1.5, n_groups) if kind == "weighted" else np.ones(n_groups)
        self.pull = rng.normal(size=len(self.labels))
        basis = rng.normal(size=(rng.integers(1, 4), len(self.labels)))
        if kind == "ties":  # three copies of the strongest group
            self.pull[:15], basis[:, :15] = np.tile(3 * self.pull[:5], 3), np.tile(basis[:, :5], 3)
        if kind == "zeros":
            self.pull[self.labels % 2 == 1] = 0
        self.basis = np.linalg.qr(basis.T)[0].T
        self.radius = {"one group": 1.0, "small radius": rng.uniform(1.01, 1.4)}.get(
            kind, rng.uniform(1.5, 3)
        )

    def side(self, backend):
        arrays = map(backend.asarray, (self.weights, self.basis))
        return Side(Partition(backend.asarray(self.labels)), *arrays).limited(self.radius)

    def solve(self, scale=1.0, half_step=exact_half_step):
        backend = get_backend()
        side = self.side(backend)
        step = half_step(side, backend.asarray(scale * self.pull[None, :]), Step.cold(side, 1))
        return Step(*(to_host(field)[0] for field in step))

    def norms(self, x):
        return np.sqrt(np.bincount(self.labels, x * x))

    def convex_optimum(self):
        y = cp.Variable(len(self.labels))
        group_norm = sum(w * cp.norm(y[self.labels == g]) for g, w in enumerate(self.weights))
        constraints = [cp.norm(y) <= 1, group_norm <= self.radius, self.basis @ y == 0]
        return cp.Problem(cp.Maximize(self.pull @ y), constraints).solve(cp.CLARABEL), y.value

    def assert_feasible(self, x):
        assert np.linalg.norm(x) == pytest.approx(1, abs=1e-10)
        assert self.weights @ self.norms(x) <= self.radius + 1e-10
        np.testing.assert_allclose(self.basis @ x, 0, atol=1e-10)


@pytest.fixture
def either_implementation(kernels):
    with solving_with(choose_kernels(get_backend(), 0)):
        yield


@pytest.mark.parametrize("max_steps", [0, 1, 3, 40])
@pytest.mark.parametrize("kind", KINDS)
def test_the_cpu_kernel_takes_the_newton_steps_of_its_twin(kind, max_steps):
    case = Case(kind, 3)
    pull = np.vstack([case.pull, case.pull[::-1], case.pull, case.pull]) / np.linalg.norm(case.pull)
    floor, slack = np.array([[0.02], [0.1], [0.02], [0.02]]), np.array([[0], [0], [1e-2], [0]])
    wanted, start = np.array([[True], [True], [True], [False]]), np.zeros((4, len(case.basis)))
    problem = pull, Partition(case.labels), case.weights, case.basis, np.full((4, 1), case.radius)
    arguments = *problem, floor, slack, wanted, start, max_steps
    assert disagreement(cpu.minimise_dual(*arguments), minimise_dual(*arguments)) < 1e-8
    assert not start.any()


@pytest.mark.usefixtures("either_implementation")
@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("kind", KINDS)
def test_the_exact_half_step_is_feasible_and_optimal(kind, seed):
    case = Case(kind, seed)
    step = case.solve()
    best, convex_x = case.convex_optimum()

    case.assert_feasible(step.x)
    value = case.pull @ step.x
    assert value <= best + 1e-6
    if np.linalg.norm(convex_x) < 1 - 1e-6:  # the relaxation is not tight: it only bounds
        assert value >= 0.5 * best
        return
    assert value == pytest.approx(best, rel=1e-6)
    assert (case.norms(step.x)[case.norms(convex_x) < 1e-9] == 0).all()
    z = case.norms(case.pull - step.multipliers @ case.basis)
    shrunk = np.maximum(z - step.threshold * case.weights, 0)
    assert value == pytest.approx(
        np.linalg.norm(shrunk) + case.radius * step.threshold[0], rel=1e-9
    )


@pytest.mark.parametrize("seed", range(10))
def test_radius_one_takes_the_best_single_group(seed):
    case = Case("plain", seed)
    case.radius = 1.0
    x = case.solve().x

    def free_norm(members):
        constraints = case.basis[:, members].T
        fit = np.linalg.lstsq(constraints, case.pull[members])[0]
        return np.linalg.norm(case.pull[members] - constraints @ fit)

    case.assert_feasible(x)
    assert np.count_nonzero(case.norms(x)) == 1
    best = max(free_norm(case.labels == group) for group in range(len(case.weights)))
    assert case.pull @ x == pytest.approx(best)


@pytest.mark.usefixtures("either_implementation")
@pytest.mark.parametrize("seed", range(8))
def test_small_radii_never_lose_value_when_repeated(seed):
    case = Case("small radius", seed)
    side, pull = case.side(get_backend()), case.pull[None, :]
    step, values = Step.cold(side, 1), []
    for _ in range(6):
        step = exact_half_step(side, pull, step)
        case.assert_feasible(step.x[0])
        values.append(case.pull @ step.x[0])
    assert (np.diff(values) >= -1e-10).all()


@pytest.mark.usefixtures("either_implementation")
@pytest.mark.parametrize("scale", [1e-250, 1e-12, 1e12, 1e250])
@pytest.mark.parametrize("kind", ["plain", "ties", "one group", "radius 1"])
def test_the_answer_ignores_the_scale_of_the_pull(kind, scale):
    case = Case("plain" if kind == "radius 1" else kind, 0)
    case.radius = 1.0 if kind == "radius 1" else case.radius
    np.testing.assert_allclose(case.solve(scale).x, case.solve().x, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_every_back_end_takes_the_same_step(backend, kind):
    case = Case(kind, 1)
    actual = case.solve().x
    with backend_context("numpy"):
        expected = case.solve().x
    np.testing.assert_allclose(actual, expected, atol=1e-9)
    np.testing.assert_array_equal(actual == 0, expected == 0)


def test_pocs_is_orthogonal_but_no_better_than_exact(backend):
    case = Case("plain", 2)
    x = case.solve(half_step=pocs_half_step).x
    case.assert_feasible(x)
    assert 0.8 * case.pull @ case.solve().x < case.pull @ x <= case.pull @ case.solve().x
