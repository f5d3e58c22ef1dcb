"""One run of `smca fit`: read, fit, write and print."""

import inspect
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import copy_context
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from smca_accel import progress
from smca_accel.cli.fit_options import FitOptions
from smca_accel.cli.inputs import Loaded, is_file, level_of, listed_names, load_inputs
from smca_accel.cli.options import without_none
from smca_accel.cli.runner import Outputs
from smca_accel.cli.terminal import print_line, print_table
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import chosen_columns
from smca_accel.data.tables import columns_of
from smca_accel.errors import InputError, name_some, notify, one_of, spell
from smca_accel.fit.evidence import UNCHECKED
from smca_accel.fit.new_rows import linear_weights
from smca_accel.io.checkpoint import checkpoint
from smca_accel.io.model_file import write_model
from smca_accel.io.plink_files import WEIGHTS_FILE, plink_files, write_for_plink, write_weights
from smca_accel.io.result_files import (
    FILE_NAMES,
    GROUPS_FILE,
    MODEL_FILE,
    RELATIVES_FILE,
    REPORT_FILE,
    STABILITY_FILE,
    SUPPLEMENTARY_FILE,
    TUNING_FILE,
    component_table,
    write_groups,
    write_stability,
    write_summary,
    write_tables,
    write_tuning,
)
from smca_accel.io.staging import staged
from smca_accel.io.survey_files import AXES_FILE, BLOCK_FILES, write_axes, write_blocks
from smca_accel.models.analyses.ca import CA, SparseCA
from smca_accel.models.analyses.famd import FAMD, SparseFAMD
from smca_accel.models.analyses.mca import MCA
from smca_accel.models.analyses.mfa import MFA
from smca_accel.models.analyses.pca import PCA, SparsePCA
from smca_accel.models.analyses.sparse_mca import SparseMCA
from smca_accel.models.fitted import parameters_of, solution_of, title_of
from smca_accel.models.stability import STABLE, Stability, stability
from smca_accel.models.tuning import Tuning, tune
from smca_accel.reporting.names import Names
from smca_accel.reporting.report import write_report
from smca_accel.reporting.style import percent
from smca_accel.reporting.summary import choice_of, headline

_TOP_VARIABLES = 4
_METHODS = {
    "mca": (MCA, SparseMCA),
    "ca": (CA, SparseCA),
    "pca": (PCA, SparsePCA),
    "famd": (FAMD, SparseFAMD),
    "mfa": (MFA, MFA),
}


@dataclass(frozen=True)
class Outcome:
    model: Any
    tuning: Tuning | None
    stability: Stability | None
    output: Path
    files: list[str]
    seconds: float

    def show(self) -> None:
        model = self.model
        print_line(f"{headline(model)}, in {self.seconds:.1f} s")
        print_line()
        if self.tuning is not None:
            _show_curve(self.tuning)
        top, names = model.top_variables(_TOP_VARIABLES), Names(solution_of(model))
        lines = [
            [
                row.Index,
                f"{row.eigenvalue:.6g}",
                percent(row.explained_inertia_ratio),
                f"{row.n_variables:,}",
                row.verdict,
                ", ".join(names.variables(top[row.Index])),
            ]
            for row in component_table(model).itertuples()
        ]
        figures = ["eigenvalue", "inertia", "variables"]
        print_table(figures, ["dimension", *figures, "verdict", "top variables"], lines)
        print_line()
        if (model.assessment_["verdict"] == UNCHECKED).any():
            print_line(
                "Unchecked means that no artefact was found. To test for noise, add --noise-floor."
            )
        for axis, selected in solution_of(model).selected_groups.items():
            for dimension, groups in selected.items():
                print_line(f"{dimension} selects these groups of {axis}: {name_some(groups)}")
        if self.stability is not None:
            stable = self.stability.stable_variables().items()
            counts = ", ".join(f"{len(variables):,} in {name}" for name, variables in stable)
            print_line(
                f"Variables selected in at least {STABLE:.0%} of {self.stability.n_resamples} "
                f"half-samples: {counts}"
            )
        if solution_of(model).baseline is not None and solution_of(model).is_sparse:
            print_line(
                f"Fit ratio {model.fit_ratio_[-1]:.3g} of the classical analysis; zero ratio "
                f"{model.zero_ratio_[-1]:.4g} of the columns, {model.row_zero_ratio_[-1]:.4g} of "
                "the rows"
            )
        if test := model._summary_results().get("chi2_test"):
            print_line(
                f"Chi-square {test['statistic']:.6g} on {test['degrees_of_freedom']:,} degrees of "
                f"freedom, p = {test['p_value']:.3g}"
            )
        print_line(f"Results are in {self.output}: {', '.join(self.files)}")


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


