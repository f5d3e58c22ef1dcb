"""One run of `smca fit`: read, fit, write and print."""

import inspect
import os
import warnings
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.cli.fit_options import FitOptions
from smca_accel.cli.inputs import Loaded, is_file, level_of, listed_names, load_inputs
from smca_accel.cli.options import without_none
from smca_accel.cli.runner import Run
from smca_accel.cli.terminal import print_line, print_table
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import chosen_columns
from smca_accel.data.tables import columns_of, rows_of
from smca_accel.encoding.dataset import weights_of
from smca_accel.errors import InputError, counted, name_some, notify, one_of, silenced, spell
from smca_accel.fit.evidence import UNCHECKED
from smca_accel.fit.new_rows import ShrunkRows, linear_weights, rows_with_many_gaps
from smca_accel.fit.verdicts import notes_of
from smca_accel.io.plink_files import (
    SIGNIFICANT_FILES,
    WEIGHTS_FILE,
    plink_files,
    write_for_plink,
    write_significant,
    write_weights,
)
from smca_accel.io.result_files import FILE_NAMES, REPORT_FILE
from smca_accel.models.analyses.ca import CA, SparseCA
from smca_accel.models.analyses.famd import FAMD, SparseFAMD
from smca_accel.models.analyses.mca import MCA, SparseMCA
from smca_accel.models.analyses.mfa import MFA
from smca_accel.models.analyses.pca import PCA, SparsePCA
from smca_accel.models.fitted import parameters_of, solution_of, title_of, with_solution
from smca_accel.models.grouping.clusters import cluster
from smca_accel.models.grouping.descriptions import describable
from smca_accel.models.grouping.reference import reference_groups
from smca_accel.models.result_tables import Results, summary_of, tables_for
from smca_accel.models.rotation import METHODS, rotate
from smca_accel.models.stability import STABLE, stability
from smca_accel.models.tuning import Tuning, tune
from smca_accel.models.variable_tests import variable_tests
from smca_accel.reporting.groups import accuracy_of, cluster_table
from smca_accel.reporting.report import write_report
from smca_accel.reporting.style import p_equals
from smca_accel.reporting.summary import (
    PASSING,
    choice_of,
    component_columns,
    headline,
    lines_about_tests,
    rotation_table,
)

_METHODS = {
    "mca": (MCA, SparseMCA),
    "ca": (CA, SparseCA),
    "pca": (PCA, SparsePCA),
    "famd": (FAMD, SparseFAMD),
    "mfa": (MFA, MFA),
}


@dataclass(frozen=True)
class FinishedFit:
    results: Results
    seconds: float
    last_line: str

    def show(self) -> None:
        model, tuning, stable = self.results.model, self.results.tuning, self.results.stability
        print_line(f"{headline(model)}, in {self.seconds:.1f} s")
        print_line()
        if tuning is not None:
            _show_curve(tuning)
        columns = component_columns(self.results, digits=6)
        figures, lines = list(columns)[1:4], zip(*columns.values(), strict=True)
        figures += [name for name in PASSING if name in columns]
        print_table(figures, ["dimension", *figures, "verdict", "top variables"], list(lines))
        print_line()
        for line in lines_about_tests(self.results):
            print_line(line)
        for note in notes_of(model.assessment_):
            print_line(f"Note on {note}")
        if (model.assessment_["verdict"] == UNCHECKED).any():
            print_line(
                "Unchecked means that no artefact was found. To test for noise, add --noise-floor."
            )
        for axis, selected in solution_of(model).selected_groups.items():
            for dimension, groups in selected.items():
                print_line(f"{dimension} selects these groups of {axis}: {name_some(groups)}")
        if stable is not None:
            lists = stable.stable_variables().items()
            counts = ", ".join(f"{len(variables):,} in {name}" for name, variables in lists)
            print_line(
                f"Variables selected in at least {STABLE:.0%} of {stable.n_resamples} "
                f"half-samples: {counts}"
            )
        if solution_of(model).baseline is not None and solution_of(model).is_sparse:
            print_line(
                f"Fit ratio {model.fit_ratio_[-1]:.3g} of the classical analysis; zero ratio "
                f"{model.zero_ratio_[-1]:.4g} of the columns, {model.row_zero_ratio_[-1]:.4g} of "
                "the rows"
            )
        if test := getattr(model, "chi2_test_", None):
            print_line(
                f"Chi-square {test.statistic:.6g} on {test.degrees_of_freedom:,} degrees of "
                f"freedom, {p_equals(test.p_value, 3)}"
            )
        rotation, clusters = self.results.rotation, self.results.clusters
        tables = [rotation_table(rotation)] if rotation else []
        for table in tables + ([cluster_table(clusters, most_named=3)] if clusters else []):
            print_line()
            print_table(table.numeric, table.headers, table.lines)
            print_line()
        if self.results.reference is not None:
            print_line(accuracy_of(self.results.reference))
        print_line(self.last_line)


