"""What the imputers share, including multiple imputation."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.data.tables import Table, as_table, columns_of, frame_of, is_labelled
from smca_accel.docstrings import documented_by
from smca_accel.encoding.dataset import Dataset, backend_for
from smca_accel.errors import counted, notify, silenced, warn_unconverged, whole_number
from smca_accel.fit.matching import named_as_in_fit
from smca_accel.models.analyses.base import Analysis
from smca_accel.models.fitted import Fitted
from smca_accel.models.imputers.cross_validation import ENOUGH_CELLS, Effort, error_curve
from smca_accel.models.imputers.predictions import ImputerModel, Predictions
from smca_accel.models.parameters import (
    MAX_ITER,
    N_COMPONENTS,
    RANDOM_STATE,
    TOL,
    among,
    checked_parameters,
    is_auto,
    or_auto,
    or_none,
    parameter,
    seed_of,
    tolerance,
)

AnyModel = TypeVar("AnyModel", bound=ImputerModel)

# The tolerance of folds and bootstrap refits, whose sampling error is a hundred times as large.
_ROUGH_TOLERANCE = 1e-4
_USUAL = Effort()
IMPUTER_COMPONENTS = partial(
    N_COMPONENTS, default=2, kind='int or "auto"', check=or_auto(partial(whole_number, minimum=0))
)
BOUNDS = partial(
    parameter,
    default=None,
    kind='"observed"',
    description='With "observed", `transform` keeps a filled number within the range that its '
    "column had in the fit. By default it can lie outside, so a count can become negative.",
    check=or_none(among(("observed",))),
)


@dataclass(frozen=True, eq=False, repr=False)
class MultipleImputation:
    """Plausible completions of one table. Iterate over it to get them, one at a time.

    Attributes
    ----------
    cells : DataFrame
        A line for each imputed cell, or for labels each of its levels: the single `imputed` value
        or share, the `mean` and `std` of its draws, and `model_std`, the part of that spread
        which comes from not knowing the model.
    row_coordinates : DataFrame of shape (n_rows, n_components)
        In the analysis of the singly imputed table.
    row_draws : array of shape (n_imputations, n_rows, n_components)
        The rows of each completion, on the axes of that analysis.
    converged : array of shape (n_imputations,)
    """

    cells: pd.DataFrame
    row_coordinates: pd.DataFrame
    row_draws: np.ndarray
    converged: np.ndarray
    _draws: list[Predictions] = field(repr=False)
    _complete: Callable[[Predictions], Any] = field(repr=False)

    @property
    def row_spread(self) -> pd.DataFrame:
        """The standard deviation of each of `row_coordinates`: zero for a complete row."""
        spreads = (self.row_draws - self.row_draws[0]).std(axis=0, ddof=1)
        return pd.DataFrame(spreads, self.row_coordinates.index, self.row_coordinates.columns)

    def __len__(self) -> int:
        return len(self._draws)

    def __getitem__(self, number: int) -> Any:
        return self._complete(self._draws[number])

    def __repr__(self) -> str:
        return f"MultipleImputation({len(self)} completions of {len(self.row_coordinates):,} rows)"


def bootstrap(
    dataset: Dataset,
    fit: Callable[[Dataset], ImputerModel],
    single: Predictions,
    analysis: Analysis,
    complete: Callable[[Predictions], Any],
    rngs: list[np.random.Generator],
) -> MultipleImputation:
    """Refit to randomly weighted rows, and draw. Unlike resampling, this never loses a level."""
    table, predictions, draws, positions, converged = dataset.table, [], [], [], []
    with progress.task("Drawing", len(rngs)) as advance, silenced():
        for rng in rngs:
            weights = dataset.weights * rng.standard_exponential(len(dataset.weights))
            model = fit(replace(dataset, weights=weights / weights.max()))
            prediction, draw = model.draw(table, dataset.backend, rng)
            predictions.append(prediction.values)
            draws.append(replace(single, values=draw.values))
            positions.append(analysis.transform(draw.into(table)).to_numpy())
            converged.append(model.summary["converged"])
            advance(1)
    if not all(converged):
        warn_unconverged(f"{converged.count(False)} of the {len(rngs)} imputations")
    drawn = np.array([draw.values for draw in draws])
    figures = {
        "imputed": single.values,
        "mean": drawn.mean(axis=0),
        "std": drawn.std(axis=0, ddof=1),
        "model_std": np.std(predictions, axis=0, ddof=1),
    }
    cells = pd.DataFrame(figures, single.index(table)).iloc[single.order]
    return MultipleImputation(
        cells, analysis.row_coordinates_, np.array(positions), np.array(converged), draws, complete
    )


@dataclass(eq=False, repr=False)
class Imputer(Fitted[AnyModel], ABC, Generic[AnyModel]):
    """An estimator that fills missing cells from a low-rank model."""

    n_components: int | str = IMPUTER_COMPONENTS()
    tol: float | None = TOL(
        default=None,
        description="The root mean square change of an imputed share at which to stop, in standard "
        "deviations. The default is 1e-9, or 1e-4 for over a million cells, in folds "
        "and in bootstrap refits.",
        check=or_none(tolerance),
    )
    max_iter: int = MAX_ITER(
        default=1000, description="The largest number of iterations of filling and refitting."
    )
    random_state: Any = RANDOM_STATE()

    @documented_by(Dataset)
    def fit(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Self:
        """Learn the model that fills missing cells.

        Parameters
        ----------
        X : DataFrame, Genotypes or array of shape (n_rows, n_variables)
            The table, with its missing cells.
        sample_weight : array of shape (n_rows,)
            The weight of each row. A row of weight 0 can be filled, but does not shape the model.

        Returns
        -------
        self
            The fitted imputer.
        """
        dataset = self._dataset(X, sample_weight)
        model: Any = self._fit_dataset(dataset, seed_of(self.random_state))
        self._solution = replace(model, ranges=self._ranges(dataset))
        return self

    @documented_by(fit)
    def transform(self, X: Any) -> Any:
        """Fill the missing cells of each row from its other cells.

        Returns
        -------
        DataFrame of shape (n_rows, n_variables)
            A filled copy of `X`, in which no observed cell is altered. It is an array if `X` has no
            labels.
        """
        table = self._named(X)
        return self._completed(X, self._predictions(table, X))

    @documented_by(fit)
    def fit_transform(self, X: Any, y: Any = None, *, sample_weight: Any = None) -> Any:
        """Fit the imputer, and fill the missing cells of the same rows.

        Returns
        -------
        DataFrame of shape (n_rows, n_variables)
            What `transform` returns.
        """
        return Imputer.transform(self.fit(X, sample_weight=sample_weight), X)

    @documented_by(fit)
    def imputed_cells(self, X: Any) -> pd.Series:
        """Predict the missing cells, without building the whole table.

        Returns
        -------
        Series
            The values by (row, variable) or, for labels, the shares by (row, variable, level).
        """
        table = self._named(X)
        predictions = self._predictions(table, X)
        return pd.Series(predictions.values, predictions.index(table), name="imputed").iloc[
            predictions.order
        ]

    @documented_by(fit)
    def cross_validate(
        self,
        X: Any,
        *,
        max_components: int = _USUAL.max_components,
        n_folds: int = _USUAL.n_folds,
        max_cells: int = ENOUGH_CELLS,
        sample_weight: Any = None,
    ) -> pd.DataFrame:
        """Measure the error on hidden cells for each number of components. This needs no fit.

        Parameters
        ----------
        max_components : int
            The largest number of components to try. The first is 0.
        n_folds : int
            The number of folds into which the observed cells are divided.
        max_cells : int
            The folds are hidden in turn, until about this many cells have been predicted.

        Returns
        -------
        DataFrame
            For each number of components: the `error`, which is a mean squared error or a Brier
            score, its `standard_error`, and whether the fits `converged`.
        """
        effort = Effort(
            whole_number("max_components", max_components),
            whole_number("n_folds", n_folds, 2),
            whole_number("max_cells", max_cells),
        )
        return self._curve(self._dataset(X, sample_weight), effort, seed_of(self.random_state))

    @documented_by(fit)
    def multiple_imputation(
        self, X: Any, n_imputations: int = 100, *, sample_weight: Any = None
    ) -> MultipleImputation:
        """Draw several plausible completions of a table. This needs no fit.

        Parameters
        ----------
        n_imputations : int
            The number of completions.

        Returns
        -------
        MultipleImputation
            A sequence of the completions. Its `cells` and `row_spread` say how much they differ.
        """
        n_imputations = whole_number("n_imputations", n_imputations, 2)
        dataset, seed = self._dataset(X, sample_weight), seed_of(self.random_state)
        model = self._fit_dataset(dataset, seed)
        single, count = model.predict(dataset.table, dataset.backend), model.summary["n_components"]
        with silenced():
            analysis = self._analysis(dataset, single, count, seed)
        refit = partial(self._fit_model, count=count, tol=self._rough_tolerance, seed=seed)
        rngs = np.random.default_rng(seed).spawn(n_imputations)
        return bootstrap(dataset, refit, single, analysis, partial(self._completed, X), rngs)

    @documented_by(Analysis.get_feature_names_out)
    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns that `transform` returns.

        Returns
        -------
        ndarray of str
            The names of the fitted columns.
        """
        return self._input_names(input_features)

    @property
    def n_components_(self) -> int:
        """int: The number of components that predict the missing cells."""
        return self._fitted.summary["n_components"]

    @property
    def noise_variance_(self) -> float:
        """float: The noise variance σ², by which the components are shrunk."""
        return self._fitted.summary["noise"]

    @property
    def n_iter_(self) -> int:
        """int: The number of iterations of filling and refitting."""
        return self._fitted.summary["iterations"]

    @property
    def converged_(self) -> bool:
        """bool: Whether the iterations converged. If not, the model is the last iterate."""
        return self._fitted.summary["converged"]

    @property
    def cv_curve_(self) -> pd.DataFrame | None:
        """DataFrame or None: With n_components="auto", the `cross_validate` table that chose it."""
        curve = self._fitted.curve
        return None if curve is None else curve.copy()

    @abstractmethod
    def _fit_model(
        self, dataset: Dataset, count: int, tol: float | None, seed: int
    ) -> AnyModel: ...

    @abstractmethod
    def _as_numbers(self, dataset: Dataset) -> tuple[Table, np.ndarray]:
        """Return the table as floats or genotypes, and the unit of each column's loss."""

    @abstractmethod
    def _analysis(
        self, dataset: Dataset, predictions: Predictions, count: int, seed: int
    ) -> Analysis:
        """Fit the analysis of the table that `predictions` complete."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _dataset(self, X: Any, sample_weight: Any) -> Dataset:
        checked_parameters(self)
        return Dataset.of(X, sample_weight)

    def _fit_dataset(self, dataset: Dataset, seed: int) -> AnyModel:
        if is_auto(self.n_components):
            curve = self._curve(dataset, _USUAL, seed)
            model: Any = self._fit_model(dataset, int(curve["error"].argmin()), self.tol, seed)
            return replace(model, curve=curve)
        count = int(self.n_components)
        model = self._fit_model(dataset, count, self.tol, seed)
        if (used := model.summary["n_components"]) < count:
            notify(
                f"The data has room to impute by only {counted(used, 'component')} of the "
                f"{count:,} asked for: one more is needed to show the noise."
            )
        return model

    def _curve(self, dataset: Dataset, effort: Effort, seed: int) -> pd.DataFrame:
        table, units = self._as_numbers(dataset)
        fit = partial(self._fit_model, tol=self._rough_tolerance, seed=seed)
        return error_curve(replace(dataset, table=table), fit, units, effort, seed)

    @property
    def _rough_tolerance(self) -> float:
        return _ROUGH_TOLERANCE if self.tol is None else self.tol

    def _ranges(self, dataset: Dataset) -> np.ndarray | None:
        """Return each column's least and greatest number, if this imputer fills numbers."""
        if not hasattr(self, "bounds"):
            return None
        frame = frame_of(dataset.table).iloc[dataset.weights > 0]
        numbers = frame.apply(pd.to_numeric, errors="coerce").astype(float)
        return np.array([numbers.min(), numbers.max()])

    def _predictions(self, table: Table, X: Any) -> Predictions:
        model: Any = self._fitted
        predictions = model.predict(table, backend_for(X))
        if model.ranges is None:
            return predictions
        names = columns_of(table)
        ranges = model.ranges[:, model.inputs.get_indexer(names)]
        return predictions.within(ranges, names, getattr(self, "bounds", None) is not None)

    def _named(self, X: Any) -> Table:
        return named_as_in_fit(X, self._fitted.inputs, type(self).__name__, sparse=False)

    def _completed(self, X: Any, predictions: Predictions) -> Any:
        with silenced():
            filled = predictions.into(as_table(X))
        if isinstance(X, pd.DataFrame):
            return filled.set_axis(X.columns, axis=1)
        return filled if is_labelled(X) else filled.infer_objects().to_numpy(copy=True)
