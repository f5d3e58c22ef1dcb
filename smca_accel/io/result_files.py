"""A fitted model as CSV tables and a JSON summary."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.memberships import Memberships
from smca_accel.encoding.coding import LOCUS_FIELDS
from smca_accel.errors import Rank, notify
from smca_accel.fit.solution import Solution
from smca_accel.io.csv_writer import guarded, write_csv
from smca_accel.io.plink_files import PLINK_FILES
from smca_accel.io.staging import fingerprints
from smca_accel.io.survey_files import AXES_FILE, BLOCK_FILES
from smca_accel.models.analyses.results import Results, RowResults
from smca_accel.models.fitted import solution_of, with_solution
from smca_accel.models.stability import Stability
from smca_accel.models.tuning import Tuning
from smca_accel.version import __version__

MODEL_FILE, SUPPLEMENTARY_FILE = "model.smca", "supplementary.csv"
REPORT_FILE, GROUPS_FILE = "report.html", "groups.csv"
TUNING_FILE, STABILITY_FILE = "tuning.csv", "stability.csv"
RELATIVES_FILE = "relatives.csv"
MARKERS_FILE, RECOVERY_FILE, CONFUSION_FILE = "markers.csv", "recovery.csv", "confusion.csv"
OPTIONAL_FILES = (
    *(SUPPLEMENTARY_FILE, GROUPS_FILE, TUNING_FILE),
    *(STABILITY_FILE, REPORT_FILE, RELATIVES_FILE),
    *(*PLINK_FILES, AXES_FILE, *BLOCK_FILES),
    *(MARKERS_FILE, RECOVERY_FILE, CONFUSION_FILE),
)
FILE_NAMES = (
    "eigenvalues.csv",
    "rows.csv",
    "columns.csv",
    "variables.csv",
    "summary.json",
    MODEL_FILE,
)
MAX_LEVELS_WRITTEN_WHOLE = 100_000
LEADING_VARIABLES = 1_000
_PREFIXES = {
    "coordinates": "",
    "cos2": "cos2_",
    "test_values": "test_value_",
    "correlations": "correlation_",
}


def component_table(model: Results) -> pd.DataFrame:
    """One line per component: its eigenvalue, shares, number of variables, diagnostics, verdict."""
    diagnostics, shares = model.diagnostics_, model.explained_inertia_ratio_
    figures = {
        "eigenvalue": model.eigenvalues_,
        "explained_inertia_ratio": shares,
        "cumulative_inertia_ratio": shares.cumsum(),
        "n_variables": [np.count_nonzero(shares) for shares in solution_of(model).contributions],
    }
    table = pd.DataFrame(figures | model._component_results(), diagnostics.index)
    return table.join(diagnostics).join(model.assessment_)


def write_tables(
    model: RowResults, directory: Path, row_groups: pd.Series | None, everything: bool = False
) -> None:
    """Write the CSV files."""
    solution, components = solution_of(model), component_table(model)
    components["region"] = components["region"].map(guarded)
    components.to_csv(directory / "eigenvalues.csv", lineterminator="\n")
    rows = [
        model.row_masses_,
        model.row_coordinates_,
        model.row_contributions_.add_prefix("contribution_"),
        model.row_cos2_.add_prefix("cos2_"),
        model.row_inertias_,
        solution.sample_qc,
    ]
    write_rows(
        [] if row_groups is None else [row_groups.to_frame("group")], rows, directory / "rows.csv"
    )
    if (relatives := solution.screening.relatives) is not None:
        pairs = relatives.drop(columns="kinship").reset_index()
        write_csv(pairs, relatives[["kinship"]], directory / RELATIVES_FILE)
    if solution.supplementary:
        _write_supplementary(model, directory / SUPPLEMENTARY_FILE)

    if len(solution.labels.columns) > MAX_LEVELS_WRITTEN_WHOLE and not everything:
        shown = _selected_or_leading(solution)
        notify(
            f"columns.csv and variables.csv hold the {shown.sum():,} selected or leading "
            f"variables of {len(shown):,}. Add --all for every one.",
            rank=Rank.ROUTINE,
        )
        solution = solution.take_variables(shown)
        model = with_solution(model, solution)
    columns = [
        model.column_masses_,
        model.column_coordinates_,
        model.column_contributions_.add_prefix("contribution_"),
        model.column_cos2_.add_prefix("cos2_"),
        model.column_inertias_,
        *model._column_results(),
    ]
    loci = solution.labels.loci
    details = [None if loci is None else loci.filter(items=LOCUS_FIELDS), _membership(solution)]
    _write(
        ["variable"],
        details,
        [*model._variable_results(), solution.variant_qc],
        directory / "variables.csv",
        None if solution.questions is None else solution.questions["label"],
    )
    levels = columns[0].index
    genotypes = solution.labels.genotypes_of(levels)
    letters = None if genotypes is None else pd.Series(genotypes, name="genotype")
    _write(list(levels.names), [], columns, directory / "columns.csv", letters)


def write_rows(details: list[pd.DataFrame], figures: list[Any], path: Path) -> None:
    _write(["row"], details, figures, path)


def write_summary(model: Results, directory: Path, run: Mapping[str, Any]) -> None:
    """Write summary.json: what `run` says of the run, then the model's main figures."""
    table = component_table(model).reset_index()
    components = table.astype(object).where(table.notna(), None).to_dict("records")
    solution = solution_of(model)
    for number, component in enumerate(components):
        component["selected_variables"] = None
        if component["sparse_columns"]:
            names = solution.labels.variables[solution.ranking(number)]
            component["selected_variables"] = names.tolist()
    summary = {
        **run,
        "kernels": model.kernels_,
        "n_rows": len(solution.labels.rows),
        "n_variables": len(solution.labels.variables),
        "n_levels": len(solution.labels.columns),
        "total_inertia": model.total_inertia_,
        **model._summary_results(),
        **({"imputation": model.imputation_} if model.imputation_ else {}),
        "components": components,
    }
    write_json(summary, directory / "summary.json")


