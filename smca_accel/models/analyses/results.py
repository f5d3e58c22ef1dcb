"""The fitted results that every analysis has, derived from its solution on demand."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from smca_accel.data.memberships import Memberships, Nested
from smca_accel.docstrings import documented_by
from smca_accel.errors import whole_number
from smca_accel.fit.solution import Solution, ratio, share
from smca_accel.fit.verdicts import assessment_of
from smca_accel.models.fitted import Fitted


class Results(Fitted[Solution]):
    """The results of every analysis.

    Tables are float64 on the host, with one column for each component: dim1, dim2, and so on. Rows,
    variables and columns without mass stay in the tables, as zeros.

    The docstring of each fitted attribute starts with its type, and `documented_by` copies it to
    the estimators. The methods that end in `_results` tell the result files what an analysis adds.
    """

    # What `_associations` measures, and whether maps draw the columns as arrows.
    _association_name: ClassVar[str] = "cos²"
    _columns_are_directions: ClassVar[bool] = False
    _takes_robust: ClassVar[bool] = False
    # Whether the table can hold both labels and measurements.
    _is_mixed: ClassVar[bool] = False

    @property
    def n_components_(self) -> int:
        """int: The number of components that were found."""
        return len(self._fitted.values)

    @property
    def n_iter_(self) -> int:
        """int: The largest number of iterations that a component took."""
        return int(self._fitted.diagnostics["iterations"].max())

    @property
    def eigenvalues_(self) -> np.ndarray:
        """ndarray of shape (n_components,): The inertia δ² of each component, largest first."""
        return self._fitted.values**2

    @property
    def total_inertia_(self) -> float:
        """float: The total inertia of the data, ‖X‖², whatever the number of components."""
        return float(self._fitted.margins.column_inertias.sum())

    @property
    def explained_inertia_ratio_(self) -> np.ndarray:
        """ndarray of shape (n_components,): Each eigenvalue over the total inertia."""
        return self.eigenvalues_ / self.total_inertia_

    @property
    def row_coordinates_(self) -> pd.DataFrame:
        """DataFrame of shape (n_rows, n_components): The rows' principal coordinates, δp/√r.

        A row of weight 0 is placed as `transform` would place it.
        """
        return self._by_row(self._fitted.row_coordinates.copy())

    @property
    def column_masses_(self) -> pd.Series:
        """Series of shape (n_columns,): The columns' masses c, or in a PCA their weights.

        In an MCA, the columns are the levels, and are indexed by (variable, level).
        """
        return self._per_column(self._fitted.margins.column_masses, "mass")

    @property
    def column_inertias_(self) -> pd.Series:
        """Series of shape (n_columns,): Each column's part of the total inertia."""
        return self._per_column(self._fitted.margins.column_inertias, "inertia")

    @property
    def column_vectors_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The orthonormal column vectors q.

        They are exactly zero on the variables that are not selected.
        """
        return self._by_column(self._fitted.q)

    @property
    def column_standard_coordinates_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The columns' standard coordinates, q/√c."""
        return self._by_column(ratio(self._fitted.q, np.sqrt(self._fitted.margins.column_masses)))

    @property
    def column_coordinates_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The principal coordinates, δq/√c."""
        return self.column_standard_coordinates_ * self._fitted.values

    @property
    def column_contributions_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): Each column's share of a component, q²."""
        return self._by_column(self._fitted.q**2)

    @property
    def column_cos2_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The columns' squared cosines.

        Each is the share of a column's inertia that lies along p, whether it is selected or not.
        """
        return self._by_column(self._column_cosines() ** 2)

    @property
    def variable_contributions_(self) -> pd.DataFrame:
        """DataFrame of shape (n_variables, n_components): Each variable's share of a component.

        It is the sum of the contributions of the variable's columns.
        """
        return self._by_variable(self._fitted.contributions.copy())

    @property
    def selected_variables_(self) -> dict[str, pd.Index]:
        """dict of Index: The variables that each component uses, by decreasing contribution."""
        return self.top_variables(len(self._fitted.labels.variables))

    @documented_by()
    def top_variables(self, count: int = 10) -> dict[str, pd.Index]:
        """List the variables that contribute most to each component.

        Parameters
        ----------
        count : int
            The largest number of variables to list for a component.

        Returns
        -------
        dict of Index
            The first `count` of each component's `selected_variables_`.
        """
        fitted, count = self._fitted, whole_number("count", count)
        return {
            dimension: fitted.labels.variables[fitted.ranking(component, count)]
            for component, dimension in enumerate(fitted.dimensions)
        }

    @property
    def selected_groups_(self) -> dict[str, pd.Index]:
        """dict of Index: The `column_groups` that each sparse component uses, largest first."""
        return dict(self._fitted.selected_groups.get("columns", {}))

    @documented_by()
    def contributions_by(self, groups: Any = None) -> pd.DataFrame:
        """Add up `variable_contributions_` by group.

        Parameters
        ----------
        groups : mapping
            The variables of each group by its name, as `read_groups` returns them. By default they
            are the `column_groups` of the fit.

        Returns
        -------
        DataFrame of shape (n_groups, n_components)
            The sums. A variable counts in full in each of its groups, so overlapping groups can add
            up to more than 1.
        """
        return self._summed(self._fitted.contributions, groups)

    @property
    def diagnostics_(self) -> pd.DataFrame:
        """DataFrame: How each component was found.

        It gives the order of extraction, the radii, the numbers of selected and tied groups, the
        iterations and passes over the data, whether it converged, and the residuals of its
        constraints.
        """
        return self._fitted.diagnostics.copy()

    @property
    def assessment_(self) -> pd.DataFrame:
        """DataFrame: The `verdict` on each component, with its `cause`, `remedy` and evidence.

        A verdict is "structure", "noise", or one of the artefacts "few rows", "one region", "sex",
        "call rate" and "heterozygosity". "unchecked" means that no artefact was found, and that the
        noise floor was not measured.
        """
        return assessment_of(self._fitted, self._takes_robust)

    @property
    def kernels_(self) -> str:
        """str: How the data was stored and which kernels ran, such as "packed, numba"."""
        return self._fitted.kernels

    @property
    def imputation_(self) -> dict[str, Any] | None:
        """dict or None: What missing="impute" did.

        Its keys are n_components, n_cells, noise (σ²), iterations and converged.
        """
        imputation = self._fitted.imputation
        return None if imputation is None else imputation.summary

    def _associations(self) -> pd.DataFrame:
        """Return how closely each variable follows each component, selected or not."""
        return self.column_cos2_

    def _component_results(self) -> dict[str, np.ndarray]:
        """Return the columns that this analysis adds to eigenvalues.csv."""
        return {}

    def _column_results(self) -> list[pd.DataFrame]:
        """Return the tables that this analysis adds to columns.csv."""
        return []

    def _variable_results(self) -> list[pd.DataFrame]:
        """Return the tables of variables.csv, which groups.csv adds up by group."""
        return [self.variable_contributions_.add_prefix("contribution_")]

    def _summary_results(self) -> dict[str, Any]:
        """Return the entries that this analysis adds to summary.json."""
        return {}

    def _masses_of_placed_rows(self) -> np.ndarray | None:
        """Return the masses of the rows of `row_coordinates_`, or None if the model has none."""
        return None

    def _supplementary(self, kind: str) -> dict[str, pd.DataFrame]:
        tables = self._fitted.supplementary.get(kind, {})
        return {name: table.copy() for name, table in tables.items()}

    def _summed(self, per_variable: np.ndarray, groups: Any) -> pd.DataFrame:
        fitted = self._fitted
        memberships = fitted.column_groups
        if groups is not None or memberships is None:
            mapping = groups.groups if isinstance(groups, Nested) else groups
            memberships = Memberships.of(mapping, fitted.labels.variables, "groups")
        return fitted.table(memberships.total(per_variable), memberships.names.rename("group"))

    def _column_cosines(self) -> np.ndarray:
        lengths = np.sqrt(self._fitted.margins.column_inertias)
        return np.clip(ratio(self._fitted.column_gradients(), lengths), -1, 1)

    def _by_row(self, values: np.ndarray) -> pd.DataFrame:
        return self._fitted.table(values, self._fitted.labels.rows)

    def _by_column(self, values: np.ndarray) -> pd.DataFrame:
        names, positions = self._fitted.active_columns
        return self._fitted.table(values.take(positions, axis=1), names)

    def _per_column(self, values: np.ndarray, name: str) -> pd.Series:
        names, positions = self._fitted.active_columns
        return pd.Series(values[positions], names, name=name)

    def _by_variable(self, values: np.ndarray) -> pd.DataFrame:
        return self._fitted.table(values, self._fitted.labels.variables.rename("variable"))


class RowResults(Results):
    """The further results of an analysis whose X has one row for each row of the table."""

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

    def _masses_of_placed_rows(self) -> np.ndarray:
        return self.row_masses_.to_numpy()

    def _per_row(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._fitted.labels.rows, name=name, copy=True)
