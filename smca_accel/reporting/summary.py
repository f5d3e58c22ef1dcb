"""The words and tables of a report."""

from typing import Any

import pandas as pd

from smca_accel.errors import counted, name_some
from smca_accel.fit.evidence import UNCHECKED
from smca_accel.fit.sparsity import SPARSITY_OPTIONS
from smca_accel.fit.verdicts import notes_of, warning_of
from smca_accel.models.analyses.description import MEASUREMENT, NEGATIVE, POSITIVE, VARIABLE
from smca_accel.models.fitted import parameters_of, solution_of, title_of
from smca_accel.models.result_tables import AXES, EIGENVALUES, Results
from smca_accel.models.rotation import Rotation
from smca_accel.models.tuning import Tuning
from smca_accel.reporting import groups
from smca_accel.reporting.charts import Associations
from smca_accel.reporting.figures import MOST_DIMENSIONS
from smca_accel.reporting.level_table import level_table
from smca_accel.reporting.names import Names
from smca_accel.reporting.plane import inertia_name
from smca_accel.reporting.style import largest, p_equals, percent, places, probability, text, texts
from smca_accel.reporting.text_tables import TextTable, table_of

_MOST_LISTED, _LISTED_IF_DENSE = 500, 30
_NAMED_AT_AN_END = _LEADING = 4
PASSING = "of which pass", "all that pass"
_SHOWN_PARAMETERS = (*SPARSITY_OPTIONS, "missing", "min_frequency", "scale", "correction")


