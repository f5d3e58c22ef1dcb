"""Filling gaps among measurements."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.backend import Backend, to_host
from smca_accel.data.numbers import Moments, as_numbers
from smca_accel.data.tables import Table, columns_of, frame_of, rows_of
from smca_accel.docstrings import documented_by
from smca_accel.encoding.coding import Shapes
from smca_accel.encoding.dataset import Dataset, backend_for
from smca_accel.encoding.imputation import report_columns, report_empty_rows
from smca_accel.encoding.problem import on_device
from smca_accel.errors import one_of, warn_unconverged
from smca_accel.fit.matching import matched
from smca_accel.models.analyses.base import like_input
from smca_accel.models.analyses.pca import PCA
from smca_accel.models.imputers.base import BOUNDS, IMPUTER_COMPONENTS, Imputer
from smca_accel.models.imputers.predictions import Predictions
from smca_accel.models.parameters import (
    MAX_ITER,
    SWITCH,
    TOL,
    among,
    estimator,
    number_of_starts,
    or_none,
    parameter,
    settings_from,
    tolerance,
    true_or_false,
)
from smca_accel.solver.imputation import (
    STEPS,
    Design,
    IterationSettings,
    fit_incomplete,
    most_components,
    row_scores,
)
from smca_accel.solver.vectors import unit

NOT_A_MEASURE = (
    "PCAImputer takes numbers: leave the column out, or use MCAImputer for a table of labels and "
    "FAMDImputer for a mixed one."
)
_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class PCAImputerModel:
    """A row is fitted by means + scales * (t @ axes). A column that does not vary has scale 0."""

    inputs: pd.Index
    moments: Moments
    scales: np.ndarray
    axes: np.ndarray
    # Marks the columns of which something was observed.
    known: np.ndarray
    # Whether t is found one axis at a time, as in NIPALS.
    sequential: bool
    # The standard deviations of t, and of what it leaves of each standardised column.
    score_spreads: np.ndarray
    residual_spreads: np.ndarray
    noise: float
    iterations: int
    converged: bool
    curve: pd.DataFrame | None = None
    # The least and the greatest value of each column. Formats 1 and 2 have none.
    ranges: np.ndarray | None = None

    @classmethod
    def fit(
        cls,
        dataset: Dataset,
        count: int,
        settings: IterationSettings,
        scale: bool,
        corrected_noise: bool,
    ) -> "PCAImputerModel":
        data, backend = as_numbers(frame_of(dataset.table), NOT_A_MEASURE), dataset.backend
        masses, observed = (dataset.weights / dataset.weights.sum())[:, None], ~np.isnan(data)
        moments, seen = Moments.of(data, masses), (masses * observed).sum(axis=0)
        varies = moments.deviations > 0
        report_columns(dataset.inputs[seen == 0], dataset.inputs[(seen > 0) & ~varies])
        report_empty_rows(rows_of(dataset.table)[~observed.any(axis=1)])

        # The solver works in these units, so that its tolerance means the same for any data.
        units = moments.deviations[varies] / np.sqrt(seen[varies])
        common = 1.0 if scale else float(units.max(initial=0)) or 1.0
        if not scale:
            units[:] = common
        moments.centre(data)
        shape = int(np.count_nonzero(masses)), int(varies.sum())
        count = min(count, most_components(shape))
        data, mask = backend.asarray(data[:, varies] / units), 1.0 * observed[:, varies]
        design = Design(
            backend.asarray(mask), backend.asarray(masses), count, shape, corrected_noise
        )
        result = fit_incomplete(data, design, settings)
        if not result.converged:
            warn_unconverged("the imputation", result.iterations)

        sequential, table = settings.method == "nipals", (data - result.centres) / result.scales
        scores = row_scores(table, design.observed, result.axes, sequential)
        residuals = (masses * mask * to_host(table - scores @ result.axes) ** 2).sum(axis=0)
        # Each parameter of the fit absorbs the noise of one cell.
        cells, (n_rows, n_columns) = mask[masses[:, 0] > 0].sum(), shape
        free = max(1.0, cells - n_columns - count * (n_rows - 1 + n_columns - count))

        def widened(values: np.ndarray) -> np.ndarray:
            whole = np.zeros((*values.shape[:-1], len(varies)))
            whole[..., varies] = values
            return whole

        return cls(
            dataset.inputs,
            replace(moments, offsets=moments.offsets + widened(units * to_host(result.centres))),
            scales=widened(units / common * to_host(result.scales)),
            axes=widened(to_host(result.axes)),
            known=seen > 0,
            sequential=sequential,
            score_spreads=common * np.sqrt(masses[:, 0] @ to_host(scores) ** 2),
            residual_spreads=common * widened(np.sqrt(residuals / seen[varies] * cells / free)),
            noise=result.noise * common * common,
            iterations=result.iterations,
            converged=result.converged,
        )

    @property
    def summary(self) -> dict[str, Any]:
        figures = {"noise": self.noise, "iterations": self.iterations, "converged": self.converged}
        return {"n_components": len(self.axes), **figures}

    def expected_shapes(self) -> Shapes:
        return [(self.inputs.shape, [self.scales, self.known, *self.axes])]

    def predict(self, table: Any, backend: Backend) -> Predictions:
        standard, observed = self._standardised(table)
        fitted = self._scores(standard, observed, backend) @ self.axes
        return self._in_gaps(fitted, observed, table)

    def draw(
        self, table: Any, backend: Backend, rng: np.random.Generator
    ) -> tuple[Predictions, Predictions]:
        """Draw by adding the errors that the model makes on simulated rows with the same gaps."""
        standard, observed = self._standardised(table)
        fitted = self._scores(standard, observed, backend) @ self.axes
        scores = self.score_spreads * rng.standard_normal((len(standard), len(self.axes)))
        noise = self.residual_spreads * rng.standard_normal(standard.shape)
        simulated = scores @ unit(self.axes) + noise
        errors = simulated - self._scores(simulated, observed, backend) @ self.axes
        predictions, draws = (
            self._in_gaps(values, observed, table) for values in (fitted, fitted + errors)
        )
        return predictions, draws

    def scores(self, table: Any, backend: Backend) -> np.ndarray:
        return self._scores(*self._standardised(table), backend)

    def _standardised(self, table: Any) -> tuple[np.ndarray, np.ndarray]:
        ordered, *_ = matched(table, self.inputs, np.ones(len(self.inputs), dtype=bool), None)
        data = as_numbers(frame_of(ordered), NOT_A_MEASURE)
        observed = ~np.isnan(data)
        self.moments.centre(data)
        return data / np.where(self.scales > 0, self.scales, np.inf), observed

    def _scores(self, standard: np.ndarray, observed: np.ndarray, backend: Backend) -> np.ndarray:
        with backend.activated():
            table, mask, axes = map(backend.asarray, (standard, 1.0 * observed, self.axes))
            return to_host(row_scores(table, mask, axes, self.sequential))

    def _in_gaps(self, standard: np.ndarray, observed: np.ndarray, table: Any) -> Predictions:
        rows, columns = np.nonzero(~observed & self.known)
        centred = standard[rows, columns] * self.scales[columns] + self.moments.offsets[columns]
        places = columns_of(table).get_indexer(self.inputs)[columns]
        return Predictions(rows, places, centred + self.moments.origins[columns])


def _check_method(name: str, value: Any) -> None:
    one_of(name, "regularised" if value == "regularized" else value, STEPS)


@estimator
class PCAImputer(Imputer[PCAImputerModel]):
    """Fill missing measurements from their principal components.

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

    n_components: int | str = IMPUTER_COMPONENTS(
        description="The number of components that predict a missing cell. With 0 it takes the "
        'column\'s mean. "auto" takes the number with the least error in '
        "`cross_validate`."
    )
    method: str = parameter(
        "regularised",
        '{"regularised", "em", "gem", "ppca", "als", "nipals"}',
        "The algorithm of Josse, Husson and Pagès (2009). In this order they are "
        "regularised iterative PCA, iterative PCA, its one-step variant, probabilistic "
        'PCA, weighted alternating least squares, and NIPALS. Only "regularised" and '
        '"ppca" guard against overfitting.',
        _check_method,
    )
    scale: bool = parameter(
        True,
        "bool",
        "Whether to divide each centred column by its standard deviation.",
        true_or_false,
    )
    recentre: bool | None = parameter(
        None,
        "bool",
        "Whether to centre and scale anew in each iteration, or only once on the "
        "observed cells. The default is True, except for NIPALS.",
        SWITCH,
    )
    noise: str = parameter(
        "missmda",
        '{"missmda", "paper"}',
        'How "regularised" estimates σ². Both take the mean of the remaining '
        'eigenvalues, and "missmda" corrects it for the degrees of freedom that the fit '
        "uses.",
        among(("missmda", "paper")),
    )
    bounds: str | None = BOUNDS()
    n_starts: int = parameter(
        1,
        "int",
        "The number of starts, of which the best is kept. The first fills the gaps with "
        "the means, and the others at random.",
        or_none(number_of_starts),
    )
    tol: float | None = TOL(
        default=None,
        description="The largest change of a fitted cell at which to stop, in standard deviations. "
        "The default is 1e-6, or 1e-4 in folds and bootstrap refits.",
        check=or_none(tolerance),
    )
    max_iter: int = MAX_ITER(
        default=5000, description="The largest number of iterations of filling and refitting."
    )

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
        anew = method != "nipals" if self.recentre is None else self.recentre
        tol = _TOLERANCE if tol is None else tol
        checked = settings_from(vars(self) | {"tol": tol, "random_state": seed})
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
