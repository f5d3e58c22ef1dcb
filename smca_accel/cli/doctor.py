"""`smca doctor`."""

import platform
from importlib import metadata
from typing import TYPE_CHECKING, Annotated

import typer

from smca_accel import __version__
from smca_accel.cli.terminal import print_line, print_table, reporting

if TYPE_CHECKING:
    from smca_accel.models.checkup import Checkup

_PACKAGE_PREFIXES = (
    *("array-api-compat", "cuda-bindings", "cuda-core", "cupy", "numba", "numpy"),
    *("nvidia-cuda-nvrtc", "pandas", "scikit-learn", "torch"),
)


def doctor(
    scale: Annotated[
        int,
        typer.Option(min=1, max=500, help="Lengthens each side of the inputs. Try 100 on a GPU."),
    ] = 20,
) -> None:
    """List back ends and devices, and run each kernel against its twin. Fit for a bug report.

    Exits with 1 if a kernel fails.

    Example: smca doctor --scale 100
    """
    print_line(f"smca {__version__}, Python {platform.python_version()}, {platform.platform()}")
    versions = {d.name.lower().replace("_", "-"): d.version for d in metadata.distributions()}
    names = sorted(name for name in versions if name.startswith(_PACKAGE_PREFIXES))
    print_line(", ".join(f"{name} {versions[name]}" for name in names))
    with reporting():
        from smca_accel.models.checkup import check_devices

        checkups = check_devices(scale)
    for checkup in checkups:
        _show(checkup)
    if any(trial.failure for checkup in checkups for trial in checkup.trials):
        raise typer.Exit(1)


def _show(checkup: "Checkup") -> None:
    print_line()
    print_line(f"{checkup.backend}: {checkup.status}")
    lines = [
        [
            trial.operation,
            trial.sample,
            "" if trial.error is None else f"{trial.error:.0e}",
            "" if trial.rate is None else f"{trial.rate / 1e9:.3g}",
            f"FAILED: {trial.failure}" if trial.failure else "ok",
        ]
        for trial in checkup.trials
    ]
    if lines:
        figures = ["error", "1e9 values/s"]
        print_table(figures, ["kernel", "input", *figures, "result"], lines)
