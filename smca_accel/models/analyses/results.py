"""The results that only some analyses have.

Those of single rows and those of sparsity are classes to inherit from. The others are functions,
which a class assigns to the same names.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.numbers import ratio, share
from smca_accel.docstrings import documented_by
from smca_accel.errors import one_of
from smca_accel.fit.pipeline import FitTask
from smca_accel.fit.solution import Baseline
from smca_accel.fit.sparsity import Sparsity
from smca_accel.models.analyses.base import Analysis
from smca_accel.models.parameters import (
    MAX_ITER,
    TOL,
    WEIGHT_KIND,
    Given,
    among,
    number_of_starts,
    options_from,
    or_none,
    parameter,
    true_or_false,
)


@dataclass(eq=False, repr=False)
class RowAnalysis(Analysis):
    """An analysis whose X has one row for each row of the table."""

    weight_kind: str | None = WEIGHT_KIND()

    @property
    def row_masses_(self) -> pd.Series:
        """Series of shape (n_rows,): The rows' masses r, which add up to 1."""
        return self._per_row(self._fitted.margins.row_masses, "mass")

    @property
    def row_inertias_(self) -> pd.Series:
        """Series of shape (n_rows,): Each row's part of the total inertia."""
        fitted = self._fitted
        return self._per_row(fitted.margins.row_masses * fitted.squared_distances, "inertia")

    @property
    def row_distances_(self) -> pd.Series:
        """Series of shape (n_rows,): Each row's distance from the centre: χ² in CA and MCA."""
        return self._per_row(np.sqrt(np.maximum(self._fitted.squared_distances, 0)), "distance")

    @property
    def row_vectors_(self) -> pd.DataFrame:
        """DataFrame of shape (n_rows, n_components): The orthonormal row vectors p."""
        return self._by_row(self._fitted.p.copy())

    @property
    def row_standard_coordinates_(self) -> pd.DataFrame:
        """DataFrame of shape (n_rows, n_components): The rows' standard coordinates, p/√r.

        They have a weighted mean of 0 and a variance of 1.
        """
        return self.row_coordinates_ / self._fitted.values

    @property
    def row_contributions_(self) -> pd.DataFrame:
        """DataFrame of shape (n_rows, n_components): Each row's share of a component, p²."""
        return self._by_row(self._fitted.p**2)

    @property
    def row_cos2_(self) -> pd.DataFrame:
        """DataFrame of shape (n_rows, n_components): The rows' squared cosines.

        Each is the share of a row's inertia that lies along q.
        """
        fitted = self._fitted
        return self._by_row(share(fitted.row_projections**2, fitted.squared_distances))

    @property
    def selected_row_groups_(self) -> dict[str, pd.Index]:
        """dict of Index: The `row_groups` that each sparse component uses, largest first."""
        return dict(self._fitted.selected_groups.get("rows", {}))

    @property
    def supplementary_levels_(self) -> dict[str, pd.DataFrame]:
        """dict of DataFrame: The results for `supplementary_categorical`.

        Its keys are "coordinates", "cos2", "test_values" and "eta2".
        """
        return self._supplementary("levels")

    @property
    def supplementary_quantities_(self) -> dict[str, pd.DataFrame]:
        """dict of DataFrame: The results for `supplementary_quantitative`.

        Its keys are "coordinates", "cos2" and "correlations".
        """
        return self._supplementary("quantities")

    def _per_row(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._fitted.labels.rows, name=name, copy=True)


