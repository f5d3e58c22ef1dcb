"""Rows with gaps, and the frozen low-rank model that fills them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from smca_accel.backend import Array, to_host
from smca_accel.data.partition import Partition
from smca_accel.encoding.coding import Coding, Labels, NewRows, Shapes
from smca_accel.operators.base import Operator
from smca_accel.operators.completed import CompletedOperator, Fills
from smca_accel.operators.margins import Margins
from smca_accel.solver.imputation import scores_from_observed


@dataclass(frozen=True, eq=False)
class LowRank:
    """The model of `solver.imputation`, for the points (x − shifts) * factors."""

    shifts: np.ndarray
    factors: np.ndarray
    axes: np.ndarray

    def take_columns(self, chosen: np.ndarray | slice) -> "LowRank":
        return LowRank(self.shifts[chosen], self.factors[chosen], self.axes[:, chosen])


class IncompleteRows:
    """Rows with gaps. `variable_of` holds the variable of each column of the operator."""

    def __init__(self, operator: Operator, variable_of: np.ndarray, masses: np.ndarray) -> None:
        self.operator, self.variable_of, self.masses = operator, variable_of, masses
        self.gaps, self.backend = operator.gaps(), operator.backend

    @cached_property
    def fills(self) -> Fills:
        return Fills.on(self.gaps, self.variable_of, self.backend)

    def scores(self, model: LowRank, absent_axes: np.ndarray | None = None) -> np.ndarray:
        """Return the rows' scores. `absent_axes` is the model on the columns that no row has."""
        if len(model.axes) == 0:
            return np.zeros((self.gaps.n_rows, 0))
        unobserved, projections = self.normal_equations(model)
        axes = model.axes
        if absent_axes is not None:
            unobserved = unobserved + absent_axes @ absent_axes.T
            axes = np.hstack([axes, absent_axes])
        axes, unobserved = map(self.backend.asarray, (axes, unobserved))
        return to_host(scores_from_observed(axes, unobserved, projections))

    def normal_equations(self, model: LowRank) -> tuple[np.ndarray, Array]:
        """Return, for each row, axes axesᵀ over its gaps and the projections of its other cells."""
        centre = model.shifts * model.factors
        grams = self._over_gaps(np.vstack([model.axes, centre]))
        projections = self.operator.project_rows(self.backend.asarray(model.axes * model.factors))
        # The centre is subtracted from the observed cells alone.
        centring = self.backend.asarray(grams[:, :-1, -1] - model.axes @ centre)
        return grams[:, :-1, :-1], projections.T + centring

    def fill(self, model: LowRank, scores: np.ndarray) -> np.ndarray:
        """Rewrite `fills`. Return each column's weighted sums of values, squares and changes²."""
        scores = np.column_stack([scores, np.ones(self.gaps.n_rows)])
        loadings = np.empty((len(model.shifts), scores.shape[1]))
        np.divide(model.axes.T, model.factors[:, None], out=loadings[:, :-1])
        loadings[:, -1] = model.shifts
        return self.fills.rewrite(scores, loadings, self.masses)

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the column of each fill, the position of its cell among `gaps`, and its value."""
        counts = self.gaps.counts[self.variable_of]
        columns = np.repeat(np.arange(len(counts)), counts)
        firsts = self.gaps.starts[self.variable_of] - (counts.cumsum() - counts)
        values = np.concatenate([block.matrix.data for block in self.fills.blocks])
        return columns, firsts[columns] + np.arange(len(columns)), values

    def completed(self, shifts: np.ndarray, factors: np.ndarray) -> CompletedOperator:
        arrays = map(self.backend.asarray, (np.sqrt(self.masses), shifts, factors))
        return CompletedOperator(self.operator, self.fills, *arrays)

    def _over_gaps(self, vectors: np.ndarray) -> np.ndarray:
        """Return, for each row, the Gram matrix of `vectors` over its missing columns."""
        count = len(vectors)
        grams = np.empty((self.gaps.n_rows, count, count))
        for number, vector in enumerate(vectors):
            products = self._variables.sum(vectors[: number + 1] * vector)
            sums = to_host(self._pattern.apply(self.backend.asarray(products))).T
            grams[:, number, : number + 1] = grams[:, : number + 1, number] = sums
        return grams

    @cached_property
    def _variables(self) -> Partition:
        return Partition(self.variable_of)

    @cached_property
    def _pattern(self) -> Fills:
        return Fills.on(self.gaps, np.arange(self._variables.n_groups), self.backend, 1.0)


def without_columns(model: LowRank, dropped: np.ndarray) -> LowRank:
    """The model in which the `dropped` columns take their observed mean, and predict nothing."""
    return replace(model, shifts=model.shifts * ~dropped, axes=model.axes * ~dropped)


@dataclass(frozen=True, eq=False)
class Imputation:
    """How a fit filled its gaps, and so how it fills those of new rows."""

    # These two describe the observed cells, and give the units of the other fields.
    margins: Margins
    coding: Coding
    model: LowRank
    # These two convert those units to the units of the completed table.
    shifts: np.ndarray
    factors: np.ndarray
    noise: float
    n_cells: int
    iterations: int
    converged: bool

    @property
    def summary(self) -> dict[str, Any]:
        return {
            "n_components": len(self.model.axes),
            "n_cells": self.n_cells,
            "noise": self.noise,
            "iterations": self.iterations,
            "converged": bool(self.converged),
        }

    def filled(self, new: NewRows) -> tuple[IncompleteRows, np.ndarray]:
        """Fill new rows, and return their scores too. A variable that `new` lacks is missing."""
        margins = self.margins.take_variables(new.chosen)
        operator, _ = self.coding.encode(new._replace(margins=margins, imputed=True))
        rows = IncompleteRows(operator, margins.variable_of_column, new.masses)
        columns = new.chosen[self.margins.variable_of_column]
        model = self.model.take_columns(columns)
        scores = rows.scores(model, self.model.axes[:, ~columns])
        rows.fill(model, scores)
        return rows, scores

    def encode(self, new: NewRows, q: np.ndarray) -> tuple[CompletedOperator, np.ndarray]:
        """Return the completed columns that `new` has, and the projections of the others on `q`."""
        (rows, scores), columns = self.filled(new), new.chosen[self.margins.variable_of_column]
        absent, weights = self.model.take_columns(~columns), q[:, ~columns] * self.factors[~columns]
        projections = (weights @ (absent.axes / absent.factors).T) @ scores.T
        projections += (weights @ (absent.shifts - self.shifts[~columns]))[:, None]
        return rows.completed(self.shifts[columns], self.factors[columns]), projections

    def expected_shapes(self, labels: Labels) -> Shapes:
        vectors = [
            self.shifts,
            self.factors,
            self.model.shifts,
            self.model.factors,
            *self.model.axes,
        ]
        return [(self.margins.centres.shape, vectors), *labels.expected_shapes(self.margins)]