def run_fit(options: FitOptions, notices: list[str]) -> Outcome:
    """Read, fit and write. `notices` grows meanwhile, and goes into the summary."""
    options = replace(options, method=options.method.lower())
    started, model, output = perf_counter(), _estimator(options), options.output
    outputs = Outputs(output, options.inputs, options.force)
    outputs.claim(_files(options))
    if options.robustness.robust or options.robustness.max_kinship is not None:
        outputs.check([RELATIVES_FILE])
    with (
        options.cohort.reading(options.reading.options()) as reading,
        checkpoint(output / "checkpoint") if options.checkpoint else nullcontext(),
        staged(output, remove=outputs.stale) as scratch,
        options.computation.running() as computation,
    ):
        with progress.task("Reading"):
            loaded = load_inputs(options, reading)
        outputs.claim(_files_for_plink(loaded.data, options))
        if options.passive_levels:
            variables, texts = columns_of(loaded.data), options.passive_levels
            passive = listed_names(
                texts, [text for text in texts if not is_file(text)], reading.encoding
            )
            model.passive_levels = [level_of(text, variables) for text in passive]
        if options.categorical:
            variables = columns_of(loaded.data)
            names = listed_names(options.categorical, variables, reading.encoding)
            model.categorical = list(variables[chosen_columns("categorical", names, variables)])
        describes = options.method != "ca" and not isinstance(loaded.data, Genotypes)
        outputs.claim([AXES_FILE] * describes)
        model, tuning, stable = _fit(model, loaded, options)
        if solution_of(model).screening.relatives is not None:
            outputs.claim([RELATIVES_FILE])
        files = outputs.names
        run = {**_description(options, model), **computation, "notices": notices, "files": files}
        # Much of the writing is work on long arrays, which releases the GIL.
        with progress.task("Writing"), ThreadPoolExecutor(2) as background:
            writing = [background.submit(write_model, model, scratch / MODEL_FILE)]
            if options.report:
                shown = model, _colourings(model, loaded), loaded.sums, tuning, stable
                job = partial(write_report, scratch / REPORT_FILE, *shown, [*notices], _facts(run))
                writing.append(background.submit(copy_context().run, job))
            write_tables(model, scratch, loaded.row_groups, everything=options.everything)
            write_groups(model, loaded.sums, scratch)
            if describes:
                write_axes(model, scratch)
            if options.blocks:
                write_blocks(model, scratch)
            _write_for_plink(model, loaded.data, options, scratch)
            if tuning is not None:
                run["tuning"] = write_tuning(tuning, scratch)
            if stable is not None:
                run["stability"] = write_stability(stable, scratch)
            for future in writing:
                future.result()
            write_summary(model, scratch, run)
    return Outcome(model, tuning, stable, output, files, perf_counter() - started)


def _estimator(options: FitOptions) -> Any:
    """Make the estimator that the options describe, or refuse options that do not go together."""
    one_of("--method", options.method, _METHODS)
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
    """List the files that the run will write."""
    groups = options.groups
    optional = {
        SUPPLEMENTARY_FILE: options.supplementary_names,
        GROUPS_FILE: groups.column_groups not in (None, "levels")
        or groups.genes
        or groups.gene_sets,
        TUNING_FILE: options.tuning is not None,
        STABILITY_FILE: options.choosing.stability is not None,
        REPORT_FILE: options.report,
        **dict.fromkeys(BLOCK_FILES, options.blocks),
    }
    return [*FILE_NAMES, *(name for name, wanted in optional.items() if wanted)]


def _files_for_plink(data: Any, options: FitOptions) -> list[str]:
    if options.score and not (
        isinstance(data, Genotypes) and data.ploidy == 2 and "allele1" in data.variants
    ):
        raise InputError("--score needs diploid genotypes with named alleles. Leave it out.")
    return plink_files(data, options.limits_columns) + [WEIGHTS_FILE] * options.score


def _write_for_plink(model: Any, data: Any, options: FitOptions, directory: Path) -> None:
    solution = solution_of(model)
    selected = np.flatnonzero(solution.selected) if options.limits_columns else None
    write_for_plink(data, model.row_coordinates_, selected, directory)
    if options.score:
        write_weights(data, *linear_weights(solution), directory)


def _fit(
    model: Any, loaded: Loaded, options: FitOptions
) -> tuple[Any, Tuning | None, Stability | None]:
    data, arguments, tuning, stable = loaded.data, loaded.arguments, None, None
    if options.tuning is None:
        model.fit(data, **arguments)
    else:
        tuning = tune(model, data, **options.tuning, **arguments)
        model = tuning.model
    if options.choosing.stability is not None:
        stable = stability(model, data, n_resamples=options.choosing.stability, **arguments)
    return model, tuning, stable


def _description(options: FitOptions, model: Any) -> dict[str, Any]:
    return {
        "inputs": list(map(str, options.sources)),
        "model": type(model).__name__,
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


def _facts(run: dict[str, Any]) -> dict[str, str]:
    def spelled(value: Any) -> str:
        return name_some(value) if isinstance(value, list) else str(value)

    filters = "; ".join(f"{name}: {spelled(value)}" for name, value in run["filters"].items())
    facts = {
        "Data": name_some([Path(path).name for path in run["inputs"]]),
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