@dataclass(eq=False, repr=False)
class SparseAnalysis(Analysis):
    """An analysis whose components can be sparse. It comes first among a class's bases."""

    column_radius: float | Sequence[float | None] | None = parameter(
        None,
        "float, or sequence with one value for each component",
        "The largest sum of the norms of the column groups in q. It runs from 1, which "
        "selects one group, to √(number of groups), which selects all. None leaves a "
        "component unconstrained. A sequence is in the order in which the components "
        "are extracted.",
    )
    n_variables: int | Sequence[int | None] | None = parameter(
        None,
        "int, or sequence with one value for each component",
        "The number of variables, or of column groups, that each component selects. It "
        "takes the place of `column_radius`.",
    )
    refit: bool = parameter(
        False,
        "bool",
        "Whether to find the best variables without shrinking their loadings. A "
        "component then has the largest eigenvalue found on `n_variables` variables or "
        "groups, or on as many as `column_radius` selects.",
        true_or_false,
    )
    solver: str = parameter(
        "exact",
        '{"exact", "pocs"}',
        '"exact" meets all the constraints at once, with exact zeros. "pocs" alternates '
        "projections as Guillemot et al. (2020) do. It meets a radius only roughly, "
        "and leaves no exact zeros.",
        among(("exact", "pocs")),
    )
    n_starts: int | None = parameter(
        None,
        "int",
        "The number of starting points that are tried for each component. The default "
        'is 16, or 1 for "pocs", which then starts from the singular vector of the same '
        "rank.",
        or_none(number_of_starts),
    )
    tol: float = TOL(
        default=1e-8,
        description="A component has converged when its unit vectors move less than this in one "
        "iteration.",
    )
    max_iter: int = MAX_ITER(
        default=2000, description="The largest number of iterations for one component."
    )

    def _task(self, given: Given) -> FitTask:
        floor = given.get("robust") if self.noise_floor is None else self.noise_floor
        sparsity = options_from(Sparsity, given)
        return replace(super()._task(given), sparsity=sparsity, noise_floor=bool(floor))

    @property
    def classical_eigenvalues_(self) -> np.ndarray:
        """ndarray of shape (n_components,): The eigenvalues of the analysis without sparsity."""
        return self._baseline.eigenvalues.copy()

    @property
    def fit_ratio_(self) -> np.ndarray:
        """ndarray of shape (n_components,): The share of the classical inertia that is kept.

        Entry k is the sum of the first k eigenvalues, over that of the classical ones.
        """
        return share(self.eigenvalues_.cumsum(), self._baseline.eigenvalues.cumsum())

    @property
    def zero_ratio_(self) -> np.ndarray:
        """ndarray of shape (n_components,): The share of the column groups that are dropped.

        Entry k is the mean over the first k components.
        """
        table = self._fitted.diagnostics
        return _zero_ratio(
            table["sparse_columns"], table["n_column_groups"], self._baseline.n_column_groups
        )

    @property
    def row_zero_ratio_(self) -> np.ndarray:
        """ndarray of shape (n_components,): The share of the rows or row groups that are dropped.

        Entry k is the mean over the first k components.
        """
        table = self._fitted.diagnostics
        return _zero_ratio(table["sparse_rows"], table["n_row_groups"], self._baseline.n_row_groups)

    @property
    def _baseline(self) -> Baseline:
        assert self._fitted.baseline is not None
        return self._fitted.baseline

    def _component_results(self) -> dict[str, np.ndarray]:
        return {
            "classical_eigenvalue": self.classical_eigenvalues_,
            "fit_ratio": self.fit_ratio_,
            "zero_ratio": self.zero_ratio_,
            "row_zero_ratio": self.row_zero_ratio_,
        }


def _zero_ratio(sparse: pd.Series, n_selected: pd.Series, n_groups: int) -> np.ndarray:
    return ((n_groups - n_selected) * sparse / n_groups).expanding().mean().to_numpy()


def correlation_ratios(self: Any) -> pd.DataFrame:
    """DataFrame of shape (n_variables, n_components): Each variable's correlation ratio η².

    It is the share of a component's variance that lies between the variable's levels, whether
    the variable is selected or not. For a measurement it is the squared correlation.
    """
    ratios = map(self._fitted.correlation_ratios(), range(len(self._fitted.values)))
    return self._by_variable(np.stack(list(ratios)))


@documented_by(Analysis.contributions_by)
def eta2_by(self: Any, groups: Any = None) -> pd.DataFrame:
    """Add up `eta2_` by group.

    Returns
    -------
    DataFrame of shape (n_groups, n_components)
        The sums. A group with many variables, such as a long gene, gets more by its size alone.
    """
    return self._fitted.summed(self.eta2_.to_numpy().T, groups)


def column_distances(self: Any) -> pd.Series:
    """Series of shape (n_columns,): Each column's χ² distance from the centre."""
    inertias, masses = self.column_inertias_, self.column_masses_.to_numpy()
    return pd.Series(np.sqrt(ratio(inertias.to_numpy(), masses)), inertias.index, name="distance")


@documented_by()
def map_coordinates(self: Any, kind: str = "symmetric") -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the coordinates of the rows and of the columns, scaled for one map.

    Parameters
    ----------
    kind : {"symmetric", "rows", "columns"}
        Which points are in principal coordinates: both sets, the rows or the columns. In the
        last two cases they lie at barycentres of the other set, which is in standard
        coordinates.

    Returns
    -------
    rows : DataFrame of shape (n_rows, n_components)
        The coordinates of the rows.
    columns : DataFrame of shape (n_columns, n_components)
        The coordinates of the columns.
    """
    one_of("kind", kind, ("symmetric", "rows", "columns"))
    return (
        self.row_standard_coordinates_ if kind == "columns" else self.row_coordinates_,
        self.column_standard_coordinates_ if kind == "rows" else self.column_coordinates_,
    )
