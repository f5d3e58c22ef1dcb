"""Options that commands share."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

# Python's parameters as options, for use in messages.
FLAGS = {
    "n_components": "--components",
    "n_variables": "--variables",
    "column_radius": "--column-radius",
    "row_radius": "--row-radius",
    "row_groups": "--row-groups",
    "column_groups": "--column-groups",
    "sample_weight": "--weights",
    "variable_weights": "--variable-weights",
    "impute_components": "--impute-components",
    "missing='impute'": "--missing impute",
    "min_frequency": "--min-frequency",
    "passive_levels": "--passive",
    "n_starts": "--starts",
    "max_iter": "--max-iter",
    "random_state": "--seed",
    "burt=True": "--burt",
    "scale=True": "--scale sd",
    "shrink=False": "--unshrunk",
    "unseen='missing'": "--unseen missing",
}


def option(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


Input = Annotated[
    Path, typer.Argument(metavar="INPUT", help="A PLINK .bed file, or a CSV or TSV table.")
]
Output = Annotated[
    Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")
]
RowNames = Annotated[
    str | None, option("Data", "COLUMN", "The column that names the rows, or 'none'; else guessed.")
]
Encoding = Annotated[
    str | None, option("Data", "NAME", "For text that is not Unicode, such as cp1252.")
]
BackendName = Annotated[
    str | None, option("Computation", "NAME", "numpy (the default), torch or cupy.")
]
Device = Annotated[
    str | None, option("Computation", "NAME", "Such as cuda:0. torch uses the CPU without it.")
]
Threads = Annotated[int | None, option("Computation", "N", "CPU threads. By default, every core.")]


@dataclass(frozen=True)
class Computation:
    backend: str | None = None
    device: str | None = None
    threads: int | None = None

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
