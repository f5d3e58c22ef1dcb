"""The command `smca panel`."""

from smca_accel.cli.panel.options import PanelOptions
from smca_accel.cli.terminal import print_line, print_table, reporting


def panel(options: PanelOptions) -> None:
    """Choose the few variants or questions that together reproduce the axes of all of them.

    The panel is tested on held-out rows. To place people who were typed on it, use smca project.

    Example: smca panel cohort.bed -k 5 --variables 200 -o panel
    """
    with reporting() as notices:
        from smca_accel.cli.panel.run import run_panel

        summary, files = run_panel(options, notices)
    print_line(summary.title)
    print_line(summary.lead)
    if (table := summary.curve) is not None:
        print_line()
        print_line(table.caption)
        print_table(table.numeric, table.headers, table.lines)
        print_line()
    print_line(f"Results are in {options.output}: {', '.join(files)}")
