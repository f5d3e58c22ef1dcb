"""`smca fit` and `smca tune`: their options."""

import inspect
from typing import Annotated, Any

import typer

from smca_accel.cli import options
from smca_accel.cli.flags import FLAGS
from smca_accel.cli.options import (
    Choosing,
    ColumnGroups,
    Computation,
    Filters,
    Reading,
    option,
)
from smca_accel.cli.terminal import reporting
from smca_accel.errors import InputError, one_of

_AUTO = "auto"
_WORDS = {"none": None, _AUTO: _AUTO}
_TUNABLE = {
    "n_variables": "variables",
    "column_radius": "column_radius",
    "row_radius": "row_radius",
}
_PLACED = "Placed on the axes without shaping them"
_SCALES = {"sd": True, "none": False, "binomial": "binomial"}


def fit(
    sources: options.Inputs,
    output: options.Output,
    *,
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="mca for labels, ca for counts, or pca for measurements."
        ),
    ] = "mca",
    components: Annotated[
        int, typer.Option("--components", "-k", metavar="N", help="Components to find.")
    ] = 5,
    everything: Annotated[
        bool, typer.Option("--all", help="Write every variable, even past 100,000 levels.")
    ] = False,
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True,
    variables: Annotated[
        str | None,
        option("Sparsity", "N", "Variables (or column groups) in each component, or auto."),
    ] = None,
    column_radius: Annotated[
        str | None, option("Sparsity", "R", "Instead: a bound from 1 to sqrt(variables).")
    ] = None,
    row_radius: Annotated[
        str | None, option("Sparsity", "R", "A bound from 1 to sqrt(rows or row groups).")
    ] = None,
    row_groups: Annotated[
        str | None,
        option(
            "Sparsity",
            "COLUMN|FILE",
            "Rows kept or dropped together: a column, which is then not analysed; a .fam field "
            "(family, sex, phenotype); or a file of IDs with the group last.",
        ),
    ] = None,
    row_subgroups: options.RowSubgroups = None,
    choosing: Choosing,
    groups: ColumnGroups,
    missing: Annotated[
        str | None,
        option("Data", "HOW", "Missing cells: frequency (for pca, mean), level, impute or error."),
    ] = None,
    impute_components: Annotated[
        int | None, option("Data", "N", "The components that impute a cell; by default -k.")
    ] = None,
    ignore: Annotated[list[str] | None, option("Data", "COLUMNS", "Columns to leave out.")] = None,
    weights: Annotated[
        str | None, option("Data", "COLUMN|FILE", "Each row's weight, given like --row-groups.")
    ] = None,
    variable_weights: Annotated[
        str | None,
        option("Data", "FILE", "A file pairing variables with weights; the rest weigh 1."),
    ] = None,
    bins: Annotated[
        list[str] | None,
        option(
            "Data", "COLUMN[=N]", "Cut a measurement at its quantiles, in 4 bins or N.", "--bin"
        ),
    ] = None,
    reading: Reading,
    cohort: options.Cohort,
    checkpoint: Annotated[
        bool,
        options.switch(
            "Large cohorts",
            "--checkpoint",
            "Keep finished components in the results' folder, and resume from them.",
        ),
    ] = False,
    filters: Filters,
    supplementary: Annotated[
        list[str] | None,
        option(
            _PLACED,
            "COLUMNS",
            "Text is read as labels, and numbers as --method reads them. Like the next two, "
            "it also takes a file of IDs and values.",
        ),
    ] = None,
    supplementary_categorical: Annotated[
        list[str] | None, option(_PLACED, "COLUMNS", "Read as labels.")
    ] = None,
    supplementary_quantitative: Annotated[
        list[str] | None, option(_PLACED, "COLUMNS", "Read as measurements.")
    ] = None,
    supplementary_rows: Annotated[
        list[str] | None, option(_PLACED, "NAMES", "Rows, by name or number.")
    ] = None,
    min_frequency: Annotated[
        float | None,
        option("One method only", "SHARE", "mca: pool levels rarer than this, such as 0.02."),
    ] = None,
    max_levels: Annotated[
        int | None,
        option("One method only", "N", "mca: the most levels of a variable; 1000 by default."),
    ] = None,
    passive_levels: Annotated[
        list[str] | None,
        option("One method only", "VARIABLE=LEVEL", "mca: a level that does not shape the axes."),
    ] = None,
    correction: Annotated[
        str | None,
        option("One method only", "NAME", "mca: the eigenvalues of benzecri or greenacre."),
    ] = None,
    burt: Annotated[
        bool, option("One method only", None, "mca: analyse the Burt table.", "--burt")
    ] = False,
    scale: Annotated[
        str | None,
        option("One method only", "HOW", "pca: sd (the default), none, or PLINK's binomial."),
    ] = None,
    computation: Computation,
    seed: Annotated[int, option("Computation", "N", "The seed of the random starts.")] = 0,
    solver: Annotated[
        str | None, option("Computation", "NAME", "exact (the default), or the published pocs.")
    ] = None,
    starts: Annotated[
        int | None, option("Computation", "N", "Starts for each sparse component; 16 by default.")
    ] = None,
    tol: Annotated[float | None, option("Computation", "T", "The convergence tolerance.")] = None,
    max_iter: Annotated[
        int | None, option("Computation", "N", "The most iterations for a component.")
    ] = None,
) -> None:
    """Analyse genotypes or a table: a sparse analysis with a sparsity option, else a classical one.

    A count or radius is one value, or one per component, as in --variables none,none,200.

    A value of auto is chosen as by smca tune.

    COLUMNS and NAMES are separated by commas, or the option is repeated.

    Example: smca fit cohort.bed -k 5 --variables 200 -o results
    """
    with reporting(FLAGS) as notices, cohort.reading(reading.options()) as how:
        from smca_accel.cli.analysis import analyse
        from smca_accel.cli.request import Request

        if scale is not None:
            one_of("--scale", scale, _SCALES)
        parameters = {
            "n_components": components,
            "missing": missing,
            "impute_components": impute_components,
            "min_frequency": min_frequency,
            "max_levels": max_levels,
            "correction": correction,
            "burt": burt or None,
            "scale": None if scale is None else _SCALES[scale],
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
            sources,
            output,
            {name: value for name, value in parameters.items() if value is not None},
            method=method.lower(),
            row_groups=row_groups,
            row_subgroups=row_subgroups,
            groups=groups,
            tuning=_tuning(parameters, choosing),
            resamples=choosing.stability,
            report=report,
            weights=weights,
            variable_weights=variable_weights,
            supplementary=supplementary or [],
            supplementary_categorical=supplementary_categorical or [],
            supplementary_quantitative=supplementary_quantitative or [],
            supplementary_rows=supplementary_rows or [],
            ignore=ignore or [],
            passive=passive_levels or [],
            bins=bins or [],
            reading=how,
            checkpoint=checkpoint,
            filters=filters,
            computation=computation,
            everything=everything,
        )
        outcome = analyse(request, notices)
    outcome.show()


