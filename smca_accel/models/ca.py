"""Correspondence analysis of a contingency table, classical and sparse."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from smca_accel.data.memberships import Nested
from smca_accel.errors import one_of
from smca_accel.models.base import Model, SparseModel, like_input
from smca_accel.models.fitting import fit_classical
from smca_accel.models.posing.counts import CountCoding, ca_problem
from smca_accel.models.posing.study import Study, weights_of
from smca_accel.models.results import RowResults
from smca_accel.models.solution import ratio


class Chi2Test(NamedTuple):
    statistic: float
    degrees_of_freedom: int
    p_value: float
    n: float


class BaseCA(Model, RowResults):
    _takes_sparse_matrices: ClassVar[bool] = True

    @property
    def chi2_test_(self) -> Chi2Test:
        """Pearson's test of independence, uncorrected, over the rows and columns with counts."""
        from scipy.special import chdtrc

        margins, total = self._fitted.margins, self._fitted.weighting.total
        sizes = np.count_nonzero(margins.row_masses), np.count_nonzero(margins.column_masses)
        statistic, freedom = total * self.total_inertia_, int(sizes[0] - 1) * int(sizes[1] - 1)
        return Chi2Test(statistic, freedom, float(chdtrc(freedom, statistic)), total)

    @property
    def row_profiles_(self) -> Any:
        """Each row over its total: a DataFrame, or a SciPy sparse array if the table was one."""
        return self._like_table(self._profiles.copy())

    @property
    def column_profiles_(self) -> Any:
        """Each column over its total, in the shape of the table."""
        return self._like_table(self._column_profiles())

    @property
    def column_distances_(self) -> pd.Series:
        """Each column's χ² distance from the centre."""
        margins = self._fitted.margins
        return self._per_column(
            np.sqrt(ratio(margins.column_inertias, margins.column_masses)), "distance"
        )

    @property
    def supplementary_columns_(self) -> dict[str, pd.DataFrame]:
        """Of `supplementary_columns`: "coordinates" and "cos2"."""
        return self._supplementary("columns")

    def chi2_distances(self, between: str = "rows") -> pd.DataFrame:
        """The square table of χ² distances between the profiles of the "rows" or the "columns"."""
        from sklearn.metrics.pairwise import euclidean_distances

        one_of("between", between, ("rows", "columns"))
        labels, margins = self._fitted.labels, self._fitted.margins
        profiles, masses, names = self._profiles, margins.column_masses, labels.rows
        if between == "columns":
            profiles, masses, names = self._column_profiles().T, margins.row_masses, labels.columns
        points = profiles * ratio(np.ones_like(masses), np.sqrt(masses))
        if not isinstance(points, np.ndarray):
            return pd.DataFrame(euclidean_distances(points.tocsr()), names, names)
        from scipy.spatial.distance import pdist, squareform

        return pd.DataFrame(squareform(pdist(points)), names, names)

    def map_coordinates(self, kind: str = "symmetric") -> tuple[pd.DataFrame, pd.DataFrame]:
        """The coordinates of the rows and of the columns, for one map.

        Parameters
        ----------
        kind : {"symmetric", "rows", "columns"}
            Both in principal coordinates; or only the side named, whose points are then the
            barycentres of the other's.
        """
        one_of("kind", kind, ("symmetric", "rows", "columns"))
        return (
            self.row_standard_coordinates_ if kind == "columns" else self.row_coordinates_,
            self.column_standard_coordinates_ if kind == "rows" else self.column_coordinates_,
        )

    def inverse_transform(self, X: Any, *, totals: Any = None) -> Any:
        """From coordinates back to row profiles, or to counts if given each row's total.

        `X` has shape (n_rows, n_components), or fewer components.
        """
        coordinates, rows = self._coordinates(X)
        counts = self._reconstituted(coordinates) * weights_of(totals, rows, "totals")[:, None]
        return like_input(X, pd.DataFrame(counts, rows, self._fitted.labels.variables))

    @property
    def _profiles(self) -> Any:
        assert isinstance(self._fitted.coding, CountCoding)
        return self._fitted.coding.profiles

    def _column_profiles(self) -> Any:
        margins = self._fitted.margins
        inverse = ratio(np.ones_like(margins.centres), margins.column_masses)
        return self._profiles * margins.row_masses[:, None] * inverse

    def _like_table(self, cells: Any) -> Any:
        labels = self._fitted.labels
        dense = isinstance(cells, np.ndarray)
        return pd.DataFrame(cells, labels.rows, labels.variables) if dense else cells.tocsr()


