"""A test at 5% of each axis of a table, against the same fit of tables without structure."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from smca_accel import progress
from smca_accel.backend import Array, to_host
from smca_accel.encoding.counts import CountCoding
from smca_accel.encoding.problem import Problem
from smca_accel.fit.noise import CLEAR_RATIO, NullFits, null_of
from smca_accel.operators.base import Operator, Wrapper
from smca_accel.operators.flipped import SignFlipped
from smca_accel.solver.component import Limits, saving_to
from smca_accel.solver.svd import column_gram

# The test needs XᵀX, and a pattern of signs for each variable.
_MOST_COLUMNS, _MOST_VARIABLES = 1024, 256
# To exceed this many draws has a chance of 5%. After the second number of them, a lead that
# chance gives with the third probability ends the test early.
_DRAWS, _LEAST_DRAWS, _EARLY_CHANCE = 19, 3, 0.001
# Each fitted vector takes more from the draws than from the data, by this much over the rows.
_LOSS_PER_VECTOR = 0.75
_FACTOR_ITERATIONS, _TOLERANCE = 20, 1e-4


class AxisTest(NullFits):
    """The tests of one fit. Axes that follow the same components share their draws."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._draws: dict[tuple[Limits, tuple[int, ...]], list[float]] = {}
        self._is_flipped = _has_flipped_signs(self._problem)

    @staticmethod
    def suits(problem: Problem) -> bool:
        if problem.labels.loci is not None:
            return False
        is_narrow = problem.operator.shape[1] <= _MOST_COLUMNS
        return (
            is_narrow and len(problem.labels.variables) <= _MOST_VARIABLES
        ) or not _has_flipped_signs(problem)

    def test(self, number: int, removed: list[int], is_needed: bool) -> tuple[float, bool]:
        """Return an eigenvalue over the largest draw, and whether it is significant.

        The draws lack the `removed` components. One will do unless the answer `is_needed`.
        """
        limits, eigenvalue = self._limits_of(number), float(self._eigenvalues[number])
        if self._is_flipped:
            masses = self._problem.margins.row_masses
            n_vectors = 1 + len(removed) + len(self._problem.covariate_scores)
            eigenvalue /= 1 + _LOSS_PER_VECTOR * n_vectors * (masses**3).sum() / (masses @ masses)
        # Taking out more lowers the draws, or barely raises them. So a wide lead needs no new ones.
        for (earlier_limits, _), draws in reversed(self._draws.items()):
            is_clear = len(draws) >= _LEAST_DRAWS and not _is_open(eigenvalue / CLEAR_RATIO, draws)
            if earlier_limits == limits and is_clear and eigenvalue > CLEAR_RATIO * max(draws):
                return eigenvalue / max(*draws, 1e-12 * eigenvalue), True
        draws, null = (
            self._draws.setdefault((limits, tuple(removed)), []),
            self._null_without(removed),
        )
        with progress.task("Noise floor"), saving_to(None):
            while not draws or (is_needed and _is_open(eigenvalue, draws)):
                # Centring flipped rows again would lower the draws too much under unequal weights.
                draws.append(
                    self._first_component(null(), limits, not self._is_flipped, _TOLERANCE)[0]
                )
        return eigenvalue / max(*draws, 1e-12 * eigenvalue, 1e-300), _exceeds(eigenvalue, draws)

    def _null_without(self, removed: list[int]) -> Callable[[], Operator]:
        """Return a function that draws X less some components, with random signs.

        A component also takes variance from within its variables. Each variable gets its own
        covariance back, or later axes of noise would stand out against the draws.
        """
        problem, solution, rng = self._problem, self._solution, self._rng
        if not self._is_flipped:
            return lambda: null_of(problem, solution)(removed, rng)
        operator, roots = problem.observed or problem.operator, np.sqrt(problem.margins.row_masses)
        variable_of, on = problem.margins.variable_of_column, operator.backend.asarray
        vectors = np.vstack([roots, problem.covariate_vectors, solution.p[removed]])
        loadings, q = to_host(operator.apply_adjoint(on(vectors))), solution.q[removed]
        fixed, fitted = np.split(loadings, [len(vectors) - len(removed)])
        gram = self._gram - fixed.T @ fixed
        mixing = _restoring(gram, gram - fitted.T @ fitted, len(removed), variable_of)
        mixing, held = on(mixing - mixing @ q.T @ q), np.flatnonzero(roots)
        n_variables = variable_of[-1] + 1

        def draw() -> Operator:
            flips = np.zeros((n_variables, len(roots)), dtype=bool)
            flips[:, held] = rng.integers(2, size=(n_variables, len(held)), dtype=np.uint8)
            patterns, scales = np.arange(n_variables), np.ones(n_variables)
            flipped = SignFlipped.of(operator, flips, patterns, variable_of, vectors, scales)
            return _Mixed(flipped, mixing)

        return draw

    @cached_property
    def _gram(self) -> np.ndarray:
        return to_host(column_gram(self._problem.observed or self._problem.operator))


def _has_flipped_signs(problem: Problem) -> bool:
    return problem.ungrouped is None and not isinstance(problem.coding, CountCoding)


def _exceeds(eigenvalue: float, draws: list[float]) -> bool:
    return eigenvalue > max(draws) * (1 + 1e-9)  # a tie, as between shuffled labels, is no lead


def _is_open(eigenvalue: float, draws: list[float]) -> bool:
    """Return whether another draw is needed."""
    from scipy.special import stdtrit

    if not _exceeds(eigenvalue, draws) or (count := len(draws)) >= _DRAWS:
        return False
    if count < _LEAST_DRAWS:
        return True
    spreads = stdtrit(count - 1, 1 - _EARLY_CHANCE) * np.sqrt(1 + 1 / count)
    return bool(eigenvalue <= np.mean(draws) + spreads * np.std(draws, ddof=1))


def _restoring(
    gram: np.ndarray, residual: np.ndarray, n_factors: int, variable_of: np.ndarray
) -> np.ndarray:
    """Return the block-diagonal matrix that gives each variable's residuals its own covariance.

    That covariance is what `n_factors` common factors leave, by principal factor analysis.
    """
    within = variable_of[:, None] == variable_of
    own = gram * within
    for _ in range(_FACTOR_ITERATIONS if n_factors else 0):
        values, vectors = np.linalg.eigh(gram - own)
        common = vectors[:, -n_factors:] * np.maximum(values[-n_factors:], 0)
        own = (gram - common @ vectors[:, -n_factors:].T) * within
    result, starts = np.zeros_like(gram), np.flatnonzero(np.diff(variable_of, prepend=-1))
    for block in map(slice, starts, [*starts[1:], len(gram)]):
        least = 1e-10 * np.trace(gram[block, block])
        result[block, block] = _power(residual[block, block], -0.5, least) @ _power(
            own[block, block], 0.5, least
        )
    return result


def _power(matrix: np.ndarray, exponent: float, least: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    kept = values > max(least, 0)
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T


@dataclass(frozen=True, eq=False)
class _Mixed(Wrapper):
    """The matrix `whole` times a small square one."""

    whole: Operator
    mixing: Array

    def apply(self, q: Array, approximate: int = False) -> Array:
        return self.whole.apply(q @ self.mixing.T, approximate)

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        return self.whole.apply_adjoint(p, approximate) @ self.mixing

    def column_gram(self) -> Array:
        """A sparse fit of a tall table then iterates without the rows."""
        return self._gram

    @cached_property
    def _gram(self) -> Array:
        return self.mixing.T @ column_gram(self.whole) @ self.mixing
