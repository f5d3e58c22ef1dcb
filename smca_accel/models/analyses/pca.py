"""Principal component analysis, classical and sparse."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from smca_accel.data.genotypes import Genotypes
from smca_accel.data.memberships import Nested
from smca_accel.data.numbers import ratio
from smca_accel.docstrings import documented_by
from smca_accel.encoding.dataset import Dataset
from smca_accel.encoding.measurements import (
    MeasurementCoding,
    MeasurementOptions,
    encode_measurements,
)
from smca_accel.errors import InputError
from smca_accel.fit.new_rows import coordinates_of
from smca_accel.fit.pipeline import Encoder, FitTask
from smca_accel.fit.sparsity import Sparsity
from smca_accel.models.analyses.base import Traits, like_input
from smca_accel.models.analyses.description import describe_axes
from smca_accel.models.analyses.results import RowAnalysis, SparseAnalysis
from smca_accel.models.parameters import (
    AUTOSOMES_ONLY,
    BALANCE_ROW_GROUPS,
    IMPUTE_COMPONENTS,
    LINKAGE_WEIGHTS,
    MAX_KINSHIP,
    OUTLIER_SD,
    RIDGE,
    ROBUST,
    ROW_RADIUS,
    TOL,
    Given,
    among,
    estimator,
    options_from,
    or_none,
    parameter,
    tolerance,
)

# Products with packed calls are faster if float32's error is allowed. A table gains nothing by it.
_GENOTYPE_TOLERANCE, _TABLE_TOLERANCE = 1e-6, 1e-10


def _check_scale(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_) and value != "binomial":
        raise InputError(f"{name} must be True, False or 'binomial', not {value!r}.")


@dataclass(eq=False, repr=False)
class BasePCA(RowAnalysis):
    scale: bool | str = parameter(
        True,
        'bool or "binomial"',
        "True divides each centred column by its standard deviation, and False leaves "
        'it as it is. "binomial" divides by √(2 f (1 − f)) for an allele of frequency '
        "f, as PLINK does.",
        _check_scale,
    )
    missing: str = parameter(
        "mean",
        '{"mean", "impute", "error"}',
        "A missing cell takes the mean of its column, takes the value that regularised "
        "iterative PCA predicts from the rest of its row, or raises an error.",
        among(("mean", "impute", "error")),
    )
    impute_components: int | None = IMPUTE_COMPONENTS()
    robust: bool = ROBUST()
    ridge: float | None = RIDGE()
    linkage_weights: bool | None = LINKAGE_WEIGHTS()
    autosomes_only: bool | None = AUTOSOMES_ONLY()
    max_kinship: float | None = MAX_KINSHIP()
    outlier_sd: float | None = OUTLIER_SD()

    _traits: ClassVar[Traits] = Traits("r²", columns_are_directions=True)

    describe_axes = describe_axes

    def _encoder(self, given: Given) -> Encoder:
        return partial(encode_measurements, options=options_from(MeasurementOptions, given))

    def _task(self, given: Given) -> FitTask:
        takes_ridge = bool(self.scale) and isinstance(given["X"], Genotypes)
        return super()._task({**given, "takes_ridge": takes_ridge})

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
        (coordinates, rows), coding = coordinates_of(self._fitted, X), self._coding
        centred = coordinates @ self._without_metric(self._fitted.q) * coding.scales
        values = centred + coding.moments.offsets + coding.moments.origins
        return like_input(X, pd.DataFrame(values, rows, self._fitted.labels.variables))

    def _column_results(self) -> list[pd.DataFrame]:
        return [self.correlations_.add_prefix("correlation_")]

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


@estimator
class PCA(BasePCA):
    """Principal component analysis of measurements, or of genotypes as dosages.

    It is the singular value decomposition X = P diag(δ) Qᵀ of the centred and scaled table, with
    the rows weighted by their masses r and the columns by their weights c.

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

    tol: float | None = TOL(
        default=None,
        description="The largest residual of an eigenvector, relative to the first eigenvalue. The "
        "default is 1e-6 for genotypes, and 1e-10 for a table.",
        check=or_none(tolerance),
    )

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
        return self._fit(locals())

    def _task(self, given: Given) -> FitTask:
        usual = _GENOTYPE_TOLERANCE if isinstance(given["X"], Genotypes) else _TABLE_TOLERANCE
        return super()._task({**given, "tol": self.tol or usual})


@estimator
class SparsePCA(SparseAnalysis, BasePCA):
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

    row_radius: float | Sequence[float | None] | None = ROW_RADIUS()
    balance_row_groups: bool | None = BALANCE_ROW_GROUPS()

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
        return self._fit(locals())
