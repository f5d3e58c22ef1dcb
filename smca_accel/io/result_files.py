"""A fitted model as CSV tables and a JSON summary."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel import __version__
from smca_accel.errors import notify
from smca_accel.models.results import MCAResults

FILE_NAMES = ("eigenvalues.csv", "rows.csv", "columns.csv", "variables.csv", "summary.json")
MAX_LEVELS_WRITTEN_WHOLE = 100_000
LEADING_VARIABLES = 1_000

_FORMULA = re.compile(r"\s*[=+\-@]")
_SIGNED_NUMBER = re.compile(r"[+-]\d+(?:\.\d+)?(?:[eE][+-]?\d+)?")


def component_table(model: MCAResults) -> pd.DataFrame:
    """One line per component: its eigenvalue, share, number of variables and diagnostics."""
    diagnostics, shares = model.diagnostics_, model.explained_inertia_ratio_
    figures = {
        "eigenvalue": model.eigenvalues_,
        "explained_inertia_ratio": shares,
        "cumulative_inertia_ratio": shares.cumsum(),
        "n_variables": [len(names) for names in model.selected_variables_.values()],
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
    _write(component_table(model), directory / "eigenvalues.csv")
    rows = [
        row_details,
        model.row_masses_,
        model.row_coordinates_,
        model.row_contributions_.add_prefix("contribution_"),
        model.row_cos2_.add_prefix("cos2_"),
    ]
    _write(pd.concat(rows, axis=1).rename_axis("row"), directory / "rows.csv")

    masses, contributions = model.column_masses_, model.variable_contributions_
    membership = _membership(model, contributions.index)
    shown = np.ones(len(contributions), dtype=bool)
    if len(masses) > MAX_LEVELS_WRITTEN_WHOLE and not everything:
        shown = _selected_or_leading(model, contributions.index)
        notify(
            f"columns.csv and variables.csv hold the {shown.sum():,} selected or leading "
            f"variables of {len(shown):,}. Add --all for every one."
        )
    variables = [
        None if variable_details is None else variable_details[shown],
        membership[shown],
        contributions[shown].add_prefix("contribution_"),
        model.eta2_[shown].add_prefix("eta2_"),
    ]
    _write(pd.concat(variables, axis=1).rename_axis("variable"), directory / "variables.csv")

    levels = masses.index.isin(contributions.index[shown], level="variable")
    columns = [
        masses[levels],
        model.column_coordinates_[levels],
        model.column_contributions_[levels].add_prefix("contribution_"),
        model.column_cos2_[levels].add_prefix("cos2_"),
    ]
    _write(pd.concat(columns, axis=1), directory / "columns.csv")


def write_summary(model: MCAResults, directory: Path, run: Mapping[str, Any]) -> None:
    """Write summary.json: what `run` says of the run, then the model's main figures."""
    components = component_table(model).reset_index().to_dict("records")
    for component, names in zip(components, model.selected_variables_.values(), strict=True):
        component["selected_variables"] = names.tolist() if component["sparse_columns"] else None
    summary = {
        "version": __version__,
        **run,
        "kernels": model.kernels_,
        "n_rows": len(model.row_masses_),
        "n_variables": model.n_features_in_,
        "n_levels": len(model.column_masses_),
        "total_inertia": model.total_inertia_,
        "components": components,
    }
    text = json.dumps(summary, indent=2, allow_nan=False)
    (directory / "summary.json").write_text(text + "\n", encoding="utf-8")


def _membership(model: MCAResults, variables: pd.Index) -> pd.Series:
    """For each variable, the sparse components that select it."""
    membership = np.full(len(variables), "", dtype=object)
    sparse = model.diagnostics_["sparse_columns"]
    for dimension, names in model.selected_variables_.items():
        if sparse[dimension]:
            positions = variables.get_indexer(names)
            membership[positions] = [f"{old} {dimension}".lstrip() for old in membership[positions]]
    return pd.Series(membership, variables, name="selected_in")


def _selected_or_leading(model: MCAResults, variables: pd.Index) -> np.ndarray:
    shown = np.zeros(len(variables), dtype=bool)
    sparse = model.diagnostics_["sparse_columns"]
    for dimension, names in model.selected_variables_.items():
        shown[variables.get_indexer(names[: None if sparse[dimension] else LEADING_VARIABLES])] = 1
    return shown


def _write(table: pd.DataFrame, path: Path) -> None:
    table = table.reset_index()
    for name in table.columns:
        if not pd.api.types.is_numeric_dtype(table[name]):
            table[name] = pd.Series([_as_text(cell) for cell in table[name]], dtype=object)
    table.to_csv(path, index=False, lineterminator="\n")


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a label as a formula."""
    if isinstance(cell, str) and _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell
