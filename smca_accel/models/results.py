"""The fitted results of an MCA, sparse or not, derived from its solution on demand."""

import numpy as np
import pandas as pd

from smca_accel.errors import whole_number
from smca_accel.models.solution import Solution


class MCAResults:
    """Tables are float64 on the host, with one column per component: dim1, dim2, ...

    Rows, variables and levels without mass stay in the tables, as zeros.
    """

    _solution: Solution
    n_features_in_: int

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_solution")

    @property
    def _fitted(self) -> Solution:
        if not self.__sklearn_is_fitted__():
            from sklearn.exceptions import NotFittedError

            raise NotFittedError(f"This {type(self).__name__} has no results yet. Call fit first.")
        return self._solution

    @property
    def eigenvalues_(self) -> np.ndarray:
        """δ² = (pᵀXq)², in decreasing order."""
        return self._fitted.values**2

    @property
    def total_inertia_(self) -> float:
        """‖X‖², from the data's counts."""
        return float(self._fitted.margins.level_inertias.sum())

    @property
    def explained_inertia_ratio_(self) -> np.ndarray:
        """Each eigenvalue over the total inertia."""
        return self.eigenvalues_ / self.total_inertia_

    @property
    def row_masses_(self) -> pd.Series:
        """r: the rows' weights, summing to 1."""
        fitted = self._fitted
        return pd.Series(fitted.margins.row_masses, fitted.labels.rows, name="mass", copy=True)

    @property
    def column_masses_(self) -> pd.Series:
        """c: each level's frequency over the number of variables, summing to 1."""
        labels, masses = self._fitted.labels, self._fitted.margins.level_masses
        return pd.Series(masses[labels.columns], labels.levels, name="mass")

    @property
    def row_vectors_(self) -> pd.DataFrame:
        """p: orthonormal columns."""
        return self._by_row(self._fitted.p.copy())

    @property
    def column_vectors_(self) -> pd.DataFrame:
        """q: orthonormal columns, exactly zero on variables that are not selected."""
        return self._by_level(self._fitted.q)

    @property
    def row_coordinates_(self) -> pd.DataFrame:
        """δ p / √r. A row without weight gets its projection, unless the rows are sparse."""
        fitted = self._fitted
        masses = fitted.margins.row_masses
        coordinates = _ratio(fitted.values[:, None] * fitted.p, np.sqrt(masses))
        projected = (masses == 0) & ~fitted.sparse_rows[:, None]
        return self._by_row(np.where(projected, fitted.row_projections, coordinates))

    @property
    def column_coordinates_(self) -> pd.DataFrame:
        """δ q / √c."""
        fitted = self._fitted
        root_masses = np.sqrt(fitted.margins.level_masses)
        return self._by_level(_ratio(fitted.values[:, None] * fitted.q, root_masses))

    @property
    def row_contributions_(self) -> pd.DataFrame:
        """p²: each column sums to 1."""
        return self._by_row(self._fitted.p**2)

    @property
    def column_contributions_(self) -> pd.DataFrame:
        """q²: each column sums to 1."""
        return self._by_level(self._fitted.q**2)

    @property
    def row_cos2_(self) -> pd.DataFrame:
        """(X q)ᵢ² / ‖Xᵢ‖²: the share of each row's inertia that lies along q."""
        fitted = self._fitted
        return self._by_row(_share(fitted.row_projections**2, fitted.squared_distances))

    @property
    def column_cos2_(self) -> pd.DataFrame:
        """(Xᵀ p)ⱼ² / ‖Xⱼ‖²: the share of each level's inertia that lies along p."""
        inertias = self._fitted.margins.level_inertias
        return self._by_level(_share(self._level_inertias_along_p(), inertias))

    @property
    def variable_contributions_(self) -> pd.DataFrame:
        """The sum of the contributions of each variable's levels."""
        return self._by_variable(self._fitted.contributions.copy())

    @property
    def eta2_(self) -> pd.DataFrame:
        """K ‖Xₖᵀ p‖²: each variable's correlation ratio with the axis, selected or not."""
        fitted = self._fitted
        inertias = fitted.by_variable(self._level_inertias_along_p())
        return self._by_variable(np.minimum(fitted.margins.n_informative * inertias, 1.0))

    @property
    def selected_variables_(self) -> dict[str, pd.Index]:
        """Each component's variables, by decreasing contribution."""
        return self.top_variables(self.n_features_in_)

    def top_variables(self, count: int = 10) -> dict[str, pd.Index]:
        """The first `count` of each component's `selected_variables_`."""
        fitted, count = self._fitted, whole_number("count", count)
        return {
            dimension: fitted.labels.variables[fitted.ranking(component, count)]
            for component, dimension in enumerate(fitted.dimensions)
        }

    @property
    def diagnostics_(self) -> pd.DataFrame:
        """Per component: order of extraction, radii, work, convergence and residuals."""
        return self._fitted.diagnostics.copy()

    @property
    def kernels_(self) -> str:
        """How the products ran: on "packed" or "coded" data, by "numba", "cuda" or "portable"."""
        return self._fitted.kernels

    def _level_inertias_along_p(self) -> np.ndarray:
        fitted = self._fitted
        if fitted.inertias_along_p is None:
            return (fitted.values[:, None] * fitted.q) ** 2
        return fitted.inertias_along_p

    def _by_row(self, values: np.ndarray) -> pd.DataFrame:
        return self._table(values, self._fitted.labels.rows)

    def _by_level(self, values: np.ndarray) -> pd.DataFrame:
        labels = self._fitted.labels
        return self._table(values.take(labels.columns, axis=1), labels.levels)

    def _by_variable(self, values: np.ndarray) -> pd.DataFrame:
        return self._table(values, self._fitted.labels.variables.rename("variable"))

    def _table(self, values: np.ndarray, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values.T, index, self._fitted.dimensions.rename(None), copy=False)


def solution_of(model: MCAResults) -> Solution:
    return model._fitted


def about_variables(model: MCAResults, chosen: np.ndarray) -> MCAResults:
    """The results whose tables of variables and levels hold only those marked in `chosen`."""
    part = MCAResults()
    part._solution = model._fitted.take_variables(chosen)
    return part


def _ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    zeros = np.zeros_like(numerators)
    return np.divide(numerators, denominators, out=zeros, where=denominators > 0)


def _share(parts: np.ndarray, wholes: np.ndarray) -> np.ndarray:
    return np.minimum(_ratio(parts, wholes), 1.0)
