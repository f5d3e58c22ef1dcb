"""Variables that are placed on the axes without shaping them."""

import numpy as np
import pandas as pd

from smca_accel.backend import to_host
from smca_accel.data.coded_table import encode
from smca_accel.data.labels import level_index
from smca_accel.data.numbers import Moments, as_numbers, ratio, share
from smca_accel.encoding.counts import counts_of
from smca_accel.encoding.problem import barycentres
from smca_accel.errors import counted, name_some, notify
from smca_accel.fit.solution import Solution
from smca_accel.operators.base import Operator

Tables = dict[str, pd.DataFrame]


def place_levels(frame: pd.DataFrame, solution: Solution, operator: Operator | None) -> Tables:
    """Place levels at the barycentres of their rows or, with no `operator`, as an MCA does."""
    table, masses = encode(frame, missing_as_level=True), solution.margins.row_masses
    levels = level_index(table.variables, table.levels)
    memberships = [
        (codes - 1, len(variable_levels))
        for codes, variable_levels in zip(table.codes, table.levels, strict=True)
    ]

    def totals(per_row: np.ndarray) -> np.ndarray:
        return np.concatenate([np.bincount(members, per_row, n) for members, n in memberships])

    frequencies = totals(masses)
    rest = 1 - frequencies
    rest[rest < 1e-12] = 0  # a level that every row holds
    means = ratio(
        np.array([totals(vector) for vector in np.sqrt(masses) * solution.p]), frequencies
    )
    correlations = means * np.sqrt(ratio(frequencies, rest))
    eta2 = np.add.reduceat(frequencies * means**2, np.cumsum([0, *map(len, table.levels[:-1])]), 1)
    coordinates, cos2 = means, np.minimum(correlations**2, 1)
    if operator is not None:
        coordinates = solution.values[:, None] * means
        inertias = np.concatenate(
            [
                (to_host(block) ** 2).sum(axis=1)
                for members, count in memberships
                for block in barycentres(operator, masses, members, count)
            ]
        )
        along_q = np.array([totals(vector) for vector in masses * solution.row_projections])
        cos2 = share(ratio(along_q**2, frequencies), inertias * (rest > 0))
    if len(unheld := levels[frequencies == 0]):
        names = [f"{variable}={level}" for variable, level in unheld]
        notify(
            f"No row with weight holds the supplementary {name_some(names)}: left at the origin."
        )
    return {
        "coordinates": solution.table(coordinates, levels),
        "cos2": solution.table(cos2, levels),
        "test_values": solution.table(correlations * root_counts(solution), levels),
        "eta2": solution.table(np.minimum(eta2, 1), table.variables.rename("variable")),
    }


def root_counts(solution: Solution) -> np.ndarray:
    """Return the √(n − 1) of the supplementary levels' test values, for each component."""
    sizes = solution.effective_sizes.get("levels")
    return solution.weighting.root_count if sizes is None else np.sqrt(sizes.to_numpy().T - 1)


def place_quantities(frame: pd.DataFrame, solution: Solution, scaled: bool) -> Tables:
    """Place measurements by their correlations with the axes, over the rows that have a value."""
    values = as_numbers(frame, "Make it a categorical supplementary variable, or correct it.")
    masses = solution.margins.row_masses
    standard = ratio(solution.p, np.sqrt(masses))
    correlations, deviations = np.zeros((len(standard), values.shape[1])), np.zeros(values.shape[1])
    for position, column in enumerate(values.T):
        observed = masses * ~np.isnan(column)
        column_masses, both = ratio(observed, observed.sum()), np.column_stack([column, standard.T])
        moments = Moments.of(both, column_masses[:, None])
        moments.centre(both)
        both = ratio(both, moments.deviations)
        correlations[:, position] = np.clip((column_masses * both[:, 0]) @ both[:, 1:], -1, 1)
        deviations[position] = moments.deviations[0]
    if len(constant := frame.columns[deviations == 0]):
        notify(
            f"Left {counted(len(constant), 'constant supplementary variable')} at the origin: "
            f"{name_some(constant)}."
        )
    names = frame.columns.rename("variable")
    return {
        "coordinates": solution.table(correlations * (1.0 if scaled else deviations), names),
        "cos2": solution.table(correlations**2, names),
        "correlations": solution.table(correlations, names),
    }


def place_columns(frame: pd.DataFrame, solution: Solution, weights: np.ndarray) -> Tables:
    """Place further columns of counts in a CA, by their profiles over the rows with mass."""
    masses = solution.margins.row_masses
    held = masses > 0
    counts = weights[held, None] * counts_of(frame[held])
    totals, roots = counts.sum(axis=0), np.sqrt(masses[held, None])
    if len(empty := frame.columns[totals == 0]):
        notify(f"No counts in the supplementary {name_some(empty)}: left at the origin.")
    differences = (ratio(counts, totals) / roots - roots) * (totals > 0)
    coordinates, names = solution.p[:, held] @ differences, frame.columns.rename("variable")
    return {
        "coordinates": solution.table(coordinates, names),
        "cos2": solution.table(share(coordinates**2, (differences**2).sum(axis=0)), names),
    }
