"""Results go to standard output; progress, notices and errors to standard error."""

import re
import sys
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column, Table

from smca_accel import progress
from smca_accel.errors import BackendError, InputError, Notice, Rank
from smca_accel.limits import explaining_memory

_BAD_INPUT = 2
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f]")
# Those that `_as_flag` cannot derive from the Python name.
_EXCEPTIONS = {
    "sample_weight": "--weights",
    "n_resamples": "--stability",
    "random_state": "--seed",
    "min_genotype_quality": "--min-gq",
    "n_traits": "--n-traits",
    "n_autosomes": "--autosome-count",
    "the CA estimator": "--method ca",
    "the FAMD estimator": "--method famd",
    "DataFrame.drop": "--ignore",
    "pandas.qcut": "--bin",
    "drop those variables": "add --drop-ungrouped",
    "decimal='.'": "--decimal '.'",
    "decimal=','": "--decimal ','",
    "scale=True": "--scale sd",
}


@contextmanager
def reporting() -> Iterator[list[str]]:
    """Show the progress, notices and errors of a command. Yield the list of its notices so far.

    The notices are shown at the end, with those that matter most first.
    """
    console = _console(stderr=True)
    notices: list[str] = []
    kinds: list[tuple[Rank, str]] = []
    bars = Progress(
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )

    def say(kind: str, message: object) -> None:
        console.print(f"{kind}: {_printable(str(message))}", soft_wrap=True)

    def show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        rank = message.rank if isinstance(message, Notice) else Rank.ORDINARY
        if rank == Rank.URGENT:
            say("Notice", message)
        elif str(message) not in notices:
            place = sum(other <= rank for other, _ in kinds)
            kinds.insert(place, (rank, "Notice" if issubclass(category, Notice) else "Warning"))
            notices.insert(place, str(message))

    def show_notices() -> None:
        n_separate = sum(rank < Rank.ROUTINE for rank, _ in kinds)
        for (_, kind), text in zip(kinds[:n_separate], notices, strict=False):
            say(kind, text)
        if routine := notices[n_separate:]:
            say("Notice", " ".join(routine))

    @contextmanager
    def bar(description: str, total: int | None) -> Iterator[progress.Advance]:
        task = bars.add_task(description, total=total)
        try:
            yield lambda units: bars.advance(task, units)
        finally:
            bars.remove_task(task)

    try:
        with (
            ExitStack() as ending,
            warnings.catch_warnings(),
            bars,
            progress.reported_to(bar),
            explaining_memory(),
        ):
            ending.callback(show_notices)
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show_warning
            yield notices
    except (InputError, BackendError) as error:
        say("Error", error)
        raise typer.Exit(_BAD_INPUT) from error


def print_line(text: str = "") -> None:
    _console().print(_printable(text), soft_wrap=True)


def print_table(
    numeric: Sequence[str], headers: Sequence[str], lines: Sequence[Sequence[str]]
) -> None:
    """Print a table whose `numeric` columns are aligned right."""
    columns = (
        Column(header, justify="right" if header in numeric else "left", overflow="fold")
        for header in headers
    )
    table = Table(*columns, box=None, pad_edge=False)
    for line in lines:
        table.add_row(*map(_printable, line))
    _console().print(table)


def _console(stderr: bool = False) -> Console:
    # Users' labels are printed as they are: no markup, no emoji codes.
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 160
    return console


def _printable(text: str) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    return _CONTROL_CHARACTERS.sub(" ", text).encode(encoding, "replace").decode(encoding)


def as_flag(flags: Collection[str], parameter: str) -> str:
    """Return the one of a command's `flags` that sets `parameter`, or else `parameter` itself."""
    name, _, value = parameter.partition("=")
    flag = "--" + name.removeprefix("n_").replace("_", "-")
    if value in ("True", "False"):
        flag = flag if value == "True" else f"--no-{flag[2:]}"
    elif value or flag not in flags:
        is_option = parameter.endswith(("=", "'"))
        flag = f"{flag} {value.strip(chr(39))}".strip() if is_option else parameter
    return _EXCEPTIONS.get(parameter, flag)
