"""λ* and group soft-thresholding, certified by the duality gap and by a convex solver."""

from contextlib import nullcontext

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smca_accel.accel import cpu, on_cpu_kernels
from smca_accel.backend import to_host
from smca_accel.data.partition import Partition
from smca_accel.solver.root_search import find_root, radius_for_count, shrink


@st.composite
def problems(draw):
    """Group norms with ties, near-ties and zeros; weights; and a radius, often at an end."""
    level = st.sampled_from([0.0, 0.5, 1.0, 1 - 1e-13, 1 - 1e-9, 1 - 1e-6]) | st.floats(1e-6, 1)
    norms = np.array(draw(st.lists(level, min_size=1, max_size=12).filter(any)))
    weights = np.ones(len(norms))
    if draw(st.booleans()):
        weight = st.sampled_from([1.0, 2.0]) | st.floats(0.2, 5)
        weights = np.array([draw(weight) for _ in norms])
    share = draw(st.sampled_from([0.0, 1.0, 1.5]) | st.floats(0, 1))
    return norms, weights, weights.min() + share * (np.linalg.norm(weights) - weights.min())


def solve(norms, weights, radius):
    groups = Partition(np.arange(len(norms)))
    shrunk = shrink(norms[None, :], groups, weights, np.array([[radius]]))
    return shrunk.x[0], shrunk.threshold[0, 0]


@given(problems(), st.sampled_from([0.0, 0.0, 1e-6, 0.1, 3.0]))
@settings(max_examples=1500)
def test_the_cpu_kernel_equals_its_twin_or_leaves_it_a_tie(problem, floor):
    norms, weights, radius = problem
    groups = Partition(np.arange(len(norms)))
    arguments = norms[None, :], groups, weights, np.array([[radius]]), floor
    actual, expected = cpu.shrink(*arguments), shrink(*arguments)
    if actual is None:
        assert expected.length[0, 0] < 1e-12
    else:
        # Where the radius is met over a range of λ, the threshold and length are not unique.
        np.testing.assert_allclose(actual.value, expected.value, rtol=1e-11)
        np.testing.assert_allclose(actual.x, expected.x, atol=1e-7)


@pytest.mark.parametrize("compiled", [False, True], ids=["portable", "numba"])
@given(problems())
@settings(max_examples=1500)
def test_the_answer_is_feasible_and_closes_the_duality_gap(compiled, problem):
    norms, weights, radius = problem
    with on_cpu_kernels(cpu) if compiled else nullcontext():
        x, threshold = solve(*problem)

    assert np.linalg.norm(x) <= 1 + 1e-12
    assert weights @ np.abs(x) <= radius + 1e-10
    # Any λ ≥ 0 gives an upper bound.
    bound = np.linalg.norm(np.maximum(norms - threshold * weights, 0)) + radius * threshold
    assert threshold >= 0
    assert norms @ x == pytest.approx(bound, rel=1e-9)
    assert (x[norms / weights < threshold * (1 - 1e-9)] == 0).all()
    if (weights == 1).all():
        assert np.linalg.norm(x) == pytest.approx(1, abs=1e-12)


@given(problems())
@settings(max_examples=100)
def test_the_value_is_that_of_a_convex_solver(problem):
    norms, weights, radius = problem
    norms = norms / norms.max()
    y = cp.Variable(len(norms))
    constraints = [cp.norm(y) <= 1, weights @ cp.abs(y) <= radius]
    best = cp.Problem(cp.Maximize(norms @ y), constraints).solve(cp.CLARABEL)
    assert norms @ solve(norms, weights, radius)[0] == pytest.approx(best, abs=1e-6)


@given(problems(), st.sampled_from([2.0**-900, 2.0**-40, 2.0**40, 2.0**900]))
def test_the_root_follows_any_scale(problem, scale):
    breakpoints, weights, radius = problem[0][None, :], problem[1], np.array([[problem[2]]])
    plain, scaled = (
        find_root(breakpoints, weights, radius),
        find_root(scale * breakpoints, weights, radius),
    )
    np.testing.assert_allclose(scaled.threshold / scale, plain.threshold, rtol=1e-12)
    np.testing.assert_allclose(scaled.direction, plain.direction, rtol=1e-12)


def test_a_batch_gives_each_problem_its_own_radius(backend):
    rng = np.random.default_rng(0)
    breakpoints, weights = rng.random((6, 40)), rng.uniform(1, 2, 40)
    breakpoints[3, :5], breakpoints[4] = 2.0, 0.0
    radii = np.linspace(2, 8, 6)[:, None]

    together = find_root(*map(backend.asarray, (breakpoints, weights, radii)))

    for i in range(6):
        alone = find_root(breakpoints[i : i + 1], weights, radii[i : i + 1])
        for batched, single in zip(together, alone, strict=True):
            np.testing.assert_allclose(to_host(batched)[i], single[0], rtol=1e-9, atol=1e-15)


def test_tied_groups_share_the_radius_with_most_to_the_first():
    x, _ = solve(np.array([0.3, 1.0, 1.0, 1.0]), np.ones(4), 1.2)
    assert x[1] > x[2] > x[3] == x[0] == 0
    assert (x.sum(), x @ x) == pytest.approx((1.2, 1))


def test_a_zero_vector_stays_zero():
    assert not solve(np.zeros(3), np.ones(3), 1.2)[0].any()


@pytest.mark.parametrize("count", [2, 3, 17, 99])
def test_the_radius_for_a_count_selects_that_many(count):
    rng = np.random.default_rng(count)
    breakpoints, weights = rng.random((8, 100)), rng.uniform(1, 3, 100)
    root = find_root(breakpoints, weights, radius_for_count(breakpoints, weights, count)[0])
    assert (np.count_nonzero(root.direction, axis=1) == count).all()
