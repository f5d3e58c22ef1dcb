"""The tables of results, in the one list that the commands and the report read.

A new table is a function of `Results` and a line in `TABLES`. The commands then check its name
before the work, write it, and remove it when a later run no longer has it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from smca_accel.data.memberships import Memberships
from smca_accel.encoding.coding import LOCUS_FIELDS
from smca_accel.errors import Rank, name_some, notify
from smca_accel.fit.solution import Solution
from smca_accel.models.fitted import solution_of, with_solution
from smca_accel.models.grouping.clusters import Clusters
from smca_accel.models.grouping.reference import ReferenceGroups
from smca_accel.models.panels.validation import PanelValidation
from smca_accel.models.rotation import Rotation
from smca_accel.models.stability import Stability
from smca_accel.models.tuning import Tuning

EIGENVALUES, ROWS, AXES, BLOCKS = "eigenvalues.csv", "rows.csv", "axes.csv", "blocks.csv"
MARKERS, CONFUSION, ANCESTRY = "markers.csv", "confusion.csv", "ancestry.csv"
TRAITS = "traits.csv"
MAX_LEVELS_WRITTEN_WHOLE, LEADING_VARIABLES = 100_000, 1_000
_MOST_LINES_FOR_AN_END = 1_000
_PREFIXES = {
    "coordinates": "",
    "cos2": "cos2_",
    "test_values": "test_value_",
    "correlations": "correlation_",
}


class ResultTable(NamedTuple):
    """The columns of a table, which are matched by position. Their indexes are not part of it."""

    labels: pd.DataFrame
    # Floats. A small table has None, and all its columns in `labels` with their own types.
    figures: pd.DataFrame | None = None
    last: pd.Series | None = None


@dataclass(eq=False)
class Results:
    """A fitted model, with whatever else a run found. Each table is made when first asked for."""

    model: Any
    row_groups: pd.Series | None = None
    # The groups of variables to add results up by, under their kind, such as "gene".
    sums: Mapping[str, Memberships] = field(default_factory=dict)
    tuning: Tuning | None = None
    stability: Stability | None = None
    validation: PanelValidation | None = None
    # The result of `variable_tests`, and the false discovery rate at which a variable passes.
    tests: pd.DataFrame | None = None
    fdr: float = 0.05
    rotation: Rotation | None = None
    clusters: Clusters | None = None
    reference: ReferenceGroups | None = None
    # Whether the tables of a long genome have every variable.
    everything: bool = False
    # The tables so far. A command that places other rows than the fitted ones gives those here.
    tables: dict[str, ResultTable] = field(default_factory=dict)

    def table(self, name: str) -> ResultTable:
        if name not in self.tables:
            self.tables[name] = TABLES[name].make(self)
        return self.tables[name]

    @cached_property
    def shown(self) -> Any:
        """The model or, for a long genome, its part on the selected and leading variables."""
        solution = solution_of(self.model)
        if self.everything or len(solution.labels.columns) <= MAX_LEVELS_WRITTEN_WHOLE:
            return self.model
        shown = np.zeros(len(solution.labels.variables), dtype=bool)
        for number, sparse in enumerate(solution.diagnostics["sparse_columns"]):
            shown[solution.ranking(number, None if sparse else LEADING_VARIABLES)] = True
        notify(
            f"columns.csv and variables.csv hold the {shown.sum():,} selected or leading "
            f"variables of {len(shown):,}. Add --all for every one.",
            rank=Rank.ROUTINE,
        )
        return with_solution(self.model, solution.take_variables(shown))


def row_table(groups: pd.Series | None, figures: list[Any], labels: Any = None) -> ResultTable:
    """Make rows.csv from the rows' groups, their figures and any further labels."""
    details = [None if groups is None else groups.to_frame("group"), labels]
    return indexed_table(["row"], details, figures)


def summary_of(results: Results) -> dict[str, Any]:
    """Return the main figures of a fit, for summary.json."""
    model, table = results.model, results.table(EIGENVALUES).labels
    components = table.astype(object).where(table.notna(), None).to_dict("records")
    solution = solution_of(model)
    for number, component in enumerate(components):
        component["selected_variables"] = None
        if component["sparse_columns"]:
            names = solution.labels.variables[solution.ranking(number)]
            component["selected_variables"] = names.tolist()
    return {
        **_choices(results),
        "kernels": model.kernels_,
        **({} if model.n_passes_ is None else {"n_passes": model.n_passes_}),
        "n_rows": len(solution.labels.rows),
        "n_variables": len(solution.labels.variables),
        "n_levels": len(solution.labels.columns),
        "total_inertia": model.total_inertia_,
        **model._summary_results(),
        **({"imputation": model.imputation_} if model.imputation_ else {}),
        "components": components,
    }


