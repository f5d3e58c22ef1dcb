"""Filling gaps among labels and genotypes, and among labels and measurements together."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from smca_accel.backend import Backend
from smca_accel.data.coded_table import encode
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import positions_among
from smca_accel.data.numbers import Moments, as_numbers
from smca_accel.data.tables import Table, columns_of, frame_of, labels_of, rows_of
from smca_accel.docstrings import documented_by
from smca_accel.encoding.categorical import encode_categorical
from smca_accel.encoding.coding import Labels, NewRows, Shapes
from smca_accel.encoding.dataset import Dataset, backend_for
from smca_accel.encoding.imputation import ImputationSettings, completed, report_columns
from smca_accel.encoding.incomplete import Imputation
from smca_accel.encoding.levels import LevelOptions
from smca_accel.encoding.mixed import LABELS, MixedCoding, MixedOptions, encode_mixed
from smca_accel.encoding.problem import on_device
from smca_accel.fit.matching import matched
from smca_accel.fit.pipeline import Encoder, FitTask, prepare
from smca_accel.models.analyses.base import like_input
from smca_accel.models.analyses.famd import FAMD
from smca_accel.models.analyses.mca import MCA
from smca_accel.models.imputers.base import BOUNDS, IMPUTER_COMPONENTS, Imputer
from smca_accel.models.imputers.cross_validation import Effort
from smca_accel.models.imputers.predictions import (
    LevelPredictions,
    MixedPredictions,
    Predictions,
    missing_at,
)
from smca_accel.models.parameters import CATEGORICAL, MOST_LEVELS, QUANTITATIVE, estimator
from smca_accel.operators.margins import Margins
from smca_accel.solver.component import Settings


@dataclass(frozen=True, eq=False)
class LevelImputerModel:
    """What fills the gaps of labels or genotypes, and of any measurements beside them."""

    labels: Labels
    imputation: Imputation
    # Marks the variables of which something was observed. Without measurements, the levels show it.
    known: np.ndarray | None = None
    curve: pd.DataFrame | None = None
    # The least and the greatest number of each column of a mixed table.
    ranges: np.ndarray | None = None

    @classmethod
    def fit(
        cls, dataset: Dataset, encoder: Encoder, settings: ImputationSettings
    ) -> "LevelImputerModel":
        count = settings.n_components
        with prepare(FitTask(dataset, encoder, count, Settings())) as problem:
            margins, variables, known = problem.margins, problem.labels.variables, None
            if isinstance(problem.coding, MixedCoding):
                known = dataset.weights @ cast(pd.DataFrame, dataset.table).notna().to_numpy() > 0
            seen = _with_levels(margins) if known is None else known
            report_columns(variables[~seen], variables[seen & ~margins.informative])
            imputation = completed(problem, settings).imputation
        assert imputation is not None
        return cls(problem.labels, imputation, known)

    @property
    def inputs(self) -> pd.Index:
        return self.labels.variables

    @property
    def summary(self) -> dict[str, Any]:
        return self.imputation.summary

    def expected_shapes(self) -> Shapes:
        known = [] if self.known is None else [self.known]
        return [*self.imputation.expected_shapes(self.labels), (self.inputs.shape, known)]

    def predict(self, table: Any, backend: Backend) -> LevelPredictions:
        whole, (ordered, chosen, flipped) = self.imputation.margins, self._matched(table)
        margins, present = whole.take_variables(chosen), chosen[whole.variable_of_column]
        with on_device(ordered, backend, self.summary["n_components"]):
            new = NewRows(ordered, chosen, margins, flipped, backend, False, False)
            filled, _ = self.imputation.filled(new)
        gaps, (columns, cells, fills) = filled.gaps, filled.entries()
        measured, origins, units = (part[present] for part in self._units)
        levels = self._level_of_column[present]
        levels = np.where(flipped[margins.variable_of_column], 2 - levels, levels)
        # The model also has gaps where a cell holds a level that it never saw.
        known = _with_levels(margins) if self.known is None else self.known[chosen]
        wanted = missing_at(ordered, gaps.rows, gaps.variables) & known[gaps.variables]
        shown = wanted[cells] & (measured | (margins.centres > 0))[columns]
        columns = columns[shown]
        predictions = LevelPredictions(
            rows=gaps.rows[wanted],
            columns=columns_of(table).get_indexer(columns_of(ordered))[gaps.variables[wanted]],
            values=origins[columns] + fills[shown] * units[columns],
            gaps=(wanted.cumsum() - 1)[cells[shown]],
            levels=levels[columns],
            names=self._names,
        )
        if self.known is None:
            return predictions
        return MixedPredictions(**vars(predictions), measured=measured[columns])

    def draw(
        self, table: Any, backend: Backend, rng: np.random.Generator
    ) -> tuple[LevelPredictions, LevelPredictions]:
        """Draw a label by its shares, and a number with the variance that the axes leave of it."""
        single, model = self.predict(table, backend), self.imputation.model
        if not isinstance(single, MixedPredictions):
            return single, single.drawn(rng)
        columns, count = single.levels, len(model.axes)
        # An axis has the squared norm 1 − σ²/λ, and holds λ − σ² of the variance.
        left = 1 - (model.axes**2).sum(axis=1)
        explained = (
            self.imputation.noise / np.maximum(left, 1e-12) @ model.axes**2
            if count
            else 0 * model.factors
        )
        spreads = np.sqrt(np.maximum(1 - explained, 0)) / model.factors * self._units[2]
        numbers = single.values + spreads[columns] * rng.standard_normal(len(columns))
        return single, replace(
            single, values=np.where(single.measured, numbers, single.drawn(rng).values)
        )

    def indicator(self, table: Any, backend: Backend) -> pd.DataFrame:
        """Build the whole fuzzy indicator table, which is done only when a user asks for it."""
        ordered, chosen, flipped = self._matched(table)
        margins, coded = self.imputation.margins, encode(labels_of(ordered))
        starts, shares = margins.first_columns, self.predict(ordered, backend)
        values = np.full((ordered.shape[0], starts[-1]), np.nan)
        for position, variable in enumerate(np.flatnonzero(chosen)):
            columns = np.arange(starts[variable], starts[variable + 1])
            known = self._names[self._level_of_column[columns]].tolist()
            positions_known = positions_among(
                known[:: -1 if flipped[position] else 1], coded.levels[position]
            )
            ranks = np.array([-1, *positions_known])[coded.codes[position]]
            if margins.centres[columns].any():
                values[:, columns] = ranks[:, None] == np.arange(len(columns))
        positions = shares.columns[shares.gaps]
        firsts = starts[:-1][chosen][positions]
        ranks = np.where(flipped[positions], 2 - shares.levels, shares.levels)
        columns = firsts + ranks - self._level_of_column[firsts]
        values[shares.rows[shares.gaps], columns] = shares.values
        return pd.DataFrame(values[:, self.labels.positions], rows_of(ordered), self.labels.columns)

    def _matched(self, table: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        return matched(table, self.inputs, np.ones(len(self.inputs), bool), self.labels.loci)

    @cached_property
    def _names(self) -> np.ndarray:
        """The three levels of a genotype, or else the level of each column."""
        if not (table_levels := self.imputation.coding.table_levels):
            return np.arange(3)
        names = np.full(len(self.imputation.shifts), None)
        flat = (level for levels in table_levels for level in levels)
        if self.known is not None:  # a measurement has no level, and its column an empty name
            flat = (level for _, level in self.labels.columns)
        names[self.labels.positions] = np.fromiter(flat, dtype=object)
        return names

    @cached_property
    def _level_of_column(self) -> np.ndarray:
        return np.arange(len(self.imputation.shifts)) % len(self._names)

    @cached_property
    def _units(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which columns are numbers, and the origins and units that turn a fill into its value."""
        margins = self.imputation.margins
        scales, origins = margins.column_scales, margins.centres.copy()
        units = np.divide(1, scales, out=0 * scales, where=scales > 0)
        measured = np.zeros(len(scales), bool)
        whole = self.imputation.coding
        for kind, coding, ours in whole.each() if isinstance(whole, MixedCoding) else ():
            if kind != LABELS:
                columns = ours[margins.variable_of_column]
                measured[columns], origins[columns] = True, coding.moments.means
                units[columns] *= coding.scales
        return measured, origins, units


