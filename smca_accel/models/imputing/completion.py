"""Regularised iterative imputation of a posed problem, without building its table."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.backend import Array, to_host
from smca_accel.errors import counted, name_some, notify, warn_unconverged
from smca_accel.models.imputing.filling import Incomplete, LowRank, without_columns
from smca_accel.models.imputing.remarks import report_empty_rows
from smca_accel.models.posing.problem import Coding, NewRows, Problem
from smca_accel.operators.base import GappedOperator
from smca_accel.operators.completed import CompletedOperator
from smca_accel.operators.margins import Margins
from smca_accel.solver.low_rank import most_components, noise_variance, shrunk_axes
from smca_accel.solver.svd import warm_spectrum
from smca_accel.solver.vectors import unit

# Each iteration on a large table costs passes, and an imputed cell's own error is about 1.
_LARGE_CELLS, _LARGE_TOLERANCE, _SMALL_TOLERANCE = 10**6, 1e-4, 1e-9
_FIRST_RESIDUAL = 1e-3
# A level's scale is 1 / √frequency, so beyond this its imputed shares have nearly cancelled it.
_LARGEST_FACTOR = 4.0


class Effort(NamedTuple):
    n_components: int
    # The root mean square change of an imputed cell, in standard deviations. None: by size.
    tol: float | None
    max_iter: int
    seed: int


@dataclass(frozen=True, eq=False)
class Imputation:
    """How a fit filled its gaps, and so how it fills those of new rows."""

    # Of the observed cells: the units of all that follows.
    margins: Margins
    coding: Coding
    model: LowRank
    # From those units to the completed table's.
    shifts: np.ndarray
    factors: np.ndarray
    noise: float
    n_cells: int
    iterations: int
    converged: bool

    @property
    def summary(self) -> dict[str, Any]:
        figures = ("n_cells", "noise", "iterations", "converged")
        return {"n_components": len(self.model.axes)} | {n: getattr(self, n) for n in figures}

    def filled(self, new: NewRows) -> tuple[Incomplete, np.ndarray]:
        """The rows and their scores. The variables that `new` lacks are missing in every row."""
        margins = self.margins.take_variables(new.chosen)
        operator, _ = self.coding.encode(new._replace(margins=margins, imputed=True))
        rows = Incomplete(cast(GappedOperator, operator), margins.variable_of_column, new.masses)
        columns = new.chosen[self.margins.variable_of_column]
        model = self.model.take_columns(columns)
        scores = rows.scores(model, self.model.axes[:, ~columns])
        rows.fill(model, scores)
        return rows, scores

    def encode(self, new: NewRows, q: np.ndarray) -> tuple[CompletedOperator, np.ndarray]:
        """The completed columns that `new` has, and the projections of the others on `q`."""
        (rows, scores), columns = self.filled(new), new.chosen[self.margins.variable_of_column]
        absent, weights = self.model.take_columns(~columns), q[:, ~columns] * self.factors[~columns]
        projections = (weights @ (absent.axes / absent.factors).T) @ scores.T
        projections += (weights @ (absent.shifts - self.shifts[~columns]))[:, None]
        return rows.completed(self.shifts[columns], self.factors[columns]), projections


def completed(problem: Problem, effort: Effort) -> Problem:
    """The problem of the table whose gaps are filled. It must have a `restandardise`."""
    margins, labels, restandardise = problem.margins, problem.labels, problem.restandardise
    assert restandardise is not None
    owners, masses = margins.variable_of_column, margins.row_masses
    rows = Incomplete(cast(GappedOperator, problem.operator), owners, masses)
    shape = int(np.count_nonzero(masses)), free_columns(margins)
    count = min(effort.n_components, most_components(shape))
    large = len(masses) * len(labels.variables) > _LARGE_CELLS
    tol = effort.tol or (_LARGE_TOLERANCE if large else _SMALL_TOLERANCE)
    gap_masses = np.bincount(rows.gaps.variables, masses[rows.gaps.rows], owners[-1] + 1)[owners]

    shifts, factors = np.zeros(len(owners)), np.ones(len(owners))
    model, sunk = LowRank(shifts, factors, np.zeros((0, len(owners)))), np.zeros(len(owners), bool)
    current, guess, residual, noise, iteration = problem, None, _FIRST_RESIDUAL, 0.0, 0
    converged = count == 0
    with progress.task("Imputing") as advance:
        while not converged and iteration < effort.max_iter:
            iteration += 1
            axes, noise, guess = _axes(current, count, shape, guess, residual, effort)
            model = LowRank(shifts, factors, axes)
            while True:
                model = without_columns(model, sunk) if sunk.any() else model
                shifts, squares, changes = rows.fill(model, rows.scores(model))
                variances = np.maximum(margins.column_inertias + squares - shifts**2, 0)
                with np.errstate(divide="ignore", invalid="ignore"):
                    factors, new_margins, coding = restandardise(shifts, variances)
                if (factors < _LARGEST_FACTOR).all():
                    break
                sunk |= np.bincount(owners, ~(factors < _LARGEST_FACTOR))[owners] > 0
            operator = rows.completed(shifts, factors)
            current = replace(problem, operator=operator, margins=new_margins, coding=coding)
            size = gap_masses @ (variances * factors**2)
            change = float(np.sqrt(changes @ factors**2 / size)) if size else 0.0
            converged = size == 0 or (change <= tol and residual <= tol)
            residual = max(tol, min(residual, change * change, change / 30))
            advance(1)

    imputation = Imputation(
        *(margins, problem.coding, model, shifts, factors, noise),
        n_cells=int(rows.gaps.counts[margins.informative].sum()),
        iterations=iteration,
        converged=converged,
    )
    _report(imputation, rows, labels.rows, labels.variables[np.unique(owners[sunk])])
    return replace(current, imputation=imputation, guess=guess)


def _axes(
    problem: Problem,
    count: int,
    shape: tuple[int, int],
    guess: Array | None,
    residual: float,
    effort: Effort,
) -> tuple[np.ndarray, float, Array]:
    """The shrunk axes, σ², and the row vectors that start the next search."""
    operator, margins = problem.operator, problem.margins
    values, vectors = warm_spectrum(operator, count, guess, tol=residual, seed=effort.seed)
    values = np.pad(to_host(values), (0, count + 1))
    # missMDA corrects σ² in PCA, whose columns are centred on zero, but not in MCA.
    corrected = not margins.centres.any()
    noise = noise_variance(values, margins.column_inertias.sum(), count, shape, corrected)
    leading = vectors[: min(count, vectors.shape[0]), :]
    axes = to_host(unit(operator.apply_adjoint(leading, approximate=residual > 1e-6)))
    return shrunk_axes(axes, values[: len(axes)], noise), float(noise[0]), vectors


def free_columns(margins: Margins) -> int:
    """The levels of a variable add up to 1, unless one of them is passive."""
    owners, active = margins.variable_of_column, margins.column_masses > 0
    bound = np.bincount(owners, margins.centres * active) > 1 - 1e-12
    return int(np.count_nonzero(active) - np.count_nonzero(bound))


def _report(imputation: Imputation, rows: Incomplete, names: pd.Index, sunk: pd.Index) -> None:
    informative = imputation.margins.informative
    if informative.any():
        own = rows.gaps if informative.all() else rows.gaps.take(np.flatnonzero(informative))
        report_empty_rows(names[np.bincount(own.rows, minlength=len(names)) == informative.sum()])
    if len(sunk):
        notify(
            f"The gaps of {counted(len(sunk), 'variable')} take the observed frequencies, because "
            f"imputing them would cancel a rare level: {name_some(sunk)}."
        )
    if not imputation.converged:
        warn_unconverged("the imputation", imputation.iterations)
