"""One run of `smca fit`: read, fit and write."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import copy_context
from dataclasses import asdict
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

from smca_accel import progress
from smca_accel.cli.inputs import protect_inputs
from smca_accel.cli.loading import Loaded, level_of, load
from smca_accel.cli.outcome import Outcome
from smca_accel.cli.request import Request
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.intake import columns_of
from smca_accel.errors import name_some
from smca_accel.io.checkpoint import checkpoint
from smca_accel.io.finding_files import write_groups, write_stability, write_tuning
from smca_accel.io.model_file import write_model
from smca_accel.io.result_files import (
    MODEL_FILE,
    REPORT_FILE,
    stale_files,
    write_summary,
    write_tables,
)
from smca_accel.io.staging import staged
from smca_accel.models.base import SparseModel
from smca_accel.models.choosing.stability import Stability, stability
from smca_accel.models.choosing.tuning import Tuning, tune
from smca_accel.models.fitted import parameters_of
from smca_accel.reporting.report import write_report


def analyse(request: Request, notices: list[str]) -> Outcome:
    """Carry out `request`. `notices`, which grows meanwhile, goes into the summary."""
    started, model = perf_counter(), request.estimator()
    output, files = request.output, request.files
    stale = stale_files(output, files)
    protect_inputs(request.inputs, output, files + stale)
    with (
        checkpoint(output / "checkpoint") if request.checkpoint else nullcontext(),
        staged(output, remove=stale) as scratch,
        request.computation.running() as computation,
    ):
        with progress.task("Reading"):
            loaded = load(request, isinstance(model, SparseModel))
        if request.passive:
            variables = columns_of(loaded.data)
            model.passive_levels = [level_of(text, variables) for text in request.passive]
        model, tuning, stable = _fit(model, loaded, request)
        run = {**_description(request, model), **computation, "notices": notices, "files": files}
        # Much of this is work on long arrays, which leaves the interpreter free.
        with progress.task("Writing"), ThreadPoolExecutor(2) as background:
            writing = [background.submit(write_model, model, scratch / MODEL_FILE)]
            if request.report:
                shown = model, _colourings(model, loaded), loaded.sums, tuning, stable
                job = partial(write_report, scratch / REPORT_FILE, *shown, [*notices], _facts(run))
                writing.append(background.submit(copy_context().run, job))
            write_tables(model, scratch, loaded.row_groups, everything=request.everything)
            write_groups(model, loaded.sums, scratch)
            if tuning is not None:
                run["tuning"] = write_tuning(tuning, scratch)
            if stable is not None:
                run["stability"] = write_stability(stable, scratch)
            for own in writing:
                own.result()
            write_summary(model, scratch, run)
    return Outcome(model, tuning, stable, output, files, perf_counter() - started)


def _fit(
    model: Any, loaded: Loaded, request: Request
) -> tuple[Any, Tuning | None, Stability | None]:
    data, arguments, tuning, stable = loaded.data, loaded.arguments, None, None
    if request.tuning is None:
        model.fit(data, **arguments)
    else:
        tuning = tune(model, data, **request.tuning, **arguments)
        model = tuning.model
    if request.resamples is not None:
        stable = stability(model, data, n_resamples=request.resamples, **arguments)
    return model, tuning, stable


def _description(request: Request, model: Any) -> dict[str, Any]:
    return {
        "inputs": list(map(str, request.sources)),
        "model": type(model).__name__,
        "parameters": parameters_of(model),
        "row_groups": request.row_groups,
        "row_subgroups": request.row_subgroups,
        **asdict(request.groups),
        "weights": request.weights,
        "variable_weights": request.variable_weights,
        "supplementary_rows": request.supplementary_rows,
        "ignored": request.ignore,
        "bins": request.bins,
        "filters": {name: own for name, own in asdict(request.filters).items() if own is not None},
    }


def _facts(run: dict[str, Any]) -> dict[str, str]:
    def spelled(value: Any) -> str:
        return name_some(value) if isinstance(value, list) else str(value)

    filters = "; ".join(f"{name}: {spelled(own)}" for name, own in run["filters"].items())
    facts = {
        "Data": name_some([Path(own).name for own in run["inputs"]]),
        "Filters": filters or "none",
    }
    for name in "row_groups", "row_subgroups", "column_groups", "weights", "ignored":
        if run[name]:
            facts[name.replace("_", " ").capitalize()] = spelled(run[name]).rpartition(os.sep)[2]
    return facts


def _colourings(model: Any, loaded: Loaded) -> dict[str, Any]:
    """Those that the options name, then each component's leading variable of a table."""
    if isinstance(loaded.data, Genotypes):
        return loaded.colourings
    leaders = (name for own in model.top_variables(1).values() for name in own)
    return loaded.colourings | {str(name): loaded.data[name] for name in leaders}
