"""`smca project`: its options."""

from pathlib import Path
from typing import Annotated

import typer

from smca_accel.cli import options
from smca_accel.cli.flags import FLAGS
from smca_accel.cli.options import Computation, Reading, option
from smca_accel.cli.terminal import print_line, reporting


def project(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="The model.smca of a fit.")],
    sources: options.Inputs,
    output: options.Output,
    *,
    least_squares: Annotated[
        bool, option("Gaps", None, "Fit each row's observed cells, so that gaps do not shrink it.")
    ] = True,
    correct_shrinkage: Annotated[
        bool,
        options.switch(
            "Data",
            "--correct-shrinkage",
            "Undo the shrinkage of new samples where variants far outnumber the fitted ones.",
        ),
    ] = False,
    min_overlap: Annotated[
        float, option("Data", "SHARE", "The least share of the model's variants to be found.")
    ] = 0.5,
    row_groups: Annotated[
        str | None,
        option("Sparse rows", "COLUMN|FILE", "Each row's group, if the fit selected by group."),
    ] = None,
    row_subgroups: Annotated[
        str | None, option("Sparse rows", "COLUMN|FILE", "And its subgroup, if the fit had them.")
    ] = None,
    weights: Annotated[
        str | None,
        option("Sparse rows", "COLUMN|FILE", "Each row's weight, if the fit selected single rows."),
    ] = None,
    shrink: Annotated[
        bool, option("Sparse rows", None, "Shrink rows as the fit did; else plain projections.")
    ] = True,
    unseen: Annotated[
        str | None, option("Data", "HOW", "A level that the fit never saw: missing or error.")
    ] = None,
    reading: Reading,
    cohort: options.Cohort,
    computation: Computation,
) -> None:
    """Place new rows or samples on the axes of a saved model.

    Example: smca project results/model.smca newcomers.bed -o projected
    """
    with reporting(FLAGS) as notices, cohort.reading(reading.options()) as how:
        from smca_accel.cli.projection import Projection

        placing = {
            "least_squares": least_squares,
            "correct_shrinkage": correct_shrinkage,
            "min_overlap": min_overlap,
            "shrink": shrink,
        }
        outcome = Projection(
            model,
            sources,
            output,
            row_groups,
            row_subgroups,
            weights,
            placing,
            unseen,
            how,
            computation,
        ).run(notices)
    for line in outcome:
        print_line(line)
    print_line(f"Results are in {output}: rows.csv, summary.json")
