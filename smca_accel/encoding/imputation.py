"""Regularised iterative imputation of an encoded problem, without building its table."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.backend import Array, to_host
from smca_accel.encoding.incomplete import (
    Imputation,
    IncompleteRows,
    LowRank,
    without_columns,
)
from smca_accel.encoding.problem import Problem
from smca_accel.errors import counted, name_some, notify, warn_unconverged
from smca_accel.operators.margins import Margins
from smca_accel.solver.imputation import most_components, noise_variance, shrunk_axes
from smca_accel.solver.svd import warm_spectrum
from smca_accel.solver.vectors import unit

# A large table gets a looser tolerance, since each iteration costs passes over it. The error of an
# imputed cell is about 1 in any case.
_LARGE_CELLS, _LARGE_TOLERANCE, _SMALL_TOLERANCE = 10**6, 1e-4, 1e-9
_FIRST_RESIDUAL = 1e-3
# A level's scale is 1 / √frequency. If it grows by more than this, the imputed shares have nearly
# cancelled the level.
_LARGEST_FACTOR = 4.0


class ImputationSettings(NamedTuple):
    n_components: int
    # The root mean square change of an imputed cell at the end, in standard deviations. None
    # chooses it by the size of the table.
    tol: float | None
    max_iter: int
    seed: int


def completed(problem: Problem, settings: ImputationSettings) -> Problem:
    """Return the problem of the table with its gaps filled. It needs `problem.restandardise`."""
    margins, labels, restandardise = problem.margins, problem.labels, problem.restandardise
    assert restandardise is not None
    variable_of, masses = margins.variable_of_column, margins.row_masses
    rows = IncompleteRows(problem.operator, variable_of, masses)
    shape = int(np.count_nonzero(masses)), free_columns(margins)
    count = min(settings.n_components, most_components(shape))
    large = len(masses) * len(labels.variables) > _LARGE_CELLS
    tol = settings.tol or (_LARGE_TOLERANCE if large else _SMALL_TOLERANCE)
    gap_masses = np.bincount(rows.gaps.variables, masses[rows.gaps.rows], variable_of[-1] + 1)[
        variable_of
    ]

    shifts, factors = np.zeros(len(variable_of)), np.ones(len(variable_of))
    model = LowRank(shifts, factors, np.zeros((0, len(variable_of))))
    excluded = np.zeros(len(variable_of), bool)
    current, guess, residual, noise, iteration = problem, None, _FIRST_RESIDUAL, 0.0, 0
    converged = count == 0
    with progress.task("Imputing") as advance:
        while not converged and iteration < settings.max_iter:
            iteration += 1
            balanced, weighted = current, factors
            if problem.balances_levels:
                balance = 1 / _first_eigenvalues(rows, margins, shifts, factors)
                weighted = factors * np.sqrt(balance)[variable_of]
                operator = rows.completed(shifts, weighted)
                balanced = replace(
                    current, operator=operator, margins=current.margins.reweighted(balance)
                )
            axes, noise, guess = _axes(balanced, count, shape, guess, residual, settings)
            model = LowRank(shifts, weighted, axes)
            while True:
                model = without_columns(model, excluded) if excluded.any() else model
                shifts, squares, changes = rows.fill(model, rows.scores(model))
                variances = np.maximum(margins.column_inertias + squares - shifts**2, 0)
                with np.errstate(divide="ignore", invalid="ignore"):
                    factors, new_margins, coding = restandardise(shifts, variances)
                if (factors < _LARGEST_FACTOR).all():
                    break
                excluded |= np.bincount(variable_of, ~(factors < _LARGEST_FACTOR))[variable_of] > 0
            operator = rows.completed(shifts, factors)
            current = replace(
                problem, operator=operator, margins=new_margins, coding=coding, has_fractions=True
            )
            size = gap_masses @ (variances * factors**2)
            change = float(np.sqrt(changes @ factors**2 / size)) if size else 0.0
            converged = size == 0 or (change <= tol and residual <= tol)
            residual = max(tol, min(residual, change * change, change / 30))
            advance(1)

    imputation = Imputation(
        margins,
        problem.coding,
        model,
        shifts,
        factors,
        noise,
        n_cells=int(rows.gaps.counts[margins.informative].sum()),
        iterations=iteration,
        converged=converged,
    )
    _report(imputation, rows, labels.rows, labels.variables[np.unique(variable_of[excluded])])
    return replace(current, imputation=imputation, guess=guess, observed=problem.operator)


def _axes(
    problem: Problem,
    count: int,
    shape: tuple[int, int],
    guess: Array | None,
    residual: float,
    settings: ImputationSettings,
) -> tuple[np.ndarray, float, Array]:
    """Return the shrunk axes, σ², and the row vectors that start the next search."""
    operator, margins = problem.operator, problem.margins
    values, vectors = warm_spectrum(operator, count, guess, tol=residual, seed=settings.seed)
    values = np.pad(to_host(values), (0, count + 1))
    # missMDA corrects σ² in PCA, whose columns are centred on zero, and in FAMD, but not in MCA.
    corrected = problem.balances_levels or not margins.centres.any()
    noise = noise_variance(values, margins.column_inertias.sum(), count, shape, corrected)
    leading = vectors[: min(count, vectors.shape[0]), :]
    axes = to_host(unit(operator.apply_adjoint(leading, approximate=residual > 1e-6)))
    return shrunk_axes(axes, values[: len(axes)], noise), float(noise[0]), vectors


def _first_eigenvalues(
    rows: IncompleteRows, margins: Margins, shifts: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """Return the first eigenvalue of each filled variable alone, over its weight."""
    gaps, starts, scales = rows.gaps, margins.first_columns, margins.column_scales
    eigenvalues, n_levels = np.ones(len(starts) - 1), np.diff(starts)
    fills = np.split(rows.entries()[2], (gaps.counts * n_levels).cumsum())
    for variable in np.flatnonzero(
        (gaps.counts > 0) & (n_levels > 1) & margins.informative
    ).tolist():
        ours = slice(starts[variable], starts[variable + 1])
        masses = rows.masses[gaps.rows[gaps.starts[variable] : gaps.starts[variable + 1]]]
        frequencies, filled = margins.centres[ours], fills[variable].reshape(n_levels[variable], -1)
        observed = np.diag(frequencies) - np.outer(frequencies, frequencies)
        gram = (1 - masses.sum()) * scales[ours, None] * observed * scales[ours]
        gram += masses * filled @ filled.T - np.outer(shifts[ours], shifts[ours])
        first = np.linalg.eigvalsh(factors[ours, None] * gram * factors[ours])[-1]
        eigenvalues[variable] = first / margins.variable_weights[variable]
    return eigenvalues


def free_columns(margins: Margins) -> int:
    """Count the columns that vary freely. A variable's levels add up to 1, if none is passive."""
    variable_of, active = margins.variable_of_column, margins.column_masses > 0
    bound = np.bincount(variable_of, margins.centres * active) > 1 - 1e-12
    return int(np.count_nonzero(active) - np.count_nonzero(bound))


def _report(
    imputation: Imputation, rows: IncompleteRows, names: pd.Index, excluded: pd.Index
) -> None:
    informative = imputation.margins.informative
    if informative.any():
        gaps = rows.gaps if informative.all() else rows.gaps.take(np.flatnonzero(informative))
        report_empty_rows(names[np.bincount(gaps.rows, minlength=len(names)) == informative.sum()])
    if len(excluded):
        notify(
            f"The gaps of {counted(len(excluded), 'variable')} take the observed frequencies, "
            f"because imputing them would cancel a rare level: {name_some(excluded)}."
        )
    if not imputation.converged:
        warn_unconverged("the imputation", imputation.iterations)


def report_empty_rows(names: pd.Index) -> None:
    if len(names):
        notify(
            f"Nothing is known of {counted(len(names), 'row')}, imputed as the average: "
            f"{name_some(names)}."
        )


def report_columns(empty: pd.Index, constant: pd.Index) -> None:
    if len(empty):
        notify(
            f"Nothing is known of {counted(len(empty), 'column')}, left empty: {name_some(empty)}."
        )
    if len(constant):
        notify(
            f"One value was observed in {counted(len(constant), 'column')}, and fills any gap "
            f"there: {name_some(constant)}."
        )
