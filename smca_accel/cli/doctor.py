"""`smca doctor`."""

from typing import TYPE_CHECKING, Annotated

import typer

from smca_accel.cli.terminal import print_line, print_table, reporting

if TYPE_CHECKING:
    from smca_accel.selftest import DeviceReport


def doctor(
    scale: Annotated[
        int,
        typer.Option(min=1, max=500, help="The size of the test inputs. Try 100 on a GPU."),
    ] = 20,
    benchmark: Annotated[
        bool, typer.Option("--benchmark", help="Also time whole fits on the CPU and on each GPU.")
    ] = False,
) -> None:
    """List the back ends and devices, and check each kernel and a few small fits on each.

    The output is meant for a bug report. The exit code is 1 if a check fails.

    Example: smca doctor --scale 100
    """
    with reporting():
        from smca_accel.selftest import check_device, devices, versions

        for line in versions().splitlines():
            print_line(line)
        reports = [check_device(device, scale) for device in devices()]
    for report in reports:
        _show(report)
    if any(trial.failure for report in reports for trial in report.trials):
        raise typer.Exit(1)
    if benchmark:
        _show_timings(scale)


def _show_timings(scale: int) -> None:
    with reporting():
        from smca_accel.selftest import timings

        lines = [
            [*names, f"{seconds:.3g}", f"{speed:.2f}", f"{error:.0e}"]
            for *names, seconds, speed, error, _ in timings(scale)
        ]
    headers = ["fit", "samples x variants", "back end", "seconds", "speed over numpy", "error"]
    print_line()
    # This is Markdown, which a bug tracker shows as a table.
    for cells in headers, ["---"] * len(headers), *lines:
        print_line(f"| {' | '.join(cells)} |")


def _show(report: "DeviceReport") -> None:
    print_line()
    print_line(f"{report.backend}: {report.status}")
    lines = [
        [
            trial.operation,
            trial.sample,
            "" if trial.error is None else f"{trial.error:.0e}",
            "" if trial.rate is None else f"{trial.rate / 1e9:.3g}",
            f"FAILED: {trial.failure}" if trial.failure else "ok",
        ]
        for trial in report.trials
    ]
    if lines:
        figures = ["error", "1e9 values/s"]
        print_table(figures, ["kernel or fit", "input", *figures, "result"], lines)
