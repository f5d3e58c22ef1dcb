"""Factor analysis of mixed data, classical and sparse."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from smca_accel.data.memberships import Nested
from smca_accel.docstrings import documented_by
from smca_accel.encoding.dataset import Dataset
from smca_accel.encoding.levels import MAX_LEVELS, LevelOptions
from smca_accel.encoding.mixed import LABELS, MixedCoding, MixedOptions, mixed_problem
from smca_accel.encoding.problem import Problem
from smca_accel.encoding.robust import RobustOptions
from smca_accel.fit.solve import fit_classical, settings_of
from smca_accel.fit.sparsity import Sparsity
from smca_accel.models.analyses.base import ImputingModel, Model, SparseModel, like_input
from smca_accel.models.analyses.description import DescribedResults
from smca_accel.models.analyses.levels import LevelModel
from smca_accel.models.analyses.robust import RobustModel
from smca_accel.solver.svd import truncated_svd

# Where the parameters of a mixed analysis are described.
MIXED = Model, MixedOptions, LevelOptions, LevelModel, ImputingModel, RobustOptions


class MixedModel(LevelModel, RobustModel, DescribedResults):
    categorical: Any
    quantitative: Any

    _association_name: ClassVar[str] = "η² or r²"
    _is_mixed: ClassVar[bool] = True

    @property
    def column_coordinates_(self) -> pd.DataFrame:
        """DataFrame of shape (n_columns, n_components): The levels' and measurements' coordinates.

        A level lies at δ²q/√c, the barycentre of its rows. A measurement, whose level is "", lies
        at δq/√c, which is its correlation if it is scaled.
        """
        powers = np.where(self._measured, 1, 2)[:, None]
        return self.column_standard_coordinates_ * self._fitted.values**powers

    @property
    def correlations_(self) -> pd.DataFrame:
        """DataFrame of shape (n_measurements, n_components): The measurements' correlations.

        Each is the weighted correlation with the rows' coordinates, selected or not.
        """
        return self._by_column(self._column_cosines())[self._measured].droplevel("level")

    @property
    def test_values_(self) -> pd.DataFrame:
        """DataFrame of shape (n_levels, n_components): The test value of each level.

        It is the number of standard errors by which the mean of its rows lies from the centre.
        """
        return self._by_column(self._column_cosines() * self._fitted.weighting.root_count)[
            ~self._measured
        ]

    @documented_by()
    def inverse_transform(self, X: Any) -> Any:
        """Rebuild a table from coordinates, by the reconstitution formula.

        Parameters
        ----------
        X : DataFrame or array of shape (n_rows, n_components)
            The coordinates, on all the components or on some of them.

        Returns
        -------
        DataFrame of shape (n_rows, n_variables)
            Measurements in their own units, and the levels whose indicators are largest. It is an
            array if `X` has no labels.
        """
        (coordinates, rows), fitted = self._coordinates(X), self._fitted
        values, starts = self._reconstituted(coordinates), fitted.margins.first_columns
        names, cells = np.full(starts[-1], None), np.empty((len(rows), len(starts) - 1), object)
        names[fitted.labels.positions] = fitted.labels.columns.get_level_values("level")
        for kind, coding, ours in cast(MixedCoding, fitted.coding).each():
            if kind != LABELS:
                cells[:, ours] = values[:, starts[:-1][ours]] * coding.scales + coding.moments.means
                continue
            shares = np.where(fitted.margins.centres > 0, values, -np.inf)
            for variable in np.flatnonzero(ours):
                columns = slice(starts[variable], starts[variable + 1])
                cells[:, variable] = names[columns][shares[:, columns].argmax(axis=1)]
        return like_input(X, pd.DataFrame(cells, rows, fitted.labels.variables).infer_objects())

    @property
    def _measured(self) -> np.ndarray:
        return self._fitted.margins.measured[self._fitted.active_columns[1]]

    def _column_results(self) -> list[pd.DataFrame]:
        cosines, measured = self._by_column(self._column_cosines()), self._measured[:, None]
        tests = cosines * np.where(measured, np.nan, self._fitted.weighting.root_count)
        return [
            tests.add_prefix("test_value_"),
            (cosines * np.where(measured, 1, np.nan)).add_prefix("correlation_"),
        ]

    def _encoded(
        self, dataset: Dataset, variable_weights: Any, unscaled: np.ndarray | bool = False
    ) -> AbstractContextManager[Problem]:
        self._refuses_unseen_levels()  # a wrong value is reported before the fit
        options = MixedOptions(
            *(self.categorical, self.quantitative, self.missing, self.min_frequency),
            *(self.max_levels, variable_weights, unscaled),
        )
        return mixed_problem(dataset, options, self.n_components)


@documented_by(*MIXED, truncated_svd, settings_of)
class FAMD(MixedModel):
    """Factor analysis of mixed data, for a table of labels and measurements.

    Measurements are standardised as in a PCA, and levels are scaled as in an MCA. Each component
    has the largest sum of r² with the measurements and η² with the labels.

    References
    ----------
    Pagès (2004). Analyse factorielle de données mixtes. Revue de Statistique Appliquée 52(4),
    93-111.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"pet": ["cat", "cat", "dog", "dog"], "kg": [3, 5, 20, 30]})
    >>> FAMD(2).fit(table).eigenvalues_.round(3)
    array([1.946, 0.054])
    """

    def __init__(
        self,
        n_components: int = 5,
        *,
        categorical: Any = None,
        quantitative: Any = None,
        missing: str = "mean",
        impute_components: int | None = None,
        min_frequency: float | None = None,
        unseen: str = "missing",
        max_levels: int = MAX_LEVELS,
        robust: bool = False,
        ridge: float | None = None,
        noise_floor: bool | None = None,
        tol: float = 1e-10,
        max_iter: int = 500,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.categorical = categorical
        self.quantitative = quantitative
        self.missing = missing
        self.impute_components = impute_components
        self.min_frequency = min_frequency
        self.unseen = unseen
        self.max_levels = max_levels
        self.robust = robust
        self.ridge = ridge
        self.noise_floor = noise_floor
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    @documented_by(MixedOptions, Dataset)
    def fit(
        self,
        X: Any,
        y: None = None,
        *,
        sample_weight: Any = None,
        variable_weights: Any = None,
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
        dataset = self._dataset(
            X,
            sample_weight,
            covariates=covariates,
            supplementary_categorical=supplementary_categorical,
            supplementary_quantitative=supplementary_quantitative,
        )
        with self._encoded(dataset, variable_weights) as problem:
            task = self._task(problem, dataset, self.n_components, settings)
            self._store(fit_classical(task), task)
        return self


@documented_by(Sparsity, *MIXED, settings_of)
class SparseFAMD(MixedModel, SparseModel):
    """FAMD whose components each use a few variables, or groups of rows, and stay orthogonal.

    A categorical variable is selected whole, with all its levels, and counts as one variable.

    References
    ----------
    Guillemot et al. (2020). Sparse multiple correspondence analysis. 52èmes Journées de
    Statistique, 830-835.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"pet": [*"cccddd"], "kg": [3, 4, 5, 20, 25, 30], "home": [*"fhfhfh"]})
    >>> sorted(SparseFAMD(1, n_variables=2).fit(table).selected_variables_["dim1"])
    ['kg', 'pet']
    """

    def __init__(
        self,
        n_components: int = 5,
        *,
        column_radius: float | Sequence[float | None] | None = None,
        row_radius: float | Sequence[float | None] | None = None,
        n_variables: int | Sequence[int | None] | None = None,
        categorical: Any = None,
        quantitative: Any = None,
        missing: str = "mean",
        impute_components: int | None = None,
        min_frequency: float | None = None,
        unseen: str = "missing",
        max_levels: int = MAX_LEVELS,
        robust: bool = False,
        ridge: float | None = None,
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
        self.categorical = categorical
        self.quantitative = quantitative
        self.missing = missing
        self.impute_components = impute_components
        self.min_frequency = min_frequency
        self.unseen = unseen
        self.max_levels = max_levels
        self.robust = robust
        self.ridge = ridge
        self.balance_row_groups = balance_row_groups
        self.noise_floor = noise_floor
        self.refit = refit
        self.solver = solver
        self.n_starts = n_starts
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    @documented_by(MixedOptions, Dataset, Sparsity)
    def fit(
        self,
        X: Any,
        y: None = None,
        *,
        row_groups: Any = None,
        column_groups: Mapping[Any, Any] | Nested | str | None = None,
        sample_weight: Any = None,
        row_group_weights: Mapping[Any, float] | None = None,
        column_group_weights: Mapping[Any, float] | None = None,
        variable_weights: Any = None,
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
        with self._encoded(dataset, variable_weights) as problem:
            self._fit_sparse(self._task(problem, dataset, self.n_components, settings, sparsity))
        return self
