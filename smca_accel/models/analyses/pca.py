"""Principal component analysis, classical and sparse."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from smca_accel.data.genotypes import Genotypes
from smca_accel.data.memberships import Nested
from smca_accel.docstrings import documented_by
from smca_accel.encoding.dataset import Dataset
from smca_accel.encoding.measurements import (
    MeasurementCoding,
    MeasurementOptions,
    pca_problem,
)
from smca_accel.encoding.robust import RobustOptions
from smca_accel.errors import InputError, spell, whole_number
from smca_accel.fit.solution import ratio
from smca_accel.fit.solve import fit_classical, settings_of
from smca_accel.fit.sparsity import Sparsity
from smca_accel.models.analyses.base import ImputingModel, Model, SparseModel, like_input
from smca_accel.models.analyses.description import DescribedResults
from smca_accel.models.analyses.robust import RobustModel
from smca_accel.solver.svd import truncated_svd

# Products with packed calls are faster if float32's error is allowed. A table gains nothing by it.
_GENOTYPE_TOLERANCE, _TABLE_TOLERANCE = 1e-6, 1e-10


class BasePCA(RobustModel, DescribedResults):
    scale: bool | str

    _association_name: ClassVar[str] = "r²"
    _columns_are_directions: ClassVar[bool] = True

    @property
    def mean_(self) -> pd.Series:
        """Series of shape (n_variables,): Each variable's weighted mean."""
        return self._per_column(self._coding.moments.means, "mean")

    @property
    def scale_(self) -> pd.Series:
        """Series of shape (n_variables,): What each centred variable was divided by.

        A standard deviation divides by n, and not by n − 1.
        """
        return self._per_column(self._coding.scales, "scale")

    @property
    def correlations_(self) -> pd.DataFrame:
        """DataFrame of shape (n_variables, n_components): The variables' correlations.

        Each is the weighted correlation with the rows' coordinates, whether the variable is
        selected or not.
        """
        return self._by_column(self._column_cosines())

    @property
    def column_standard_coordinates_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The principal axes, M^−½ q for metric M."""
        return self._by_column(self._without_metric(self._fitted.q))

    def inverse_transform(self, X: Any) -> Any:
        """Rebuild a table in the variables' units from coordinates, by the reconstitution formula.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_components)
            The coordinates, on all the components or on some of them.

        Returns
        -------
        DataFrame of shape (n_rows, n_variables)
            The table. It is an array if `X` has no labels.
        """
        (coordinates, rows), coding = self._coordinates(X), self._coding
        centred = coordinates @ self._without_metric(self._fitted.q) * coding.scales
        values = centred + coding.moments.offsets + coding.moments.origins
        return like_input(X, pd.DataFrame(values, rows, self._fitted.labels.variables))

    def _takes_ridge(self, dataset: Dataset) -> bool:
        return bool(self.scale) and isinstance(dataset.table, Genotypes)

    def _column_results(self) -> list[pd.DataFrame]:
        return [self.correlations_.add_prefix("correlation_")]

    @property
    def _scales_quantities(self) -> bool:
        return bool(self.scale)

    @property
    def _coding(self) -> MeasurementCoding:
        return cast(MeasurementCoding, self._fitted.coding)

    def _without_metric(self, vectors: np.ndarray) -> np.ndarray:
        if self._coding.root is None:
            return ratio(vectors, self._fitted.margins.column_scales)
        return np.linalg.solve(self._coding.root, vectors.T).T

    def _column_cosines(self) -> np.ndarray:
        if (coding := self._coding).root is None:
            return super()._column_cosines()
        covariances = self._without_metric(self._fitted.column_gradients())
        return np.clip(ratio(covariances, coding.moments.deviations / coding.scales), -1, 1)


@documented_by(Model, MeasurementOptions, ImputingModel, RobustOptions, truncated_svd, settings_of)
class PCA(BasePCA):
    """Principal component analysis of measurements, or of genotypes as dosages.

    It is the singular value decomposition X = P diag(δ) Qᵀ of the centred and scaled table, with
    the rows weighted by their masses r and the columns by their weights c.

    Parameters
    ----------
    tol : float
        The largest residual of an eigenvector, relative to the first eigenvalue. The default is
        1e-6 for genotypes, and 1e-10 for a table.

    References
    ----------
    Saporta (2011). Probabilités, analyse des données et statistique, 3rd edition. Technip.

    Lê, Josse and Husson (2008). FactoMineR: a package for multivariate analysis. Journal of
    Statistical Software 25(1), 1-18.

    Examples
    --------
    >>> PCA(2).fit([[1, 2], [2, 1], [3, 4], [4, 3]]).eigenvalues_.round(3)
    array([1.6, 0.4])
    """

    def __init__(
        self,
        n_components: int = 5,
        *,
        scale: bool | str = True,
        missing: str = "mean",
        impute_components: int | None = None,
        robust: bool = False,
        ridge: float | None = None,
        linkage_weights: bool | None = None,
        autosomes_only: bool | None = None,
        max_kinship: float | None = None,
        noise_floor: bool | None = None,
        tol: float | None = None,
        max_iter: int = 500,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.scale = scale
        self.missing = missing
        self.impute_components = impute_components
        self.robust = robust
        self.ridge = ridge
        self.linkage_weights = linkage_weights
        self.autosomes_only = autosomes_only
        self.max_kinship = max_kinship
        self.noise_floor = noise_floor
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    @documented_by(Dataset, MeasurementOptions)
    def fit(
        self,
        X: Any,
        y: None = None,
        *,
        sample_weight: Any = None,
        variable_weights: Any = None,
        metric: Any = None,
        covariates: Any = None,
        supplementary_categorical: Any = None,
        supplementary_quantitative: Any = None,
    ) -> Self:
        """Fit the model to `X`.

        Parameters
        ----------
        sample_weight : array of shape (n_rows,)
            The weight of each row, in the means and standard deviations too. A row of weight 0 is
            placed on the axes without shaping them.

        Returns
        -------
        self
            The fitted model.
        """
        usual = _GENOTYPE_TOLERANCE if isinstance(X, Genotypes) else _TABLE_TOLERANCE
        settings = settings_of(
            usual if self.tol is None else self.tol, self.max_iter, self.random_state
        )
        count = whole_number("n_components", self.n_components)
        options = MeasurementOptions(self.scale, self.missing, variable_weights, metric)
        dataset = self._dataset(
            X,
            sample_weight,
            covariates=covariates,
            supplementary_categorical=supplementary_categorical,
            supplementary_quantitative=supplementary_quantitative,
        )
        with pca_problem(dataset, options, count) as problem:
            task = self._task(problem, dataset, count, settings)
            self._store(fit_classical(task), task)
        return self


@documented_by(Model, Sparsity, MeasurementOptions, ImputingModel, RobustOptions, settings_of)
class SparsePCA(BasePCA, SparseModel):
    """PCA whose components each use a few variables, or rows, and stay orthogonal.

    Each component maximises δ = pᵀXq over unit vectors p and q whose group norms are within their
    radii, where X is the matrix that `PCA` decomposes. Without groups, a radius bounds the L1 norm,
    and this is the constrained SVD of Guillemot et al. (2019).

    References
    ----------
    Guillemot et al. (2019). A constrained singular value decomposition method that integrates
    sparsity and orthogonality. PLOS ONE 14(3), e0211463.

    Examples
    --------
    >>> table = [[1, 1, 3], [2, 2, 1], [3, 4, 1], [4, 4, 3]]
    >>> sorted(SparsePCA(1, n_variables=2).fit(table).selected_variables_["dim1"])
    [0, 1]
    """

    def __init__(
        self,
        n_components: int = 5,
        *,
        column_radius: float | Sequence[float | None] | None = None,
        row_radius: float | Sequence[float | None] | None = None,
        n_variables: int | Sequence[int | None] | None = None,
        scale: bool | str = True,
        missing: str = "mean",
        impute_components: int | None = None,
        robust: bool = False,
        ridge: float | None = None,
        linkage_weights: bool | None = None,
        autosomes_only: bool | None = None,
        max_kinship: float | None = None,
        balance_row_groups: bool | None = None,
        noise_floor: bool | None = None,
        refit: bool = False,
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
        self.scale = scale
        self.missing = missing
        self.impute_components = impute_components
        self.robust = robust
        self.ridge = ridge
        self.linkage_weights = linkage_weights
        self.autosomes_only = autosomes_only
        self.max_kinship = max_kinship
        self.balance_row_groups = balance_row_groups
        self.noise_floor = noise_floor
        self.refit = refit
        self.solver = solver
        self.n_starts = n_starts
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    @documented_by(PCA.fit, Sparsity)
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
        variable_weights: Any = None,
        metric: Any = None,
        covariates: Any = None,
        supplementary_categorical: Any = None,
        supplementary_quantitative: Any = None,
    ) -> Self:
        """Fit the model to `X`.

        Returns
        -------
        self
            The fitted model.
        """
        settings = self._settings()
        options = MeasurementOptions(self.scale, self.missing, variable_weights, metric)
        dataset = self._dataset(
            X,
            sample_weight,
            row_groups,
            covariates=covariates,
            supplementary_categorical=supplementary_categorical,
            supplementary_quantitative=supplementary_quantitative,
        )
        groups = row_groups, column_groups, row_group_weights, column_group_weights
        sparsity = self._sparsity(dataset, groups)
        with pca_problem(dataset, options, self.n_components) as problem:
            if sparsity.limits_columns and problem.coding.mixes_columns:
                raise InputError(
                    "A metric that is not diagonal mixes the variables, so a zero loading would "
                    f"not leave one out. Give {spell('variable_weights')} instead, or only "
                    f"{spell('row_radius')}."
                )
            self._fit_sparse(self._task(problem, dataset, self.n_components, settings, sparsity))
        return self
