"""The fitted results that every analysis has, derived from its solution on demand."""

from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.memberships import Memberships, Nested
from smca_accel.errors import whole_number
from smca_accel.models.fitted import Fitted
from smca_accel.models.solution import Solution, ratio, share


class Results(Fitted[Solution]):
    """Tables are float64 on the host, with one column per component: dim1, dim2, ...

    Rows, variables and columns without mass stay in the tables, as zeros.
    """

    @property
    def n_components_(self) -> int:
        """The number of components found."""
        return len(self._fitted.values)

    @property
    def n_iter_(self) -> int:
        """The most iterations that a component took."""
        return int(self._fitted.diagnostics["iterations"].max())

    @property
    def eigenvalues_(self) -> np.ndarray:
        """δ² = (pᵀXq)², in decreasing order."""
        return self._fitted.values**2

    @property
    def total_inertia_(self) -> float:
        """‖X‖², from the data, whatever the number of components."""
        return float(self._fitted.margins.column_inertias.sum())

    @property
    def explained_inertia_ratio_(self) -> np.ndarray:
        """Each eigenvalue over the total inertia."""
        return self.eigenvalues_ / self.total_inertia_

    @property
    def row_coordinates_(self) -> pd.DataFrame:
        """δ p / √r. A row without weight is placed as `transform` would place it."""
        return self._by_row(self._fitted.row_coordinates.copy())

    @property
    def column_masses_(self) -> pd.Series:
        """c: the columns' shares of the table, or in a PCA their weights."""
        return self._per_column(self._fitted.margins.column_masses, "mass")

    @property
    def column_inertias_(self) -> pd.Series:
        """Each column's part of the total inertia."""
        return self._per_column(self._fitted.margins.column_inertias, "inertia")

    @property
    def column_vectors_(self) -> pd.DataFrame:
        """q: orthonormal columns, exactly zero on variables that are not selected."""
        return self._by_column(self._fitted.q)

    @property
    def column_standard_coordinates_(self) -> pd.DataFrame:
        """q / √c."""
        return self._by_column(ratio(self._fitted.q, np.sqrt(self._fitted.margins.column_masses)))

    @property
    def column_coordinates_(self) -> pd.DataFrame:
        """δ q / √c."""
        return self.column_standard_coordinates_ * self._fitted.values

    @property
    def column_contributions_(self) -> pd.DataFrame:
        """q²: each column sums to 1."""
        return self._by_column(self._fitted.q**2)

    @property
    def column_cos2_(self) -> pd.DataFrame:
        """(Xᵀ p)ⱼ² / ‖Xⱼ‖²: the share of each column's inertia that lies along p."""
        return self._by_column(self._column_cosines() ** 2)

    @property
    def variable_contributions_(self) -> pd.DataFrame:
        """The sum of the contributions of each variable's columns."""
        return self._by_variable(self._fitted.contributions.copy())

    @property
    def selected_variables_(self) -> dict[str, pd.Index]:
        """Each component's variables, by decreasing contribution."""
        return self.top_variables(len(self._fitted.labels.variables))

    def top_variables(self, count: int = 10) -> dict[str, pd.Index]:
        """The first `count` of each component's `selected_variables_`."""
        fitted, count = self._fitted, whole_number("count", count)
        return {
            dimension: fitted.labels.variables[fitted.ranking(component, count)]
            for component, dimension in enumerate(fitted.dimensions)
        }

    @property
    def selected_groups_(self) -> dict[str, pd.Index]:
        """The `column_groups` of each component that selects among them, the largest part first."""
        return dict(self._fitted.selected_groups.get("columns", {}))

    def contributions_by(self, groups: Any = None) -> pd.DataFrame:
        """`variable_contributions_` summed by group: by default those of the fit.

        `groups` maps a name to variables, as `read_groups` does. A variable counts in full in
        each of its groups, so overlapping ones add up to more than 1.
        """
        return self._summed(self._fitted.contributions, groups)

    @property
    def diagnostics_(self) -> pd.DataFrame:
        """Per component: order of extraction, radii, work, convergence and residuals."""
        return self._fitted.diagnostics.copy()

    @property
    def kernels_(self) -> str:
        """How the data was held and what multiplied it, such as "packed, numba"."""
        return self._fitted.kernels

    @property
    def imputation_(self) -> dict[str, Any] | None:
        """With missing="impute": n_components, n_cells, noise (σ²), iterations and converged."""
        imputation = self._fitted.imputation
        return None if imputation is None else imputation.summary

    def _summed(self, per_variable: np.ndarray, groups: Any) -> pd.DataFrame:
        fitted = self._fitted
        own = fitted.column_groups
        if groups is not None or own is None:
            mapping = groups.groups if isinstance(groups, Nested) else groups
            own = Memberships.of(mapping, fitted.labels.variables, "groups")
        return fitted.table(own.total(per_variable), own.names.rename("group"))

    def _column_cosines(self) -> np.ndarray:
        lengths = np.sqrt(self._fitted.margins.column_inertias)
        return np.clip(ratio(self._fitted.along_p(), lengths), -1, 1)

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
    """With the results about rows, for analyses whose rows are the table's own."""

    @property
    def row_masses_(self) -> pd.Series:
        """r: the rows' weights, summing to 1."""
        return self._per_row(self._fitted.margins.row_masses, "mass")

    @property
    def row_inertias_(self) -> pd.Series:
        """Each row's part of the total inertia."""
        fitted = self._fitted
        return self._per_row(fitted.margins.row_masses * fitted.squared_distances, "inertia")

    @property
    def row_distances_(self) -> pd.Series:
        """Each row's distance from the centre: in CA and MCA, the χ² distance."""
        return self._per_row(np.sqrt(np.maximum(self._fitted.squared_distances, 0)), "distance")

    @property
    def row_vectors_(self) -> pd.DataFrame:
        """p: orthonormal columns."""
        return self._by_row(self._fitted.p.copy())

    @property
    def row_standard_coordinates_(self) -> pd.DataFrame:
        """p / √r: weighted mean 0 and variance 1."""
        return self.row_coordinates_ / self._fitted.values

    @property
    def row_contributions_(self) -> pd.DataFrame:
        """p²: each column sums to 1."""
        return self._by_row(self._fitted.p**2)

    @property
    def row_cos2_(self) -> pd.DataFrame:
        """(X q)ᵢ² / ‖Xᵢ‖²: the share of each row's inertia that lies along q."""
        fitted = self._fitted
        return self._by_row(share(fitted.row_projections**2, fitted.squared_distances))

    @property
    def selected_row_groups_(self) -> dict[str, pd.Index]:
        """The `row_groups` of each component that selects among them, the largest part first."""
        return dict(self._fitted.selected_groups.get("rows", {}))

    @property
    def supplementary_levels_(self) -> dict[str, pd.DataFrame]:
        """Of `supplementary_categorical`: "coordinates", "cos2", "test_values" and "eta2"."""
        return self._supplementary("levels")

    @property
    def supplementary_quantities_(self) -> dict[str, pd.DataFrame]:
        """Of `supplementary_quantitative`: "coordinates", "cos2" and "correlations"."""
        return self._supplementary("quantities")

    def _supplementary(self, kind: str) -> dict[str, pd.DataFrame]:
        tables = self._fitted.supplementary.get(kind, {})
        return {name: table.copy() for name, table in tables.items()}

    def _per_row(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._fitted.labels.rows, name=name, copy=True)
