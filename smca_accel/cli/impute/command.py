"""The command `smca impute`."""

from smca_accel.cli.impute.options import ImputeOptions
from smca_accel.cli.terminal import print_line, print_table, reporting


def impute(options: ImputeOptions) -> None:
    """Fill the gaps of a table. Its rows, columns, order and observed cells stay as they are.

    Example: smca impute survey.csv -o filled.csv
    """
    with reporting(), options.computation.running():
        from smca_accel.cli.impute.run import fill_table

        outcome, output = fill_table(options), options.output
    if outcome is not None:
        print_line(outcome.text)
        if outcome.curve is not None:
            lines = [
                [str(row.Index), f"{row.error:.4g}", f"{row.standard_error:.2g}"]
                for row in outcome.curve.itertuples()
            ]
            headers = ["components", "error on hidden cells", "standard error"]
            print_table(headers, headers, lines)
            print_line()
    print_line(f"The table is in {output}" if outcome else f"Nothing to fill. Copied to {output}")
