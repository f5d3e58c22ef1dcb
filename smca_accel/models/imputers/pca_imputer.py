"""Filling gaps among measurements."""

from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.moments import Moments
from smca_accel.data.numbers import as_numbers
from smca_accel.data.tables import Table, frame_of, rows_of
from smca_accel.docstrings import documented_by
from smca_accel.errors import InputError, one_of
from smca_accel.models.analyses.base import like_input
from smca_accel.models.analyses.pca import PCA
from smca_accel.models.encoding.dataset import Dataset, backend_for
from smca_accel.models.encoding.problem import on_device
from smca_accel.models.fitting.solve import settings_of
from smca_accel.models.imputers.base import Imputer
from smca_accel.models.imputers.pca_model import NOT_A_MEASURE, PCAImputerModel
from smca_accel.models.imputers.predictions import Predictions
from smca_accel.solver.imputation.iteration import IterationSettings
from smca_accel.solver.imputation.steps import STEPS
from smca_accel.solver.vectors import unit

_TOLERANCE = 1e-6


@documented_by(Imputer, settings_of)
class PCAImputer(Imputer[PCAImputerModel]):
    """Fill missing measurements from their principal components.

    Parameters
    ----------
    n_components : int or "auto"
        The number of components that predict a missing cell. With 0 it takes the column's mean.
        "auto" takes the number with the least error in `cross_validate`.
    method : {"regularised", "em", "gem", "ppca", "als", "nipals"}
        The algorithm of Josse, Husson and Pagès (2009). In this order they are regularised
        iterative PCA, iterative PCA, its one-step variant, probabilistic PCA, weighted alternating
        least squares, and NIPALS. Only "regularised" and "ppca" guard against overfitting.
    scale : bool
        Whether to divide each centred column by its standard deviation.
    recentre : bool
        Whether to centre and scale anew in each iteration, or only once on the observed cells. The
        default is True, except for NIPALS.
    noise : {"missmda", "paper"}
        How "regularised" estimates σ². Both take the mean of the remaining eigenvalues, and
        "missmda" corrects it for the degrees of freedom that the fit uses.
    n_starts : int
        The number of starts, of which the best is kept. The first fills the gaps with the means,
        and the others at random.
    tol : float
        The largest change of a fitted cell at which to stop, in standard deviations. The default is
        1e-6, or 1e-4 in folds and bootstrap refits.

    References
    ----------
    Josse, Husson and Pagès (2009). Gestion des données manquantes en analyse en composantes
    principales.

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
        """Series of shape (n_variables,): Each variable's mean in the model, or NaN if empty."""
        model = self._fitted
        return pd.Series(model.moments.means, model.inputs, name="mean").where(model.known)

    @property
    def scale_(self) -> pd.Series:
        """Series of shape (n_variables,): What each centred variable is divided by."""
        model = self._fitted
        return pd.Series(np.where(model.scales > 0, model.scales, 1.0), model.inputs, name="scale")

    @property
    def column_vectors_(self) -> pd.DataFrame:
        """DataFrame of shape (n_variables, n_components): The model's axes, as unit vectors.

        Those of NIPALS are not quite orthogonal.
        """
        return self._by_dimension(unit(self._fitted.axes).T, self._fitted.inputs)

    @documented_by(Imputer.fit)
    def row_scores(self, X: Any) -> Any:
        """Compute the scores of rows that may have missing cells.

        Returns
        -------
        DataFrame of shape (n_rows, n_components)
            The scores t that fit the rows by `mean_ + scale_ * (t @ column_vectors_.T)`.
        """
        model, table = self._fitted, self._named(X)
        scores = model.scores(table, backend_for(X)) * np.linalg.norm(model.axes, axis=1)
        return like_input(X, self._by_dimension(scores, rows_of(table)))

    def _fit_model(
        self, dataset: Dataset, count: int, tol: float | None, seed: int
    ) -> PCAImputerModel:
        method = "regularised" if self.method == "regularized" else self.method
        one_of("method", method, STEPS)
        one_of("noise", self.noise, ("missmda", "paper"))
        anew = method != "nipals" if self.recentre is None else self.recentre
        for name, value in (("scale", self.scale), ("recentre", anew)):
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {value!r}.")
        tol = _TOLERANCE if tol is None else tol
        checked = settings_of(tol, self.max_iter, seed, n_starts=self.n_starts)
        settings = IterationSettings(
            method, anew, anew and self.scale, checked.n_starts, tol, checked.max_iter, seed
        )
        with on_device(dataset.table, dataset.backend, count):
            return PCAImputerModel.fit(
                dataset, count, settings, self.scale, self.noise == "missmda"
            )

    def _as_numbers(self, dataset: Dataset) -> tuple[Table, np.ndarray]:
        values = as_numbers(frame_of(dataset.table), NOT_A_MEASURE)
        masses = dataset.weights / dataset.weights.sum()
        squares = Moments.of(values, masses[:, None]).deviations ** 2
        seen = masses @ ~np.isnan(values)
        units = np.divide(squares, seen, out=np.ones_like(seen), where=(squares > 0) & self.scale)
        return pd.DataFrame(values, rows_of(dataset.table), dataset.inputs), units

    def _analysis(self, dataset: Dataset, predictions: Predictions, count: int, seed: int) -> PCA:
        table = predictions.into(dataset.table)
        analysis = PCA(max(2, count), scale=self.scale, random_state=seed)
        return analysis.fit(table, sample_weight=dataset.weights)

    @staticmethod
    def _by_dimension(values: np.ndarray, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values, index, [f"dim{n + 1}" for n in range(values.shape[1])])
