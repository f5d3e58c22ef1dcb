"""Principal component analysis, classical and sparse."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from smca_accel.data.genotypes import Genotypes
from smca_accel.data.memberships import Nested
from smca_accel.errors import InputError, whole_number
from smca_accel.models.base import Model, SparseModel, like_input
from smca_accel.models.fitting import fit_classical, settings_of
from smca_accel.models.posing.measures import MeasureCoding, MeasureOptions, pca_problem
from smca_accel.models.posing.study import Study
from smca_accel.models.results import RowResults
from smca_accel.models.solution import ratio

# Packed calls are faster with float32's error, which a table of numbers has no need of.
_GENOTYPE_TOLERANCE, _TABLE_TOLERANCE = 1e-6, 1e-10


class BasePCA(Model, RowResults):
    scale: bool | str
    missing: str

    @property
    def mean_(self) -> pd.Series:
        """Each variable's weighted mean."""
        return self._per_column(self._coding.moments.means, "mean")

    @property
    def scale_(self) -> pd.Series:
        """What each centred variable was divided by. A variance divides by n, not n − 1."""
        return self._per_column(self._coding.scales, "scale")

    @property
    def correlations_(self) -> pd.DataFrame:
        """Each variable's weighted correlation with the rows' coordinates, selected or not."""
        return self._by_column(self._column_cosines())

    @property
    def column_standard_coordinates_(self) -> pd.DataFrame:
        """M^−½ q, for the metric M: the principal axes."""
        return self._by_column(self._without_metric(self._fitted.q))

    def inverse_transform(self, X: Any) -> Any:
        """From coordinates back to the variables' own units, by the reconstitution formula.

        `X` has shape (n_rows, n_components), or fewer components.
        """
        (coordinates, rows), coding = self._coordinates(X), self._coding
        centred = coordinates @ self._without_metric(self._fitted.q) * coding.scales
        values = centred + coding.moments.offsets + coding.moments.origins
        return like_input(X, pd.DataFrame(values, rows, self._fitted.labels.variables))

    @property
    def _coding(self) -> MeasureCoding:
        assert isinstance(self._fitted.coding, MeasureCoding)
        return self._fitted.coding

    def _without_metric(self, vectors: np.ndarray) -> np.ndarray:
        if self._coding.root is None:
            return ratio(vectors, self._fitted.margins.column_scales)
        return np.linalg.solve(self._coding.root, vectors.T).T

    def _column_cosines(self) -> np.ndarray:
        if (coding := self._coding).root is None:
            return super()._column_cosines()
        covariances = self._without_metric(self._fitted.along_p())
        return np.clip(ratio(covariances, coding.moments.deviations / coding.scales), -1, 1)


class PCA(BasePCA):
    """Principal component analysis of measurements, or of genotypes as dosages.

    Parameters
    ----------
    n_components : int
        Fewer are returned, with a notice, if the data's rank is lower.
    scale : bool or "binomial"
        Divide each centred column by its standard deviation, or not at all; or, as PLINK does,
        by √(2 f (1 − f)) for an allele of frequency f.
    missing : {"mean", "impute", "error"}
        A missing cell takes its column's mean, takes what regularised iterative PCA predicts from
        the rest of its row, or is refused.
    impute_components : int, optional
        The components that predict a missing cell. By default `n_components`.
    tol : float, optional
        As in `MCA`. By default 1e-6 for genotypes and 1e-10 for a table.
    max_iter, random_state
        As in `MCA`.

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
        tol: float | None = None,
        max_iter: int = 500,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.scale = scale
        self.missing = missing
        self.impute_components = impute_components
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: None = None,
        *,
        sample_weight: Any = None,
        variable_weights: Any = None,
        metric: Any = None,
        supplementary_categorical: Any = None,
        supplementary_quantitative: Any = None,
    ) -> Self:
        """Analyse `X`.

        Parameters
        ----------
        X : DataFrame, 2-D array or Genotypes, of shape (n_rows, n_variables)
        y : ignored
        sample_weight : array of shape (n_rows,), optional
            Also weighs the means and deviations. A row of weight 0 is only placed on the axes.
        variable_weights : array of shape (n_variables,), or mapping, optional
            A diagonal metric, used as given. A variable that a mapping leaves out weighs 1.
        metric : array or DataFrame of shape (n_variables, n_variables), optional
            Instead, a positive-definite matrix, applied after any scaling.
        supplementary_categorical, supplementary_quantitative : optional
            As in `MCA.fit`.
        """
        usual = _GENOTYPE_TOLERANCE if isinstance(X, Genotypes) else _TABLE_TOLERANCE
        settings = settings_of(
            usual if self.tol is None else self.tol, self.max_iter, self.random_state
        )
        count = whole_number("n_components", self.n_components)
        options = MeasureOptions(self.scale, self.missing, variable_weights, metric)
        study = Study.of(
            X,
            sample_weight,
            supplementary_categorical=supplementary_categorical,
            supplementary_quantitative=supplementary_quantitative,
        )
        with pca_problem(study, options, count) as problem:
            problem = self._imputed(problem, count, settings)
            self._keep(fit_classical(problem, study, count, settings), problem, study)
        return self


class SparsePCA(BasePCA, SparseModel):
    """PCA whose components are sparse and orthogonal: the constrained SVD (Guillemot et al. 2019).

    `scale`, `missing` and `impute_components` are as in `PCA`, and the other parameters as in
    `SparseMCA`. Without groups, a radius bounds the L1 norm of a unit vector.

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
        variable_weights: Any = None,
        metric: Any = None,
        supplementary_categorical: Any = None,
        supplementary_quantitative: Any = None,
    ) -> Self:
        """Analyse `X`. Groups are as in `SparseMCA.fit`, and the rest as in `PCA.fit`."""
        settings = self._settings()
        options = MeasureOptions(self.scale, self.missing, variable_weights, metric)
        study = Study.of(
            X,
            sample_weight,
            supplementary_categorical=supplementary_categorical,
            supplementary_quantitative=supplementary_quantitative,
        )
        groups = row_groups, column_groups, row_group_weights, column_group_weights
        with pca_problem(study, options, self.n_components) as problem:
            selects = self.column_radius is not None or self.n_variables is not None
            if selects and problem.coding.joint_columns(problem.labels) is not None:
                raise InputError(
                    "A metric that is not diagonal mixes the variables, so a zero loading would "
                    "not leave one out. Give variable_weights instead, or only row_radius."
                )
            self._fit_sparse(problem, study, settings, *groups)
        return self
