"""A fitted model as CSV tables and a JSON summary."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel import __version__
from smca_accel.errors import notify
from smca_accel.io.csv_writer import write_csv
from smca_accel.models.results import MCAResults, about_variables, solution_of
from smca_accel.models.solution import Solution

FILE_NAMES = ("eigenvalues.csv", "rows.csv", "columns.csv", "variables.csv", "summary.json")
MAX_LEVELS_WRITTEN_WHOLE = 100_000
LEADING_VARIABLES = 1_000


def component_table(model: MCAResults) -> pd.DataFrame:
    """One line per component: its eigenvalue, share, number of variables and diagnostics."""
    diagnostics, shares = model.diagnostics_, model.explained_inertia_ratio_
    figures = {
        "eigenvalue": model.eigenvalues_,
        "explained_inertia_ratio": shares,
        "cumulative_inertia_ratio": shares.cumsum(),
        "n_variables": [np.count_nonzero(shares) for shares in solution_of(model).contributions],
    }
    return pd.DataFrame(figures, diagnostics.index).join(diagnostics)


def write_tables(
    model: MCAResults,
    directory: Path,
    *,
    row_details: pd.DataFrame | None = None,
    variable_details: pd.DataFrame | None = None,
    everything: bool = False,
) -> None:
    """Write the four CSV files. The details, aligned with the data, become leading columns."""
    component_table(model).to_csv(directory / "eigenvalues.csv", lineterminator="\n")
    rows = [
        model.row_masses_,
        model.row_coordinates_,
        model.row_contributions_.add_prefix("contribution_"),
        model.row_cos2_.add_prefix("cos2_"),
    ]
    _write(["row"], [row_details], rows, directory / "rows.csv")

    solution = solution_of(model)
    if len(solution.labels.levels) > MAX_LEVELS_WRITTEN_WHOLE and not everything:
        shown = _selected_or_leading(solution)
        notify(
            f"columns.csv and variables.csv hold the {shown.sum():,} selected or leading "
            f"variables of {len(shown):,}. Add --all for every one."
        )
        model = about_variables(model, shown)
        variable_details = None if variable_details is None else variable_details[shown]
    variables = [
        model.variable_contributions_.add_prefix("contribution_"),
        model.eta2_.add_prefix("eta2_"),
    ]
    details = [variable_details, _membership(solution_of(model))]
    _write(["variable"], details, variables, directory / "variables.csv")
    columns = [
        model.column_masses_,
        model.column_coordinates_,
        model.column_contributions_.add_prefix("contribution_"),
        model.column_cos2_.add_prefix("cos2_"),
    ]
    _write(["variable", "level"], [], columns, directory / "columns.csv")


def write_summary(model: MCAResults, directory: Path, run: Mapping[str, Any]) -> None:
    """Write summary.json: what `run` says of the run, then the model's main figures."""
    components = component_table(model).reset_index().to_dict("records")
    solution = solution_of(model)
    for number, component in enumerate(components):
        component["selected_variables"] = None
        if component["sparse_columns"]:
            names = solution.labels.variables[solution.ranking(number)]
            component["selected_variables"] = names.tolist()
    summary = {
        "version": __version__,
        **run,
        "kernels": model.kernels_,
        "n_rows": len(model.row_masses_),
        "n_variables": model.n_features_in_,
        "n_levels": len(solution.labels.levels),
        "total_inertia": model.total_inertia_,
        "components": components,
    }
    text = json.dumps(summary, indent=2, allow_nan=False)
    (directory / "summary.json").write_text(text + "\n", encoding="utf-8")


def _membership(solution: Solution) -> pd.DataFrame:
    """For each variable, the sparse components that select it."""
    membership = np.full(len(solution.labels.variables), "", dtype=object)
    for number, (dimension, sparse) in enumerate(solution.diagnostics["sparse_columns"].items()):
        if sparse:
            used = solution.contributions[number] > 0
            membership[used] = [f"{old} {dimension}".lstrip() for old in membership[used]]
    return pd.DataFrame({"selected_in": membership})


def _selected_or_leading(solution: Solution) -> np.ndarray:
    shown = np.zeros(len(solution.labels.variables), dtype=bool)
    for number, sparse in enumerate(solution.diagnostics["sparse_columns"]):
        shown[solution.ranking(number, None if sparse else LEADING_VARIABLES)] = True
    return shown


def _write(
    names: list[str], details: list[pd.DataFrame | None], figures: list[Any], path: Path
) -> None:
    """Write the figures' index under `names`, the details, and the figures, matched by position."""
    labels = [figures[0].index.to_frame(name=names if names[1:] else names[0]), *details]
    write_csv(_side_by_side(labels), _side_by_side(figures), path)


def _side_by_side(tables: list[Any]) -> pd.DataFrame:
    present = (table for table in tables if table is not None)
    return pd.concat([table.reset_index(drop=True) for table in present], axis=1)
