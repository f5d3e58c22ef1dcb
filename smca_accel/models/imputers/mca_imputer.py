"""Filling gaps among labels and genotypes."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from smca_accel.data.coded_table import encode
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.tables import Table, labels_of
from smca_accel.docstrings import documented_by
from smca_accel.encoding.dataset import Dataset, backend_for
from smca_accel.encoding.imputation import ImputationSettings
from smca_accel.encoding.levels import MAX_LEVELS, LevelOptions
from smca_accel.fit.solve import settings_of
from smca_accel.models.analyses.base import like_input
from smca_accel.models.analyses.mca import MCA
from smca_accel.models.imputers.base import Imputer
from smca_accel.models.imputers.mca_model import MCAImputerModel
from smca_accel.models.imputers.predictions import Predictions


@documented_by(Imputer, LevelOptions, settings_of)
class MCAImputer(Imputer[MCAImputerModel]):
    """Fill missing labels or genotypes by regularised iterative MCA.

    `transform` gives the most probable labels, and `indicator` the shares behind them.

    Parameters
    ----------
    n_components : int or "auto"
        The number of components that predict a missing cell. With 0 it takes the level frequencies.
        "auto" takes the number with the least error in `cross_validate`.
    tol : float
        The root mean square change of an imputed share at which to stop, in standard deviations.
        The default is 1e-9, or 1e-4 for over a million cells, in folds and in bootstrap refits.

    References
    ----------
    Josse, Chavent, Liquet and Husson (2012). Handling missing values with regularized iterative
    multiple correspondence analysis. Journal of Classification 29(1), 91-116.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"pet": [*"ccddd"], "home": [*"ffhhh"], "car": [*"nnyy", None]})
    >>> MCAImputer(1).fit_transform(table)["car"].tolist()
    ['n', 'n', 'y', 'y', 'y']
    """

    _is_categorical: ClassVar[bool] = True

    def __init__(
        self,
        n_components: int | str = 2,
        *,
        max_levels: int = MAX_LEVELS,
        tol: float | None = None,
        max_iter: int = 1000,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.max_levels = max_levels
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    @documented_by(Imputer.fit)
    def indicator(self, X: Any) -> Any:
        """Build the filled indicator table, as `MCA(fuzzy=True)` takes it.

        The table is dense. For a cohort, use `imputed_cells` instead.

        Returns
        -------
        DataFrame of shape (n_rows, n_levels)
            The shares in a gap add up to 1, but can lie a little outside [0, 1]. A level that the
            fit never saw is all zeros.
        """
        return like_input(X, self._fitted.indicator(self._named(X), backend_for(X)))

    def _fit_model(
        self, dataset: Dataset, count: int, tol: float | None, seed: int
    ) -> MCAImputerModel:
        checked = settings_of(0.5 if tol is None else tol, self.max_iter, seed)
        return MCAImputerModel.fit(
            dataset, ImputationSettings(count, tol, checked.max_iter, seed), self.max_levels
        )

    def _as_numbers(self, dataset: Dataset) -> tuple[Table, np.ndarray]:
        table = dataset.table
        if not isinstance(table, Genotypes):
            coded = encode(labels_of(table))
            table = pd.DataFrame(
                np.where(coded.codes, coded.codes, np.nan).T, coded.rows, dataset.inputs
            )
        return table, np.ones(table.shape[1])

    def _analysis(self, dataset: Dataset, predictions: Predictions, count: int, seed: int) -> MCA:
        analysis = MCA(max(2, count), missing="impute", impute_components=count, random_state=seed)
        analysis.max_levels = self.max_levels
        return analysis.fit(dataset.table, sample_weight=dataset.weights)
