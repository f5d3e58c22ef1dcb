"""Iterative imputation of a dense table: fill, standardise, fit, and fill again."""

from typing import NamedTuple

from smca_accel import progress
from smca_accel.backend import Array, backend_of, namespace
from smca_accel.solver.imputation import steps
from smca_accel.solver.imputation.low_rank import masked_grams, scores_from_observed
from smca_accel.solver.imputation.steps import Design


class IterationSettings(NamedTuple):
    method: str  # a key of `steps.STEPS`
    recentre: bool
    rescale: bool
    n_starts: int
    tol: float
    max_iter: int
    seed: int


class LowRankFit(NamedTuple):
    centres: Array  # (n_columns,), as are `scales`
    scales: Array
    axes: Array  # (count, n_columns)
    noise: float
    iterations: int
    converged: bool


def fit_incomplete(data: Array, design: Design, settings: IterationSettings) -> LowRankFit:
    """Fit a low-rank model from each start, and return the one nearest the observed cells.

    `data`, (n_rows, n_columns), is centred, has a mean square of about 1, and is 0 in its gaps.
    """
    backend = backend_of(data)
    xp, masses, gaps = backend.xp, design.masses, 1 - design.observed
    centres = backend.zeros(settings.n_starts, 1, data.shape[1])
    scales = centres + 1
    if design.count == 0:
        return LowRankFit(centres[0, 0, :], scales[0, 0, :], data[:0, :], 0.0, 0, True)

    # The first start fills the gaps with the means.
    draws = backend.normal((settings.seed,), settings.n_starts - 1, *data.shape)
    spreads = xp.sqrt(xp.sum(masses * data**2, axis=0) / xp.sum(masses * design.observed, axis=0))
    fitted = xp.concat([xp.zeros_like(data)[None, ...], draws * spreads])
    factors, iteration = None, 0
    with progress.task("Imputing") as advance:
        while True:
            iteration += 1
            table = data + gaps * fitted
            if settings.recentre:
                centres = masses.T @ table
                table = table - centres
            if settings.rescale:
                scales = xp.sqrt(masses.T @ table**2)
                table = table / scales
            if factors is None:
                factors = _start(table, design, settings.method)
            factors = steps.STEPS[settings.method](table, factors, design)
            last, fitted = fitted, centres + scales * (factors.scores @ factors.axes)
            settled = xp.max(xp.abs(fitted - last), axis=(1, 2)) <= settings.tol
            advance(1)
            if bool(xp.all(settled)) or iteration >= settings.max_iter:
                break

    misfits = xp.sum(masses * design.observed * (data - fitted) ** 2, axis=(1, 2))
    best = int(xp.argmin(misfits))
    axes = steps.from_gamma(factors) if settings.method == "ppca" else factors.axes
    parts = centres[best, 0, :], scales[best, 0, :], axes[best, ...]
    return LowRankFit(*parts, float(factors.noise[best, 0]), iteration, bool(settled[best]))


def row_scores(table: Array, observed: Array, axes: Array, sequential: bool) -> Array:
    """Return the scores t that fit standardised rows by t @ axes, jointly or as NIPALS does."""
    if not sequential or axes.shape[0] == 0:
        unobserved = masked_grams(1 - observed, axes)
        return scores_from_observed(axes, unobserved, (observed * table) @ axes.T)
    columns = []
    for number in range(axes.shape[0]):
        scores, table = steps.deflate(table, observed, axes[number : number + 1, :])
        columns.append(scores)
    return namespace(table).concat(columns, axis=1)


def _start(table: Array, design: Design, method: str) -> steps.Factors:
    factors = steps.principal(table, design, regularised=method == "ppca")
    return steps.to_gamma(factors, design) if method == "ppca" else factors