def _choices(results: Results) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    if tuning := results.tuning:
        entries["tuning"] = {"best": tuning.best, "rule": tuning.rule, "reason": tuning.reason}
    if stable := results.stability:
        agreement = stable.agreement.to_dict()
        entries["stability"] = {"n_resamples": stable.n_resamples, "agreement": agreement}
    if (tests := results.tests) is not None:
        about = {key: value for key, value in tests.attrs.items() if value == value}
        entries["variable_tests"] = {"fdr": results.fdr, **about}
    if rotation := results.rotation:
        entries["rotation"] = {"variances": rotation.variances.tolist()}
    if clusters := results.clusters:
        entries["clusters"] = {"n_rows": clusters.summary["n_rows"].tolist()}
    if reference := results.reference:
        entries["reference_groups"] = {"held_out_accuracy": reference.accuracy}
    return entries


def _components(results: Results) -> ResultTable:
    """One line per component: its eigenvalue, shares, number of variables, diagnostics, verdict."""
    model = results.model
    diagnostics, shares = model.diagnostics_, model.explained_inertia_ratio_
    figures = {
        "eigenvalue": model.eigenvalues_,
        "explained_inertia_ratio": shares,
        "cumulative_inertia_ratio": shares.cumsum(),
        "n_variables": [np.count_nonzero(shares) for shares in solution_of(model).contributions],
    }
    table = pd.DataFrame(figures | model._component_results(), diagnostics.index)
    table = table.join(diagnostics).join(model.assessment_).assign(**_passing(results))
    return ResultTable(table.reset_index())


def _passing(results: Results) -> dict[str, list[Any]]:
    """Count the variables that pass each component's test: among its own, and among all."""
    if (tests := results.tests) is None:
        return {}
    solution = solution_of(results.model)
    passes = (tests[[f"q_{name}" for name in solution.dimensions]] <= results.fdr).T
    of_fit = passes.reindex(columns=solution.labels.variables, fill_value=False).to_numpy()
    return {
        "n_selected_passing": (of_fit & (solution.contributions > 0)).sum(axis=1).tolist(),
        "n_passing": passes.sum(axis=1).tolist(),
        "fold_agreement": list(tests.attrs["agreement"].values()),
    }


def _tests(results: Results) -> ResultTable:
    tests = cast(pd.DataFrame, results.tests)
    figures = tests.filter(regex="^[pq]_")
    return indexed_table(["variable"], [tests.drop(columns=figures.columns)], [figures])


def _rows(results: Results) -> ResultTable:
    model = results.model
    figures = [
        model.row_masses_,
        model.row_coordinates_,
        model.row_contributions_.add_prefix("contribution_"),
        model.row_cos2_.add_prefix("cos2_"),
        model.row_inertias_,
        solution_of(model).sample_qc,
        results.rotation and results.rotation.scores,
    ]
    return row_table(results.row_groups, figures, groups_found(results))


def groups_found(results: Results) -> pd.DataFrame | None:
    """Return the fitted rows' clusters and assignments, if there are any."""
    clusters, reference = results.clusters, results.reference
    parts = [clusters and clusters.labels.to_frame(), reference and reference.rows]
    return _side_by_side(parts) if clusters or reference else None


def _rotated(results: Results) -> ResultTable:
    loadings = cast(Rotation, results.rotation).loadings
    return indexed_table(list(loadings.index.names), [], [loadings])


def _clusters(results: Results) -> ResultTable:
    clusters = cast(Clusters, results.clusters)
    table = clusters.summary.assign(
        adjoins=[" ".join(map(str, n)) for n in clusters.summary["adjoins"]]
    )
    for name in "typical_rows", "distinct_rows":
        table[name] = getattr(clusters, name).groupby("cluster")["row"].agg(name_some)
    return ResultTable(table.join(clusters.centres).reset_index())


def _cluster_descriptions(results: Results) -> ResultTable:
    return ResultTable(cast(Clusters, results.clusters).description)


def _confusion(results: Results) -> ResultTable:
    counts = cast(Any, results.reference or results.validation).confusion
    return ResultTable(counts.reset_index(allow_duplicates=True))


def _columns(results: Results) -> ResultTable:
    model = results.shown
    figures = [
        model.column_masses_,
        model.column_coordinates_,
        model.column_contributions_.add_prefix("contribution_"),
        model.column_cos2_.add_prefix("cos2_"),
        model.column_inertias_,
        *model._column_results(),
    ]
    levels = figures[0].index
    genotypes = solution_of(model).labels.genotypes_of(levels)
    letters = None if genotypes is None else pd.Series(genotypes, name="genotype")
    return indexed_table(list(levels.names), [], figures)._replace(last=letters)


def _variables(results: Results) -> ResultTable:
    solution = solution_of(results.shown)
    loci, questions = solution.labels.loci, solution.questions
    details = [None if loci is None else loci.filter(items=LOCUS_FIELDS), membership_of(solution)]
    figures = [*results.shown._variable_results(), solution.variant_qc]
    table = indexed_table(["variable"], details, figures)
    return table._replace(last=None if questions is None else questions["label"])


def membership_of(solution: Solution) -> pd.DataFrame:
    """Return, for each variable, the sparse components that select it."""
    membership = np.full(len(solution.labels.variables), "", dtype=object)
    for number, (dimension, sparse) in enumerate(solution.diagnostics["sparse_columns"].items()):
        if sparse:
            used = solution.contributions[number] > 0
            membership[used] = [f"{old} {dimension}".lstrip() for old in membership[used]]
    return pd.DataFrame({"selected_in": membership})


