"""The number of rows that a test can count on, when the rows have weights."""

from dataclasses import replace

import numpy as np

from smca_accel.backend import to_host
from smca_accel.data.coded_table import encode
from smca_accel.data.labels import level_index
from smca_accel.data.numbers import as_numbers, ratio
from smca_accel.encoding.problem import Problem
from smca_accel.errors import notify, spell
from smca_accel.fit.solution import Solution

WEIGHT_KINDS = SAMPLING, FREQUENCY = "sampling", "frequency"
_LEAST_SIZE = 1 + 1e-9


def with_effective_sizes(problem: Problem, solution: Solution, kind: str | None) -> Solution:
    """Under sampling weights, give the solution the sizes that its tests are to use."""
    dataset = problem.dataset
    if (
        kind or _likely_kind(dataset.weights * dataset.largest_weight, dataset.has_whole_weights)
    ) == FREQUENCY:
        return solution
    masses, counts = solution.margins.row_masses, dataset.weights * problem.sizes
    weighting = replace(
        solution.weighting,
        effective_sizes=_sizes(solution, np.ones((1, len(masses))))[:, 0],
        effective_total=float(counts.sum() ** 2 / (counts @ dataset.weights)),
    )
    sizes, frames = {}, dataset.supplementary
    if (frame := frames.get("supplementary_categorical")) is not None:
        table, of_levels, of_variables = encode(frame, missing_as_level=True), [], []
        for codes, levels in zip(table.codes, table.levels, strict=True):
            shares = np.bincount(members := codes - 1, masses, len(levels))
            of_variables.append(_sizes(solution, ratio(1 - shares, shares)[members][None]))
            of_levels += [
                _sizes(solution, ((members == level) - share)[None] ** 2)
                for level, share in enumerate(shares)
            ]
        sizes["levels"] = solution.table(
            np.hstack(of_levels), level_index(table.variables, table.levels)
        )
        sizes["variables"] = solution.table(np.hstack(of_variables), table.variables)
    if (frame := frames.get("supplementary_quantitative")) is not None:
        values = as_numbers(frame, "Make it a categorical supplementary variable, or correct it.").T
        observed = ~np.isnan(values) @ masses
        means = ratio(np.nan_to_num(values) @ masses, observed)
        deviations = np.nan_to_num(values - means[:, None])
        deviations = ratio(deviations, np.abs(deviations).max(axis=1, keepdims=True))
        sizes["quantities"] = solution.table(
            _sizes(solution, deviations**2) * observed, frame.columns
        )
    of_columns = _level_sizes(problem, solution) if solution.labels.has_levels else None
    return replace(solution, weighting=weighting, effective_sizes=sizes, column_sizes=of_columns)


def _likely_kind(weights: np.ndarray, are_whole: bool) -> str:
    if not are_whole:
        return SAMPLING
    if weights.max() > 1:
        sampling = spell("weight_kind='sampling'")
        notify(
            f"The weights are whole numbers, so the tests count each row that many times, "
            f"{weights.sum():,.0f} in all. If they are sampling weights, give {sampling}, or the "
            "p-values are far too small."
        )
    return FREQUENCY


def _sizes(solution: Solution, spreads: np.ndarray) -> np.ndarray:
    """Return Σ r f² d / Σ r² f² d for each axis f and each line d of `spreads`.

    This is the first-order correction of Rao and Scott. It is n under equal weights.
    """
    squares = solution.p**2  # r f²
    sizes = ratio(squares @ spreads.T, (squares * solution.margins.row_masses) @ spreads.T)
    return np.maximum(sizes, _LEAST_SIZE)


def _level_sizes(problem: Problem, solution: Solution) -> np.ndarray:
    """Do `_sizes` for every active level by one product, since (z − f)² is linear in z."""
    operator, margins = problem.observed or problem.operator, solution.margins
    masses, frequencies = margins.row_masses, margins.centres
    weights = np.vstack([solution.p**2, solution.p**2 * masses])
    products = operator.apply_adjoint(operator.backend.asarray(ratio(weights, np.sqrt(masses))))
    totals = weights.sum(axis=1, keepdims=True)
    sums = (1 - 2 * frequencies) * ratio(to_host(products), margins.column_scales)
    sums = np.where(frequencies > 0, sums + frequencies * (1 - frequencies) * totals, totals)
    return np.maximum(ratio(*np.split(sums, 2)), _LEAST_SIZE)
