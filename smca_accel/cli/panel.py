"""One run of `smca panel`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from smca_accel import progress
from smca_accel.cli.command_options import PanelOptions
from smca_accel.cli.conditions import columns_in
from smca_accel.cli.inputs import (
    Data,
    colourings_of,
    listed_names,
    names_in,
    weighted_rows,
)
from smca_accel.cli.options import without_none
from smca_accel.cli.runner import Run, refuse_other_results
from smca_accel.data.tables import columns_of
from smca_accel.errors import InputError, name_some, silenced, whole_number
from smca_accel.io.plink_files import plink_files, write_for_plink
from smca_accel.io.read_options import Hints, ReadOptions
from smca_accel.io.reading import read_data
from smca_accel.io.result_files import MODEL_FILE, REPORT_FILE
from smca_accel.io.staging import SUMMARY_FILE
from smca_accel.models.fitted import parameters_of, solution_of
from smca_accel.models.grouping.reference import reference_groups
from smca_accel.models.panels.marker_panel import MarkerPanel, validate_fitted
from smca_accel.models.result_tables import (
    EIGENVALUES,
    ROWS,
    Results,
    groups_found,
    row_table,
    tables_for,
)
from smca_accel.reporting.panel_report import PanelSummary, write_panel_report


def run_panel(options: PanelOptions, notices: list[str]) -> tuple[PanelSummary, str]:
    """Choose the panel, test it and write the files. Return what to print."""
    if options.separate and not options.row_groups:
        raise InputError("--separate needs --row-groups, the groups to separate.")
    tests = options.splits is None or whole_number("n_splits", options.splits, 0, 5) > 0
    refuse_other_results(options.output, {EIGENVALUES: "a fit"})
    run = Run(options, notices)
    run.claim([*tables_for(panel=True), ROWS, SUMMARY_FILE, MODEL_FILE])
    run.claim(
        tables_for(
            validation=tests, assignment=(tests and options.row_groups) or options.reference_groups
        )
    )
    run.claim([REPORT_FILE] * options.report)
    with run.started():
        with progress.task("Reading"):
            data, groups, weights, known = _read(options, run.reading)
        run.claim(plink_files(data, selects=True))
        model = _estimator(options, columns_of(data), run.reading.encoding)
        labels, validation = groups if options.separate else None, None
        panel = solution_of(model.fit(data, labels, sample_weight=weights))
        with silenced():
            coordinates = model.transform(data)
            if tests:
                validation = validate_fitted(model, data, labels, groups, weights, options.splits)
        write_for_plink(data, coordinates, panel.markers, run.folder)
        results = Results(model, validation=validation)
        if known is not None:
            results.reference = reference_groups(model, data, known)
            results.model = results.reference.model
        results.tables[ROWS] = row_table(groups, [coordinates], groups_found(results))
        text = PanelSummary(results)

        def report(path: Path, notices: list[str]) -> None:
            facts = {"Data": name_some([source.name for source in options.sources])}
            write_panel_report(path, text, colourings_of(data, [groups]), notices, facts)

        summary = {
            "parameters": parameters_of(model),
            **{name: getattr(options, name) for name in ("row_groups", "separate", "weights")},
            "filters": without_none(asdict(options.filters)),
            "n_rows": len(coordinates),
            **(
                {"reference_groups": {"held_out_accuracy": found.accuracy}}
                if (found := results.reference)
                else {}
            ),
            "markers": panel.names.tolist(),
            "held_out": validation and {"n_rows": validation.n_rows, **validation.curve.iloc[-1]},
        }
        run.write(results, summary, report)
    return text, run.last_line


def _read(options: PanelOptions, reading: ReadOptions) -> tuple[Data, pd.Series | None, Any, Any]:
    named = names_in(
        [options.row_groups, options.reference_groups, options.weights, *(options.columns or [])]
    )
    named |= columns_in(options.where)
    data = read_data(options.sources, reading, Hints(named, categorical=True))
    source, groups, weights = weighted_rows(data, options, reading.encoding)
    known = source.reference_groups(options.reference_groups)
    source.keep(options.columns)
    source.ignore(options.ignore)
    return source.rest(), groups, weights, known


def _estimator(options: PanelOptions, variables: pd.Index, encoding: str | None) -> MarkerPanel:
    include, exclude = (
        texts and listed_names(texts, variables, encoding)
        for texts in (options.include, options.exclude)
    )
    return MarkerPanel(
        options.components,
        n_variables=options.variables,
        include=include or None,
        exclude=exclude or None,
        min_distance=options.min_distance,
        robust=options.robust,
        random_state=options.seed,
    )