class Summary:
    def __init__(self, results: Results, associations: Associations) -> None:
        self._results, self._associations, model = results, associations, results.model
        self._model, self._solution, self.measure = model, solution_of(model), associations.measure
        self.tuning, self.stability = results.tuning, results.stability
        self.title, self._names = headline(model), Names(self._solution)

    @property
    def lead(self) -> str:
        model, count = self._model, self._model.n_components_
        share = percent(model.explained_inertia_ratio_.sum())
        lead = f"{counted(count, 'component')} hold{'s' * (count == 1)} {share}"
        lead += f" of the {inertia_name(model)}"
        if self._solution.is_sparse:
            assert self._solution.baseline is not None
            ratio = model.eigenvalues_.sum() / self._solution.baseline.eigenvalues.sum()
            lead += f": {percent(min(1, ratio))} of what as many would hold without sparsity"
        lead += ". Inertia is the spread of the rows."
        if correction := getattr(model, "correction", None):
            author = "Benzécri" if correction == "benzecri" else "Greenacre"
            lead += f" Eigenvalues and percentages have {author}'s correction, throughout."
        return lead

    @property
    def warning(self) -> str:
        """What the verdicts have against any component, or "" if nothing."""
        return warning_of(self._model.assessment_)

    @property
    def notes(self) -> list[str]:
        return notes_of(self._model.assessment_)

    @property
    def tests(self) -> list[str]:
        return lines_about_tests(self._results)

    @property
    def clusters(self) -> TextTable | None:
        return groups.cluster_table(found) if (found := self._results.clusters) else None

    @property
    def confusion(self) -> TextTable | None:
        return groups.held_out_table(found) if (found := self._results.reference) else None

    @property
    def verdicts(self) -> str:
        table = self._model.assessment_
        names = table.groupby("verdict", sort=False).groups
        listed = "; ".join(
            f"{name_some(dimensions)}: {verdict}" for verdict, dimensions in names.items()
        )
        unchecked = (
            " Unchecked means that no artefact was found, and that noise was not tested for."
        )
        return f"{listed}.{unchecked * (UNCHECKED in names)}"

    @property
    def settings(self) -> str:
        parameters = parameters_of(self._model)
        shown = (name for name in _SHOWN_PARAMETERS if parameters.get(name) is not None)
        robust = ["robust=True"] if parameters.get("robust") else []
        return ", ".join([*(f"{name}={parameters[name]}" for name in shown), *robust])

    @property
    def components(self) -> TextTable:
        solution, top = self._solution, self._model.top_variables(_LEADING)
        columns = component_columns(self._results, digits=4)
        for key, noun in ("columns", "column groups"), ("rows", "row groups"):
            if selected := solution.selected_groups.get(key):
                columns[noun] = [
                    name_some(texts(selected[dimension])) if dimension in selected else "all"
                    for dimension in top
                ]
        if self.stability is not None:
            stable = self.stability.stable_variables()
            columns["stable"] = [
                f"{len(stable[dimension]):,}" if dimension in stable else "" for dimension in top
            ]
        return table_of("", columns, [*list(columns)[1:4], "stable", *PASSING])

    @property
    def axes(self) -> list[tuple[str, list[list[str]]]]:
        """For each axis of a table, what lies at its negative and its positive end."""
        if not hasattr(self._model, "describe_axes") or self._solution.labels.loci is not None:
            return []
        table = pd.concat(self._results.table(AXES), axis=1).fillna({"level": ""})
        table = table.groupby(["dimension", "kind", "end"]).head(_NAMED_AT_AN_END)
        table = table[table["kind"] != VARIABLE].sort_values("eta2", ascending=False, kind="stable")
        pairs = pd.MultiIndex.from_frame(table[["variable", "level"]])
        table["phrase"] = [
            f"{'high ' * (line.kind == MEASUREMENT)}{name} (r = {line.correlation:.2f}"
            + ("" if line.descriptive else f", supplementary, {p_equals(line.p_value)}")
            + ")"
            for name, line in zip(self._names.columns(pairs), table.itertuples(), strict=True)
        ]
        ends = table.groupby(["dimension", "end"])["phrase"].agg(list)
        return [
            (
                dimension,
                [ends.get((dimension, end), [])[:_NAMED_AT_AN_END] for end in (NEGATIVE, POSITIVE)],
            )
            for dimension in self._solution.dimensions[:MOST_DIMENSIONS]
        ]

    @property
    def blocks(self) -> TextTable | None:
        if self._solution.blocks is None:
            return None
        shares, rv = self._model.block_contributions_, self._model.rv_coefficients_
        columns = {
            name: list(map(percent, column))
            for name, column in shares.iloc[:, :MOST_DIMENSIONS].items()
        }
        columns |= {
            f"RV with {text(name)}": [f"{value:.2f}" for value in column]
            for name, column in rv.items()
        }
        caption = (
            "Each block has its share in building each component. Its RV coefficient with another "
            "block, from 0 to 1, is how alike they place the rows."
        )
        return table_of(caption, {"block": texts(shares.index)} | columns, list(columns))

    def variables(self, component: int) -> TextTable:
        solution = self._solution
        dimension, shares = solution.dimensions[component], solution.contributions[component]
        sparse, used = solution.diagnostics["sparse_columns"][dimension], int((shares > 0).sum())
        order = solution.ranking(component, _MOST_LISTED if sparse else _LISTED_IF_DENSE)
        columns = {"variable": texts(solution.labels.variables[order])}
        if solution.questions is not None:
            columns["label"] = texts(solution.questions["label"].iloc[order])
        if self._associations.has_genome:
            assert solution.labels.loci is not None
            columns["place"] = places(solution.labels.loci, order)
        if (loci := solution.labels.loci) is not None and {"allele1", "allele2"} <= set(loci):
            alleles = (texts(loci[name].iloc[order]) for name in ("allele1", "allele2"))
            columns["alleles"] = list(map("/".join, zip(*alleles, strict=True)))
        columns["contribution"] = list(map(percent, shares[order]))
        columns[self.measure] = [
            f"{value:.3f}" for value in self._associations.of(component)[order]
        ]
        if (tests := self._results.tests) is not None:
            q_values = tests[f"q_{dimension}"].reindex(solution.labels.variables[order])
            columns["q-value"] = list(map(probability, q_values))
        if self.stability is not None and dimension in self.stability.frequencies:
            frequencies = self.stability.frequencies[dimension].iloc[order]
            columns["selected in resamples"] = [f"{value:.0%}" for value in frequencies]
        caption = f"{dimension} {'selects' if sparse else 'uses'} {counted(used, 'variable')}."
        caption += f" These are the first {len(order):,}." * (len(order) < used)
        return table_of(
            caption, columns, ["contribution", self.measure, "q-value", "selected in resamples"]
        )

    def levels(self, component: int) -> TextTable:
        return level_table(self._model, component)

    @property
    def rotation(self) -> TextTable | None:
        return rotation_table(found) if (found := self._results.rotation) else None

    @property
    def choice(self) -> str:
        assert self.tuning is not None
        return choice_of(self.tuning)

    @property
    def steps(self) -> list[tuple[TextTable, bool]]:
        """For each feasible setting of the path: what it selects, and whether it was chosen."""
        assert self.tuning is not None
        steps = []
        for line, fit in zip(self.tuning.curve.to_dict("records"), self.tuning.path, strict=True):
            if fit is None:
                continue
            caption = (
                f"{_setting({name: line[name] for name in self.tuning.best})}: held-out inertia "
                f"{percent(line['held_out_inertia'])}, sparsity index {line['sparsity_index']:.3g}"
            )
            contributions = fit.contributions
            columns = {
                "component": list(contributions),
                "variables": [f"{len(shares):,}" for shares in contributions.values()],
                "leading variables": [
                    ", ".join(texts(shares.index[:8])) for shares in contributions.values()
                ],
            }
            steps.append((table_of(caption, columns, ["variables"]), line["chosen"]))
        return steps


