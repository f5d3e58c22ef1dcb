"""One run of `smca pls`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.cli.command_options import PLSOptions
from smca_accel.cli.conditions import columns_in
from smca_accel.cli.fit_options import AUTO, listed_values
from smca_accel.cli.inputs import Data, Source, filtered, grouped, listed_names, names_in
from smca_accel.cli.options import without_none
from smca_accel.cli.runner import Run, refuse_other_results
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import chosen_columns
from smca_accel.data.tables import columns_of
from smca_accel.errors import InputError, Rank, counted, name_some, notify
from smca_accel.fit.new_rows import linear_weights
from smca_accel.fit.two_table_tests import LEAST_ROWS
from smca_accel.io.plink_files import WEIGHTS_FILE, plink_files, write_for_plink, write_weights
from smca_accel.io.read_options import Hints, ReadOptions
from smca_accel.io.reading import read_data
from smca_accel.io.result_files import FILE_NAMES, REPORT_FILE
from smca_accel.models.analyses.pls import PLS, SparsePLS
from smca_accel.models.fitted import parameters_of, solution_of
from smca_accel.models.pls_tables import pls_tables
from smca_accel.models.result_tables import EIGENVALUES, MARKERS, Results, tables_for
from smca_accel.models.tuning import tune
from smca_accel.reporting.pls_report import PLSSummary, write_pls_report

_ANCESTRY_AXES = 10


def run_pls(options: PLSOptions, notices: list[str]) -> tuple[PLSSummary, str]:
    """Fit and test the components, and write the files. Return what to print."""
    count = listed_values("--variables", options.variables, int)
    if options.groups.column_groups and count is None:
        raise InputError("--column-groups needs --variables to select by.")
    refuse_other_results(options.output, {MARKERS: "a panel"})
    run, groups = Run(options, notices), options.groups
    has_groups = groups.selection_file or groups.genes or groups.gene_sets
    run.claim([*FILE_NAMES, *tables_for(traits=True, tuning=count == AUTO, groups=has_groups)])
    run.claim([REPORT_FILE] * options.report)
    with run.started():
        with progress.task("Reading"):
            source, arguments = _read(options, run.reading)
            data, column_groups, sums = grouped(source.rest(), groups, run.reading.encoding)
        model = _estimator(options, count, data, arguments["y"], run.reading.encoding)
        has_weights = (
            isinstance(data, Genotypes) and data.ploidy == 2 and "allele1" in data.variants
        )
        has_weights = has_weights and options.genotypes == "dosages"
        run.claim([*plink_files(data, count is not None), *[WEIGHTS_FILE] * has_weights])
        results = Results(model, sums=sums)
        if column_groups is not None:
            arguments["column_groups"] = column_groups
        if count == AUTO:
            results.tuning = tune(model, data, **arguments)
            results.model = model = results.tuning.model
        else:
            model.fit(data, **arguments)
        results.tables, x = pls_tables(results), solution_of(model).x
        write_for_plink(
            data, model.x_scores_, None if count is None else np.flatnonzero(x.selected), run.folder
        )
        if has_weights and isinstance(data, Genotypes):
            write_weights(data, *linear_weights(x), run.folder)
        text = PLSSummary(model)

        def report(path: Path, notices: list[str]) -> None:
            facts = {"Data": name_some([source.name for source in options.sources])}
            write_pls_report(path, text, notices, facts)

        table = results.tables[EIGENVALUES].labels
        summary = {
            "parameters": parameters_of(model),
            **{name: getattr(options, name) for name in ("traits", "covariates", "weights")},
            "filters": without_none(asdict(options.filters)),
            "n_rows": len(x.labels.rows),
            "components": table.astype(object).where(table.notna(), None).to_dict("records"),
        }
        run.write(results, summary, report)
    return text, run.last_line


def _read(options: PLSOptions, reading: ReadOptions) -> tuple[Source, dict[str, Any]]:
    lists = options.traits, options.covariates, options.columns
    named = names_in([options.weights, *(text for texts in lists for text in texts or [])])
    named |= columns_in(options.where)
    data = read_data(options.sources, reading, Hints(named, mixed=True, categorical=True))
    source = Source(filtered(data, options.filters, reading.encoding), reading.encoding)
    source.where(options.where)
    traits = source.traits(options.traits)
    if len(traits) < LEAST_ROWS:
        raise InputError(
            f"Only {counted(len(traits), 'row')} of the data can be matched with a trait, and "
            f"{LEAST_ROWS} are needed. Check that --traits has the same IDs."
        )
    weights = source.per_row("--weights", options.weights, "weight")
    arguments = {
        "y": traits,
        "covariates": source.covariates(options.covariates),
        "sample_weight": weights,
    }
    source.keep(options.columns)
    source.ignore(options.ignore)
    return source, arguments


def _estimator(
    options: PLSOptions, count: Any, data: Data, traits: pd.DataFrame, encoding: str | None
) -> Any:
    is_cohort, columns = isinstance(data, Genotypes), columns_of(data).append(traits.columns)
    whiten = is_cohort if options.whiten is None else options.whiten
    n_axes = _ANCESTRY_AXES * is_cohort if options.ancestry_axes is None else options.ancestry_axes
    if is_cohort:
        done = [
            "Genotypes are taken as dosages (or give --genotypes levels)."
            * (options.genotypes == "dosages"),
            "The traits are whitened (or give --no-whiten)." * whiten,
            f"{n_axes} axes of ancestry are taken out of both tables (or give --ancestry-axes 0)."
            * bool(n_axes),
        ]
        notify(" ".join(filter(None, done)) or "Genotypes are taken as levels.", rank=Rank.ROUTINE)
    labels = listed_names(options.categorical, columns, encoding)
    parameters: dict[str, Any] = {
        "whiten": whiten,
        "categorical": list(columns[chosen_columns("categorical", labels, columns)])
        if labels
        else None,
        "genotypes": options.genotypes,
        "n_ancestry_axes": n_axes,
        "autosomes_only": options.autosomes_only and is_cohort,
        "n_permutations": options.permutations,
        "random_state": options.seed,
    }
    n_traits = listed_values("--n-traits", options.n_traits, int)
    if count is None and n_traits is None:
        return PLS(options.components, **parameters)
    return SparsePLS(
        options.components,
        n_variables=None if count == AUTO else count,
        n_traits=n_traits,
        **parameters,
    )
