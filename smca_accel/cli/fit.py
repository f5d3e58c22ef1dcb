"""`smca fit`: its options."""

from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from smca_accel.cli.terminal import reporting
from smca_accel.errors import InputError

Number = TypeVar("Number", int, float)

FLAGS = {
    "n_components": "--components",
    "n_variables": "--variables",
    "column_radius": "--column-radius",
    "row_radius": "--row-radius",
    "row_groups": "--row-groups",
    "column_groups": "--column-groups",
    "n_starts": "--starts",
    "max_iter": "--max-iter",
    "random_state": "--seed",
}


def _option(panel: str, metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


def fit(
    source: Annotated[
        Path, typer.Argument(metavar="INPUT", help="A PLINK .bed file, or a CSV or TSV table.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the results.")
    ],
    components: Annotated[
        int, typer.Option("--components", "-k", metavar="N", help="Components to find.")
    ] = 5,
    everything: Annotated[
        bool, typer.Option("--all", help="Write every variable, even past 100,000 levels.")
    ] = False,
    variables: Annotated[
        str | None, _option("Sparsity", "N", "Variables (or column groups) in each component.")
    ] = None,
    column_radius: Annotated[
        str | None, _option("Sparsity", "R", "Instead: a bound from 1 to sqrt(variables).")
    ] = None,
    row_radius: Annotated[
        str | None, _option("Sparsity", "R", "A bound from 1 to sqrt(rows or row groups).")
    ] = None,
    row_groups: Annotated[
        str | None,
        _option(
            "Sparsity",
            "COLUMN|FILE",
            "Rows kept or dropped together: a column, which is then not analysed; a .fam field "
            "(family, sex, phenotype); or a file of IDs with the group last.",
        ),
    ] = None,
    column_groups: Annotated[
        str | None,
        _option("Sparsity", "FILE", "A file pairing variables with groups, or the word 'levels'."),
    ] = None,
    missing: Annotated[
        str, _option("Data", "HOW", "Missing cells: frequency, level or error.")
    ] = "frequency",
    ignore: Annotated[
        list[str] | None, _option("Data", "COLUMN", "Leave a column out. May be repeated.")
    ] = None,
    encoding: Annotated[
        str | None, _option("Data", "NAME", "For text that is not Unicode, such as cp1252.")
    ] = None,
    backend: Annotated[
        str | None, _option("Computation", "NAME", "numpy (the default), torch or cupy.")
    ] = None,
    device: Annotated[
        str | None, _option("Computation", "NAME", "Such as cuda:0. torch uses the CPU without it.")
    ] = None,
    threads: Annotated[
        int | None, _option("Computation", "N", "CPU threads. By default, every core.")
    ] = None,
    seed: Annotated[int, _option("Computation", "N", "The seed of the random starts.")] = 0,
    solver: Annotated[
        str | None, _option("Computation", "NAME", "exact (the default), or the published pocs.")
    ] = None,
    starts: Annotated[
        int | None, _option("Computation", "N", "Starts for each sparse component; 16 by default.")
    ] = None,
    tol: Annotated[float | None, _option("Computation", "T", "The convergence tolerance.")] = None,
    max_iter: Annotated[
        int | None, _option("Computation", "N", "The most iterations for a component.")
    ] = None,
) -> None:
    """Analyse genotypes or a table: sparse MCA with a sparsity option, else classical MCA.

    A count or radius is one value, or one per component, as in --variables none,none,200.

    Example: smca fit cohort.bed -k 5 --variables 200 -o results
    """
    with reporting(FLAGS) as notices:
        from smca_accel.cli.analysis import Request, analyse

        parameters = {
            "n_components": components,
            "missing": missing,
            "random_state": seed,
            "tol": tol,
            "max_iter": max_iter,
            "n_variables": _values("--variables", variables, int),
            "column_radius": _values("--column-radius", column_radius, float),
            "row_radius": _values("--row-radius", row_radius, float),
            "solver": solver,
            "n_starts": starts,
        }
        request = Request(
            source,
            output,
            {name: value for name, value in parameters.items() if value is not None},
            row_groups=row_groups,
            column_groups=column_groups,
            ignore=ignore or [],
            encoding=encoding,
            backend=backend,
            device=device,
            threads=threads,
            everything=everything,
        )
        report = analyse(request, notices)
    report.show()


def _values(flag: str, text: str | None, kind: type[Number]) -> Number | list[Number | None] | None:
    if text is None:
        return None
    try:
        values = [
            None if part.strip().lower() == "none" else kind(part) for part in text.split(",")
        ]
    except ValueError as error:
        raise InputError(
            f"{flag} takes {'a whole' if kind is int else 'a'} number, or one for each component "
            f"separated by commas, with 'none' for no constraint. It got {text!r}."
        ) from error
    return values[0] if len(values) == 1 else values