def _supplementary(results: Results) -> ResultTable:
    """Make a line for each level, quantity and column. A level repeats its variable's η²."""
    labels, figures = [], []
    for kind, key in ("level", "levels"), ("quantity", "quantities"), ("column", "columns"):
        if tables := results.model._supplementary(key):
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
    return ResultTable(pd.concat(labels), pd.concat(figures))


def group_table(results: Results, per_variable: Any = None) -> ResultTable:
    """Make a line for each column group of the fit, and for each group in `sums`."""
    model, solution = results.model, solution_of(results.model)
    sums = solution.groupings(results.sums)
    labels, figures = [], []
    if per_variable is None:
        per_variable = pd.concat(model._variable_results(), axis=1)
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
    return ResultTable(pd.concat(labels), pd.concat(figures))


def _stability(results: Results) -> ResultTable:
    """List what was ever selected, with the most frequent first."""
    stability = cast(Stability, results.stability)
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
    return ResultTable(pd.concat(labels), pd.concat(figures))


def _tuning(results: Results) -> ResultTable:
    return ResultTable(cast(Tuning, results.tuning).curve)


def _blocks(results: Results) -> ResultTable:
    model = results.model
    figures = [
        model.block_eigenvalues_,
        model.block_coordinates_,
        model.block_contributions_.add_prefix("contribution_"),
        model.rv_coefficients_.add_prefix("rv_", axis=1),
    ]
    return indexed_table(["block"], [], figures)


def _partial_rows(results: Results) -> ResultTable:
    return indexed_table(["block", "row"], [], [results.model.partial_row_coordinates_])


def _axes(results: Results) -> ResultTable:
    table = results.model.describe_axes(count=_MOST_LINES_FOR_AN_END)
    figures = table.loc[:, "correlation":"p_value"]
    return ResultTable(table.loc[:, :"end"], figures, table["descriptive"])


def _relatives(results: Results) -> ResultTable:
    relatives = results.model.relatives_
    return ResultTable(relatives.drop(columns="kinship").reset_index(), relatives[["kinship"]])


def _outliers(results: Results) -> ResultTable:
    outliers, figure = results.model.outliers_, "standard_deviations"
    return ResultTable(outliers.drop(columns=figure).reset_index(), outliers[[figure]])


def _markers(results: Results) -> ResultTable:
    markers = results.model.markers_
    figures = markers.filter(regex="^(recovered_|separation)")
    return ResultTable(markers.drop(columns=figures.columns).reset_index(), figures)


def _recovery(results: Results) -> ResultTable:
    return ResultTable(cast(PanelValidation, results.validation).curve.reset_index())


def indexed_table(names: list[str], details: Sequence[Any], figures: list[Any]) -> ResultTable:
    """Make a table whose labels are the figures' index, under `names`, and then the details."""
    labels = [figures[0].index.to_frame(name=names if names[1:] else names[0]), *details]
    return ResultTable(_side_by_side(labels), _side_by_side(figures))


def _side_by_side(tables: list[Any]) -> pd.DataFrame:
    present = (table for table in tables if table is not None)
    return pd.concat([table.reset_index(drop=True) for table in present], axis=1)


class TableMaker(NamedTuple):
    # What a run has to have for this table.
    topic: str
    # It is None if the command always gives the table in `Results.tables`.
    make: Any = None


TABLES = {
    EIGENVALUES: TableMaker("fit", _components),
    ROWS: TableMaker("fit", _rows),
    "columns.csv": TableMaker("fit", _columns),
    "variables.csv": TableMaker("fit", _variables),
    "supplementary.csv": TableMaker("supplementary", _supplementary),
    "groups.csv": TableMaker("groups", group_table),
    "tuning.csv": TableMaker("tuning", _tuning),
    "stability.csv": TableMaker("stability", _stability),
    "variable_tests.csv": TableMaker("tests", _tests),
    BLOCKS: TableMaker("blocks", _blocks),
    "partial_rows.csv": TableMaker("blocks", _partial_rows),
    AXES: TableMaker("description", _axes),
    "relatives.csv": TableMaker("relatives", _relatives),
    "outliers.csv": TableMaker("outliers", _outliers),
    MARKERS: TableMaker("panel", _markers),
    "recovery.csv": TableMaker("validation", _recovery),
    CONFUSION: TableMaker("assignment", _confusion),
    "rotated.csv": TableMaker("rotation", _rotated),
    "clusters.csv": TableMaker("clusters", _clusters),
    "cluster_descriptions.csv": TableMaker("clusters", _cluster_descriptions),
    ANCESTRY: TableMaker("ancestry"),
    TRAITS: TableMaker("traits"),
}


def tables_for(**topics: object) -> list[str]:
    """List the tables of those topics whose value is true."""
    return [name for name, maker in TABLES.items() if topics.get(maker.topic)]
