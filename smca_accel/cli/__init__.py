"""The `smca` command. Commands import the mathematics when they run, so that help is instant."""

import gc
import signal
import sys
from typing import Annotated

import typer

from smca_accel import __version__
from smca_accel.cli.demo import demo
from smca_accel.cli.doctor import doctor
from smca_accel.cli.fit import fit, tune
from smca_accel.cli.impute import impute
from smca_accel.cli.option_groups import with_option_groups
from smca_accel.cli.project import project
from smca_accel.cli.simulate import simulate

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (demo, fit, tune, project, impute, simulate, doctor):
    app.command()(with_option_groups(command))


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"smca {__version__}")
        raise typer.Exit


@app.callback()
def _smca(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Sparse multiple correspondence analysis of genotypes and surveys. Try: smca demo"""


def main() -> None:
    # Imports make many long-lived objects, and a fit makes few cycles: collect seldom.
    gc.set_threshold(1_000_000)
    # A job scheduler's SIGTERM then removes the temporary files, as Ctrl-C does.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        app(prog_name="smca")
    finally:
        gc.freeze()
