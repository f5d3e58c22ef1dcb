"""The notices about a finished fit."""

import pandas as pd

from smca_accel.backend import to_host
from smca_accel.errors import counted, name_some, notify, spell, warn_unconverged
from smca_accel.models.fitting.groups import Grouping
from smca_accel.models.fitting.solution import Solution
from smca_accel.solver.component import Component
from smca_accel.solver.settings import Limits
from smca_accel.solver.svd import RANK_TOLERANCE

_RANK_LEAVES_NO_ROOM = "the rank that is left has no room for another"


def report_fit(solution: Solution, n_components: int, max_iter: int) -> None:
    report_solver(solution.diagnostics, n_components, max_iter)
    empty = solution.labels.rows[
        (solution.squared_distances == 0) & (solution.margins.row_masses > 0)
    ]
    if len(empty) and solution.imputation is None:  # an imputation names them itself
        notify(
            f"No informative value in {counted(len(empty), 'row')}, left at the origin: "
            f"{name_some(empty)}."
        )
    if solution.labels.has_levels and solution.imputation and solution.values[0] > 1 + 1e-6:
        notify(
            "An eigenvalue is above 1, which no complete table gives: the imputed shares of rare "
            f"levels lie far outside 0 to 1. Pool those levels with {spell('min_frequency')}, or "
            f"lower {spell('impute_components')}."
        )


def report_solver(diagnostics: pd.DataFrame, n_components: int, max_iter: int) -> None:
    if len(diagnostics) < n_components:
        notify(
            f"The data has room for only {counted(len(diagnostics), 'component')} of the "
            f"{n_components:,} asked for: any further eigenvalue is zero, or under "
            f"{RANK_TOLERANCE:g} of the first."
        )
    unfinished = diagnostics.index[~diagnostics["converged"]]
    if len(unfinished):
        warn_unconverged(name_some(unfinished), max_iter)


def report_selection(
    diagnostics: pd.DataFrame, components: list[Component], plan: list[Limits], columns: Grouping
) -> None:
    """Name tied groups, and say where a count could not be met."""
    for dimension, order in diagnostics["order"].items():
        component, count = components[order - 1], plan[order - 1].columns.n_groups
        remarks = []
        if count is not None and component.columns.n_groups != count:
            selected = counted(component.columns.n_groups, columns.noun)
            cause = "" if component.n_tied else f", as {_RANK_LEAVES_NO_ROOM}"
            remarks.append(f"has {selected} instead of {count:,}{cause}")
        if component.n_tied:
            names = columns.names[to_host(component.triplet.tied)]
            remarks.append(f"cannot rank {len(names):,} tied {columns.noun}s: {name_some(names)}")
        if remarks:
            notify(f"{dimension} {', as it '.join(remarks)}.")
