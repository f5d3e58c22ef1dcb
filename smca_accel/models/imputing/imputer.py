"""What both imputers do."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from smca_accel.data.intake import Table, as_table, is_labelled
from smca_accel.errors import counted, notify, silenced, whole_number
from smca_accel.models.base import Model
from smca_accel.models.fitted import Fitted
from smca_accel.models.fitting import seed_of
from smca_accel.models.imputing.cross_validation import error_curve
from smca_accel.models.imputing.guesses import Fill, Guesses
from smca_accel.models.imputing.multiple import MultipleImputation, bootstrap
from smca_accel.models.posing.matching import named_as_in_fit
from smca_accel.models.posing.study import Study, backend_for

AnyFill = TypeVar("AnyFill", bound=Fill)

# For refits whose own sampling error is a hundred times this.
_ROUGH_TOLERANCE = 1e-4
_MAX_COMPONENTS, _N_FOLDS = 5, 10


class Imputer(Fitted[AnyFill], ABC, Generic[AnyFill]):
    n_components: int | str
    tol: float | None
    max_iter: int
    random_state: Any

    def fit(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Self:
        """Learn the model that fills gaps.

        Parameters
        ----------
        X : DataFrame, 2-D array or Genotypes, of shape (n_rows, n_variables)
        y : ignored
        sample_weight : array of shape (n_rows,), optional
            A row of weight 0 can be filled, but does not shape the model.
        """
        self._solution = self._fit_study(Study.of(X, sample_weight), seed_of(self.random_state))
        return self

    def transform(self, X: Any) -> Any:
        """A copy of `X` with its gaps filled, each row on its own. No observed cell is altered."""
        table = self._named(X)
        return self._completed(X, self._fitted.guess(table, backend_for(X)))

    def fit_transform(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Any:
        """Fit, and fill the same rows."""
        return Imputer.transform(self.fit(X, sample_weight=sample_weight), X)

    def imputed_cells(self, X: Any) -> pd.Series:
        """The gaps of `X` alone: values by (row, variable), or shares by (row, variable, level)."""
        table = self._named(X)
        guesses = self._fitted.guess(table, backend_for(X))
        return pd.Series(guesses.values, guesses.index(table), name="imputed").iloc[guesses.order]

    def cross_validate(
        self,
        X: Any,
        *,
        max_components: int = _MAX_COMPONENTS,
        n_folds: int = _N_FOLDS,
        sample_weight: Any = None,
    ) -> pd.DataFrame:
        """The error on hidden cells with 0 to `max_components` components. It needs no fit.

        The observed cells are dealt into `n_folds` folds, which are hidden in turn until 50,000
        have been predicted.

        Returns
        -------
        DataFrame, indexed by n_components
            `error`, the mean squared error or Brier score; its `standard_error`; and `converged`.
        """
        sizes = whole_number("max_components", max_components), whole_number("n_folds", n_folds, 2)
        return self._curve(Study.of(X, sample_weight), *sizes, seed_of(self.random_state))

    def multiple_imputation(
        self, X: Any, n_imputations: int = 100, *, sample_weight: Any = None
    ) -> MultipleImputation:
        """Plausible completions of `X`, with the spread of cells and rows. It needs no fit."""
        n_imputations = whole_number("n_imputations", n_imputations, 2)
        study, seed = Study.of(X, sample_weight), seed_of(self.random_state)
        fill = self._fit_study(study, seed)
        single, count = fill.guess(study.table, study.backend), fill.summary["n_components"]
        with silenced():
            analysis = self._analysis(study, single, count, seed)
        refit = partial(self._fill, count=count, tol=self._rough_tolerance, seed=seed)
        rngs = np.random.default_rng(seed).spawn(n_imputations)
        return bootstrap(study, refit, single, analysis, partial(self._completed, X), rngs)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Those of the input."""
        return self._input_names(input_features)

    @property
    def n_components_(self) -> int:
        """The number of components used."""
        return self._fitted.summary["n_components"]

    @property
    def noise_variance_(self) -> float:
        """σ², by which the components are shrunk."""
        return self._fitted.summary["noise"]

    @property
    def n_iter_(self) -> int:
        """The iterations of filling and refitting."""
        return self._fitted.summary["iterations"]

    @property
    def converged_(self) -> bool:
        """If False, the model is the last iterate."""
        return self._fitted.summary["converged"]

    @property
    def cv_curve_(self) -> pd.DataFrame | None:
        """With n_components="auto", the result of `cross_validate` whose least error chose it."""
        curve = self._fitted.curve
        return None if curve is None else curve.copy()

    @abstractmethod
    def _fill(self, study: Study, count: int, tol: float | None, seed: int) -> AnyFill: ...

    @abstractmethod
    def _as_numbers(self, study: Study) -> tuple[Table, np.ndarray]:
        """The table as floats or genotypes, and the unit of each column's loss."""

    @abstractmethod
    def _analysis(self, study: Study, guesses: Guesses, count: int, seed: int) -> Model:
        """That of the table which `guesses` complete."""

    def _fit_study(self, study: Study, seed: int) -> AnyFill:
        if isinstance(self.n_components, str) and self.n_components == "auto":
            curve = self._curve(study, _MAX_COMPONENTS, _N_FOLDS, seed)
            fill: Any = self._fill(study, int(curve["error"].argmin()), self.tol, seed)
            return replace(fill, curve=curve)
        count = whole_number("n_components", self.n_components, minimum=0)
        fill = self._fill(study, count, self.tol, seed)
        if (used := fill.summary["n_components"]) < count:
            notify(
                f"The data has room to impute by only {counted(used, 'component')} of the "
                f"{count:,} asked for: one more is needed to show the noise."
            )
        return fill

    def _curve(self, study: Study, max_components: int, n_folds: int, seed: int) -> pd.DataFrame:
        table, units = self._as_numbers(study)
        fit = partial(self._fill, tol=self._rough_tolerance, seed=seed)
        return error_curve(replace(study, table=table), fit, units, max_components, n_folds, seed)

    @property
    def _rough_tolerance(self) -> float:
        return _ROUGH_TOLERANCE if self.tol is None else self.tol

    def _named(self, X: Any) -> Table:
        return named_as_in_fit(X, self._fitted.inputs, type(self).__name__, sparse=False)

    def _completed(self, X: Any, guesses: Guesses) -> Any:
        with silenced():
            filled = guesses.into(as_table(X))
        if isinstance(X, pd.DataFrame):
            return filled.set_axis(X.columns, axis=1)
        return filled if is_labelled(X) else filled.infer_objects().to_numpy(copy=True)
