"""The tables of results of an analysis of two tables."""

from typing import Any

import pandas as pd

from smca_accel.encoding.coding import LOCUS_FIELDS
from smca_accel.models.analyses.base import column_cosines_of
from smca_accel.models.analyses.pls import side_of
from smca_accel.models.fitted import solution_of
from smca_accel.models.result_tables import (
    EIGENVALUES,
    ROWS,
    TRAITS,
    Results,
    ResultTable,
    group_table,
    indexed_table,
    membership_of,
    row_table,
)


def pls_tables(results: Results) -> dict[str, ResultTable]:
    model = results.model
    x = Results(side_of(model, "x"), sums=results.sums)
    figures = {
        "eigenvalue": model.eigenvalues_,
        "explained_inertia_ratio": model.explained_inertia_ratio_,
        "n_variables": (model.x_contributions_ > 0).sum(),
        "n_traits": (model.y_contributions_ > 0).sum(),
    }
    components = pd.DataFrame(figures, model.assessment_.index).join(model.assessment_)
    scores = [x.model.row_masses_, model.x_scores_, model.y_scores_.add_prefix("traits_")]
    shown = solution_of(x.shown)
    loci = shown.labels.loci
    details = [None if loci is None else loci.filter(items=LOCUS_FIELDS), membership_of(shown)]
    contributions = x.shown.variable_contributions_.add_prefix("contribution_")
    tables = {
        EIGENVALUES: ResultTable(components.reset_index()),
        ROWS: row_table(None, scores),
        "columns.csv": _columns(x.shown),
        "variables.csv": indexed_table(["variable"], details, [contributions]),
        TRAITS: _columns(side_of(model, "y")),
    }
    if solution_of(x.model).groupings(results.sums):
        tables["groups.csv"] = group_table(x, model.x_contributions_.add_prefix("contribution_"))
    return tables


def _columns(side: Any) -> ResultTable:
    """Give each column's loading, and its correlation with the scores of its own table."""
    figures = [
        side.column_vectors_,
        side.column_contributions_.add_prefix("contribution_"),
        column_cosines_of(side).add_prefix("correlation_"),
    ]
    return indexed_table(list(figures[0].index.names), [], figures)
