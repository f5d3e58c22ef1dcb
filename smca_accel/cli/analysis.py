"""One run of `smca fit`: read, fit, write, and show."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import pandas as pd

from smca_accel import progress
from smca_accel.cli.filtering import filtered
from smca_accel.cli.inputs import Data, Source, protect_inputs
from smca_accel.cli.request import Request, title_of
from smca_accel.cli.terminal import print_line, print_table
from smca_accel.data.intake import columns_of, rows_of
from smca_accel.data.labels import PLAIN_NUMBER
from smca_accel.errors import InputError, counted, name_some
from smca_accel.io.group_files import read_column_groups, read_variable_weights
from smca_accel.io.model_file import write_model
from smca_accel.io.reading import read_data
from smca_accel.io.result_files import (
    MODEL_FILE,
    component_table,
    file_names,
    stale_files,
    write_summary,
    write_tables,
)
from smca_accel.io.staging import staged
from smca_accel.io.tables import Hints
from smca_accel.models.base import SparseModel
from smca_accel.models.ca import BaseCA
from smca_accel.models.fitted import parameters_of, solution_of
from smca_accel.models.posing.study import weights_of

_TOP_VARIABLES = 4


@dataclass(frozen=True)
class Report:
    model: Any
    output: Path
    files: list[str]
    seconds: float

    def show(self) -> None:
        model, labels = self.model, solution_of(self.model).labels
        print_line(
            f"{title_of(type(model))} of {counted(len(labels.rows), 'row')} and "
            f"{counted(len(labels.variables), 'variable')}, in {self.seconds:.1f} s"
        )
        print_line()
        top = model.top_variables(_TOP_VARIABLES)
        lines = [
            [
                row.Index,
                f"{row.eigenvalue:.6g}",
                f"{100 * row.explained_inertia_ratio:#.3g}".rstrip(".") + "%",
                f"{row.n_variables:,}",
                ", ".join(map(str, top[row.Index])),
            ]
            for row in component_table(model).itertuples()
        ]
        figures = ["eigenvalue", "inertia", "variables"]
        print_table(figures, ["dimension", *figures, "top variables"], lines)
        print_line()
        if isinstance(model, SparseModel):
            print_line(
                f"Fit ratio {model.fit_ratio_[-1]:.3g} of the classical analysis; zero ratio "
                f"{model.zero_ratio_[-1]:.4g} of the columns, "
                f"{model.row_zero_ratio_[-1]:.4g} of the rows"
            )
        if isinstance(model, BaseCA):
            test = model.chi2_test_
            print_line(
                f"Chi-square {test.statistic:.6g} on {test.degrees_of_freedom:,} degrees of "
                f"freedom, p = {test.p_value:.3g}"
            )
        print_line(f"Results are in {self.output}: {', '.join(self.files)}")


def analyse(request: Request, notices: list[str]) -> Report:
    """Carry out `request`. `notices`, which grows meanwhile, goes into the summary."""
    started, model, output = perf_counter(), request.estimator(), request.output
    files = file_names(
        bool(
            request.supplementary
            + request.supplementary_categorical
            + request.supplementary_quantitative
        )
    )
    stale = stale_files(output, files)
    inputs = [*request.sources, request.column_groups, request.variable_weights, *request.per_row]
    protect_inputs(inputs + request.filters.lists, output, files + stale)
    with staged(output, remove=stale) as scratch, request.computation.running() as computation:
        with progress.task("Reading"):
            data, row_groups, arguments = _load(request)
        if request.passive:
            model.passive_levels = [_level(text, columns_of(data)) for text in request.passive]
        if isinstance(model, SparseModel):
            arguments["row_groups"] = row_groups
        model.fit(data, **arguments)
        # The model is mostly long arrays, whose writing leaves the interpreter free.
        with progress.task("Writing"), ThreadPoolExecutor(1) as background:
            saving = background.submit(write_model, model, scratch / MODEL_FILE)
            write_tables(model, scratch, row_groups, everything=request.everything)
            run = {
                "inputs": list(map(str, request.sources)),
                "model": type(model).__name__,
                "parameters": parameters_of(model),
                "row_groups": request.row_groups,
                "column_groups": request.column_groups,
                "weights": request.weights,
                "variable_weights": request.variable_weights,
                "supplementary_rows": request.supplementary_rows,
                "ignored": request.ignore,
                "bins": request.bins,
                "filters": {
                    name: own for name, own in asdict(request.filters).items() if own is not None
                },
                **computation,
                "notices": notices,
                "files": files,
            }
            write_summary(model, scratch, run)
            saving.result()
    return Report(model, output, files, perf_counter() - started)


def _load(request: Request) -> tuple[Data, pd.Series | None, dict[str, Any]]:
    """The data to analyse, its rows' groups, and the other arguments of `fit`."""
    named = {name for text in request.per_row for name in (text, *text.split(","))}
    named |= {name.rpartition("=")[0] or name for text in request.bins for name in text.split(",")}
    hints = Hints(named, numeric=request.method != "mca")
    encoding = request.reading.encoding
    source = Source(
        filtered(read_data(request.sources, request.reading, hints), request.filters, encoding),
        encoding,
    )
    row_groups = source.per_row("--row-groups", request.row_groups, "group")
    weights = source.per_row("--weights", request.weights, "weight")
    if request.supplementary_rows:
        placed = source.marked_rows("--supplementary-rows", request.supplementary_rows)
        weights = weights_of(weights, rows_of(source.data)) * ~placed
    arguments = {"sample_weight": weights, **_supplementary(request, source)}
    source.ignore(request.ignore)
    source.bin(request.bins)

    data, groups = source.rest(), request.column_groups
    if groups == "levels":
        arguments["column_groups"] = groups
    elif groups is not None:
        arguments["column_groups"] = read_column_groups(Path(groups), columns_of(data), encoding)
    if (path := request.variable_weights) is not None:
        arguments["variable_weights"] = read_variable_weights(
            Path(path), columns_of(data), encoding
        )
    return data, row_groups, arguments


def _supplementary(request: Request, source: Source) -> dict[str, pd.DataFrame]:
    kinds = {
        "categorical": source.per_row_table(
            "--supplementary-categorical", request.supplementary_categorical
        ),
        "quantitative": source.per_row_table(
            "--supplementary-quantitative", request.supplementary_quantitative
        ),
        "columns": [],
    }
    own_kind = {"mca": "categorical", "pca": "quantitative", "ca": "columns"}[request.method]
    for column in source.per_row_table("--supplementary", request.supplementary):
        numeric = column.dtype.kind in "iuf" or all(map(PLAIN_NUMBER.fullmatch, column.dropna()))
        kinds[own_kind if numeric else "categorical"].append(column)
    return {f"supplementary_{kind}": pd.concat(own, axis=1) for kind, own in kinds.items() if own}


def _level(text: str, variables: pd.Index) -> tuple[str, str]:
    """From VARIABLE=LEVEL, either of which may hold an equals sign."""
    for position, character in enumerate(text):
        if character == "=" and text[:position] in variables:
            return text[:position], text[position + 1 :]
    raise InputError(
        f"--passive takes VARIABLE=LEVEL, not {text!r}. The variables are "
        f"{name_some(variables, 20)}."
    )