def write_json(content: Mapping[str, Any], path: Path) -> None:
    """Write summary.json last, with the fingerprints of the files that `content` lists."""
    whole = {
        "version": __version__,
        **content,
        "fingerprints": fingerprints(path.parent, content["files"]),
    }
    text = json.dumps(whole, indent=2, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def _write_supplementary(model: RowResults, path: Path) -> None:
    """Write a line for each level, quantity and column. A level repeats its variable's η²."""
    labels, figures = [], []
    for kind, key in ("level", "levels"), ("quantity", "quantities"), ("column", "columns"):
        if tables := model._supplementary(key):
            names = tables["coordinates"].index.to_frame(index=False).astype(object)
            parts = [
                tables[name].add_prefix(prefix)
                for name, prefix in _PREFIXES.items()
                if name in tables
            ]
            if "eta2" in tables:
                parts.append(tables["eta2"].loc[names["variable"]].add_prefix("eta2_"))
            labels.append(
                names.assign(kind=kind)
                .reindex(columns=["kind", "variable", "level"])
                .astype(object)
            )
            figures.append(_side_by_side(parts))
    write_csv(pd.concat(labels), pd.concat(figures), path)


def _membership(solution: Solution) -> pd.DataFrame:
    """Return, for each variable, the sparse components that select it."""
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
    names: list[str],
    details: Sequence[pd.DataFrame | None],
    figures: list[Any],
    path: Path,
    last: pd.Series | None = None,
) -> None:
    """Write the figures' index under `names`, the details, and the figures, matched by position."""
    labels = [figures[0].index.to_frame(name=names if names[1:] else names[0]), *details]
    write_csv(_side_by_side(labels), _side_by_side(figures), path, last)


def _side_by_side(tables: list[Any]) -> pd.DataFrame:
    present = (table for table in tables if table is not None)
    return pd.concat([table.reset_index(drop=True) for table in present], axis=1)


def write_groups(model: Results, sums: Mapping[str, Memberships], directory: Path) -> None:
    """Write a line for each column group of the fit and each group in `sums`, if there are any."""
    solution = solution_of(model)
    sums = solution.groupings(sums)
    if not sums:
        return
    per_variable, labels, figures = pd.concat(model._variable_results(), axis=1), [], []
    for kind, groups in sums.items():
        selected = {
            dimension: solution.selection_among(groups, number)
            for number, dimension in enumerate(solution.dimensions)
            if solution.diagnostics["sparse_columns"][dimension]
        }
        listed = [
            " ".join(name for name, chosen in selected.items() if chosen[group])
            for group in range(len(groups.names))
        ]
        columns = {"kind": kind, "group": groups.names, "n_variables": np.bincount(groups.groups)}
        labels.append(pd.DataFrame(columns | {"selected_in": listed}))
        figures.append(
            pd.DataFrame(groups.total(per_variable.to_numpy().T).T, columns=per_variable.columns)
        )
    write_csv(pd.concat(labels), pd.concat(figures), directory / GROUPS_FILE)


def write_tuning(tuning: Tuning, directory: Path) -> dict[str, Any]:
    """Write the curve, and return the entry for summary.json."""
    tuning.curve.to_csv(directory / TUNING_FILE, index=False, lineterminator="\n")
    return {"best": tuning.best, "rule": tuning.rule, "reason": tuning.reason}


def write_stability(stability: Stability, directory: Path) -> dict[str, Any]:
    """Write what was ever selected, most frequent first. Return the entry for summary.json."""
    labels, figures = [], []
    for kind, table in (
        ("variable", stability.frequencies),
        ("column group", stability.group_frequencies),
    ):
        if table is not None:
            top = table.max(axis=1).to_numpy()
            ranked = table.iloc[np.argsort(-top, kind="stable")[: np.count_nonzero(top)]]
            labels.append(pd.DataFrame({"kind": kind, "name": ranked.index}))
            figures.append(ranked.add_prefix("frequency_"))
    write_csv(pd.concat(labels), pd.concat(figures), directory / STABILITY_FILE)
    return {"n_resamples": stability.n_resamples, "agreement": stability.agreement.to_dict()}
