"""`smca simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from smca_accel.cli.options import Force
from smca_accel.cli.terminal import print_line, reporting
from smca_accel.errors import counted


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
    force: Force = False,
) -> None:
    """Write a simulated PLINK cohort of any size, with the truth beside it.

    Example: smca simulate -o cohort --samples 5000 --variants 200000 --planted 100
    """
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
