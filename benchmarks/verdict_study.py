"""How often the verdicts are right, on data whose truth is known.

python -m benchmarks.verdict_study [number of seeds]
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import smca_accel as smca
from smca_accel import MCA, PCA, Genotypes, SparseMCA, SparsePCA

Data = Callable[[int], Any]
_USUAL = {"n_samples": 300, "n_variants": 4400, "n_populations": 1, "rare_share": 0.0}


def simulated(**design: Any) -> Data:
    def draw(seed: int) -> Genotypes:
        with TemporaryDirectory() as folder:
            truth = smca.simulate(f"{folder}/cohort", **_USUAL | design, random_state=seed)
            cohort = smca.read(truth.bed)
            return replace(cohort, packed=np.array(cohort.packed))

    return draw


def edited(edit: Callable[[np.ndarray, np.random.Generator], None], **design: Any) -> Data:
    """`edit` changes the allele counts, (samples, variants), in place."""

    def draw(seed: int) -> Genotypes:
        cohort = simulated(**design)(seed)
        counts = cohort.to_frame().to_numpy(copy=True)
        edit(counts, np.random.default_rng(seed))
        return replace(cohort, packed=Genotypes.from_array(counts).packed)

    return draw


def small_population(counts: np.ndarray, rng: np.random.Generator) -> None:
    frequencies = np.nanmean(counts, axis=0).clip(0.02, 1.98) / 2
    drifted = rng.beta(9 * frequencies, 9 * (1 - frequencies))  # an Fst of 0.1
    counts[:6] = rng.binomial(2, drifted, counts[:6].shape)


def pseudohaploid(counts: np.ndarray, rng: np.random.Generator) -> None:
    some = counts[: len(counts) // 5]
    some[some == 1] = rng.choice([0, 2], np.count_nonzero(some == 1))


def poor_batch(counts: np.ndarray, rng: np.random.Generator) -> None:
    some = counts[::3]
    some[rng.random(some.shape) < 0.15] = np.nan


def plate(counts: np.ndarray, rng: np.random.Generator) -> None:
    """An eighth of the samples are miscalled at 150 variants, and have gaps at others."""
    some = counts[: len(counts) // 8]
    miscalled = rng.choice(counts.shape[1], 150, replace=False)
    some[:, miscalled] = np.where(rng.random((len(some), 150)) < 0.8, 2, some[:, miscalled])
    some[(rng.random(counts.shape[1]) < 0.05) & (rng.random(some.shape) < 0.3)] = np.nan
    # Call rates differ more for other reasons, so they do not give the plate away.
    counts[rng.random(counts.shape) < rng.uniform(0, 0.06, (len(counts), 1))] = np.nan


def other_strand(seed: int) -> Genotypes:
    """Half of the samples have their A/T variants, a sixth of all, on the other strand."""

    def swap(counts: np.ndarray, _: np.random.Generator) -> None:
        counts[::2, ::6] = 2 - counts[::2, ::6]

    cohort = edited(swap)(seed)
    second = np.where(np.arange(cohort.shape[1]) % 6, "G", "T")
    return replace(cohort, variants=cohort.variants.assign(allele1="A", allele2=second))


def inbred(counts: np.ndarray, rng: np.random.Generator) -> None:
    counts[counts == 1] = rng.choice([0, 2], np.count_nonzero(counts == 1))


def families(counts: np.ndarray, rng: np.random.Generator) -> None:
    """Everyone is one of five siblings, whose parents came from the first one's population."""
    parents = np.nan_to_num(counts).reshape(-1, 5, counts.shape[1])[:, :2, None, :] / 2
    counts[:] = (
        (rng.random((len(parents), 2, 5, counts.shape[1])) < parents).sum(1).reshape(counts.shape)
    )


