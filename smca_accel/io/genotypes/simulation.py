"""Simulated cohorts as PLINK files, with the truth beside them."""

import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.data.packing import pack
from smca_accel.docstrings import documented_by
from smca_accel.errors import InputError, spell, whole_number
from smca_accel.io.genotypes.plink import BED_HEADER
from smca_accel.io.staging import refuse_to_replace, staged
from smca_accel.io.text import read_bytes
from smca_accel.limits import spelled_size

_CHUNK_CALLS = 1 << 21
_DRAW_RANGE = 1 << 16
_COMMON_FREQUENCIES = (0.05, 0.5)
_RARE_FREQUENCIES = (0.001, 0.01)
_LONG_LINKAGE, _RARER_ARRANGEMENT = 0.9, 0.35
_N_CHROMOSOMES = 22
_BYTES_OF_A_LINE = 30
_VARIANT_SPACING = 100
_BEGINNINGS = {
    ".bim": rb"[1X]\tsnp1\t0\t100\tA\tG\r?\n",
    ".fam": rb"pop1\tsample1\t0\t0\t\d\t-9\r?\n",
    ".samples.csv": rb"sample,(trait1|population)",
    ".planted.csv": rb"variant,trait\r?\n",
}


@dataclass(frozen=True)
class CohortDesign:
    """The arguments of `simulate`."""

    n_samples: int
    n_variants: int
    n_populations: int
    fst: float | Sequence[float]
    block_size: int
    linkage: float
    rare_share: float
    missing_rate: float
    n_traits: int
    n_planted: int
    effect: float
    seed: int
    n_families: int = 0
    family_size: int = 2
    n_duplicates: int = 0
    n_sex_variants: int = 0
    long_block: int = 0

    def __post_init__(self) -> None:
        for name in ("n_samples", "n_variants", "n_populations", "block_size", "n_traits"):
            whole_number(name, getattr(self, name))
        for name in ("n_planted", "n_families", "n_duplicates", "n_sex_variants", "long_block"):
            whole_number(name, getattr(self, name), minimum=0)
        whole_number("family_size", self.family_size, minimum=2)
        whole_number("random_state", self.seed, minimum=0)
        shares = ["linkage", "rare_share", "missing_rate", "effect"]
        if np.ndim(self.fst) == 0:
            shares.append("fst")
        elif np.shape(self.fst) != (self.n_populations,) or not all(
            isinstance(value, Real) and 0 < float(value) < 1 for value in np.ravel(self.fst)
        ):
            raise InputError(
                f"{spell('fst')} must be one number, or {self.n_populations:,} numbers between 0 "
                f"and 1: one for each population. It is {self.fst!r}."
            )
        for name in shares:
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 <= float(value) < 1:
                raise InputError(f"{spell(name)} must be at least 0 and below 1, not {value!r}.")
        if self.n_populations > self.n_samples:
            raise InputError(
                f"{self.n_populations:,} populations need more than {self.n_samples:,} samples."
            )
        if self.n_traits * self.n_planted > self.n_variants:
            raise InputError(
                f"{self.n_traits * self.n_planted:,} planted variants do not fit among "
                f"{self.n_variants:,}. Plant fewer, or ask for more variants."
            )
        if self.n_sex_variants + self.long_block > self.n_variants:
            raise InputError(
                f"{spell('n_sex_variants')} and {spell('long_block')} add up to more than the "
                f"{self.n_variants:,} variants. Lower them, or ask for more variants."
            )
        room = self.n_samples // self.n_populations
        if self.n_families * self.family_size + 2 * self.n_duplicates > room:
            raise InputError(
                f"The families and the duplicates do not fit among the {room:,} samples of one "
                "population. Ask for fewer, or for more samples."
            )

    @cached_property
    def families(self) -> np.ndarray:
        """The siblings of each family, who are the first samples: (n_families, family_size)."""
        return np.arange(self.n_families * self.family_size).reshape(-1, self.family_size)

    @cached_property
    def originals(self) -> np.ndarray:
        """The sample that each sample is. Among the last, every other repeats the one before."""
        originals = np.arange(self.n_samples)
        originals[self.n_samples - 1 - 2 * np.arange(self.n_duplicates)] -= 1
        return originals

    @cached_property
    def males(self) -> np.ndarray:
        return (np.random.default_rng((self.seed, 3)).random(self.n_samples) < 0.5)[self.originals]

    @cached_property
    def populations(self) -> np.ndarray:
        """Each sample's population, from 0."""
        return np.arange(self.n_samples) * self.n_populations // self.n_samples

    @cached_property
    def carriers(self) -> np.ndarray:
        """Who carries each trait: bool, (n_traits, n_samples)."""
        draws = np.random.default_rng((self.seed, 0)).random((self.n_traits, self.n_samples))
        return draws[:, self.originals] < 0.5

    @cached_property
    def planted(self) -> np.ndarray:
        """The positions of each trait's variants: (n_traits, n_planted)."""
        shape = self.n_traits, self.n_planted
        return np.sort(np.random.default_rng((self.seed, 1)).choice(self.n_variants, shape, False))

    def packed_chunks(self) -> Iterator[np.ndarray]:
        """Return the calls, packed, in runs of whole linkage blocks."""
        step = self.block_size * max(1, _CHUNK_CALLS // (self.n_samples * self.block_size))
        for start in range(0, self.n_variants, step):
            rng = np.random.default_rng((self.seed, 2, start))
            haplotypes = self._background(rng, min(step, self.n_variants - start))
            self._link_long_block(haplotypes, start)
            self._inherit(haplotypes, start)
            on_x = haplotypes[:, max(0, self.n_variants - self.n_sex_variants - start) :]
            on_x[1][:, self.males] = on_x[0][:, self.males]
            counts = haplotypes.sum(axis=0, dtype=np.int8)
            self._plant(rng, counts, start)
            if self.n_duplicates:
                counts = counts.take(self.originals, axis=1)
            n_missing = rng.binomial(counts.size, self.missing_rate)
            counts.flat[rng.choice(counts.size, n_missing, replace=False)] = -1
            yield pack(counts)

    def _frequencies(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw the frequencies of allele 1, as (count, n_populations)."""
        rare, common = (rng.uniform(*r, count) for r in (_RARE_FREQUENCIES, _COMMON_FREQUENCIES))
        ancestral = np.where(rng.random(count) < self.rare_share, rare, common)
        ancestral = np.repeat(ancestral[:, None], self.n_populations, axis=1)
        if not (fst := np.asarray(self.fst, dtype=float)).any():
            return ancestral
        concentration = (1 - fst) / fst
        return rng.beta(concentration * ancestral, concentration * (1 - ancestral))

    def _background(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Mark allele 1 in each haplotype under drift and linkage alone: (2, count, n_samples)."""
        sizes = np.bincount(self.populations)

        def cut(share: np.ndarray) -> np.ndarray:
            return np.repeat((share * (_DRAW_RANGE - 1)).round().astype(np.uint16), sizes, axis=1)

        def draw(n_rows: int) -> np.ndarray:
            return rng.integers(_DRAW_RANGE, size=(n_rows, self.n_samples), dtype=np.uint16)

        frequencies = self._frequencies(rng, count)
        # One draw decides whether an allele follows its block, and if not, which it is.
        if_linked, if_free = cut(frequencies), cut(self.linkage + frequencies * (1 - self.linkage))
        blocks = np.arange(count) // self.block_size
        haplotypes = np.empty((2, count, self.n_samples), dtype=bool)
        for haplotype in haplotypes:
            individual, shared = draw(count), draw(blocks[-1] + 1)[blocks]
            free = individual >= round(self.linkage * (_DRAW_RANGE - 1))
            haplotype[:] = (free & (individual < if_free)) | (~free & (shared < if_linked))
        return haplotypes

    def _link_long_block(self, haplotypes: np.ndarray, start: int) -> None:
        """Make the first variants follow one of two arrangements, as those of an inversion do."""
        if (block := haplotypes[:, : max(0, self.long_block - start)]).size:
            draws = np.random.default_rng((self.seed, 4)).random((2, 1, self.n_samples))
            follows = (
                np.random.default_rng((self.seed, 5, start)).random(block.shape) < _LONG_LINKAGE
            )
            block[:] = np.where(follows, draws < _RARER_ARRANGEMENT, block)

    def _inherit(self, haplotypes: np.ndarray, start: int) -> None:
        """Make each family the children of the two people who were drawn in its first places."""
        rng = np.random.default_rng((self.seed, 6, start))
        blocks = np.arange(haplotypes.shape[1]) // self.block_size
        for family in self.families:
            parents = haplotypes[:, :, family[:2]]
            for side in range(2):
                second = (rng.random((blocks[-1] + 1, len(family))) < 0.5)[blocks]
                first_copy, second_copy = parents[:, :, side, None]
                haplotypes[side][:, family] = np.where(second, second_copy, first_copy)

    def _plant(self, rng: np.random.Generator, counts: np.ndarray, start: int) -> None:
        for positions, carriers in zip(self.planted - start, self.carriers, strict=True):
            here = positions[(positions >= 0) & (positions < len(counts))]
            baseline = (1 - self.effect) * rng.uniform(0.2, 0.8, (len(here), 1))
            counts[here] = rng.binomial(2, baseline + self.effect * carriers)


@dataclass(frozen=True, eq=False)
class Simulation:
    """The result of `simulate`: where the cohort is, and what is true of it.

    Attributes
    ----------
    bed : Path
        The .bed file.
    samples : DataFrame
        For each sample, whether it carries each trait, and its population. If they are simulated,
        it also has its sex, and its family under the name of the first member.
    planted : Series
        For each planted variant, its trait.
    """

    bed: Path
    samples: pd.DataFrame
    planted: pd.Series


@documented_by()
def simulate(
    prefix: str | PathLike[str],
    *,
    n_samples: int = 1_000,
    n_variants: int = 10_000,
    n_populations: int = 4,
    fst: float | Sequence[float] = 0.02,
    block_size: int = 10,
    linkage: float = 0.7,
    rare_share: float = 0.05,
    missing_rate: float = 0.005,
    n_traits: int = 1,
    n_planted: int = 0,
    effect: float = 0.4,
    n_families: int = 0,
    family_size: int = 2,
    n_duplicates: int = 0,
    n_sex_variants: int = 0,
    long_block: int = 0,
    random_state: int = 0,
    force: bool = False,
) -> Simulation:
    """Write a random cohort as a PLINK set, a block at a time.

    Parameters
    ----------
    prefix : path
        The start of the files' names. The cohort goes to .bed, .bim and .fam, and the truth to
        .samples.csv and .planted.csv.
    n_samples : int
        The number of samples.
    n_variants : int
        The number of variants.
    n_populations : int
        The number of populations. They are of equal size, and each has drifted from one ancestor
        (Balding and Nichols 1995).
    fst : float or sequence of float
        How far the populations have drifted: one value for all, or a positive one for each.
    block_size : int
        The number of variants in a linkage block.
    linkage : float
        The chance that an allele follows its block's haplotype, instead of being drawn afresh.
    rare_share : float
        The share of variants with an ancestral frequency from 0.1% to 1%, instead of 5% to 50%.
    missing_rate : float
        The share of calls that are missing, at random.
    n_traits : int
        The number of hidden yes-or-no traits, which are independent of the populations.
    n_planted : int
        The number of variants planted for each trait. They are neither drifted nor linked.
    effect : float
        The frequency of a planted allele in carriers of the trait, less that in the others.
    n_families : int
        The number of families of full siblings. They are the first samples.
    family_size : int
        The number of siblings in a family.
    n_duplicates : int
        The number of samples that repeat another. They are among the last.
    n_sex_variants : int
        The number of variants on chromosome X, which are the last. Males have one copy of them.
    long_block : int
        The number of variants in one long block of strong linkage, at the start of chromosome 1.
    random_state : int
        The seed. The same seed gives the same files.
    force : bool
        Whether to replace files that were not simulated.

    Returns
    -------
    Simulation
        An object with the path of the `bed` file, the truth about the `samples`, and the `planted`
        variants.

    Examples
    --------
    >>> truth = simulate("cohort", n_samples=50, n_variants=440, n_planted=10)
    >>> truth.bed.name, len(truth.planted)
    ('cohort.bed', 10)
    """
    cohort = CohortDesign(
        n_samples=n_samples,
        n_variants=n_variants,
        n_populations=n_populations,
        fst=fst,
        block_size=block_size,
        linkage=linkage,
        rare_share=rare_share,
        missing_rate=missing_rate,
        n_traits=n_traits,
        n_planted=n_planted,
        effect=effect,
        seed=random_state,
        n_families=n_families,
        family_size=family_size,
        n_duplicates=n_duplicates,
        n_sex_variants=n_sex_variants,
        long_block=long_block,
    )
    prefix = Path(str(prefix).removesuffix(".bed")).expanduser()
    if not force:
        names = [prefix.name + suffix for suffix in (".bed", *_BEGINNINGS)]
        refuse_to_replace(prefix.parent, names, _simulated_before(prefix))
    with staged(prefix.parent) as scratch:
        size = n_variants * (n_samples // 4 + _BYTES_OF_A_LINE) + n_samples * _BYTES_OF_A_LINE
        if size > shutil.disk_usage(scratch).free:
            raise InputError(
                f"The cohort would take {spelled_size(size)}, which {prefix.parent} has no room "
                "for. Ask for a smaller one."
            )
        samples, planted = _truth(cohort)
        stem = scratch / prefix.name
        with Path(f"{stem}.bed").open("wb") as bed:
            bed.write(BED_HEADER)
            with progress.task("Simulating variants", cohort.n_variants) as advance:
                for chunk in cohort.packed_chunks():
                    bed.write(chunk.tobytes())
                    advance(len(chunk))
        with Path(f"{stem}.bim").open("w") as bim:
            bim.writelines(_bim_line(cohort, position) for position in range(cohort.n_variants))
        with Path(f"{stem}.fam").open("w") as fam:
            sexes = (2 - cohort.males) * bool(n_sex_variants)
            fields = zip(samples["population"], samples.index, sexes, strict=True)
            fam.writelines("{}\t{}\t0\t0\t{}\t-9\n".format(*line) for line in fields)
        samples.to_csv(f"{stem}.samples.csv")
        planted.to_csv(f"{stem}.planted.csv")
    return Simulation(Path(f"{prefix}.bed"), samples, planted)


def _simulated_before(prefix: Path) -> list[str]:
    """List the files of a set that look as this module writes them."""

    def is_ours(suffix: str) -> bool:
        with suppress(InputError):
            return bool(
                re.match(_BEGINNINGS[suffix], read_bytes(Path(f"{prefix}{suffix}"), count=64))
            )
        return False

    suffixes = list(filter(is_ours, _BEGINNINGS))
    if ".planted.csv" not in suffixes:
        return []
    # A .bed file has no mark of its own.
    suffixes += [".bed"] * ({".bim", ".fam"} <= set(suffixes))
    return [prefix.name + suffix for suffix in suffixes]


def _truth(cohort: CohortDesign) -> tuple[pd.DataFrame, pd.Series]:
    traits = [f"trait{number + 1}" for number in range(cohort.n_traits)]
    names = pd.Index([f"sample{number + 1}" for number in range(cohort.n_samples)], name="sample")
    samples = pd.DataFrame(cohort.carriers.T, names, traits).loc[
        :, [cohort.n_planted > 0] * len(traits)
    ]
    samples["population"] = [f"pop{number + 1}" for number in cohort.populations]
    if cohort.n_sex_variants:
        samples["sex"] = np.where(cohort.males, "male", "female")
    if cohort.n_families or cohort.n_duplicates:
        firsts = cohort.originals.copy()
        firsts[cohort.families] = cohort.families[:, :1]
        samples["family"] = names[firsts]
    variants = pd.Index(
        [_variant_name(position) for position in cohort.planted.flat], name="variant"
    )
    return samples, pd.Series(np.repeat(traits, cohort.n_planted), variants, name="trait")


def _variant_name(position: int) -> str:
    return f"snp{position + 1}"


def _bim_line(cohort: CohortDesign, position: int) -> str:
    # Whole blocks, so that linkage never crosses a chromosome's end.
    length = cohort.block_size * -(-cohort.n_variants // (cohort.block_size * _N_CHROMOSOMES))
    number, offset = divmod(position, max(length, cohort.long_block))
    chromosome = str(number + 1)
    if position >= (first_on_x := cohort.n_variants - cohort.n_sex_variants):
        chromosome, offset = "X", position - first_on_x
    return f"{chromosome}\t{_variant_name(position)}\t0\t{(offset + 1) * _VARIANT_SPACING}\tA\tG\n"