def _show_curve(tuning: Tuning) -> None:
    curve = tuning.curve.drop(columns=["n_selected", "chosen"])
    headers = [name.replace("_", " ") for name in curve]
    lines = [
        [*(f"{value:.4g}" if value == value else "infeasible" for value in line), "chosen" * chosen]
        for line, chosen in zip(curve.to_numpy(), tuning.curve["chosen"], strict=True)
    ]
    print_table(headers, [*headers, ""], lines)
    print_line(choice_of(tuning))
    print_line()


def run_fit(options: FitOptions, notices: list[str]) -> FinishedFit:
    options = replace(options, method=options.method.lower())
    started, model, run = perf_counter(), _estimator(options), Run(options, notices)
    run.claim(_files(options))
    robustness = options.robustness
    run.check(tables_for(relatives=robustness.robust or robustness.max_kinship is not None))
    with run.started(resumes=options.checkpoint):
        with progress.task("Reading"):
            loaded, encoding = load_inputs(options, run.reading), run.reading.encoding
        run.claim(_files_for_plink(loaded.data, options))
        variables = columns_of(loaded.data)
        if texts := options.passive_levels:
            passive = listed_names(texts, [text for text in texts if not is_file(text)], encoding)
            model.passive_levels = [level_of(text, variables) for text in passive]
        if options.categorical:
            names = listed_names(options.categorical, variables, encoding)
            model.categorical = list(variables[chosen_columns("categorical", names, variables)])
        is_table = not isinstance(loaded.data, Genotypes)
        run.claim(tables_for(description=is_table and options.method != "ca"))
        warnings.simplefilter("ignore", ShrunkRows)
        results = _fit(model, loaded, options)
        model, summary = results.model, _description(options, results.model)
        run.claim(tables_for(relatives=model.relatives_ is not None))
        _add_later_steps(results, loaded, options)
        if options.fdr is not None:
            results.tests, results.fdr = variable_tests(model, loaded.unpruned), options.fdr
            write_significant(loaded.unpruned, results.tests, options.fdr, run.folder)
        _write_for_plink(model, loaded.data, options, run.folder)

        def report(path: Path, notices: list[str]) -> None:
            facts = _facts(options.sources, summary)
            write_report(path, results, _colourings(model, loaded), notices, facts)

        run.write(results, summary | summary_of(results), report)
    return FinishedFit(results, perf_counter() - started, run.last_line)


