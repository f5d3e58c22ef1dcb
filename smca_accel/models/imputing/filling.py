"""A frozen low-rank model, and how it fills the gaps of any operator's rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smca_accel.backend import Array, to_host
from smca_accel.data.partition import Partition
from smca_accel.data.ranges import ranges
from smca_accel.operators.base import GappedOperator
from smca_accel.operators.completed import Block, CompletedOperator, Fills
from smca_accel.solver.low_rank import scores_from_observed

_GATHERED_AT_ONCE = 1 << 12


@dataclass(frozen=True, eq=False)
class LowRank:
    """The model of `solver.low_rank`, for the points (x − shifts) * factors of an operator's x."""

    shifts: np.ndarray
    factors: np.ndarray
    axes: np.ndarray

    def take_columns(self, chosen: np.ndarray | slice) -> "LowRank":
        return LowRank(self.shifts[chosen], self.factors[chosen], self.axes[:, chosen])


class Incomplete:
    """Rows with gaps. `owners` holds the variable of each of the operator's columns."""

    def __init__(self, operator: GappedOperator, owners: np.ndarray, masses: np.ndarray) -> None:
        self.operator, self.owners, self.masses = operator, owners, masses
        self.gaps, self.backend = operator.gaps(), operator.backend

    @cached_property
    def fills(self) -> Fills:
        return Fills.on(self.gaps, self.owners, self.backend)

    def scores(self, model: LowRank, absent_axes: np.ndarray | None = None) -> np.ndarray:
        """(n_rows, n_components). `absent_axes` are the model's on columns that no row has."""
        if len(model.axes) == 0:
            return np.zeros((self.gaps.n_rows, 0))
        unobserved, projections = self.normal_equations(model)
        axes = model.axes
        if absent_axes is not None:
            unobserved, axes = (
                unobserved + absent_axes @ absent_axes.T,
                np.hstack([axes, absent_axes]),
            )
        axes, unobserved = map(self.backend.asarray, (axes, unobserved))
        return to_host(scores_from_observed(axes, unobserved, projections))

    def normal_equations(self, model: LowRank) -> tuple[np.ndarray, Array]:
        """For each row, axes axesᵀ over its gaps, and the projections of its observed cells."""
        centre = model.shifts * model.factors
        grams = self._over_gaps(np.vstack([model.axes, centre]))
        projections = self.operator.project_rows(self.backend.asarray(model.axes * model.factors))
        # The centre is subtracted from the observed cells alone.
        centring = self.backend.asarray(grams[:, :-1, -1] - model.axes @ centre)
        return grams[:, :-1, :-1], projections.T + centring

    def fill(self, model: LowRank, scores: np.ndarray) -> np.ndarray:
        """Rewrite `fills`. Returns the columns' weighted sums of values, squares and changes²."""
        scores = np.column_stack([scores, np.ones(self.gaps.n_rows)])

        def write(block: Block) -> np.ndarray:
            matrix, own = block.matrix, model.take_columns(block.columns)
            loadings = np.column_stack([(own.axes / own.factors).T, own.shifts])
            loadings = np.ascontiguousarray(loadings)
            columns = np.repeat(np.arange(len(loadings)), np.diff(matrix.indptr))
            values = np.empty(matrix.nnz)
            for tile in (slice(*own) for own in ranges(matrix.nnz, _GATHERED_AT_ONCE)):
                pair = scores.take(matrix.indices[tile], 0), loadings.take(columns[tile], 0)
                np.einsum("ij,ij->i", *pair, out=values[tile])
            sums = []
            for data in ((values - matrix.data) ** 2, values**2, values):
                matrix.data = data
                sums.append(matrix @ self.masses)
            return np.array(sums[::-1])

        return np.hstack(self.fills.rewritten(write))

    def completed(self, shifts: np.ndarray, factors: np.ndarray) -> CompletedOperator:
        arrays = map(self.backend.asarray, (np.sqrt(self.masses), shifts, factors))
        return CompletedOperator(self.operator, self.fills, *arrays)

    def _over_gaps(self, vectors: np.ndarray) -> np.ndarray:
        """For each row, the Gram matrix of `vectors` over its missing columns."""
        count = len(vectors)
        grams = np.empty((self.gaps.n_rows, count, count))
        for number, vector in enumerate(vectors):
            products = self._variables.sum(vectors[: number + 1] * vector)
            sums = to_host(self._pattern.apply(self.backend.asarray(products))).T
            grams[:, number, : number + 1] = grams[:, : number + 1, number] = sums
        return grams

    @cached_property
    def _variables(self) -> Partition:
        return Partition(self.owners)

    @cached_property
    def _pattern(self) -> Fills:
        return Fills.on(self.gaps, np.arange(self._variables.n_groups), self.backend, 1.0)


def without_columns(model: LowRank, dropped: np.ndarray) -> LowRank:
    """The model in which the `dropped` columns take their observed mean, and predict nothing."""
    return replace(model, shifts=model.shifts * ~dropped, axes=model.axes * ~dropped)
