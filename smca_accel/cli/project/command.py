"""The command `smca project`."""

from smca_accel.cli.project.options import ProjectOptions
from smca_accel.cli.terminal import print_line, reporting


def project(options: ProjectOptions) -> None:
    """Place new rows or samples on the axes of a saved model.

    Example: smca project results/model.smca newcomers.bed -o projected
    """
    with reporting() as notices:
        from smca_accel.cli.project.run import run_projection

        lines = run_projection(options, notices)
    for line in lines:
        print_line(line)
