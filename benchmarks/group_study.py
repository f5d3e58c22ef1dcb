"""How well clusters, ancestry proportions and assignments recover a known truth.

python -m benchmarks.group_study [number of seeds]

The proportions are compared with fastmixture2 if it is on the PATH. With the argument "speed",
both programs are timed on 5,000 samples and 200,000 variants instead.
"""

import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import smca_accel as smca
from benchmarks.measuring import SMCA
from benchmarks.workloads import HAPMAP
from smca_accel.data.packing import pack

# The numbers of unmixed samples, the number of mixed ones, and Fst.
MIXTURES = {
    "equal, Fst 0.05": ([120] * 5, 400, 0.05),
    "equal, Fst 0.15": ([120] * 5, 400, 0.15),
    "600 to 20, Fst 0.05": ([600, 200, 100, 50, 20], 200, 0.05),
    "600 to 20, Fst 0.15": ([600, 200, 100, 50, 20], 200, 0.15),
    "equal, Fst 0.005": ([150] * 4, 400, 0.005),
    "none unmixed, Fst 0.05": ([0] * 3, 1000, 0.05),
}


def write_mixture(prefix, sizes, n_mixed, fst, seed, n_variants=20_000):
    """Write a PLINK set of Balding-Nichols populations and their mixtures. Return the truth."""
    rng, count = np.random.default_rng(seed), len(sizes)
    shares = np.vstack([np.eye(count).repeat(sizes, axis=0), rng.dirichlet([1] * count, n_mixed)])
    with prefix.with_suffix(".bed").open("wb") as file:
        file.write(b"\x6c\x1b\x01")
        for _ in range(n_variants // 1000):
            ancestral = rng.uniform(0.05, 0.95, (1000, 1))
            own = rng.beta(
                ancestral * (1 / fst - 1), (1 - ancestral) * (1 / fst - 1), (1000, count)
            )
            frequencies = own.clip(0.01, 0.99) @ shares.T  # fastmixture2 refuses a constant variant
            counts = (rng.random((2, *frequencies.shape), np.float32) < frequencies).sum(axis=0)
            file.write(pack(counts.astype(np.int8)).tobytes())
    variants = (
        f"{1 + 22 * k // n_variants} v{k} 0 {5000 * (k + 1)} A G\n" for k in range(n_variants)
    )
    prefix.with_suffix(".bim").write_text("".join(variants))
    prefix.with_suffix(".fam").write_text(
        "".join(f"s{i} s{i} 0 0 0 -9\n" for i in range(len(shares)))
    )
    return shares


def error_of(found, truth):
    order = linear_sum_assignment(-truth.T @ found)[1]
    return ((found[:, order] - truth) ** 2).mean() ** 0.5


def both_programs(*design, **options):
    """Return each program's root mean square error and seconds, as a whole process."""
    with TemporaryDirectory() as name:
        prefix, results = Path(name, "mixed"), {}
        truth = write_mixture(prefix, *design, **options)
        count = truth.shape[1]
        commands = {
            "smca": [*SMCA, "ancestry", f"{prefix}.bed", "-K", count, "--threads", 2, "-o", "smca"],
            "fastmixture2": ["fastmixture2", "-b", prefix, "-k", count, "-t", 2, "-o", "other"],
        }
        for program, command in commands.items():
            if shutil.which(command[0]):
                started = perf_counter()
                subprocess.run(list(map(str, command)), cwd=name, check=True, capture_output=True)
                seconds, path = perf_counter() - started, next(Path(name).rglob("*.Q"))
                results[program] = error_of(np.loadtxt(path), truth), seconds
                path.unlink()
        return results


def proportions(n_seeds):
    for title, design in MIXTURES.items():
        runs = [both_programs(*design, seed) for seed in range(n_seeds)]
        errors = (f"{name} {np.mean([run[name][0] for run in runs]):.3f}" for name in runs[0])
        print(title, *errors, sep=" | ", flush=True)


def assignments():
    """Hold out each fifth of HapMap3 from the whole fit."""
    cohort = smca.read(HAPMAP)
    truth = pd.read_csv(HAPMAP.with_name("populations.csv"))["population"].to_numpy()
    folds = np.random.default_rng(0).permutation(len(truth)) % 5
    models = {
        "PCA": smca.PCA(2),
        "robust MCA": smca.MCA(2, robust=True),
        "panel": smca.MarkerPanel(10),
    }
    for title, model in models.items():
        parts = []
        for fold in range(5):
            fitted, held = (np.flatnonzero((folds == fold) == side) for side in (False, True))
            reference = cohort.take_samples(fitted)
            known = smca.reference_groups(model.fit(reference), reference, truth[fitted])
            parts.append(known.assign(cohort.take_samples(held)).assign(truth=truth[held]))
        calls = pd.concat(parts)
        right = calls["assigned"] == calls["truth"]
        print(
            f"{title} | right {right.mean():.1%} | wrong over 0.9 "
            f"{1 - right[calls['probability'] > 0.9].mean():.1%} | refused "
            f"{calls['assigned'].isna().mean():.1%}",
            flush=True,
        )


def slices(n_seeds):
    """Count how often every cluster is said to adjoin another."""
    for distance in 0, 3, 4, 6:
        said = []
        for seed in range(n_seeds):
            points = np.random.default_rng(seed).normal(size=(300, 5))
            points[:, :3] += distance / 2**0.5 * np.eye(3).repeat(100, axis=0)
            model = smca.PCA(5, scale=False).fit(points)
            said.append(smca.cluster(model).summary["adjoins"].map(bool).all())
        print(
            f"three groups, {distance} deviations apart | slices in {np.mean(said):.0%}", flush=True
        )


def main(argument="3"):
    warnings.simplefilter("ignore")
    if argument == "speed":
        print(both_programs([600] * 5, 2000, 0.05, 0, n_variants=200_000))
        return
    slices(15 * int(argument))
    if HAPMAP.exists():
        assignments()
    proportions(int(argument))


if __name__ == "__main__":
    main(*sys.argv[1:])
