"""`smca project`: its options."""

from pathlib import Path
from typing import Annotated

import typer

from smca_accel.cli import options
from smca_accel.cli.options import FLAGS, Computation, option
from smca_accel.cli.terminal import print_line, reporting


def project(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="The model.smca of a fit.")],
    source: options.Input,
    output: options.Output,
    row_groups: Annotated[
        str | None,
        option("Sparse rows", "COLUMN|FILE", "Each row's group, if the fit selected by group."),
    ] = None,
    weights: Annotated[
        str | None,
        option("Sparse rows", "COLUMN|FILE", "Each row's weight, if the fit selected single rows."),
    ] = None,
    unshrunk: Annotated[
        bool, option("Sparse rows", None, "Write plain projections instead.", "--unshrunk")
    ] = False,
    unseen: Annotated[
        str | None, option("Data", "HOW", "A level that the fit never saw: missing or error.")
    ] = None,
    row_names: options.RowNames = None,
    encoding: options.Encoding = None,
    backend: options.BackendName = None,
    device: options.Device = None,
    threads: options.Threads = None,
) -> None:
    """Place new rows or samples on the axes of a saved model.

    Example: smca project results/model.smca newcomers.bed -o projected
    """
    with reporting(FLAGS) as notices:
        from smca_accel.cli.projection import Projection

        computation = Computation(backend, device, threads)
        outcome = Projection(
            model,
            source,
            output,
            row_groups,
            weights,
            unshrunk,
            unseen,
            row_names,
            encoding,
            computation,
        ).run(notices)
    print_line(outcome)
    print_line(f"Results are in {output}: rows.csv, summary.json")
