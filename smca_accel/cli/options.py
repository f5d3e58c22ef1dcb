"""Options that commands share."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from smca_accel.io.read_options import ReadOptions

_FILTERS = "Filters for genotypes"
_GROUPS, _CHOOSING = "Genes and other groups of variables", "Choosing and trusting the sparsity"
_LARGE = "Large cohorts"


def option(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


def switch(panel: str, name: str, text: str) -> Any:
    return option(panel, None, text, name)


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
RowSubgroups = Annotated[
    str | None,
    option("Sparsity", "COLUMN|FILE", "What is kept or dropped within --row-groups, likewise."),
]


@dataclass(frozen=True)
class Reading:
    row_names: Annotated[
        str | None,
        option("Reading", "COLUMN", "The column that names the rows, or 'none'; else guessed."),
    ] = None
    missing_values: Annotated[
        list[str] | None,
        option("Reading", "TEXTS", "What else means missing, beside an empty cell and NA."),
    ] = None
    keep_na: Annotated[bool, switch("Reading", "--keep-na", "NA is a real answer.")] = False
    keep_case: Annotated[
        bool, switch("Reading", "--keep-case", "Yes and yes are different levels.")
    ] = False
    decimal: Annotated[
        str | None, option("Reading", "MARK", "'.' or ','. The other separates thousands.")
    ] = None
    sheet: Annotated[str | None, option("Reading", "NAME", "A workbook's sheet.")] = None
    encoding: Annotated[
        str | None, option("Reading", "NAME", "For text that is not Unicode, such as cp1251.")
    ] = None

    def options(self) -> "ReadOptions":
        from smca_accel.io.read_options import ReadOptions

        given = self.missing_values or []
        own: dict[str, Any] = {
            "row_names": False if self.row_names == "none" else self.row_names,
            "missing_values": [part for text in given for part in text.split(",")],
        }
        return ReadOptions(**asdict(self) | own)


@dataclass(frozen=True)
class Cohort:
    """The options of reading that apply to genotypes alone."""

    split_multiallelic: Annotated[
        bool,
        switch(
            "Reading", "--split-multiallelic", "Make each alternate allele of a site a variant."
        ),
    ] = False
    memory_limit: Annotated[
        str | None,
        option(_LARGE, "SIZE", "For the calls, such as 2GB. Past half, they are streamed."),
    ] = None
    scheduler: Annotated[
        str | None, option(_LARGE, "ADDRESS", "A dask scheduler, whose workers hold the calls.")
    ] = None
    scratch_dir: Annotated[
        Path | None, option(_LARGE, "DIR", "Where formats other than .bed are packed for either.")
    ] = None

    @contextmanager
    def reading(self, options: "ReadOptions") -> Iterator["ReadOptions"]:
        """Yields `options` with these, connected to the scheduler."""
        from smca_accel.cli.cluster import connected

        with nullcontext() if self.scheduler is None else connected(self.scheduler) as client:
            own = {name: value for name, value in asdict(self).items() if name != "scheduler"}
            yield replace(options, client=client, **own)


@dataclass(frozen=True)
class Filters:
    """The arguments of `filter_genotypes`."""

    keep_samples: Annotated[
        list[str] | None, option(_FILTERS, "NAMES|FILE", "A file has an ID, or FID IID, a line.")
    ] = None
    drop_samples: Annotated[list[str] | None, option(_FILTERS, "NAMES|FILE", "Likewise.")] = None
    keep_variants: Annotated[
        list[str] | None, option(_FILTERS, "NAMES|FILE", "A file has an ID a line.")
    ] = None
    drop_variants: Annotated[list[str] | None, option(_FILTERS, "NAMES|FILE", "Likewise.")] = None
    chromosomes: Annotated[
        list[str] | None, option(_FILTERS, "NAMES", "Those to keep, as in 1-22,X.")
    ] = None
    exclude_regions: Annotated[
        list[str] | None,
        option(_FILTERS, "REGIONS|FILE", "As in 6:25000000-35000000, or a file of three fields."),
    ] = None
    min_sample_call_rate: Annotated[
        float | None, option(_FILTERS, "SHARE", "The least share of a sample's calls.")
    ] = None
    min_call_rate: Annotated[
        float | None, option(_FILTERS, "SHARE", "The least share of a variant's calls.")
    ] = None
    min_maf: Annotated[
        float | None, option(_FILTERS, "SHARE", "The least minor allele frequency.")
    ] = None
    ld_r2: Annotated[
        float | None, option(_FILTERS, "R2", "Prune variants linked above this, such as 0.2.")
    ] = None
    ld_window: Annotated[
        int | None, option(_FILTERS, "N", "The variants in a window of that; 50 by default.")
    ] = None

    @property
    def lists(self) -> list[Any]:
        """The texts that can name a file."""
        return [text for own in asdict(self).values() if isinstance(own, list) for text in own]


@dataclass(frozen=True)
class ColumnGroups:
    column_groups: Annotated[
        str | None,
        option(
            _GROUPS,
            "FILE",
            "Select whole groups, which may overlap: gene intervals (BED), gene sets (GMT), or "
            "variables paired with groups. The word 'levels' selects single levels.",
        ),
    ] = None
    within_groups: Annotated[
        float | None,
        option(_GROUPS, "SHARE", "Select within the groups too; from 0 to 1, more leaves fewer."),
    ] = None
    drop_ungrouped: Annotated[
        bool, switch(_GROUPS, "--drop-ungrouped", "Else a variable in no group stands alone.")
    ] = False
    genes: Annotated[
        str | None,
        option(_GROUPS, "FILE", "Sum results by these, and find the genes that a GMT file names."),
    ] = None
    gene_sets: Annotated[str | None, option(_GROUPS, "FILE", "Sum results by these too.")] = None
    window: Annotated[int, option(_GROUPS, "BASES", "Added to each end of an interval.")] = 0


@dataclass(frozen=True)
class Choosing:
    values: Annotated[
        str | None, option(_CHOOSING, "VALUES", "What auto tries, as in 10,20,50,100.", "--try")
    ] = None
    rule: Annotated[
        str | None,
        option(_CHOOSING, "NAME", "held_out, or sparsity_index: the default if rows are tuned."),
    ] = None
    splits: Annotated[
        int | None, option(_CHOOSING, "N", "Fifths of the rows held out in turn; 1 by default.")
    ] = None
    stability: Annotated[
        int | None,
        option(_CHOOSING, "N", "Refit to N halves of the rows, such as 40, and count selections."),
    ] = None


@dataclass(frozen=True)
class Computation:
    backend: Annotated[
        str | None, option("Computation", "NAME", "numpy (the default), torch or cupy.")
    ] = None
    device: Annotated[
        str | None, option("Computation", "NAME", "Such as cuda:0. torch uses the CPU without it.")
    ] = None
    threads: Annotated[
        int | None, option("Computation", "N", "CPU threads. By default, every core.")
    ] = None

    @contextmanager
    def running(self) -> Iterator[dict[str, Any]]:
        """Yields what is in force, for a summary."""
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
