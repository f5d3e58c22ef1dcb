"""The options of `smca panel`."""

from dataclasses import dataclass, field
from typing import Annotated

import typer

from smca_accel.cli.fit.options import Filters, FitOptions
from smca_accel.cli.option_groups import Panel
from smca_accel.cli.options import (
    COMPUTATION,
    DATA,
    Cohort,
    Computation,
    Force,
    Inputs,
    Output,
    Reading,
)

_MARKERS, _TESTING = Panel("Markers"), Panel("Testing on held-out rows")


@dataclass(frozen=True, kw_only=True)
class PanelOptions:
    sources: Inputs
    output: Output
    force: Force = False
    components: Annotated[
        int,
        typer.Option("--components", "-k", metavar="N", help="The number of axes to reproduce."),
    ] = 5
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True
    variables: int = _MARKERS.option("N", "The number of markers.", default=200)
    include: list[str] | None = _MARKERS.option("NAMES|FILE", "Markers that must be in the panel.")
    exclude: list[str] | None = _MARKERS.option(
        "NAMES|FILE", "Markers that may not be in the panel. They still shape the axes."
    )
    min_distance: int | None = _MARKERS.option("BASES", "The least distance between two markers.")
    separate: bool = _MARKERS.switch(
        "--separate",
        "Choose the markers that separate --row-groups, instead of those for the axes.",
    )
    robust: bool | None = _MARKERS.option(
        None, "Whether the axes are those of a robust fit. By default they are for genotypes."
    )
    row_groups: str | None = _TESTING.option(
        "COLUMN|FILE",
        "The groups to assign held-out rows to. Give a column, a .fam field, or a file of IDs with "
        "the group last.",
    )
    splits: int | None = _TESTING.option(
        "N",
        "How many fifths of the rows are held out in turn, or 0 for no test. By default they are "
        "as many as hold 1,000 rows.",
    )
    columns: list[str] | None = DATA.option("COLUMNS", "The only columns to analyse.")
    ignore: list[str] | None = DATA.option("COLUMNS", "Columns to leave out.")
    weights: str | None = DATA.option("COLUMN|FILE", "Each row's weight, given like --row-groups.")
    reading: Reading = field(default_factory=Reading)
    cohort: Cohort = field(default_factory=Cohort)
    filters: Filters = field(default_factory=Filters)
    computation: Computation = field(default_factory=Computation)
    seed: int = COMPUTATION.option("N", "The seed of the folds.", default=0)

    @property
    def of_fit(self) -> FitOptions:
        """The options of a fit that reads the same data."""
        shared = "sources output row_groups columns ignore weights reading cohort filters"
        return FitOptions(**{name: getattr(self, name) for name in shared.split()})
