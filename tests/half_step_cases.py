"""Seeded random problems for the half-step."""

import numpy as np
import pytest

from smca_accel.backend import get_backend, to_host
from smca_accel.data.partition import Partition
from smca_accel.solver.constraints import ConstraintSet, HalfStep
from smca_accel.solver.half_step import exact_half_step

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
        self.gradient = rng.normal(size=len(self.labels))
        basis = rng.normal(size=(rng.integers(1, 4), len(self.labels)))
        if kind == "ties":  # three copies of the strongest group
            self.gradient[:15], basis[:, :15] = (
                np.tile(3 * self.gradient[:5], 3),
                np.tile(basis[:, :5], 3),
            )
        if kind == "zeros":
            self.gradient[self.labels % 2 == 1] = 0
        self.basis = np.linalg.qr(basis.T)[0].T
        self.radius = {"one group": 1.0, "small radius": rng.uniform(1.01, 1.4)}.get(
            kind, rng.uniform(1.5, 3)
        )

    def constraints(self, backend):
        arrays = map(backend.asarray, (self.weights, self.basis))
        return ConstraintSet(Partition(backend.asarray(self.labels)), *arrays).limited(self.radius)

    def solve(self, scale=1.0, half_step=exact_half_step):
        backend = get_backend()
        constraints = self.constraints(backend)
        step = half_step(
            constraints,
            backend.asarray(scale * self.gradient[None, :]),
            HalfStep.cold(constraints, 1),
        )
        return HalfStep(*(to_host(field)[0] for field in step))

    def norms(self, x):
        return np.sqrt(np.bincount(self.labels, x * x))

    def convex_optimum(self):
        import cvxpy as cp  # only here, so that scripts/gpu-check does without it

        y = cp.Variable(len(self.labels))
        group_norm = sum(w * cp.norm(y[self.labels == g]) for g, w in enumerate(self.weights))
        constraints = [cp.norm(y) <= 1, group_norm <= self.radius, self.basis @ y == 0]
        return cp.Problem(cp.Maximize(self.gradient @ y), constraints).solve(cp.CLARABEL), y.value

    def assert_feasible(self, x):
        assert np.linalg.norm(x) == pytest.approx(1, abs=1e-10)
        assert self.weights @ self.norms(x) <= self.radius + 1e-10
        np.testing.assert_allclose(self.basis @ x, 0, atol=1e-10)
