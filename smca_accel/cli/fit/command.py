"""The commands `smca fit` and `smca tune`."""

from smca_accel.cli.fit.options import FitOptions
from smca_accel.cli.terminal import reporting


def fit(options: FitOptions) -> None:
    """Analyse genotypes or a table. The analysis is sparse if a sparsity option is given.

    A count or a radius is one value, or one for each component, as in --variables none,none,200.
    The value auto is chosen as smca tune chooses it.
    Separate several COLUMNS or NAMES by commas, or repeat the option.

    Example: smca fit cohort.bed -k 5 --variables 200 -o results
    """
    with reporting() as notices:
        from smca_accel.cli.fit.run import run_fit

        outcome = run_fit(options, notices)
    outcome.show()


def tune(options: FitOptions) -> None:
    """Choose the sparsity, and fit with it. This is smca fit with --variables auto.

    To tune a radius instead, give auto to --column-radius or --row-radius. The score of each
    value that was tried goes to tuning.csv.

    Example: smca tune cohort.bed -k 3 --variables none,none,auto -o results
    """
    fit(options.for_tuning())
