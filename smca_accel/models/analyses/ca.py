"""Correspondence analysis of a contingency table, classical and sparse."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
import pandas as pd

from smca_accel.data.memberships import Nested
from smca_accel.data.numbers import ratio
from smca_accel.data.tables import widened
from smca_accel.docstrings import documented_by
from smca_accel.encoding.counts import CountCoding, encode_counts
from smca_accel.encoding.dataset import Dataset, weights_of
from smca_accel.errors import one_of
from smca_accel.fit.new_rows import Projected, coordinates_of, reconstituted
from smca_accel.fit.pipeline import Encoder, FitTask
from smca_accel.fit.sparsity import Sparsity
from smca_accel.models.analyses.base import Traits, like_input
from smca_accel.models.analyses.results import (
    RowAnalysis,
    SparseAnalysis,
    column_distances,
    map_coordinates,
)
from smca_accel.models.parameters import ROW_RADIUS, Given, estimator


class Chi2Test(NamedTuple):
    statistic: float
    degrees_of_freedom: int
    p_value: float
    n: float


class BaseCA(RowAnalysis):
    _traits: ClassVar[Traits] = Traits(takes_sparse_matrices=True)

    column_distances_ = property(column_distances)
    map_coordinates = map_coordinates

    def _encoder(self, given: Given) -> Encoder:
        return encode_counts

    def _task(self, given: Given) -> FitTask:
        return super()._task({**given, "X": widened(given["X"])})

    @property
    def chi2_test_(self) -> Chi2Test:
        """named tuple: Pearson's test of independence, over the rows and columns with counts.

        Its fields are `statistic`, `degrees_of_freedom`, `p_value` and `n`. It has no continuity
        correction.
        """
        from scipy.special import chdtrc

        margins, total = self._fitted.margins, self._fitted.weighting.total
        sizes = np.count_nonzero(margins.row_masses), np.count_nonzero(margins.column_masses)
        statistic, freedom = total * self.total_inertia_, int(sizes[0] - 1) * int(sizes[1] - 1)
        return Chi2Test(statistic, freedom, float(chdtrc(freedom, statistic)), total)

    @property
    def row_profiles_(self) -> Any:
        """DataFrame of shape (n_rows, n_columns): Each row divided by its total.

        It is a SciPy sparse array if the table was one.
        """
        return self._like_table(self._profiles.copy())

    @property
    def column_profiles_(self) -> Any:
        """DataFrame of shape (n_rows, n_columns): Each column divided by its total.

        It is a SciPy sparse array if the table was one.
        """
        return self._like_table(self._column_profiles())

    @property
    def supplementary_columns_(self) -> dict[str, pd.DataFrame]:
        """dict of DataFrame: The "coordinates" and "cos2" of the `supplementary_columns`."""
        return self._supplementary("columns")

    @documented_by()
    def chi2_distances(self, between: str = "rows") -> pd.DataFrame:
        """Compute the χ² distances between all pairs of profiles.

        Parameters
        ----------
        between : {"rows", "columns"}
            Whose profiles to compare.

        Returns
        -------
        DataFrame
            The square table of distances.
        """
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

    @documented_by()
    def inverse_transform(self, X: Any, *, totals: Any = None) -> Any:
        """Rebuild row profiles or counts from coordinates, by the reconstitution formula.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_components)
            The coordinates, on all the components or on some of them.
        totals : array of shape (n_rows,)
            The total of each row, which turns its profile into counts.

        Returns
        -------
        DataFrame of shape (n_rows, n_columns)
            The table. It is an array if `X` has no labels.
        """
        coordinates, rows = coordinates_of(self._fitted, X)
        counts = (
            reconstituted(self._fitted, coordinates) * weights_of(totals, rows, "totals")[:, None]
        )
        return like_input(X, pd.DataFrame(counts, rows, self._fitted.labels.variables))

    def _project(self, X: Any, covariates: Any = None, **options: Any) -> Projected:
        if (wide := widened(X)) is not X:  # a long table need not list its zeros
            X = wide.reindex(
                columns=wide.columns.union(self._fitted.inputs, sort=False), fill_value=0
            )
        return super()._project(X, covariates, **options)

    def _summary_results(self) -> dict[str, Any]:
        return {"chi2_test": self.chi2_test_._asdict()}

    @property
    def _profiles(self) -> Any:
        return cast(CountCoding, self._fitted.coding).profiles

    def _column_profiles(self) -> Any:
        margins = self._fitted.margins
        inverse = ratio(np.ones_like(margins.centres), margins.column_masses)
        return self._profiles * margins.row_masses[:, None] * inverse

    def _like_table(self, cells: Any) -> Any:
        labels = self._fitted.labels
        dense = isinstance(cells, np.ndarray)
        return pd.DataFrame(cells, labels.rows, labels.variables) if dense else cells.tocsr()


@estimator
class CA(BaseCA):
    """Correspondence analysis, which puts the rows and columns of a table of counts on shared axes.

    It is the singular value decomposition X = P diag(δ) Qᵀ of the centred row profiles, with the
    rows weighted by their masses r and the columns by their masses c.

    References
    ----------
    Saporta (2011). Probabilités, analyse des données et statistique, 3rd edition. Technip.

    Lê, Josse and Husson (2008). FactoMineR: a package for multivariate analysis. Journal of
    Statistical Software 25(1), 1-18.

    Examples
    --------
    >>> model = CA(1).fit([[30, 10], [10, 30]])
    >>> model.eigenvalues_.round(3), round(model.chi2_test_.statistic, 1)
    (array([0.25]), 20.0)
    """

    @documented_by(Dataset)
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
        """Fit the model to `X`.

        Parameters
        ----------
        X : DataFrame, array or SciPy sparse matrix of shape (n_rows, n_columns)
            The counts, or other amounts that are not negative. A DataFrame can also be in long
            form: two columns of labels, and perhaps one of counts. Totals get no weight.
        sample_weight : array of shape (n_rows,)
            A factor on each row's counts. A row of weight 0 is placed on the axes without shaping
            them.

        Returns
        -------
        self
            The fitted model.
        """
        return self._fit(locals())


@estimator
class SparseCA(SparseAnalysis, BaseCA):
    """CA whose components each use a few columns, or rows, and stay orthogonal.

    Each component maximises δ = pᵀXq over unit vectors p and q whose group norms are within their
    radii, where X is the matrix that `CA` decomposes. Each column is a variable. A component is
    centred, so it needs at least two columns.

    References
    ----------
    Guillemot et al. (2020). Sparse multiple correspondence analysis. 52èmes Journées de
    Statistique, 830-835.

    Examples
    --------
    >>> counts = [[30, 10, 21, 20], [10, 30, 20, 19], [20, 20, 19, 21]]
    >>> sorted(SparseCA(1, n_variables=2).fit(counts).selected_variables_["dim1"])
    [0, 1]
    """

    row_radius: float | Sequence[float | None] | None = ROW_RADIUS()

    @documented_by(CA.fit, Sparsity)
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
        """Fit the model to `X`.

        Returns
        -------
        self
            The fitted model.
        """
        return self._fit(locals())
