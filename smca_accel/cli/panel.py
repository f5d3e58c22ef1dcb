"""One run of `smca panel`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from smca_accel import progress
from smca_accel.cli.command_options import PanelOptions
from smca_accel.cli.inputs import listed_names, load_inputs
from smca_accel.cli.options import without_none
from smca_accel.cli.runner import Outputs, refuse_other_results
from smca_accel.data.tables import columns_of
from smca_accel.encoding.dataset import Dataset
from smca_accel.errors import InputError, name_some, silenced, whole_number
from smca_accel.io.csv_writer import guarded, write_csv
from smca_accel.io.model_file import write_model
from smca_accel.io.plink_files import plink_files, write_for_plink
from smca_accel.io.result_files import (
    CONFUSION_FILE,
    MARKERS_FILE,
    MODEL_FILE,
    RECOVERY_FILE,
    REPORT_FILE,
    write_json,
    write_rows,
)
from smca_accel.io.staging import staged
from smca_accel.models.fitted import parameters_of, solution_of
from smca_accel.models.panels.marker_panel import MarkerPanel, split_markers
from smca_accel.models.panels.validation import PanelValidation
from smca_accel.reporting.panel_report import PanelSummary, write_panel_report


def run_panel(options: PanelOptions, notices: list[str]) -> tuple[PanelSummary, list[str]]:
    """Choose the panel, test it and write the files. Return what to print, and their names."""
    output, lists = options.output, [*(options.include or ()), *(options.exclude or ())]
    if options.separate and not options.row_groups:
        raise InputError("--separate needs --row-groups, the groups to separate.")
    tests = options.splits is None or whole_number("n_splits", options.splits, 0, 5) > 0
    refuse_other_results(output, {"eigenvalues.csv": "a fit"})
    outputs = Outputs(output, [*options.of_fit.inputs, *lists], options.force)
    outputs.claim([MARKERS_FILE, "rows.csv", "summary.json", MODEL_FILE])
    if tests:
        outputs.claim([RECOVERY_FILE, CONFUSION_FILE] if options.row_groups else [RECOVERY_FILE])
    outputs.claim([REPORT_FILE] * options.report)
    with (
        options.cohort.reading(options.reading.options()) as reading,
        staged(output, remove=outputs.stale) as scratch,
        options.computation.running() as computation,
    ):
        with progress.task("Reading"):
            loaded = load_inputs(options.of_fit, reading)
        data, groups, weights = loaded.data, loaded.row_groups, loaded.arguments["sample_weight"]
        outputs.claim(plink_files(data, selects=True))
        model = _estimator(options, columns_of(data), reading.encoding)
        labels, validation = groups if options.separate else None, None
        panel = solution_of(model.fit(data, labels, sample_weight=weights))
        with silenced():
            coordinates = model.transform(data)
            if tests:
                # The weights for linkage and the relatives have been found already.
                dataset = Dataset.of(data, weights).screened(panel.analysis.screening)
                validation = model._validate(dataset, labels, groups, options.splits)
        with progress.task("Writing"):
            summary = PanelSummary(model, validation)
            write_model(model, scratch / MODEL_FILE)
            _write_tables(model.markers_, validation, scratch)
            details = [] if groups is None else [groups.to_frame("group")]
            write_rows(details, [coordinates], scratch / "rows.csv")
            write_for_plink(data, coordinates, panel.markers, scratch)
            if options.report:
                facts = {"Data": name_some([path.name for path in options.sources])}
                write_panel_report(
                    scratch / REPORT_FILE, summary, loaded.colourings, notices, facts
                )
            run: dict[str, Any] = {
                "inputs": list(map(str, options.sources)),
                "model": type(model).__name__,
                "parameters": parameters_of(model),
                **{name: getattr(options, name) for name in ("row_groups", "separate", "weights")},
                "filters": without_none(asdict(options.filters)),
                **computation,
                "notices": notices,
                "files": outputs.names,
                "n_rows": len(coordinates),
                "markers": panel.names.tolist(),
                "held_out": validation
                and {"n_rows": validation.n_rows, **validation.curve.iloc[-1]},
            }
            write_json(run, scratch / "summary.json")
    return summary, outputs.names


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


def _write_tables(markers: pd.DataFrame, validation: PanelValidation | None, folder: Path) -> None:
    write_csv(*split_markers(markers), folder / MARKERS_FILE)
    if validation is None:
        return
    validation.curve.to_csv(folder / RECOVERY_FILE, lineterminator="\n")
    if (confusion := validation.confusion) is not None:
        safe = confusion.rename(index=guarded, columns=guarded)
        safe.to_csv(folder / CONFUSION_FILE, lineterminator="\n")
