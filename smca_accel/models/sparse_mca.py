"""Sparse multiple correspondence analysis."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

from smca_accel.errors import InputError
from smca_accel.models.base import BaseMCA
from smca_accel.models.findings import report_selection
from smca_accel.models.groups import group_columns, group_rows
from smca_accel.models.plan import make_plan
from smca_accel.models.problem import mca_problem
from smca_accel.models.refusal import refusal
from smca_accel.solver.decomposition import Infeasible, decompose


class SparseMCA(BaseMCA):
    """MCA whose components each use a few variables, or groups of rows, and stay orthogonal.

    A radius or count is one value, or one per component in the order of extraction. None leaves
    a component unconstrained.

    Parameters
    ----------
    n_components : int
        Fewer are returned, with a notice, if the data's rank is lower.
    column_radius, row_radius : float, optional
        The bound on the sum of the groups' norms: from 1 (one group) to √(number of groups).
    n_variables : int, optional
        How many column groups each component selects, instead of `column_radius`.
    missing : {"frequency", "level", "error"}
        A missing cell takes its variable's observed frequencies, is a level of its own, or is
        refused.
    solver : {"exact", "pocs"}
        "exact" meets all constraints at once. "pocs" is the published algorithm, for reproducing
        its results: it meets a radius only roughly, and leaves no exact zeros.
    n_starts : int, optional
        Starts raced for each component: by default 16, or for "pocs" the singular vector alone.
    tol : float
        A component has converged when its unit vectors move less than this in an iteration.
    max_iter : int
        The most iterations for one component.
    random_state : int, NumPy generator or None

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"a": list("xxxyyy"), "b": list("xxyyyy"), "c": list("xyxyxy")})
    >>> sorted(SparseMCA(1, n_variables=2).fit(table).selected_variables_["dim1"])
    ['a', 'b']
    """

    def __init__(
        self,
        n_components: int = 5,
        *,
        column_radius: float | Sequence[float | None] | None = None,
        row_radius: float | Sequence[float | None] | None = None,
        n_variables: int | Sequence[int | None] | None = None,
        missing: str = "frequency",
        solver: str = "exact",
        n_starts: int | None = None,
        tol: float = 1e-8,
        max_iter: int = 2000,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.column_radius = column_radius
        self.row_radius = row_radius
        self.n_variables = n_variables
        self.missing = missing
        self.solver = solver
        self.n_starts = n_starts
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: None = None,
        *,
        row_groups: Any = None,
        column_groups: Mapping[Any, Any] | str | None = None,
        sample_weight: Any = None,
        row_group_weights: Mapping[Any, float] | None = None,
        column_group_weights: Mapping[Any, float] | None = None,
    ) -> Self:
        """Analyse `X`.

        Parameters
        ----------
        X : DataFrame, 2-D array of codes, or Genotypes, of shape (n_rows, n_variables)
            Every column is categorical, whatever its dtype.
        y : ignored
        row_groups : array of shape (n_rows,), optional
            Rows with one label are kept or dropped together. By default each row stands alone.
        column_groups : mapping or "levels", optional
            A group's name to its variables, or "levels" to select single levels. By default, and
            for a variable in no group, each variable stands alone.
        sample_weight : array of shape (n_rows,), optional
        row_group_weights, column_group_weights : mappings, optional
            A group's name to the factor on its norm in the radius: a heavier group is dropped
            sooner. By default 1, or for a named column group the square root of its size.
        """
        settings = self._settings(self.solver, self.n_starts)
        if self.n_variables is not None and not settings.exact:
            raise InputError(
                "solver='pocs' leaves no exact zeros, so it cannot count variables. Give "
                "column_radius instead of n_variables, or use solver='exact'."
            )
        with mca_problem(X, sample_weight, self.missing, self.n_components) as problem:
            rows = group_rows(problem, row_groups, row_group_weights)
            columns = group_columns(problem, column_groups, column_group_weights)
            plan = make_plan(
                self.n_components,
                rows,
                columns,
                row_radius=self.row_radius,
                column_radius=self.column_radius,
                n_variables=self.n_variables,
            )
            solve = partial(decompose, problem.operator, rows.side, columns.side, settings=settings)
            try:
                components = solve(plan)
            except Infeasible as failure:
                raise refusal(failure, plan, solve, single_rows=row_groups is None) from None
            self._keep(problem, components)
            report_selection(self._solution, components, plan, columns)
        return self