def tune(**given: Any) -> None:
    """Choose the sparsity along a path, and fit there. This is smca fit with --variables auto.

    Give auto to --column-radius or --row-radius to tune those. The curve goes to tuning.csv.

    Example: smca tune cohort.bed -k 3 --variables none,none,auto -o results
    """
    if not any(_AUTO in (given[name] or "").lower() for name in _TUNABLE.values()):
        if given["variables"] or given["column_radius"]:
            raise typer.BadParameter("Give auto for what is to be tuned, and its values in --try.")
        given["variables"] = _AUTO
    fit(**given)


vars(tune)["__signature__"] = inspect.signature(fit)


def _tuning(parameters: dict[str, Any], choosing: Choosing) -> dict[str, Any] | None:
    """The arguments of `smca_accel.tune`, if an option is auto."""
    tuned = [name for name in _TUNABLE if _AUTO in str(parameters[name])]
    arguments: dict[str, Any] = {"rule": choosing.rule, "n_splits": choosing.splits}
    if choosing.values is not None:
        if len(tuned) != 1:
            raise InputError("--try needs one option that is auto, such as --variables auto.")
        values = _values("--try", choosing.values, int if tuned == ["n_variables"] else float)
        arguments[tuned[0]] = values if isinstance(values, list) else [values]
    arguments = {name: own for name, own in arguments.items() if own is not None}
    if arguments and not tuned:
        raise InputError("--rule and --splits need an option that is auto, as --variables auto.")
    return arguments if tuned else None


def _values(flag: str, text: str | None, kind: type) -> Any:
    if text is None:
        return None
    try:
        words = (part.strip().lower() for part in text.split(","))
        values = [_WORDS[word] if word in _WORDS else kind(word) for word in words]
    except ValueError as error:
        raise InputError(
            f"{flag} takes {'a whole' if kind is int else 'a'} number, or one for each component "
            f"separated by commas, with 'none' for no constraint. It got {text!r}."
        ) from error
    return values[0] if len(values) == 1 else values