def _estimator(options: FitOptions) -> Any:
    """Make the estimator that the options describe, or refuse options that do not go together."""
    one_of("--method", options.method, _METHODS)
    if options.rotate is not None:
        one_of("--rotate", options.rotate, METHODS)
    names, sparse = set(options.parameters), options.limits_columns or options.limits_rows
    if options.groups.column_groups and not options.limits_columns:
        raise InputError(
            "--column-groups needs --variables or --column-radius to select by. To only sum "
            "results by group, give --genes."
        )
    if options.choosing.stability is not None and not options.limits_columns:
        raise InputError("--stability needs --variables or --column-radius to select by.")
    if options.row_subgroups and not (options.row_groups and options.limits_rows):
        raise InputError("--row-subgroups needs --row-groups and --row-radius.")
    if names & {"solver", "n_starts"} and not sparse:
        raise InputError("--solver and --starts need --variables, --column-radius or --row-radius.")
    if options.fdr is not None and (options.method == "ca" or not 0 < options.fdr < 1):
        raise InputError(
            "--fdr takes a rate between 0 and 1, such as 0.05, and any --method but ca."
        )
    kind: Any = _METHODS[options.method][sparse]
    later = "passive_levels", "variable_weights", "covariates", "categorical", "blocks"
    names |= {name for name in later if getattr(options, name)}
    accepted = {*inspect.signature(kind).parameters, *inspect.signature(kind.fit).parameters}
    if others := sorted(names - accepted):
        raise InputError(
            f"{spell(others[0])} does not apply to {title_of(kind)}. Leave it out, or change "
            "--method or the sparsity."
        )
    is_linear = not (options.covariates or options.limits_rows or options.missing == "impute")
    if options.score and not (options.method == "pca" and is_linear):
        raise InputError(
            "--score needs coordinates that are linear in the dosages: --method pca, without "
            "--covariates, --row-radius or --missing impute."
        )
    if options.groups.column_groups == "blocks" and not options.blocks:
        raise InputError("--column-groups blocks needs --method mfa and --blocks.")
    if options.bins and options.method in ("ca", "pca"):
        raise InputError(
            f"--bin makes labels, which --method {options.method} does not take. Leave it out."
        )
    if options.row_groups and not options.limits_rows:
        notify("Without --row-radius, --row-groups only labels the rows.")
    return kind(**options.parameters)


def _files(options: FitOptions) -> list[str]:
    """List the files that the run will write, whatever the data."""
    groups = options.groups
    tables = tables_for(
        supplementary=options.supplementary_names,
        groups=groups.column_groups not in (None, "levels") or groups.genes or groups.gene_sets,
        tuning=options.tuning is not None,
        tests=options.fdr,
        rotation=options.rotate,
        clusters=options.n_clusters,
        assignment=options.reference_groups,
        stability=options.choosing.stability is not None,
    )
    return [
        *FILE_NAMES,
        *tables,
        *[REPORT_FILE] * options.report,
        *tables_for(blocks=options.blocks, outliers=options.robustness.outlier_sd),
    ]


def _files_for_plink(data: Any, options: FitOptions) -> list[str]:
    if options.score and not (
        isinstance(data, Genotypes) and data.ploidy == 2 and "allele1" in data.variants
    ):
        raise InputError("--score needs diploid genotypes with named alleles. Leave it out.")
    lists = SIGNIFICANT_FILES if options.fdr and isinstance(data, Genotypes) else ()
    return [*plink_files(data, options.limits_columns), *[WEIGHTS_FILE] * options.score, *lists]


def _write_for_plink(model: Any, data: Any, options: FitOptions, directory: Path) -> None:
    solution = solution_of(model)
    selected = np.flatnonzero(solution.selected) if options.limits_columns else None
    write_for_plink(data, model.row_coordinates_, selected, directory)
    if options.score:
        write_weights(data, *linear_weights(solution), directory)


def _fit(model: Any, loaded: Loaded, options: FitOptions) -> Results:
    data, arguments, tuning, stable = loaded.data, loaded.arguments, None, None
    if options.tuning is None:
        model.fit(data, **arguments)
    else:
        tuning = tune(model, data, **options.tuning, **arguments)
        model = tuning.model
    if options.choosing.stability is not None:
        stable = stability(model, data, n_resamples=options.choosing.stability, **arguments)
    model = _with_incomplete_rows_placed(model, loaded)
    return Results(
        model, loaded.row_groups, loaded.sums, tuning, stable, everything=options.everything
    )


