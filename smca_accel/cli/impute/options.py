"""The options of `smca impute`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import typer

from smca_accel.cli.options import COMPUTATION, DATA, Computation, Force, Reading


@dataclass(frozen=True, kw_only=True)
class ImputeOptions:
    source: Annotated[
        Path, typer.Argument(metavar="INPUT", help="A CSV, TSV, Excel or Parquet table.")
    ]
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The .csv or .tsv to write.")
    ]
    force: Force = False
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="mca for labels, pca for measurements, or famd for both together. auto "
            "takes numbers with fractions or over 10 values as measurements, and the other columns "
            "as labels.",
        ),
    ] = "auto"
    components: Annotated[
        str,
        typer.Option(
            "--components",
            "-k",
            metavar="N",
            help="The number of components, or auto to choose it by cross-validation.",
        ),
    ] = "auto"
    ignore: list[str] | None = DATA.option("COLUMNS", "Columns to copy as they are.")
    weights: str | None = DATA.option("COLUMN|FILE", "Each row's weight in the model.")
    reading: Reading = field(default_factory=Reading)
    computation: Computation = field(default_factory=Computation)
    seed: int = COMPUTATION.option("N", "The seed of the folds.", default=0)
    tol: float | None = COMPUTATION.option("T", "The convergence tolerance.")
    max_iter: int | None = COMPUTATION.option("N", "The largest number of iterations.")
