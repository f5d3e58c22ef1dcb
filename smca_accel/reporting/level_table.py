"""The report's table of levels."""

from typing import Any

import numpy as np

from smca_accel.data.numbers import ratio
from smca_accel.encoding.categorical import FuzzyCoding
from smca_accel.fit.solution import Solution
from smca_accel.models.analyses.results import RowAnalysis
from smca_accel.models.fitted import solution_of
from smca_accel.reporting.names import Names
from smca_accel.reporting.style import percent
from smca_accel.reporting.text_tables import TextTable, table_of

_MOST_LISTED = 500


def level_table(model: Any, component: int) -> TextTable:
    """List a table's levels with their figures on one component. For other data it is empty."""
    solution = solution_of(model)
    if not solution.labels.has_levels or solution.labels.loci is not None:
        return table_of("", {}, [])
    names, positions = solution.active_columns
    shares = model.column_contributions_.iloc[:, component].to_numpy()
    levels = np.flatnonzero(solution.margins.centres[positions] > 0)
    shown = np.sort(levels[np.argsort(-shares[levels], kind="stable")[:_MOST_LISTED]])
    figures = {}
    if isinstance(model, RowAnalysis) and not isinstance(solution.coding, FuzzyCoding):
        counts, gaps = (values[positions[shown]] for values in _counts_and_gaps(solution))
        figures = {"count": [f"{n:,.0f}" for n in counts], "missing": [f"{s:.1%}" for s in gaps]}
    for title, table in ("coordinate", model.column_coordinates_), ("cos²", model.column_cos2_):
        figures[title] = [f"{value:.3f}" for value in table.iloc[shown, component]]
    figures |= {"contribution": list(map(percent, shares[shown]))}
    figures["cos²"] = figures.pop("cos²")
    words = Names(solution)
    columns = {
        "variable": words.variables(names[shown].get_level_values(0)),
        "level": words.levels(names[shown]),
    }
    masses = solution.margins.row_masses
    caption = (
        f"These are the levels on {solution.dimensions[component]}. A level's cos² is the share of "
        "its inertia that this axis shows, and missing is the share of the rows without an answer."
        + " The counts are weighted, and add up to the number of rows."
        * bool(np.ptp(masses[masses > 0]))
        + f" They are the {len(shown)} that contribute most." * (len(shown) < len(levels))
    )
    return table_of(caption, columns | figures, list(figures))


def _counts_and_gaps(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Invert `Margins.of_levels`, where an inertia is a multiple of the observed share."""
    margins = (solution.imputation or solution).margins
    inertias, frequencies = margins.column_inertias, margins.centres
    if solution.imputation is None and solution.adjustment is not None:
        inertias = inertias + (solution.adjustment.slopes**2).sum(axis=0)
    if_complete = margins.variable_weights[margins.variable_of_column] * (1 - frequencies)
    if_complete *= ratio(frequencies, frequencies + margins.ridge)
    observed = np.where(if_complete > 0, ratio(inertias, if_complete), 1).clip(0, 1)
    return frequencies * observed * np.count_nonzero(margins.row_masses), 1 - observed
