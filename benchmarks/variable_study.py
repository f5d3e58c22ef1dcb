"""The false discovery rate and the power of `variable_tests`, on data whose truth is known.

python -m benchmarks.variable_study [number of seeds]

The scan is compared with pcadapt if the Rscript on the PATH has it.
"""

import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import false_discovery_control, pearsonr

import smca_accel as smca

N_ROWS, N_VARIANTS, RATE = 300, 4000, 0.05


def cohort(rng, frequencies, linkage=0.0, n_chromosomes=20):
    """Draw genotypes from (n_rows, n_variants) frequencies. `linkage` holds in blocks of 20."""
    shape, counts = frequencies.shape, 0
    for _ in range(2):
        shared = rng.normal(size=(shape[0], shape[1] // 20)).repeat(20, axis=1)
        latent = linkage**0.5 * shared + (1 - linkage) ** 0.5 * rng.normal(size=shape)
        counts = counts + (latent < ndtri(frequencies))
    packed, numbers = smca.Genotypes.from_array(counts), np.arange(shape[1])
    places = {
        "chromosome": (1 + numbers * n_chromosomes // shape[1]).astype(str),
        "position": 10_000 * (numbers + 1),
    }
    return smca.Genotypes(packed.packed, packed.samples, packed.variants.assign(**places))


def drifted(rng, sizes, fst, least=0.1):
    ancestral = rng.uniform(least, 0.5, N_VARIANTS)
    own = ancestral[None]
    if fst:
        own = rng.beta(*np.multiply([own, 1 - own], 1 / fst - 1), (len(sizes), N_VARIANTS))
    return own.clip(0.001, 0.999).repeat(sizes, axis=0)


def genotypes(n_planted=0, fst=0.0, shift=0.225, least=0.1, robust=False, usual=False, **layout):
    """Carriers of a hidden trait have `shift` more of the planted alleles. Its axis is the last."""

    def draw(seed):
        rng = np.random.default_rng(seed)
        frequencies = drifted(rng, [N_ROWS // 3] * 3 if fst else [N_ROWS], fst, least)
        if least < 0.05:
            frequencies[:, ::2] = rng.uniform(least, 0.02, N_VARIANTS // 2)
        truth = np.zeros(N_VARIANTS, dtype=bool)
        truth[rng.choice(N_VARIANTS, n_planted, replace=False)] = True
        frequencies[np.ix_(rng.random(N_ROWS) < 0.5, truth)] += shift
        data, count = cohort(rng, frequencies.clip(max=0.999), **layout), 3 if fst else 1
        model = smca.SparseMCA(count, n_variables=200, robust=robust, noise_floor=False)
        model.fit(data)
        if usual:
            scores = model.row_coordinates_.iloc[:, [-1]].to_numpy()
            p_values = pearsonr(data.to_frame().to_numpy(float), scores).pvalue
            return pd.Series(false_discovery_control(p_values)), truth
        return smca.variable_tests(model, data)[f"q_dim{count}"], truth

    return draw


def survey(n_related, weighted=False):
    def draw(seed):
        rng, truth = np.random.default_rng(seed), np.arange(24) < n_related
        latent = 0.6 * rng.normal(size=(400, 1)) * truth + rng.normal(size=(400, 24))
        table = pd.DataFrame(np.digitize(latent, [-1.3, -0.3, 0.6]), dtype=float)
        table = table.mask(rng.random(table.shape) < 0.05)
        weights = rng.lognormal(0, 0.7, 400) if weighted else None
        model = smca.SparseMCA(1, n_variables=10).fit(table, sample_weight=weights)
        return smca.variable_tests(model, table)["q_dim1"], truth

    return draw


SETTINGS = {
    "noise": genotypes(),
    "linked noise": genotypes(linkage=0.8),
    "linked noise, one chromosome": genotypes(linkage=0.8, n_chromosomes=1),
    "noise with rare variants": genotypes(least=0.003),
    "noise after three populations": genotypes(fst=0.05),
    "noise, by the usual p-value": genotypes(usual=True),
    "100 planted": genotypes(100),
    "100 planted, by the usual p-value": genotypes(100, usual=True),
    "100 planted, weaker": genotypes(100, shift=0.15),
    "100 planted, rare variants": genotypes(100, least=0.003, robust=True),
    "100 planted, three populations": genotypes(100, fst=0.05),
    "survey of noise": survey(0),
    "survey, 6 of 24 related": survey(6),
    "the same with sampling weights": survey(6, weighted=True),
}
SCANS = {
    "Fst 0.01": ([100] * 3, 0.01),
    "Fst 0.05": ([100] * 3, 0.05),
    "Fst 0.15": ([100] * 3, 0.15),
    "Fst 0.05; 200, 80 and 20": ([200, 80, 20], 0.05),
}
_PCADAPT = """
x <- pcadapt::read.pcadapt(t(as.matrix(read.table("calls.txt"))), type = "pcadapt")
write(pcadapt::pcadapt(x, K = 2)$pvalues, "p.txt", ncolumns = 1)
"""


def scan(sizes, fst, seed):
    """Forty variants drift eight times as far as the others."""
    rng, truth = np.random.default_rng(seed), np.arange(N_VARIANTS) % 100 == 0
    frequencies = np.where(truth, drifted(rng, sizes, min(8 * fst, 0.6)), drifted(rng, sizes, fst))
    data = cohort(rng, frequencies)
    tests = smca.variable_tests(smca.PCA(2).fit(data), data, drift_dimensions=[1, 2])
    found = {"smca": tests["q_drift"]}
    with TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "calls.txt"), data.to_frame(), fmt="%d")
        command = ["Rscript", "-e", _PCADAPT]
        if (
            shutil.which("Rscript")
            and not subprocess.run(command, cwd=folder, capture_output=True).returncode
        ):
            p_values = pd.read_csv(Path(folder, "p.txt"), header=None)[0]
            found["pcadapt"] = false_discovery_control(p_values.dropna())
            found["pcadapt"] = pd.Series(found["pcadapt"], p_values.dropna().index).reindex(
                p_values.index
            )
    return {name: rates(q_values, truth) for name, q_values in found.items()}


def rates(q_values, truth):
    passed = q_values.to_numpy() <= RATE
    power = passed[truth].mean() if truth.any() else np.nan
    return (passed & ~truth).sum() / max(1, passed.sum()), power


def line(title, results):
    false, power = np.array(results).T
    error = false.std(ddof=1) / len(false) ** 0.5
    print(f"| {title} | {false.mean():.3f} ± {error:.3f} | {power.mean():.2f} |", flush=True)


def main(n_seeds=100):
    warnings.simplefilter("ignore")
    print("| data | false discovery rate | power |\n|---|---|---|")
    for title, draw in SETTINGS.items():
        line(title, [rates(*draw(seed)) for seed in range(n_seeds)])
    for title, design in SCANS.items():
        results = [scan(*design, seed) for seed in range(max(2, n_seeds // 5))]
        for program in results[0]:
            line(f"scan, {title}, {program}", [result[program] for result in results])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
