"""The imputation of measurements, by the algorithms of Josse, Husson and Pagès (2009)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.backend import Backend, to_host
from smca_accel.data.moments import Moments
from smca_accel.data.numbers import as_numbers
from smca_accel.data.tables import columns_of, frame_of, rows_of
from smca_accel.errors import warn_unconverged
from smca_accel.models.encoding.coding import Shapes
from smca_accel.models.encoding.dataset import Dataset
from smca_accel.models.fitting.imputation import report_columns, report_empty_rows
from smca_accel.models.imputers.predictions import Predictions
from smca_accel.models.transform.column_matching import matched
from smca_accel.solver.imputation.iteration import IterationSettings, fit_incomplete, row_scores
from smca_accel.solver.imputation.low_rank import most_components
from smca_accel.solver.imputation.steps import Design
from smca_accel.solver.vectors import unit

NOT_A_MEASURE = (
    "PCAImputer takes numbers: leave the column out, or use MCAImputer for a table of labels and "
    "FAMDImputer for a mixed one."
)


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