def _add_later_steps(results: Results, loaded: Loaded, options: FitOptions) -> None:
    if options.rotate is not None:
        results.rotation = rotate(results.model, options.rotate)
        results.model = results.rotation.model
    if options.n_clusters is not None:
        rows = rows_of(loaded.data)
        tables = [describable(solution_of(results.model), loaded.data)]
        tables += [value for name, value in loaded.arguments.items() if "supplementary" in name]
        described = pd.concat([table.set_axis(rows) for table in tables], axis=1)
        with progress.task("Clustering"):
            results.clusters = cluster(results.model, options.n_clusters, X=described)
        results.model = results.clusters.model
    if loaded.reference_groups is not None:
        results.reference = reference_groups(results.model, loaded.data, loaded.reference_groups)
        results.model = results.reference.model


def _with_incomplete_rows_placed(model: Any, loaded: Loaded) -> Any:
    """Place the supplementary rows that have many gaps as `smca project` would."""
    data, solution = loaded.data, solution_of(model)
    weights = weights_of(loaded.arguments["sample_weight"], rows_of(data))
    rows = rows_with_many_gaps(data, np.flatnonzero(weights == 0))
    if not len(rows) or getattr(model, "missing", None) not in ("frequency", "mean"):
        return model
    covariates = loaded.arguments.get("covariates")
    with silenced():
        placed = model.transform(
            data.take_samples(rows) if isinstance(data, Genotypes) else data.iloc[rows],
            covariates=None if covariates is None else covariates.iloc[rows],
            least_squares=True,
            shrink=not solution.sparse_rows.any(),
        )
    notify(
        f"Placed {counted(len(rows), 'supplementary row')} with many gaps by least squares on "
        f"their observed cells, as smca project does: {name_some(placed.index, 4)}."
    )
    coordinates = solution.row_coordinates.copy()
    coordinates[:, rows] = np.where(solution.sparse_rows[:, None], coordinates[:, rows], placed.T)
    return with_solution(model, replace(solution, row_coordinates=coordinates))


def _description(options: FitOptions, model: Any) -> dict[str, Any]:
    return {
        "parameters": parameters_of(model),
        "row_groups": options.row_groups,
        "row_subgroups": options.row_subgroups,
        **asdict(options.groups),
        "weights": options.weights,
        "variable_weights": options.variable_weights,
        "covariates": options.covariates or [],
        "supplementary_rows": options.supplementary_rows or [],
        "columns": options.columns or [],
        "ignored": options.ignore or [],
        "bins": options.bins or [],
        **({"blocks": options.blocks} if options.blocks else {}),
        "filters": without_none(asdict(options.filters)),
    }


def _facts(sources: list[Path], run: dict[str, Any]) -> dict[str, str]:
    def spelled(value: Any) -> str:
        return name_some(value) if isinstance(value, list) else str(value)

    filters = "; ".join(f"{name}: {spelled(value)}" for name, value in run["filters"].items())
    facts = {
        "Data": name_some([path.name for path in sources]),
        "Filters": filters or "none",
    }
    for name in "row_groups", "row_subgroups", "column_groups", "weights", "covariates", "ignored":
        if run[name]:
            facts[name.replace("_", " ").capitalize()] = spelled(run[name]).rpartition(os.sep)[2]
    return facts


def _colourings(model: Any, loaded: Loaded) -> dict[str, Any]:
    """Return what the rows can be coloured by. Leading labels or measurements are added."""
    if isinstance(loaded.data, Genotypes) or isinstance(model, CA | SparseCA):
        return loaded.colourings
    leaders = (name for names in model.top_variables(1).values() for name in names)
    return loaded.colourings | {str(name): loaded.data[name] for name in leaders}
