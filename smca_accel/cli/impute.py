"""`smca impute`: its options."""

from pathlib import Path
from typing import Annotated

import typer

from smca_accel.cli.flags import FLAGS
from smca_accel.cli.options import Computation, Reading, option
from smca_accel.cli.terminal import print_line, print_table, reporting


def impute(
    source: Annotated[
        Path, typer.Argument(metavar="INPUT", help="A CSV, TSV, Excel or Parquet table.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The .csv or .tsv to write.")
    ],
    *,
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="mca for labels, or pca for measurements. auto takes numbers with fractions or "
            "over 10 values as measurements, and the other columns as labels.",
        ),
    ] = "auto",
    components: Annotated[
        str,
        typer.Option(
            "--components", "-k", metavar="N", help="Components to use, or auto to cross-validate."
        ),
    ] = "auto",
    ignore: Annotated[
        list[str] | None, option("Data", "COLUMNS", "Columns to copy as they are.")
    ] = None,
    weights: Annotated[
        str | None, option("Data", "COLUMN|FILE", "Each row's weight in the model.")
    ] = None,
    reading: Reading,
    computation: Computation,
    seed: Annotated[int, option("Computation", "N", "The seed of the folds.")] = 0,
    tol: Annotated[float | None, option("Computation", "T", "The convergence tolerance.")] = None,
    max_iter: Annotated[int | None, option("Computation", "N", "The most iterations.")] = None,
) -> None:
    """Fill the gaps of a table. Its rows, columns, order and observed cells stay as they are.

    Example: smca impute survey.csv -o filled.csv
    """
    with reporting(FLAGS), computation.running():
        from smca_accel.cli.imputation import fill_table

        given = {"tol": tol, "max_iter": max_iter, "random_state": seed}
        parameters = {name: value for name, value in given.items() if value is not None}
        count = int(components) if components.isdecimal() else components
        outcomes = fill_table(
            source,
            output,
            reading,
            method.lower(),
            {"n_components": count, **parameters},
            ignore or [],
            weights,
        )
    for outcome in outcomes:
        print_line(outcome.text)
        if outcome.curve is not None:
            lines = [
                [str(row.Index), f"{row.error:.4g}", f"{row.standard_error:.2g}"]
                for row in outcome.curve.itertuples()
            ]
            headers = ["components", "error on hidden cells", "standard error"]
            print_table(headers, headers, lines)
            print_line()
    print_line(f"The table is in {output}" if outcomes else f"Nothing to fill. Copied to {output}")
