"""Filling gaps among labels and measurements together."""

from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.coded_table import encode
from smca_accel.data.numbers import Moments, as_numbers
from smca_accel.data.tables import Table, frame_of
from smca_accel.docstrings import documented_by
from smca_accel.encoding.dataset import Dataset
from smca_accel.encoding.imputation import ImputationSettings
from smca_accel.encoding.levels import MAX_LEVELS, LevelOptions
from smca_accel.encoding.mixed import MixedOptions
from smca_accel.fit.solve import settings_of
from smca_accel.models.analyses.famd import FAMD
from smca_accel.models.imputers.base import Imputer
from smca_accel.models.imputers.cross_validation import Effort
from smca_accel.models.imputers.famd_model import FAMDImputerModel
from smca_accel.models.imputers.mca_imputer import MCAImputer
from smca_accel.models.imputers.predictions import Predictions


@documented_by(Imputer, MixedOptions, LevelOptions, MCAImputer, settings_of)
class FAMDImputer(Imputer[FAMDImputerModel]):
    """Fill the gaps of a mixed table from its labels and its measurements together.

    The method is regularised iterative FAMD. In `cross_validate`, each variable's error is relative
    to that of predicting its mean or its level frequencies.

    Parameters
    ----------
    n_components : int or "auto"
        The number of components that predict a missing cell. With 0 it takes the column's mean or
        commonest level. "auto" takes the number with the least error in `cross_validate`.

    References
    ----------
    Audigier, Husson and Josse (2016). A principal component method to impute missing values for
    mixed data. Advances in Data Analysis and Classification 10(1), 5-26.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"pet": [*"cccdd", None], "kg": [3, 4, 5, 20, 25, 30]})
    >>> FAMDImputer(1).fit_transform(table)["pet"].tolist()
    ['c', 'c', 'c', 'd', 'd', 'd']
    """

    def __init__(
        self,
        n_components: int | str = 2,
        *,
        categorical: Any = None,
        quantitative: Any = None,
        max_levels: int = MAX_LEVELS,
        tol: float | None = None,
        max_iter: int = 1000,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.categorical = categorical
        self.quantitative = quantitative
        self.max_levels = max_levels
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def _fit_model(
        self, dataset: Dataset, count: int, tol: float | None, seed: int
    ) -> FAMDImputerModel:
        checked = settings_of(0.5 if tol is None else tol, self.max_iter, seed)
        return FAMDImputerModel.fit(
            dataset, ImputationSettings(count, tol, checked.max_iter, seed), self._options
        )

    def _curve(self, dataset: Dataset, effort: Effort, seed: int) -> pd.DataFrame:
        # The folds hold codes in place of labels, so they have to be told which columns those are.
        coded = copy(self)
        coded.categorical = dataset.inputs[~self._options.measured(dataset)]
        return Imputer._curve(coded, dataset, effort, seed)

    def _as_numbers(self, dataset: Dataset) -> tuple[Table, np.ndarray]:
        table, measured = frame_of(dataset.table), self._options.measured(dataset)
        values, masses = np.empty(table.shape), dataset.weights / dataset.weights.sum()
        values[:, measured] = as_numbers(table.loc[:, measured])
        codes = encode(table.loc[:, ~measured]).codes
        values[:, ~measured] = np.where(codes, codes, np.nan).T
        seen = np.maximum(masses @ ~np.isnan(values), 1e-300)
        units = Moments.of(values, masses[:, None]).deviations ** 2 / seen
        units[~measured] = [
            1 - ((np.bincount(column, masses)[1:] / total) ** 2).sum()
            for column, total in zip(codes, seen[~measured], strict=True)
        ]
        return pd.DataFrame(values, table.index, table.columns), np.where(
            units > 1e-12 * ~measured, units, 1.0
        )

    def _analysis(self, dataset: Dataset, predictions: Predictions, count: int, seed: int) -> FAMD:
        analysis = FAMD(
            max(2, count),
            categorical=self.categorical,
            quantitative=self.quantitative,
            missing="impute",
            impute_components=count,
            max_levels=self.max_levels,
            random_state=seed,
        )
        return analysis.fit(dataset.table, sample_weight=dataset.weights)

    @property
    def _options(self) -> MixedOptions:
        return MixedOptions(
            self.categorical,
            self.quantitative,
            "impute",
            max_levels=self.max_levels,
            for_analysis=False,
        )
