"""Options that commands share."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from smca_accel.cli.option_groups import Panel

if TYPE_CHECKING:
    from smca_accel.io.read_options import ReadOptions

DATA, _READING = Panel("Data"), Panel("Reading")
LARGE_COHORTS, COMPUTATION = Panel("Large cohorts"), Panel("Computation")


Inputs = Annotated[
    list[Path],
    typer.Argument(
        metavar="INPUT...",
        help="PLINK 1 or 2, VCF, BCF or .npy genotypes, in one file or one per chromosome; or a "
        "CSV, TSV, Excel or Parquet table.",
    ),
]
Output = Annotated[
    Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")
]


@dataclass(frozen=True)
class Reading:
    """The options that say how to read a table."""

    row_names: str | None = _READING.option(
        "COLUMN", "The column that names the rows, or 'none'. By default this is guessed."
    )
    missing_values: list[str] | None = _READING.option(
        "TEXTS", "Values that mean missing, besides an empty cell and NA."
    )
    keep_na: bool = _READING.switch("--keep-na", "Read NA as a real answer, and not as missing.")
    keep_case: bool = _READING.switch(
        "--keep-case", "Keep apart levels that differ only in letter case."
    )
    decimal: str | None = _READING.option(
        "MARK", "The decimal mark, '.' or ','. The other one separates thousands."
    )
    sheet: str | None = _READING.option(
        "NAME", "The sheet of a workbook. The default is the first."
    )
    encoding: str | None = _READING.option(
        "NAME", "The encoding of text that is not Unicode, such as cp1251."
    )

    def options(self) -> "ReadOptions":
        from smca_accel.io.read_options import ReadOptions

        texts = self.missing_values or []
        converted: dict[str, Any] = {
            "row_names": False if self.row_names == "none" else self.row_names,
            "missing_values": [part for text in texts for part in text.split(",")],
        }
        return ReadOptions(**asdict(self) | converted)


@dataclass(frozen=True)
class Cohort:
    """The options of reading that apply to genotypes alone."""

    split_multiallelic: bool = _READING.switch(
        "--split-multiallelic", "Make each alternate allele of a site a variant."
    )
    memory_limit: str | None = LARGE_COHORTS.option(
        "SIZE",
        "The memory for genotype calls, such as 2GB. Calls that need over half of it are "
        "streamed from disk.",
    )
    scheduler: str | None = LARGE_COHORTS.option(
        "ADDRESS", "The address of a dask scheduler, whose workers then hold the calls."
    )
    scratch_dir: Path | None = LARGE_COHORTS.option(
        "DIR",
        "The folder where formats other than .bed are packed, for streaming or for a cluster.",
    )

    @contextmanager
    def reading(self, options: "ReadOptions") -> Iterator["ReadOptions"]:
        """Yield `options` together with these, connected to the scheduler if there is one."""
        from smca_accel.cli.cluster import connected

        with nullcontext() if self.scheduler is None else connected(self.scheduler) as client:
            fields = {name: value for name, value in asdict(self).items() if name != "scheduler"}
            yield replace(options, client=client, **fields)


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
