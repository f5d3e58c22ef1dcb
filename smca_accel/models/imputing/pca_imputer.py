"""Filling gaps among measurements."""

from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.intake import Table, frame_of, rows_of
from smca_accel.data.moments import Moments
from smca_accel.data.numbers import as_numbers
from smca_accel.errors import InputError, one_of
from smca_accel.models.base import like_input
from smca_accel.models.fitting import settings_of
from smca_accel.models.imputing.guesses import Guesses
from smca_accel.models.imputing.imputer import Imputer
from smca_accel.models.imputing.measure_fill import NOT_A_MEASURE, MeasureFill
from smca_accel.models.pca import PCA
from smca_accel.models.posing.problem import on_device
from smca_accel.models.posing.study import Study, backend_for
from smca_accel.solver.imputation import Scheme
from smca_accel.solver.imputation_steps import STEPS
from smca_accel.solver.vectors import unit

_TOLERANCE = 1e-6


class PCAImputer(Imputer[MeasureFill]):
    """Fill gaps among measurements from their principal components (Josse, Husson and Pagès 2009).

    Parameters
    ----------
    n_components : int or "auto"
        0 fills in the means. "auto" takes the least error of `cross_validate`.
    method : {"regularised", "em", "gem", "ppca", "als", "nipals"}
        Regularised iterative PCA; iterative PCA; its one-step variant; probabilistic PCA; weighted
        alternating least squares; or NIPALS. Only the first and "ppca" guard against overfitting.
    scale : bool
        Divide each centred column by its standard deviation.
    recentre : bool, optional
        Centre and scale anew at each iteration, or once on the observed cells. By default anew,
        except in NIPALS.
    noise : {"missmda", "paper"}
        The regularised form's σ²: the mean of the remaining eigenvalues, with missMDA's allowance
        for degrees of freedom or without.
    n_starts : int
        The first start is the means, and the rest are random. The best fit is kept.
    tol : float, optional
        The largest change of a fitted cell at the end, in standard deviations. By default 1e-6,
        and 1e-4 in folds and bootstrap refits.
    max_iter : int
    random_state : int, NumPy generator or None

    Examples
    --------
    >>> table = [[1, 2, 3], [2, 4, 6], [3, 6, 9], [4, None, 12]]
    >>> PCAImputer(1).fit_transform(table)[3].round(3)
    array([ 4.,  8., 12.])
    """

    def __init__(
        self,
        n_components: int | str = 2,
        *,
        method: str = "regularised",
        scale: bool = True,
        recentre: bool | None = None,
        noise: str = "missmda",
        n_starts: int = 1,
        tol: float | None = None,
        max_iter: int = 5000,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.scale = scale
        self.recentre = recentre
        self.noise = noise
        self.n_starts = n_starts
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    @property
    def mean_(self) -> pd.Series:
        """Each variable's mean in the model; NaN for an empty one."""
        fill = self._fitted
        return pd.Series(fill.moments.means, fill.inputs, name="mean").where(fill.known)

    @property
    def scale_(self) -> pd.Series:
        """What each centred variable is divided by."""
        fill = self._fitted
        return pd.Series(np.where(fill.scales > 0, fill.scales, 1.0), fill.inputs, name="scale")

    @property
    def column_vectors_(self) -> pd.DataFrame:
        """Unit axes, (n_variables, n_components). Those of NIPALS are not quite orthogonal."""
        return self._by_dimension(unit(self._fitted.axes).T, self._fitted.inputs)

    def row_scores(self, X: Any) -> Any:
        """The t that fit the rows by mean_ + scale_ * (t @ column_vectors_.T)."""
        fill, table = self._fitted, self._named(X)
        scores = fill.scores(table, backend_for(X)) * np.linalg.norm(fill.axes, axis=1)
        return like_input(X, self._by_dimension(scores, rows_of(table)))

    def _fill(self, study: Study, count: int, tol: float | None, seed: int) -> MeasureFill:
        method = "regularised" if self.method == "regularized" else self.method
        one_of("method", method, STEPS)
        one_of("noise", self.noise, ("missmda", "paper"))
        anew = method != "nipals" if self.recentre is None else self.recentre
        for name, value in (("scale", self.scale), ("recentre", anew)):
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {value!r}.")
        tol = _TOLERANCE if tol is None else tol
        checked = settings_of(tol, self.max_iter, seed, n_starts=self.n_starts)
        scheme = Scheme(
            method, anew, anew and self.scale, checked.n_starts, tol, checked.max_iter, seed
        )
        with on_device(study.table, study.backend, count):
            return MeasureFill.fit(study, count, scheme, self.scale, self.noise == "missmda")

    def _as_numbers(self, study: Study) -> tuple[Table, np.ndarray]:
        values = as_numbers(frame_of(study.table), NOT_A_MEASURE)
        masses = study.weights / study.weights.sum()
        squares, seen = (
            Moments.of(values, masses[:, None]).deviations ** 2,
            masses @ ~np.isnan(values),
        )
        units = np.divide(squares, seen, out=np.ones_like(seen), where=(squares > 0) & self.scale)
        return pd.DataFrame(values, rows_of(study.table), study.inputs), units

    def _analysis(self, study: Study, guesses: Guesses, count: int, seed: int) -> PCA:
        table = guesses.into(study.table)
        analysis = PCA(max(2, count), scale=self.scale, random_state=seed)
        return analysis.fit(table, sample_weight=study.weights)

    @staticmethod
    def _by_dimension(values: np.ndarray, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values, index, [f"dim{n + 1}" for n in range(values.shape[1])])
