"""The commands that simulate a cohort: `smca simulate` and `smca demo`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from smca_accel.cli.fit_options import FitOptions
from smca_accel.cli.options import Force
from smca_accel.cli.terminal import print_line, print_table, reporting
from smca_accel.errors import counted

if TYPE_CHECKING:
    from smca_accel.io.genotypes.simulation import Simulation
    from smca_accel.models.analyses.base import Analysis

_SAMPLES, _VARIANTS, _TRAITS, _PLANTED = 2_000, 10_000, 3, 50


def simulate(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="PREFIX", help="Write PREFIX.bed and so on.")
    ],
    samples: Annotated[int, typer.Option(help="The number of people.")] = 1_000,
    variants: Annotated[int, typer.Option(help="The number of SNPs.")] = 10_000,
    populations: Annotated[
        int, typer.Option(help="The number of populations, which are of equal size.")
    ] = 4,
    fst: Annotated[
        float, typer.Option(help="How far the populations have drifted from their ancestor.")
    ] = 0.02,
    block_size: Annotated[
        int, typer.Option(help="The number of variants in a linkage block.")
    ] = 10,
    linkage: Annotated[
        float, typer.Option(help="The chance that an allele follows its block's haplotype.")
    ] = 0.7,
    rare_share: Annotated[float, typer.Option(help="The share of alleles rarer than 1%.")] = 0.05,
    missing_rate: Annotated[float, typer.Option(help="The share of missing calls.")] = 0.005,
    traits: Annotated[
        int, typer.Option(help="The number of hidden traits. About half of the people carry each.")
    ] = 1,
    planted: Annotated[
        int, typer.Option(help="The number of variants planted for each trait.")
    ] = 0,
    effect: Annotated[
        float, typer.Option(help="How much commoner a planted allele is in carriers of the trait.")
    ] = 0.4,
    families: Annotated[int, typer.Option(help="The number of families of full siblings.")] = 0,
    family_size: Annotated[int, typer.Option(help="The number of siblings in a family.")] = 2,
    duplicates: Annotated[int, typer.Option(help="The number of people who appear twice.")] = 0,
    sex_variants: Annotated[int, typer.Option(help="The number of SNPs on chromosome X.")] = 0,
    long_block: Annotated[
        int, typer.Option(help="The number of SNPs in one long block of strong linkage.")
    ] = 0,
    seed: Annotated[int, typer.Option(help="The same seed gives the same files.")] = 0,
    survey: Annotated[
        bool,
        typer.Option("--survey", help="Write a survey of --samples people instead, as PREFIX.csv."),
    ] = False,
    force: Force = False,
) -> None:
    """Write a simulated PLINK cohort of any size, with the truth beside it, or a survey.

    Example: smca simulate -o cohort --samples 5000 --variants 200000 --planted 100
    """
    if survey:
        _write_survey(output, samples, seed, force)
        return
    with reporting():
        from smca_accel.io.genotypes import simulation

        bed = simulation.simulate(
            output,
            n_samples=samples,
            n_variants=variants,
            n_populations=populations,
            fst=fst,
            block_size=block_size,
            linkage=linkage,
            rare_share=rare_share,
            missing_rate=missing_rate,
            n_traits=traits,
            n_planted=planted,
            effect=effect,
            n_families=families,
            family_size=family_size,
            n_duplicates=duplicates,
            n_sex_variants=sex_variants,
            long_block=long_block,
            random_state=seed,
            force=force,
        ).bed
    print_line(f"Simulated {counted(samples, 'sample')} and {counted(variants, 'variant')}: {bed}")
    print_line(f"The truth: {bed.with_suffix('.samples.csv')}, {bed.with_suffix('.planted.csv')}")


def _write_survey(output: Path, n_rows: int, seed: int, force: bool) -> None:
    path = Path(f"{str(output).removesuffix('.csv')}.csv")
    with reporting():
        from smca_accel.io.staging import write_new_file
        from smca_accel.io.tables.simulation import simulated_survey

        text = simulated_survey(n_rows, seed).to_csv(index=False, lineterminator="\n")
        write_new_file(path, text.encode(), force)
    print_line(f"Simulated a survey of {n_rows:,} people: {path}")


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
        from smca_accel.cli.fit import run_fit
        from smca_accel.io.genotypes.simulation import simulate
        from smca_accel.io.result_files import FILE_NAMES, REPORT_FILE
        from smca_accel.io.staging import refuse_to_replace, written_before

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
    print_table(figures, ["dimension", "trait", *figures], _recovery(outcome.results.model, truth))
    print_line()
    arguments = ["-k", _TRAITS, "--variables", _PLANTED, "-o", output]
    print_line(f"Open {output / 'report.html'} in a browser for the pictures.")
    print_line(f"To repeat the fit: {shlex.join(map(str, ['smca', 'fit', truth.bed, *arguments]))}")


def _recovery(model: "Analysis", truth: "Simulation") -> list[list[str]]:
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
