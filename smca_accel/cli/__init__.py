"""The `smca` command. Commands import the mathematics when they run, so that help is instant."""

import ctypes
import gc
import signal
import sys
from contextlib import suppress
from functools import partial
from typing import Annotated, Any, cast

import typer

from smca_accel.cli import commands
from smca_accel.cli.doctor import doctor
from smca_accel.cli.options import with_option_groups
from smca_accel.cli.simulate import demo, simulate
from smca_accel.cli.terminal import as_flag
from smca_accel.errors import spelled_by
from smca_accel.version import __version__

# M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX.
_MALLOC_OPTIONS = {-1: 96 << 20, -3: 32 << 20, -8: 1}

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    demo,
    commands.fit,
    commands.tune,
    commands.panel,
    commands.ancestry,
    commands.pls,
    commands.project,
    commands.impute,
    commands.codebook,
    simulate,
    doctor,
):
    app.command()(with_option_groups(command))


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"smca {__version__}")
        raise typer.Exit


@app.callback()
def _smca(
    context: typer.Context,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Sparse multiple correspondence analysis of genotypes and surveys. Try: smca demo"""
    command = cast(Any, context.command).commands[context.invoked_subcommand]
    flags = {flag for parameter in command.params for flag in parameter.opts}
    context.with_resource(spelled_by(partial(as_flag, flags)))


def _reuse_freed_memory() -> None:
    """Have glibc keep the memory of temporary arrays, instead of mapping it anew each time."""
    with suppress(OSError, AttributeError, TypeError):  # other C libraries have no such call
        for option, value in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)


def main() -> None:
    _reuse_freed_memory()
    # Imports make many long-lived objects, and a fit makes few cycles: collect seldom.
    gc.set_threshold(1_000_000)
    # A job scheduler's SIGTERM then removes the temporary files, as Ctrl-C does.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        app(prog_name="smca")
    finally:
        gc.freeze()
