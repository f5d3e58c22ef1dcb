"""The half-steps on seeded random problems."""

import numpy as np
import pytest
from half_step_cases import KINDS, Case

from smca_accel.accel import choose_kernels, cpu, solving_with
from smca_accel.accel.samples import disagreement
from smca_accel.backend import backend_context, get_backend
from smca_accel.data.partition import Partition
from smca_accel.solver.constraints import HalfStep
from smca_accel.solver.half_step import exact_half_step, pocs_half_step
from smca_accel.solver.root_search import minimise_dual


@pytest.fixture
def either_implementation(kernels):
    with solving_with(choose_kernels(get_backend(), 0)):
        yield


@pytest.mark.parametrize("max_steps", [0, 1, 3, 40])
@pytest.mark.parametrize("kind", KINDS)
def test_the_cpu_kernel_takes_the_newton_steps_of_its_twin(kind, max_steps):
    case = Case(kind, 3)
    gradient = np.vstack(
        [case.gradient, case.gradient[::-1], case.gradient, case.gradient]
    ) / np.linalg.norm(case.gradient)
    floor, slack = np.array([[0.02], [0.1], [0.02], [0.02]]), np.array([[0], [0], [1e-2], [0]])
    wanted, start = np.array([[True], [True], [True], [False]]), np.zeros((4, len(case.basis)))
    problem = (
        gradient,
        Partition(case.labels),
        case.weights,
        case.basis,
        np.full((4, 1), case.radius),
    )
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
    value = case.gradient @ step.x
    assert value <= best + 1e-6
    if np.linalg.norm(convex_x) < 1 - 1e-6:  # the relaxation is not tight: it only bounds
        assert value >= 0.5 * best
        return
    assert value == pytest.approx(best, rel=1e-6)
    assert (case.norms(step.x)[case.norms(convex_x) < 1e-9] == 0).all()
    z = case.norms(case.gradient - step.multipliers @ case.basis)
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
        fit = np.linalg.lstsq(constraints, case.gradient[members])[0]
        return np.linalg.norm(case.gradient[members] - constraints @ fit)

    case.assert_feasible(x)
    assert np.count_nonzero(case.norms(x)) == 1
    best = max(free_norm(case.labels == group) for group in range(len(case.weights)))
    assert case.gradient @ x == pytest.approx(best)


@pytest.mark.usefixtures("either_implementation")
@pytest.mark.parametrize("seed", range(8))
def test_small_radii_never_lose_value_when_repeated(seed):
    case = Case("small radius", seed)
    constraints, gradient = case.constraints(get_backend()), case.gradient[None, :]
    step, values = HalfStep.cold(constraints, 1), []
    for _ in range(6):
        step = exact_half_step(constraints, gradient, step)
        case.assert_feasible(step.x[0])
        values.append(case.gradient @ step.x[0])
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
    assert (
        0.8 * case.gradient @ case.solve().x < case.gradient @ x <= case.gradient @ case.solve().x
    )
