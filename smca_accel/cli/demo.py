"""`smca demo`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from smca_accel.cli.fit.options import FitOptions
from smca_accel.cli.options import Force
from smca_accel.cli.terminal import print_line, print_table, reporting

if TYPE_CHECKING:
    from smca_accel.io.genotypes.simulation import Simulation
    from smca_accel.models.analyses.results import Results

_SAMPLES, _VARIANTS, _TRAITS, _PLANTED = 2_000, 10_000, 3, 50


def demo(
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="DIR", help="The folder for the cohort and the results."
        ),
    ] = Path("smca-demo"),
    force: Force = False,
) -> None:
    """Simulate a cohort with planted SNPs, fit it, and show what was recovered.

    Example: smca demo -o smca-demo
    """
    print_line(f"This cohort is simulated: {_SAMPLES:,} people, {_VARIANTS:,} SNPs, 4 populations.")
    print_line(f"{_TRAITS} hidden traits each shift {_PLANTED} planted SNPs. The fit is told only")
    print_line(f"to find {_TRAITS} components of {_PLANTED} SNPs.")
    print_line()
    with reporting() as notices:
        from smca_accel.cli.fit.run import run_fit
        from smca_accel.io.genotypes.simulation import simulate
        from smca_accel.io.ownership import refuse_to_replace, written_before
        from smca_accel.io.result_files import FILE_NAMES, REPORT_FILE

        if not force:
            refuse_to_replace(output, [*FILE_NAMES, REPORT_FILE], written_before(output))
        truth = simulate(
            output / "simulated",
            n_samples=_SAMPLES,
            n_variants=_VARIANTS,
            n_populations=4,
            n_traits=_TRAITS,
            n_planted=_PLANTED,
            force=force,
        )
        options = FitOptions(
            sources=[truth.bed],
            output=output,
            force=force,
            components=_TRAITS,
            variables=str(_PLANTED),
        )
        outcome = run_fit(options, notices)
    outcome.show()
    print_line()
    figures = ["planted SNPs recovered", "other SNPs", "correlation with trait"]
    print_table(figures, ["dimension", "trait", *figures], _recovery(outcome.model, truth))
    print_line()
    arguments = ["-k", _TRAITS, "--variables", _PLANTED, "-o", output]
    print_line(f"Open {output / 'report.html'} in a browser for the pictures.")
    print_line(f"To repeat the fit: {shlex.join(map(str, ['smca', 'fit', truth.bed, *arguments]))}")


def _recovery(model: "Results", truth: "Simulation") -> list[list[str]]:
    """List each component beside the trait with which it shares the most variants."""
    lines = []
    for dimension, selected in model.selected_variables_.items():
        hits = truth.planted.index.to_series().isin(selected).groupby(truth.planted).sum()
        trait, n_recovered = hits.idxmax(), hits.max()
        correlation = model.row_coordinates_[dimension].corr(truth.samples[trait].astype(float))
        others = len(selected) - n_recovered
        lines.append(
            [
                dimension,
                trait,
                f"{n_recovered} of {_PLANTED}",
                f"{others}",
                f"{abs(correlation):.2f}",
            ]
        )
    return lines