def _with_levels(margins: Margins) -> np.ndarray:
    return np.bincount(margins.variable_of_column, margins.centres) > 0


@estimator
class MCAImputer(Imputer[LevelImputerModel]):
    """Fill missing labels or genotypes by regularised iterative MCA.

    `transform` gives the most probable labels, and `indicator` the shares behind them.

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

    n_components: int | str = IMPUTER_COMPONENTS(
        description="The number of components that predict a missing cell. With 0 it takes the "
        'level frequencies. "auto" takes the number with the least error in '
        "`cross_validate`."
    )
    max_levels: int = MOST_LEVELS()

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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = True
        return tags

    def _fit_model(
        self, dataset: Dataset, count: int, tol: float | None, seed: int
    ) -> LevelImputerModel:
        options = LevelOptions("impute", max_levels=self.max_levels, for_analysis=False)
        settings = ImputationSettings(count, tol, int(self.max_iter), seed)
        return LevelImputerModel.fit(
            dataset, partial(encode_categorical, options=options), settings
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


@estimator
class FAMDImputer(Imputer[LevelImputerModel]):
    """Fill the gaps of a mixed table from its labels and its measurements together.

    The method is regularised iterative FAMD. In `cross_validate`, each variable's error is relative
    to that of predicting its mean or its level frequencies.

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

    n_components: int | str = IMPUTER_COMPONENTS(
        description="The number of components that predict a missing cell. With 0 it takes the "
        'column\'s mean or commonest level. "auto" takes the number with the least error '
        "in `cross_validate`."
    )
    categorical: Any = CATEGORICAL()
    quantitative: Any = QUANTITATIVE()
    bounds: str | None = BOUNDS()
    max_levels: int = MOST_LEVELS()

    def _fit_model(
        self, dataset: Dataset, count: int, tol: float | None, seed: int
    ) -> LevelImputerModel:
        settings = ImputationSettings(count, tol, int(self.max_iter), seed)
        return LevelImputerModel.fit(
            dataset, partial(encode_mixed, options=self._options), settings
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