def headline(model: Any) -> str:
    return (
        f"{title_of(type(model))} of {counted(len(model.row_coordinates_), 'row')} and "
        f"{counted(len(solution_of(model).labels.variables), 'variable')}"
    )


def component_columns(results: Results, digits: int) -> dict[str, list[str]]:
    """Return the main figures of the components as text, for the report and for the terminal."""
    table, names = results.table(EIGENVALUES).labels, Names(solution_of(results.model))
    leading = results.model.top_variables(_LEADING).values()
    passing = {}
    if results.tests is not None:
        doubts = ["?" * (name in results.tests.attrs["untrusted"]) for name in table["dimension"]]
        for title, column in zip(PASSING, ("n_selected_passing", "n_passing"), strict=True):
            passing[title] = [f"{n:,}{mark}" for n, mark in zip(table[column], doubts, strict=True)]
    return {
        "component": list(table["dimension"]),
        "eigenvalue": [f"{value:.{digits}g}" for value in table["eigenvalue"]],
        inertia_name(results.model): list(map(percent, table["explained_inertia_ratio"])),
        "variables": [f"{count:,}" for count in table["n_variables"]],
        **passing,
        "verdict": list(table["verdict"]),
        "leading variables": [", ".join(names.variables(variables)) for variables in leading],
    }


def lines_about_tests(results: Results) -> list[str]:
    if (tests := results.tests) is None:
        return []
    lines = [
        "A variable passes if it follows the component at a false discovery rate of "
        f"{results.fdr:g}."
        + " A ? marks tests that cannot be trusted."
        * bool(tests.attrs["untrusted"])
    ]
    if dimensions := tests.attrs.get("drift_dimensions"):
        count = int((tests["q_drift"] <= results.fdr).sum())
        lines.append(
            f"Along {name_some(dimensions)}, the scan for selection finds "
            f"{counted(count, 'variant')} beyond drift. Its inflation factor is "
            f"{tests.attrs['inflation']:.3g}."
        )
    return lines


def choice_of(tuning: Tuning) -> str:
    return f"Chosen: {_setting(tuning.best)}. That is {tuning.reason}."


def _setting(values: dict[str, Any]) -> str:
    return ", ".join(
        f"{value:,} {SPARSITY_OPTIONS[name].label}"
        if SPARSITY_OPTIONS[name].is_count
        else f"{SPARSITY_OPTIONS[name].label} {value:.4g}"
        for name, value in values.items()
    )


def rotation_table(rotation: Rotation) -> TextTable:
    names, leading = Names(solution_of(rotation.model)), []
    for _, column in rotation.loadings.items():
        top = column.iloc[largest(column.abs().to_numpy(), _LEADING + 2)]
        pairs = zip(names.columns(top.index), top, strict=True)
        leading.append(", ".join(f"{name} {value:.2f}" for name, value in pairs))
    columns = {
        "rotated axis": texts(rotation.variances.index),
        "variance": [f"{value:.4g}" for value in rotation.variances],
        "largest loadings": leading,
    }
    return table_of("The maps show the axes before this rotation.", columns, ["variance"])
