"""The options that commands share. A group of them is declared once, as a dataclass."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass, field, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

if TYPE_CHECKING:
    from smca_accel.io.read_options import ReadOptions


Inputs = Annotated[
    list[Path],
    typer.Argument(
        metavar="INPUT...",
        help="Genotypes (PLINK, VCF, BGEN, EIGENSTRAT and others), in one file or one per "
        "chromosome; or a table (CSV, TSV, Excel, Parquet, SPSS or Stata).",
    ),
]
Force = Annotated[bool, typer.Option("--force", help="Replace files that no earlier run wrote.")]
Output = Annotated[
    Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")
]


class HelpSection(NamedTuple):
    """A section of a command's help. Its methods make the dataclass fields that it lists."""

    title: str

    def option(self, metavar: str | None, text: str, *flags: str, default: Any = None) -> Any:
        option = typer.Option(*flags, metavar=metavar, help=text, rich_help_panel=self.title)
        return field(default=default, metadata={"option": option})

    def switch(self, flag: str, text: str) -> Any:
        return self.option(None, text, flag, default=False)


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass parameter, and pass the dataclasses to `command`."""

    @wraps(command)
    def run(**values: Any) -> None:
        _call(command, values)

    flat = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in _flattened(command)]
    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run


def _flattened(target: Any) -> Iterator[inspect.Parameter]:
    declared = fields(target) if is_dataclass(target) else ()
    metadata: dict[str, Any] = {item.name: item.metadata for item in declared}
    for name, parameter in inspect.signature(target).parameters.items():
        if is_dataclass(parameter.annotation):
            yield from _flattened(parameter.annotation)
        elif option := metadata.get(name, {}).get("option"):
            yield parameter.replace(annotation=Annotated[parameter.annotation, option])
        else:
            yield parameter


def _call(target: Any, values: dict[str, Any]) -> Any:
    kinds = {name: item.annotation for name, item in inspect.signature(target).parameters.items()}
    return target(
        **{
            name: _call(kind, values) if is_dataclass(kind) else values[name]
            for name, kind in kinds.items()
        }
    )


DATA, _READING = HelpSection("Data"), HelpSection("Reading")
LARGE_COHORTS, COMPUTATION = HelpSection("Large cohorts"), HelpSection("Computation")


@dataclass(frozen=True)
class Reading:
    """The options that say how to read a table."""

    row_names: str | None = _READING.option(
        "COLUMN", "The column that names the rows, or 'none'. By default this is guessed."
    )
    missing_values: list[str] | None = _READING.option(
        "TEXTS",
        "Values that mean missing, besides an empty cell and NA. For some columns only, write "
        "q1:q9=99.",
    )
    keep_na: bool = _READING.switch("--keep-na", "Read NA as a real answer, and not as missing.")
    keep_case: bool = _READING.switch(
        "--keep-case", "Keep apart levels that differ only in letter case."
    )
    decimal: str | None = _READING.option(
        "MARK", "The decimal mark, '.' or ','. The other one separates thousands."
    )
    sheet: str | None = _READING.option(
        "NAME", "The sheet of a workbook. The default is the first that holds a table."
    )
    encoding: str | None = _READING.option(
        "NAME", "The encoding of text that is not Unicode, such as cp1251."
    )
    header: bool | None = _READING.option(
        None, "Whether the first line names the columns. By default this is guessed."
    )
    no_tick_boxes: bool = _READING.switch(
        "--no-tick-boxes", "Read an empty tick box as missing, and not as no."
    )
    keep_bookkeeping: bool = _READING.switch(
        "--keep-bookkeeping", "Keep the IDs, times and free text of a survey tool's export."
    )
    no_value_labels: bool = _READING.switch(
        "--no-value-labels", "Read the codes of an SPSS or Stata file, as pca and ca do."
    )

    skipped_blocks: str = _READING.option(
        "HOW", "What a question's tick boxes are if none is ticked: no, or missing.", default="no"
    )
    keep_allele_order: bool = _READING.switch(
        "--keep-allele-order", "Read A/G and G/A, or 230/232 and 232/230, as different levels."
    )

    def options(self) -> "ReadOptions":
        from smca_accel.io.read_options import ReadOptions

        values = asdict(self)
        converted: dict[str, Any] = {
            "row_names": False if self.row_names == "none" else self.row_names,
            "missing_values": _by_column(self.missing_values or []),
            "tick_boxes": not values.pop("no_tick_boxes"),
            "value_labels": False if values.pop("no_value_labels") else None,
        }
        return ReadOptions(**values | converted)


def _by_column(texts: list[str]) -> dict[str | None, list[str]]:
    """Sort codes by their columns. In "?,q1=8,9", the 9 is for q1 too, and the ? is for all."""
    codes: dict[str | None, list[str]] = {}
    for text in texts:
        columns = None
        for part in text.split(","):
            name, _, code = part.rpartition("=")
            columns = name or columns
            codes.setdefault(columns, []).append(code if name else part)
    return codes


@dataclass(frozen=True)
class Cohort:
    """The options of reading that do not apply to a table that is only filled."""

    split_multiallelic: bool = _READING.switch(
        "--split-multiallelic", "Make each alternate allele of a site a variant."
    )
    split: list[str] | None = _READING.option(
        "COLUMNS", "Make each of the answers that their cells list a yes-or-no variable."
    )
    codebook: Path | None = _READING.option(
        "FILE",
        "The labels of questions, the names and order of levels, and missing codes. See smca "
        "codebook.",
    )
    dosages: bool | None = _READING.option(
        None,
        "Read dosages, or hard calls. By default a VCF file that has both gives its hard calls.",
    )
    likelihoods: bool = _READING.switch(
        "--likelihoods", "Read a VCF file's PL or GL as expected dosages, in place of its calls."
    )
    allele_pairs: list[str] | None = _READING.option(
        "COLUMNS", "Columns of which each two hold the alleles of one marker, as in D1_1:D9_2."
    )
    sample_file: Path | None = _READING.option("FILE", "The .sample file of BGEN files.")
    check_hashes: bool = _READING.option(
        None, "Refuse a packed EIGENSTRAT set whose names changed after packing.", default=True
    )
    pass_only: bool = _READING.switch("--pass-only", "Skip the sites whose FILTER is not PASS.")
    min_depth: int | None = _READING.option("N", "A VCF call with fewer reads (DP) is missing.")
    min_genotype_quality: int | None = _READING.option(
        "N", "A VCF call with a lower GQ is missing.", "--min-gq"
    )
    n_autosomes: int | None = _READING.option(
        "N",
        "The species' number of autosomes. The next four numbers mean X, Y, XY and MT.",
        "--autosome-count",
    )
    memory_limit: str | None = LARGE_COHORTS.option(
        "SIZE",
        "The memory for genotype calls, such as 2GB. Calls that need over half of it are "
        "streamed from disk.",
    )
    scheduler: str | None = LARGE_COHORTS.option(
        "ADDRESS", "The address of a dask scheduler, whose workers then hold the calls."
    )
    worker_timeout: float = LARGE_COHORTS.option(
        "SECONDS", "How long to wait while a cluster has no workers.", default=300
    )
    scratch_dir: Path | None = LARGE_COHORTS.option(
        "DIR",
        "The folder where formats other than .bed are packed, for streaming or for a cluster.",
    )


@dataclass(frozen=True)
class Computation:
    backend: str | None = COMPUTATION.option(
        "NAME", "The array library: numpy (the default), torch or cupy."
    )
    device: str | None = COMPUTATION.option(
        "NAME", "The device, such as cuda:0. Without it, torch uses the CPU."
    )
    threads: int | None = COMPUTATION.option(
        "N", "The number of CPU threads. The default is one for each core."
    )

    @contextmanager
    def running(self) -> Iterator[dict[str, Any]]:
        """Apply the options inside a `with` block. Yield what is in force, for the summary."""
        from smca_accel.backend import backend_context, get_backend
        from smca_accel.threads import thread_count, thread_limit

        with (
            backend_context(self.backend or get_backend().name, self.device) as backend,
            nullcontext() if self.threads is None else thread_limit(self.threads),
        ):
            yield {
                "backend": backend.name,
                "device": str(backend.device),
                "threads": thread_count(),
            }


def without_none(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
