"""Random genotypes with known structure, drawn a block of variants at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np

from smca_accel.data.packing import pack
from smca_accel.errors import InputError, spell, whole_number

_CHUNK_CALLS = 1 << 21
_DRAW_RANGE = 1 << 16
_COMMON_FREQUENCIES = (0.05, 0.5)
_RARE_FREQUENCIES = (0.001, 0.01)
_LONG_LINKAGE, _RARER_ARRANGEMENT = 0.9, 0.35


@dataclass(frozen=True)
class CohortDesign:
    """The arguments of `simulate`."""

    n_samples: int
    n_variants: int
    n_populations: int
    fst: float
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
        for name in ("fst", "linkage", "rare_share", "missing_rate", "effect"):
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
        if self.fst == 0:
            return ancestral
        concentration = (1 - self.fst) / self.fst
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