def two_breeds(counts: np.ndarray, rng: np.random.Generator) -> None:
    frequencies = np.nanmean(counts, axis=0).clip(0.1, 1.9) / 2
    half = counts[: len(counts) // 2]
    half[:] = rng.binomial(2, rng.beta(9 * frequencies, 9 * (1 - frequencies)), half.shape)
    families(counts, rng)


def species(seed: int, n_variants: int = 3_000) -> Genotypes:
    """RAD data of three species and hybrids, ten of each. A species lacks some loci altogether."""
    rng, drift = np.random.default_rng(seed), np.array([[0.3], [0.3], [0.4]])
    shared = rng.uniform(0.1, 0.9, n_variants)
    frequencies = rng.beta(shared * (1 / drift - 1), (1 - shared) * (1 / drift - 1))
    lost = rng.random((3, n_variants // 3)).repeat(3, axis=1) < [[0.05], [0.3], [0.55]]
    parents = np.repeat([[0, 0], [1, 1], [2, 2], [0, 1]], 10, axis=0)
    read = ~lost[parents]
    alleles = read & (rng.random(read.shape) < frequencies[parents])
    # With one allele dropped, a sample looks homozygous.
    counts = 2 * alleles.sum(axis=1) / np.maximum(read.sum(axis=1), 1)
    counts[~read.any(axis=1) | (rng.random(counts.shape) < rng.uniform(0.02, 0.15, (40, 1)))] = (
        np.nan
    )
    return Genotypes.from_array(counts)


def without_names(draw: Data) -> Data:
    """The sex chromosome gets a name that means nothing, and the samples lose their sex."""

    def renamed(seed: int) -> Genotypes:
        cohort = draw(seed)
        variants = cohort.variants.replace({"chromosome": {"X": "LG30"}})
        return Genotypes(cohort.packed, cohort.samples.assign(sex="0"), variants)

    return renamed


def answers(n_rows: int, n_questions: int, n_driven: int = 0) -> Data:
    def draw(seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        scores = rng.normal(size=(n_rows, n_questions))
        scores[:, :n_driven] += rng.normal(size=(n_rows, 1))
        return pd.DataFrame(np.digitize(scores, [-0.8, 0, 0.8]))

    return draw


def robust(count: int = 100, n_components: int = 3) -> SparseMCA:
    return SparseMCA(n_components, n_variables=count, robust=True)


NOISE, ONE_TRAIT = ["noise"] * 3, ["structure", "noise", "noise"]
_WITH_X = simulated(n_sex_variants=200)
# name: (data, model, the right verdicts of the first components)
CASES: dict[str, tuple[Data, Any, list[str]]] = {
    "noise, 100 SNPs selected": (simulated(rare_share=0.05), robust(), NOISE),
    "noise, 10 SNPs selected": (simulated(), robust(10), NOISE),
    "noise, 50 rows": (simulated(n_samples=50), robust(), NOISE),
    "noise, sparse PCA": (simulated(), SparsePCA(3, n_variables=100, robust=True), NOISE),
    "noise, classical MCA": (simulated(), MCA(3, noise_floor=True), NOISE),
    "noise, survey of 200 x 20": (answers(200, 20), robust(5), NOISE),
    "noise, survey of 50 x 10": (answers(50, 10), robust(4), NOISE),
    "one trait of 40 SNPs": (simulated(n_planted=40), robust(40), ONE_TRAIT),
    "one trait in a survey": (answers(200, 20, 5), robust(5), ONE_TRAIT),
    "three populations": (simulated(n_populations=3), robust(), ["structure"] * 2 + ["noise"]),
    "three populations, 45 rows": (
        simulated(n_samples=45, n_populations=3, fst=0.1),
        robust(),
        ["structure"] * 2 + ["noise"],
    ),
    "a population of 6": (edited(small_population), PCA(1, noise_floor=True), ["structure"]),
    "a family of 6": (simulated(n_families=1, family_size=6), PCA(1), ["few rows"]),
    "a duplicate, 50 rows": (simulated(n_samples=50, n_duplicates=1), PCA(1), ["few rows"]),
    "a block of 150 SNPs": (simulated(long_block=150), MCA(1), ["one region"]),
    "chromosome X": (_WITH_X, MCA(1), ["sex"]),
    "the same, unnamed and with no sex": (without_names(_WITH_X), MCA(1), ["sex"]),
    "a batch with 15% of gaps": (edited(poor_batch), MCA(1, missing="level"), ["call rate"]),
    "pseudo-haploid samples": (edited(pseudohaploid), MCA(1), ["heterozygosity"]),
    "a plate": (edited(plate), SparseMCA(1, n_variables=100, robust=True), ["batch"]),
    "a strand error": (other_strand, PCA(1), ["batch"]),
    "species with allele dropout": (species, robust(n_components=2), ["structure"] * 2),
    "inbred lines, three populations": (
        edited(inbred, n_populations=3),
        robust(),
        ["structure"] * 2 + ["noise"],
    ),
    "two breeds, all in families": (edited(two_breeds), robust(n_components=1), ["structure"]),
}


def main(n_seeds: int) -> None:
    warnings.simplefilter("ignore", smca.Notice)
    print("| data | right verdicts | the others |\n|---|---|---|")
    for name, (draw, model, right) in CASES.items():
        wrong: Counter[str] = Counter()
        for seed in range(n_seeds):
            verdicts = model.fit(draw(seed)).assessment_["verdict"]
            wrong.update(ours for ours, true in zip(verdicts, right, strict=True) if ours != true)
        total = n_seeds * len(right)
        others = ", ".join(f"{count} {verdict}" for verdict, count in wrong.items())
        print(f"| {name} | {total - wrong.total()} of {total} | {others} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)
