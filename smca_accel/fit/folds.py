"""The axes of a fit, found again without each fold of its variables.

A variable that helped to make an axis cannot be tested against it, and neither can its linked
neighbours. So every fold starts at random, and never sees its own variables.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from smca_accel.backend import to_host
from smca_accel.data.chromosomes import chromosome_codes, genome_order, placed_variants
from smca_accel.data.numbers import ratio
from smca_accel.data.partition import Partition
from smca_accel.operators.base import Operator

N_FOLDS = 10
# A table with up to the first number of variables leaves out one at a time. One with over the
# second may be genotypes, in which neighbours are linked.
_ONE_BY_ONE, _WIDEST_SURVEY = 30, 256
# The Lanczos steps for the first axis, and for each further one. Five steps would halve the power.
_FIRST_STEPS, _FURTHER_STEPS, _CONVERGED = 25, 2, 1e-3
# Each round of sparse steps chooses its candidates, this many times the count, by a full pass.
_ROUNDS, _STEPS_IN_A_ROUND, _CANDIDATES = 3, 4, 4
# A direction with less than this share outside the earlier axes is lost in the products' error.
_LEAST_LEFT = 1e-3


class Folds(NamedTuple):
    # The fold in which each variable is tested.
    of_variable: np.ndarray
    # Marks the variables that each fold's axes are made from: (n_folds, n_variables).
    training: np.ndarray


def table_folds(n_variables: int) -> Folds:
    """Deal the variables out in turn, since the items of one scale are usually adjacent."""
    if n_variables > _WIDEST_SURVEY:
        return _stretches(np.arange(n_variables), np.zeros(n_variables, int), np.ones(n_variables))
    count = n_variables if n_variables <= _ONE_BY_ONE else N_FOLDS
    folds = np.arange(n_variables) % count
    return Folds(folds, folds != np.arange(count)[:, None])


def genome_folds(variants: pd.DataFrame, is_fitted: np.ndarray) -> Folds:
    """Make folds of whole chromosomes or, if those are too few, of long stretches."""
    codes = np.zeros(len(variants), dtype=int)
    if placed_variants(variants).any():
        codes = chromosome_codes(variants)[0]
    sizes = np.bincount(codes, is_fitted)
    if np.count_nonzero(sizes) < N_FOLDS:
        return _stretches(genome_order(variants), codes, is_fitted)
    totals, of_chromosome = np.zeros(N_FOLDS), np.zeros(len(sizes), dtype=int)
    for code in np.argsort(-sizes, kind="stable").tolist():
        of_chromosome[code] = totals.argmin()
        totals[of_chromosome[code]] += sizes[code]
    folds = of_chromosome[codes]
    return Folds(folds, folds != np.arange(N_FOLDS)[:, None])


def _stretches(order: np.ndarray, chromosomes: np.ndarray, is_fitted: np.ndarray) -> Folds:
    """Cut the genome into equal stretches. Each also leaves out half a stretch at both ends."""
    places = np.empty(len(order))
    places[order] = N_FOLDS * np.maximum(is_fitted[order].cumsum() - 0.5, 0) / is_fitted.sum()
    used, folds = np.unique(places.astype(int), return_inverse=True)
    near = [
        (np.abs(places - start - 0.5) < 1) & np.isin(chromosomes, chromosomes[folds == fold])
        for fold, start in enumerate(used)
    ]
    return Folds(folds, ~np.array(near))


class FoldAxes:
    """The Krylov space of each fold, from which any axis of that fold can be started.

    `fixed` holds the orthonormal row vectors that are always taken out, and `optional` further ones
    that an axis may be kept orthogonal to.
    """

    def __init__(
        self,
        operator: Operator,
        variable_of: np.ndarray,
        training: np.ndarray,
        fixed: np.ndarray,
        optional: np.ndarray,
        n_axes: int,
        seed: int,
    ) -> None:
        self._operator, self._variable_of, self._training = operator, variable_of, training
        self._fixed, self._optional, backend = fixed, optional, operator.backend
        self._masks = backend.asarray(training[:, variable_of])
        self._variables = Partition(backend.asarray(variable_of))
        loadings = to_host(operator.apply_adjoint(backend.asarray(optional), True))
        parts = (loadings[:, marks[variable_of]] for marks in training)
        # For each fold's G = X Xᵀ: S G Sᵀ here, and V G Vᵀ and V G Sᵀ for its Lanczos vectors V.
        self._sgs = np.array([part @ part.T for part in parts])
        del loadings
        self._lanczos(n_axes, seed)

    def axis(self, removed: np.ndarray, count: int | None) -> np.ndarray:
        """Return each fold's leading row vector, on `count` variables or on all.

        `removed`, (n_folds, len(optional)), marks the vectors that each fold takes out first.
        """
        p = self._outside(
            np.array([self._ritz_vector(*pair) for pair in enumerate(removed)]), removed
        )
        if count is None or count >= self._training.sum(axis=1).max():
            return p
        backend = self._operator.backend
        for _ in range(_ROUNDS):
            norms = to_host(self._variables.norms(self._gradients(p)))
            # A fold chooses among its own candidates only, so nothing leaks between the folds.
            own = self._training & (norms >= _cut(norms, _CANDIDATES * count))
            columns = np.flatnonzero(own.any(axis=0)[self._variable_of])
            part, owners = (
                self._operator.restrict(backend.asarray(columns)),
                self._variable_of[columns],
            )
            groups = Partition(np.unique(owners, return_inverse=True)[1])
            for _ in range(_STEPS_IN_A_ROUND):
                z = to_host(part.apply_adjoint(backend.asarray(p), True)) * own[:, owners]
                norms = groups.norms(z)
                # A little less than the next norm, so that tied variables are not all dropped.
                kept = np.maximum(norms - _cut(norms, count) * (1 - 1e-4), 0)
                q = z * groups.spread(ratio(kept, norms))
                p = self._outside(to_host(part.apply(backend.asarray(q), True)), removed)
        return p

    def _gradients(self, p: np.ndarray) -> np.ndarray:
        backend = self._operator.backend
        gradients = self._operator.apply_adjoint(backend.asarray(p), True)
        return backend.xp.where(self._masks, gradients, 0.0)

    def _outside(self, p: np.ndarray, removed: np.ndarray | float = 0.0) -> np.ndarray:
        p = p - p @ self._fixed.T @ self._fixed
        p = p - (p @ self._optional.T * removed) @ self._optional
        return ratio(p, np.linalg.norm(p, axis=1, keepdims=True))

    def _lanczos(self, n_axes: int, seed: int) -> None:
        (n_rows, n_columns), n_folds = self._operator.shape, len(self._training)
        most = min(_FIRST_STEPS + _FURTHER_STEPS * (n_axes - 1), n_columns + 1, n_rows)
        vectors, vgv = np.zeros((n_folds, most, n_rows)), np.zeros((n_folds, most, most))
        vgs, held = np.zeros((n_folds, most, len(self._optional))), self._fixed[0] > 0
        v = np.zeros((n_folds, n_rows))
        v[:, held] = np.random.default_rng((seed, 2)).standard_normal((n_folds, held.sum()))
        for step in range(most):
            vectors[:, step] = self._outside(v)
            basis = vectors[:, : (size := step + 1)]
            v = to_host(self._operator.apply(self._gradients(vectors[:, step]), True))
            v = v - v @ self._fixed.T @ self._fixed
            vgs[:, step], length = v @ self._optional.T, np.linalg.norm(v, axis=1, keepdims=True)
            vgv[:, step, :size] = vgv[:, :size, step] = np.einsum("fsn,fn->fs", basis, v)
            for _ in range(2):
                v = v - np.einsum("fs,fsn->fn", np.einsum("fsn,fn->fs", basis, v), basis)
            rest = np.linalg.norm(v, axis=1, keepdims=True)
            v *= rest > 1e-9 * length  # the fold's rank is used up
            values, ritz = np.linalg.eigh(vgv[:, :size, :size])
            residuals = np.abs(rest * ritz[:, -1, -n_axes:])
            if size > 2 * n_axes and (residuals <= _CONVERGED * values[:, -n_axes:]).all():
                break
        self._vectors, self._vgv, self._vgs = basis, vgv[:, :size, :size], vgs[:, :size]

    def _ritz_vector(self, fold: int, removed: np.ndarray) -> np.ndarray:
        """Return the vector of the Krylov space that is best once `removed` are projected out."""
        vectors = self._vectors[fold]
        overlaps = vectors @ self._optional.T * removed
        cross = overlaps @ self._vgs[fold].T
        gram = self._vgv[fold] - cross - cross.T + overlaps @ self._sgs[fold] @ overlaps.T
        shares, directions = np.linalg.eigh(vectors @ vectors.T - overlaps @ overlaps.T)
        basis = directions[:, shares > _LEAST_LEFT] / np.sqrt(shares[shares > _LEAST_LEFT])
        if not basis.size:
            return 0 * vectors[0]
        return basis @ np.linalg.eigh(basis.T @ gram @ basis)[1][:, -1] @ vectors


def _cut(norms: np.ndarray, count: int) -> np.ndarray:
    """Return the largest of each row's norms after the first `count`, or 0 if there is none."""
    if count >= norms.shape[1]:
        return np.zeros((len(norms), 1))
    return np.array([[np.partition(row, -count - 1)[-count - 1]] for row in norms])
