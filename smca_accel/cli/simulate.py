"""`smca simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from smca_accel.cli.terminal import print_line, reporting
from smca_accel.errors import counted

FLAGS = {
    "n_samples": "--samples",
    "n_variants": "--variants",
    "n_populations": "--populations",
    "block_size": "--block-size",
    "rare_share": "--rare-share",
    "missing_rate": "--missing-rate",
    "n_traits": "--traits",
    "n_planted": "--planted",
    "random_state": "--seed",
}


def simulate(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="PREFIX", help="Write PREFIX.bed and so on.")
    ],
    samples: Annotated[int, typer.Option(help="People.")] = 1_000,
    variants: Annotated[int, typer.Option(help="SNPs.")] = 10_000,
    populations: Annotated[int, typer.Option(help="Populations, of equal size.")] = 4,
    fst: Annotated[float, typer.Option(help="How far they drifted from their ancestor.")] = 0.02,
    block_size: Annotated[int, typer.Option(help="Variants in a linkage block.")] = 10,
    linkage: Annotated[float, typer.Option(help="The chance of following the block.")] = 0.7,
    rare_share: Annotated[float, typer.Option(help="The share of alleles rarer than 1%.")] = 0.05,
    missing_rate: Annotated[float, typer.Option(help="The share of missing calls.")] = 0.005,
    traits: Annotated[int, typer.Option(help="Hidden traits, each carried by about half.")] = 1,
    planted: Annotated[int, typer.Option(help="Variants planted for each trait.")] = 0,
    effect: Annotated[float, typer.Option(help="Their frequency gap in carriers.")] = 0.4,
    seed: Annotated[int, typer.Option(help="The same seed gives the same files.")] = 0,
) -> None:
    """Write a simulated PLINK cohort of any size, with the truth beside it.

    Example: smca simulate -o cohort --samples 5000 --variants 200000 --planted 100
    """
    with reporting(FLAGS):
        from smca_accel.io import simulation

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
            random_state=seed,
        ).bed
    print_line(f"Simulated {counted(samples, 'sample')} and {counted(variants, 'variant')}: {bed}")
    print_line(f"The truth: {bed.with_suffix('.samples.csv')}, {bed.with_suffix('.planted.csv')}")
