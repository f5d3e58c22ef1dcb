"""Filling gaps among labels and genotypes."""

from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.genotypes import Genotypes
from smca_accel.data.intake import Table, frame_of
from smca_accel.data.table import encode
from smca_accel.models.base import like_input
from smca_accel.models.fitting import settings_of
from smca_accel.models.imputing.completion import Effort
from smca_accel.models.imputing.guesses import Guesses
from smca_accel.models.imputing.imputer import Imputer
from smca_accel.models.imputing.level_fill import LevelFill
from smca_accel.models.mca import MCA
from smca_accel.models.posing.level_counts import MAX_LEVELS
from smca_accel.models.posing.study import Study, backend_for


class MCAImputer(Imputer[LevelFill]):
    """Fill gaps among labels or genotypes by regularised iterative MCA (Josse et al. 2012).

    `transform` gives the most probable labels, and `indicator` the shares behind them.

    Parameters
    ----------
    n_components : int or "auto"
        0 fills in the frequencies. "auto" takes the least error of `cross_validate`.
    max_levels : int
        A variable with more levels is refused, as an ID or a measurement.
    tol : float, optional
        The root mean square change of an imputed share at the end, in standard deviations. By
        default 1e-9; and 1e-4 past a million cells, in folds and in bootstrap refits.
    max_iter : int
    random_state : int, NumPy generator or None

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"pet": [*"ccddd"], "home": [*"ffhhh"], "car": [*"nnyy", None]})
    >>> MCAImputer(1).fit_transform(table)["car"].tolist()
    ['n', 'n', 'y', 'y', 'y']
    """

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

    def indicator(self, X: Any) -> Any:
        """The fuzzy indicator table, (n_rows, n_levels), as `MCA(fuzzy=True)` takes it.

        The shares in a gap add up to 1, but can lie a little outside [0, 1]. A level that the fit
        never saw is all zeros. The table is dense: for a cohort, use `imputed_cells`.
        """
        return like_input(X, self._fitted.indicator(self._named(X), backend_for(X)))

    def _fill(self, study: Study, count: int, tol: float | None, seed: int) -> LevelFill:
        checked = settings_of(0.5 if tol is None else tol, self.max_iter, seed)
        return LevelFill.fit(study, Effort(count, tol, checked.max_iter, seed), self.max_levels)

    def _as_numbers(self, study: Study) -> tuple[Table, np.ndarray]:
        table = study.table
        if not isinstance(table, Genotypes):
            coded = encode(frame_of(table))
            table = pd.DataFrame(
                np.where(coded.codes, coded.codes, np.nan).T, coded.rows, study.inputs
            )
        return table, np.ones(table.shape[1])

    def _analysis(self, study: Study, guesses: Guesses, count: int, seed: int) -> MCA:
        analysis = MCA(max(2, count), missing="impute", impute_components=count, random_state=seed)
        analysis.max_levels = self.max_levels
        return analysis.fit(study.table, sample_weight=study.weights)
