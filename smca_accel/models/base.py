"""What the classical and the sparse estimator share."""

from numbers import Real
from typing import Any

import numpy as np

from smca_accel.errors import InputError, one_of, whole_number
from smca_accel.models.findings import report_fit
from smca_accel.models.problem import Problem
from smca_accel.models.results import MCAResults
from smca_accel.models.solution import collect
from smca_accel.solver.component import Settings
from smca_accel.solver.decomposition import Component

_DEFAULT_STARTS = {"exact": 16, "pocs": 1}


class BaseMCA(MCAResults):
    n_components: int
    tol: float
    max_iter: int
    random_state: Any

    def _settings(self, solver: str = "exact", n_starts: int | None = None) -> Settings:
        whole_number("n_components", self.n_components)
        one_of("solver", solver, _DEFAULT_STARTS)
        if not isinstance(self.tol, Real) or not 0 < self.tol < 1:
            raise InputError(f"tol must be a number above 0 and below 1, not {self.tol!r}.")
        if n_starts is None:
            n_starts = _DEFAULT_STARTS[solver]
        return Settings(
            solver=solver,
            n_starts=whole_number("n_starts", n_starts),
            tol=float(self.tol),
            max_iter=whole_number("max_iter", self.max_iter),
            seed=_seed(self.random_state),
        )

    def _keep(self, problem: Problem, components: list[Component]) -> None:
        if not components:
            raise InputError(
                "The rows that carry weight do not differ measurably, so there is no component. "
                "Check that sample_weight is not concentrated on one row."
            )
        self._solution = collect(problem, components)
        self.n_features_in_ = len(problem.labels.variables)
        report_fit(self._solution, self.n_components, self.max_iter)


def _seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    return whole_number("random_state", random_state, minimum=0)