class CA(BaseCA):
    """Correspondence analysis: the rows and columns of a table of counts on shared axes.

    Parameters
    ----------
    n_components : int
        Fewer are returned, with a notice, if the table's rank is lower.
    tol, max_iter, random_state
        As in `MCA`.

    Examples
    --------
    >>> model = CA(1).fit([[30, 10], [10, 30]])
    >>> model.eigenvalues_.round(3), round(model.chi2_test_.statistic, 1)
    (array([0.25]), 20.0)
    """

    def __init__(
        self,
        n_components: int = 5,
        *,
        tol: float = 1e-10,
        max_iter: int = 500,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: None = None,
        *,
        sample_weight: Any = None,
        supplementary_columns: Any = None,
        supplementary_categorical: Any = None,
        supplementary_quantitative: Any = None,
    ) -> Self:
        """Analyse `X`.

        Parameters
        ----------
        X : DataFrame, 2-D array or SciPy sparse matrix, of shape (n_rows, n_columns)
            Counts, or other amounts that are not negative.
        y : ignored
        sample_weight : array of shape (n_rows,), optional
            Multiplies each row's counts. A row of weight 0 is placed without shaping the axes.
        supplementary_columns, supplementary_categorical, supplementary_quantitative : optional
            Further counts, labels and measurements to place on the axes: names of columns of `X`,
            or a Series or DataFrame with one line per row.
        """
        settings = self._settings()
        study = Study.of(
            X,
            sample_weight,
            sparse=True,
            supplementary_columns=supplementary_columns,
            supplementary_categorical=supplementary_categorical,
            supplementary_quantitative=supplementary_quantitative,
        )
        with ca_problem(study, self.n_components) as problem:
            self._keep(fit_classical(problem, study, self.n_components, settings), problem, study)
        return self


class SparseCA(BaseCA, SparseModel):
    """CA whose components each use a few columns, or rows, and stay orthogonal.

    The parameters are those of `SparseMCA`, with each column as a variable. A component is
    centred, so it needs at least two columns.

    Examples
    --------
    >>> counts = [[30, 10, 21, 20], [10, 30, 20, 19], [20, 20, 19, 21]]
    >>> sorted(SparseCA(1, n_variables=2).fit(counts).selected_variables_["dim1"])
    [0, 1]
    """

    def __init__(
        self,
        n_components: int = 5,
        *,
        column_radius: float | Sequence[float | None] | None = None,
        row_radius: float | Sequence[float | None] | None = None,
        n_variables: int | Sequence[int | None] | None = None,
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
        column_groups: Mapping[Any, Any] | Nested | None = None,
        sample_weight: Any = None,
        row_group_weights: Mapping[Any, float] | None = None,
        column_group_weights: Mapping[Any, float] | None = None,
        supplementary_columns: Any = None,
        supplementary_categorical: Any = None,
        supplementary_quantitative: Any = None,
    ) -> Self:
        """Analyse `X`. Groups are as in `SparseMCA.fit`, and the rest as in `CA.fit`."""
        settings = self._settings()
        study = Study.of(
            X,
            sample_weight,
            sparse=True,
            supplementary_columns=supplementary_columns,
            supplementary_categorical=supplementary_categorical,
            supplementary_quantitative=supplementary_quantitative,
        )
        groups = row_groups, column_groups, row_group_weights, column_group_weights
        with ca_problem(study, self.n_components) as problem:
            self._fit_sparse(problem, study, settings, *groups)
        return self
