"""Two tables on the same rows: the solver decomposes YᵀX, whose rows are the columns of Y."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from smca_accel.backend import drawing_for, to_host
from smca_accel.data.numbers import ratio
from smca_accel.encoding.coding import Shapes
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError, name_some, silenced, spell
from smca_accel.fit.collect import by_value, diagnostics, project, sign_of, solution_with
from smca_accel.fit.groups import Grouping, group_columns, grouping
from smca_accel.fit.pipeline import FitTask, prepare
from smca_accel.fit.solution import Solution
from smca_accel.fit.solve import report_selection, report_solver, selected_groups, solve_sparse
from smca_accel.fit.sparsity import Sparsity
from smca_accel.operators.base import Scaled
from smca_accel.operators.matrices import DenseOperator
from smca_accel.solver.component import Component, Limits, Settings, saving_to

# A column with less than this share of its variance outside the covariates has none.
_LEAST_LEFT = 1e-8
_MOST_TRAIT_COLUMNS = 2_000
# A refit that only tests the fit chooses among this many times the count, and at least so many.
_POOL_FACTOR, _LEAST_POOL, _ROUGH_TOLERANCE = 20, 1_000, 1e-4


@dataclass(frozen=True, eq=False)
class TwoTables:
    """A fitted analysis of two tables. In `x` and `y`, q holds the weights that give the scores."""

    x: Solution
    y: Solution
    values: np.ndarray  # δ
    # The unit vectors. They differ from the weights if a table was rescaled or whitened.
    x_vectors: np.ndarray
    y_vectors: np.ndarray
    total_inertia: float
    # The regression of each column of Y on the covariates' scores and the scores of X.
    slopes: np.ndarray
    assessment: pd.DataFrame | None = None
    # The PCA whose axes were among the covariates.
    ancestry: Solution | None = None

    @property
    def inputs(self) -> pd.Index:
        return self.x.inputs

    @property
    def dimensions(self) -> pd.Index:
        return self.x.dimensions

    def expected_shapes(self) -> Shapes:
        solutions = (part for part in (self.x, self.y, self.ancestry) if part is not None)
        return [
            *(pair for solution in solutions for pair in solution.expected_shapes()),
            (self.x.q.shape, [self.x_vectors]),
            (self.y.q.shape, [self.y_vectors]),
        ]


class CodedTraits(NamedTuple):
    problem: Problem
    # The columns of Y, as row vectors times √r, and the matrix that whitens them or leaves them.
    vectors: np.ndarray
    mixing: np.ndarray

    @classmethod
    def of(cls, task: FitTask, whiten: bool) -> "CodedTraits":
        with prepare(task) as problem:
            operator = problem.operator
            if (count := operator.shape[1]) > _MOST_TRAIT_COLUMNS:
                raise InputError(
                    f"The traits have {count:,} columns and levels, and at most "
                    f"{_MOST_TRAIT_COLUMNS:,} are allowed. Give the wider table as X."
                )
            vectors = to_host(operator.apply(operator.backend.asarray(np.eye(count))))
        return cls(problem, vectors, mixing_of(vectors, whiten))

    def check(self) -> None:
        margins, names = self.problem.margins, self.problem.labels.variables
        if not margins.informative.all():
            raise InputError(
                "These traits are constant in the rows with weight: "
                f"{name_some(names[~margins.informative])}. Leave them out."
            )
        left = np.bincount(margins.variable_of_column, margins.column_inertias)
        if len(copies := names[left < _LEAST_LEFT * margins.variable_weights]):
            raise InputError(
                f"The {spell('covariates')} explain all of {name_some(copies)}. Leave that out of "
                "the traits, or out of the covariates."
            )


def mixing_of(vectors: np.ndarray, whiten: bool) -> np.ndarray:
    """Return (YᵀY)^−½, whose symmetry keeps each column with its trait, or else the identity."""
    if not whiten:
        return np.eye(len(vectors))
    values, axes = np.linalg.eigh(vectors @ vectors.T)
    kept = values > _LEAST_LEFT * values[-1]
    return axes[:, kept] / np.sqrt(values[kept]) @ axes[:, kept].T


class Pair:
    """Two coded tables. The task of X has the sparsity of both, and the solver's settings."""

    def __init__(
        self, x: Problem, traits: CodedTraits, x_task: FitTask, y_task: FitTask, whiten: bool
    ) -> None:
        self.x, self.traits, self.task, self.y_task, self.whiten = x, traits, x_task, y_task, whiten
        self.sparsity, self.backend = x_task.sparsity or Sparsity(), x.operator.backend
        self.rows = replace(group_columns(traits.problem), noun="trait")
        self.columns = group_columns(x, self.sparsity.column_groups)
        margins, self.factors = x.margins, np.ones(x.operator.shape[1])
        if x.calls is not None and not x.labels.has_levels:
            # Otherwise a variant would count for less the more it follows ancestry.
            left = ratio(margins.column_inertias, margins.column_masses)
            self.factors = ratio(self.factors, np.sqrt(left) * (left > 1e-3))
        scales = np.ones(x.operator.shape[0]), self.factors
        self._operator = Scaled(x.operator, *map(self.backend.asarray, scales))

    def cross(self, vectors: np.ndarray, approximate: int = False) -> np.ndarray:
        """Multiply row vectors with X."""
        return to_host(self._operator.apply_adjoint(self.backend.asarray(vectors), approximate))

    def x_scores(self, q: np.ndarray) -> np.ndarray:
        return project(self.x, q * self.factors)

    def solve(self) -> TwoTables:
        count, traits = self.task.n_components, self.traits
        matrix = self.cross(traits.mixing @ traits.vectors)
        plan, found = self._decompose(
            matrix, self.columns, count, self.sparsity, self.task.settings
        )
        if not found:
            raise InputError("The two tables are exactly unrelated, so there is no component.")
        order, _ = by_value(found)
        table = diagnostics([found[position] for position in order], order)
        report_solver(table, count, self.task.settings.max_iter)
        report_selection(table, found, plan, self.columns)
        values, p, q = _triplets(found)
        signs = np.array([[sign_of(vector[None])] for vector in p])
        p, q = signs * p + 0.0, signs * q + 0.0
        x, y = (
            _side(self.x, q * self.factors, table),
            _side(traits.problem, p @ traits.mixing, table),
        )
        if self.sparsity.column_groups is not None:
            groups = selected_groups(
                self.columns, q, table["sparse_columns"], table["n_column_groups"]
            )
            x = replace(
                x, column_groups=self.columns.memberships, selected_groups={"columns": groups}
            )
        return TwoTables(x, y, values, q, p, float((matrix**2).sum()), self._slopes(x))

    def roughly(
        self, matrix: np.ndarray, count: int, sparsity: Sparsity
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return δ, p and q for another YᵀX, with fewer components if there is no room."""
        if sparsity.n_variables is None and sparsity.n_traits is None:
            values, axes = np.linalg.eigh(matrix @ matrix.T)
            values, p = np.sqrt(np.maximum(values[::-1][:count], 0)), axes.T[::-1][:count]
            return values, p, ratio(p @ matrix, values[:, None])
        columns, pool = self._pool(matrix, count, sparsity)
        settings = replace(self.task.settings, tol=_ROUGH_TOLERANCE, has_second_starts=False)
        with silenced(), saving_to(None):
            found = self._decompose(matrix[:, columns], pool, count, sparsity, settings)[1]
        if not found:
            return np.zeros(1), np.zeros((1, len(matrix))), np.zeros((1, matrix.shape[1]))
        values, p, part = _triplets(found)
        q = np.zeros((len(values), matrix.shape[1]))
        q[:, columns] = part
        return values, p, q

    def _pool(
        self, matrix: np.ndarray, count: int, sparsity: Sparsity
    ) -> tuple[np.ndarray | slice, Grouping]:
        """Keep the variables whose columns are longest, since no p gives the others as much."""
        margins, names, counts = self.x.margins, self.columns.names, np.ravel(sparsity.n_variables)
        if sparsity.column_groups is not None or None in counts:
            return slice(None), self.columns
        if (size := count * max(_LEAST_POOL, _POOL_FACTOR * counts.max())) >= len(names):
            return slice(None), self.columns
        squares = np.bincount(margins.variable_of_column, np.einsum("ij,ij->j", matrix, matrix))
        chosen = np.zeros(len(names), dtype=bool)
        chosen[np.argpartition(squares, -size)[-size:]] = True
        part = margins.take_variables(chosen)
        masses = part.column_masses / part.column_masses.sum()
        fields = part.variable_of_column, pd.RangeIndex(size), np.ones(size), masses, "variable"
        pool = grouping(self.backend, *fields, margins.centred_columns)
        return np.flatnonzero(chosen[margins.variable_of_column]), pool

    def _decompose(
        self,
        matrix: np.ndarray,
        columns: Grouping,
        count: int,
        sparsity: Sparsity,
        settings: Settings,
    ) -> tuple[list[Limits], list[Component]]:
        operator = DenseOperator.of(matrix, np.ones(len(matrix)), self.backend)
        with drawing_for(np.ones(len(matrix))):
            plan, result = solve_sparse(operator, self.rows, columns, count, sparsity, settings)
        return plan, result.components

    def _slopes(self, x: Solution) -> np.ndarray:
        problem, roots = self.traits.problem, np.sqrt(x.margins.row_masses)
        on_scores = np.linalg.lstsq((x.row_coordinates * roots).T, self.traits.vectors.T)[0]
        if problem.adjustment is None:
            return on_scores
        return np.vstack([problem.adjustment.slopes, on_scores])


@contextmanager
def paired(x_task: FitTask, y_task: FitTask, whiten: bool) -> Iterator[Pair]:
    """Code both tables. X stays on the device inside the `with` block."""
    traits = CodedTraits.of(y_task, whiten)
    traits.check()
    with prepare(x_task) as problem:
        yield Pair(problem, traits, x_task, y_task, whiten)


def _triplets(components: list[Component]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    order, values = by_value(components)
    triplets = [components[position].triplet for position in order]
    p, q = np.vstack([to_host(t.p) for t in triplets]), np.vstack([to_host(t.q) for t in triplets])
    return values, p, q


def _side(problem: Problem, weights: np.ndarray, table: pd.DataFrame) -> Solution:
    """Return one table's scores as a solution, so that it places new rows as any other does."""
    scores = project(problem, weights)
    vectors = scores * np.sqrt(problem.margins.row_masses)
    values = np.linalg.norm(vectors, axis=1)
    p = ratio(vectors, values[:, None])
    return solution_with(
        problem,
        values=values,
        p=p,
        q=weights,
        row_coordinates=scores,
        row_projections=scores,
        gradients=to_host(problem.operator.apply_adjoint(problem.operator.backend.asarray(p))),
        row_rule=None,
        diagnostics=table,
    )
