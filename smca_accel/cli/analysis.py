"""One run of `smca fit`: read, fit, write, and show."""

from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from time import perf_counter
from typing import Any, TypeAlias

import pandas as pd

from smca_accel import progress
from smca_accel.backend import backend_context, get_backend
from smca_accel.cli.terminal import print_line, print_table
from smca_accel.data.genotypes import Genotypes
from smca_accel.errors import InputError, counted, name_some, notify
from smca_accel.io.group_files import read_column_groups, read_row_groups
from smca_accel.io.reading import read
from smca_accel.io.result_files import FILE_NAMES, component_table, write_summary, write_tables
from smca_accel.io.staging import staged
from smca_accel.models.base import BaseMCA
from smca_accel.models.mca import MCA
from smca_accel.models.sparse_mca import SparseMCA
from smca_accel.threads import thread_count, thread_limit

Data: TypeAlias = Genotypes | pd.DataFrame

_TOP_VARIABLES = 4
_VARIANT_DETAILS = ["chromosome", "position", "allele1", "allele2"]


@dataclass(frozen=True)
class Request:
    source: Path
    output: Path
    parameters: dict[str, Any]  # of the estimator
    row_groups: str | None = None
    column_groups: str | None = None
    ignore: list[str] = field(default_factory=list)
    encoding: str | None = None
    backend: str | None = None
    device: str | None = None
    threads: int | None = None
    everything: bool = False


@dataclass(frozen=True)
class Report:
    model: BaseMCA
    output: Path
    seconds: float

    def show(self) -> None:
        model = self.model
        print_line(
            f"{'Sparse MCA' if isinstance(model, SparseMCA) else 'MCA'} of "
            f"{counted(len(model.row_masses_), 'row')} and "
            f"{counted(model.n_features_in_, 'variable')}, in {self.seconds:.1f} s"
        )
        print_line()
        top = model.top_variables(_TOP_VARIABLES)
        lines = [
            [
                row.Index,
                f"{row.eigenvalue:.6g}",
                f"{100 * row.explained_inertia_ratio:#.3g}%",
                f"{row.n_variables:,}",
                ", ".join(map(str, top[row.Index])),
            ]
            for row in component_table(model).itertuples()
        ]
        figures = ["eigenvalue", "inertia", "variables"]
        print_table(figures, ["dimension", *figures, "top variables"], lines)
        print_line()
        print_line(f"Results are in {self.output}: {', '.join(FILE_NAMES)}")


def analyse(request: Request, notices: list[str]) -> Report:
    """Carry out `request`. `notices`, which grows meanwhile, goes into the summary."""
    started, model = perf_counter(), _estimator(request)
    parameters = dict(sorted(vars(model).items()))
    _protect_inputs(request)
    with (
        staged(request.output) as scratch,
        backend_context(request.backend or get_backend().name, request.device) as backend,
        nullcontext() if request.threads is None else thread_limit(request.threads),
    ):
        with progress.task("Reading"):
            data, groups = _load(request)
        model.fit(data, **(groups if isinstance(model, SparseMCA) else {}))
        with progress.task("Writing"):
            labels = groups["row_groups"]
            variants = data.variants[_VARIANT_DETAILS] if isinstance(data, Genotypes) else None
            write_tables(
                model,
                scratch,
                row_details=None if labels is None else labels.to_frame("group"),
                variable_details=variants,
                everything=request.everything,
            )
            run = {
                "input": str(request.source),
                "model": type(model).__name__,
                "parameters": parameters,
                "row_groups": request.row_groups,
                "column_groups": request.column_groups,
                "ignored": request.ignore,
                "backend": backend.name,
                "device": str(backend.device),
                "threads": thread_count(),
                "notices": notices,
            }
            write_summary(model, scratch, run)
    return Report(model, request.output, perf_counter() - started)


def _estimator(request: Request) -> MCA | SparseMCA:
    given = request.parameters.keys()
    limits_columns = bool(given & {"n_variables", "column_radius"})
    if request.column_groups and not limits_columns:
        raise InputError("--column-groups needs --variables or --column-radius to select by.")
    if request.row_groups and "row_radius" not in given:
        notify("Without --row-radius, --row-groups only labels the rows.")
    if limits_columns or "row_radius" in given:
        return SparseMCA(**request.parameters)
    if given & {"solver", "n_starts"}:
        raise InputError("--solver and --starts need --variables, --column-radius or --row-radius.")
    return MCA(**request.parameters)


def _protect_inputs(request: Request) -> None:
    targets = {(request.output / name).resolve() for name in FILE_NAMES}
    for path in (request.source, request.row_groups, request.column_groups):
        if path and Path(path).resolve() in targets:
            raise InputError(f"The results would replace the input {path}. Choose another -o.")


def _load(request: Request) -> tuple[Data, dict[str, Any]]:
    """The data to analyse, and its groups as keywords of `fit`."""
    data = read(request.source, encoding=request.encoding)
    if isinstance(data, pd.DataFrame) and isinstance(data.index, pd.RangeIndex):
        data.index += 1  # people count rows from 1
    row_groups = _row_groups(request, data)
    left_out = list(request.ignore)
    if isinstance(data, pd.DataFrame) and request.row_groups in data.columns:
        left_out.append(str(request.row_groups))
    data = _without(data, left_out)

    column_groups: Any = request.column_groups
    if column_groups not in (None, "levels"):
        column_groups = read_column_groups(Path(column_groups), _variables(data), request.encoding)
    return data, {"row_groups": row_groups, "column_groups": column_groups}


def _row_groups(request: Request, data: Data) -> pd.Series | None:
    name = request.row_groups
    if name is None:
        return None
    fields = data.samples if isinstance(data, Genotypes) else data
    if name in fields.columns:
        return fields[name]
    if not Path(name).is_file():
        raise InputError(
            f"--row-groups {name!r} is neither a file nor a column. The columns are "
            f"{name_some(fields.columns, 20)}."
        )
    return read_row_groups(Path(name), data, request.encoding)


def _without(data: Data, names: list[str]) -> Data:
    if not names:
        return data
    variables = _variables(data)
    if unknown := [name for name in names if name not in variables]:
        raise InputError(
            f"--ignore names {name_some(unknown)}, but the columns are {name_some(variables, 20)}."
        )
    kept = ~variables.isin(names)
    return data.take_variants(kept) if isinstance(data, Genotypes) else data.loc[:, kept]


def _variables(data: Data) -> pd.Index:
    return data.variants.index if isinstance(data, Genotypes) else data.columns
