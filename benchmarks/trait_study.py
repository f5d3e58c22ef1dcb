"""The false alarms and the power of `SparsePLS`, on HapMap3's genotypes with simulated traits.

python -m benchmarks.trait_study [number of seeds]
"""

import shutil
import subprocess
import sys
import warnings
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import smca_accel as smca
from benchmarks.workloads import HAPMAP

N_TRAITS, N_PLANTED = 5, 20
# A planted variant explains this share of the variance within populations of each trait it acts on.
SHARE = 0.01


class Study:
    """The ancestry axes do not depend on the traits, so they are found once."""

    def __init__(self):
        cohort = smca.filter_genotypes(smca.read(HAPMAP), chromosomes=["1-22"])
        ancestry = smca.PCA(10, robust=True).fit(cohort)
        stays = np.flatnonzero(ancestry.row_masses_)
        self.cohort, self.axes = cohort.take_samples(stays), ancestry.row_coordinates_.iloc[stays]
        populations = pd.read_csv(HAPMAP.with_name("populations.csv"))["population"]
        self.members = pd.factorize(populations)[0][stays]
        self.common = np.flatnonzero(ancestry.variant_qc_["allele_frequency"].between(0.1, 0.9))

    def traits(self, seed, n_affected, share=SHARE):
        """The traits correlate at 0.4, and differ between populations by one deviation."""
        rng, n_rows = np.random.default_rng(seed), len(self.members)
        planted = rng.choice(self.common, N_PLANTED, replace=False)
        counts = self.cohort.take_variants(np.sort(planted)).to_frame().astype(float)
        within = (counts - counts.groupby(self.members).transform("mean")).std()
        effect = ((counts - counts.mean()) / within).fillna(0) @ rng.choice([-1, 1], N_PLANTED)
        noise = 0.4**0.5 * rng.normal(size=(n_rows, 1)) + 0.6**0.5 * rng.normal(
            size=(n_rows, N_TRAITS)
        )
        acts = np.arange(N_TRAITS) < n_affected
        values = noise * np.sqrt(1 - N_PLANTED * share * acts) + np.outer(effect, share**0.5 * acts)
        values += rng.normal(size=(self.members.max() + 1, N_TRAITS))[self.members]
        return pd.DataFrame(values, counts.index).add_prefix("t"), set(counts.columns)

    def fit(self, traits, n_components, n_permutations, adjusted=True):
        model = smca.SparsePLS(
            n_components, n_variables=N_PLANTED, whiten=True, n_permutations=n_permutations
        )
        return model.fit(self.cohort, traits, covariates=self.axes if adjusted else None)

    def by_plink2(self, traits):
        """Return the variants with the least p-value for any single trait."""
        with TemporaryDirectory() as folder:
            ids = self.cohort.samples[["family", "individual"]].set_axis(["#FID", "IID"], axis=1)
            for name, table in ("traits", traits), ("axes", self.axes):
                ids.join(table).to_csv(Path(folder, name), sep="\t", index=False)
            command = "--autosome --no-psam-pheno --pheno traits --covar axes --glm hide-covar"
            command += f" --covar-variance-standardize --bfile {HAPMAP.with_suffix('')}"
            subprocess.run(
                ["plink2", *command.split()], cwd=folder, check=True, capture_output=True
            )
            tests = pd.concat(
                pd.read_csv(path, sep="\t") for path in Path(folder).glob("*.glm.linear")
            )
        return set(tests.groupby("ID")["P"].min().nsmallest(N_PLANTED).index)


def line(title, assessments):
    table = pd.DataFrame(assessments)
    print(
        f"| {title} | {(table['p_value'] <= 0.05).mean():.1%} | "
        f"{(table['verdict'] == 'structure').mean():.1%} | "
        f"{table['fitted_correlation'].mean():.2f} | {table['held_out_correlation'].mean():.2f} |",
        flush=True,
    )


def main(n_seeds=100):
    warnings.simplefilter("ignore")
    study, few = Study(), range(max(2, n_seeds // 5))
    print("| share | traits | planted among 20 selected | by plink2 --glm |\n|---|---|---|---|")
    for share, n_affected in product([SHARE, 1.5 * SHARE], [1, 3, 5]):
        drawn = [study.traits(seed, n_affected, share) for seed in few]
        found = [
            len(truth & set(study.fit(t, 1, 0).selected_variables_["dim1"])) for t, truth in drawn
        ]
        single = [len(truth & study.by_plink2(t)) for t, truth in drawn if shutil.which("plink2")]
        print(
            f"| {share:.1%} | {n_affected} | {np.mean(found):.1f} | {np.mean(single):.1f} |",
            flush=True,
        )
    print("\n| component | p ≤ 0.05 | structure | fitted r | held-out r |\n|---|---|---|---|---|")
    for title, seeds, adjusted in (
        ("no effect, no axes", few, False),
        ("no effect", range(n_seeds), True),
    ):
        line(
            title,
            [
                study.fit(study.traits(seed, 0)[0], 1, 39, adjusted).assessment_.iloc[0]
                for seed in seeds
            ],
        )
    tables = [study.fit(study.traits(seed, 3)[0], 2, 39).assessment_ for seed in range(n_seeds)]
    for number, title in enumerate(["the one real component", "the one after it"]):
        line(title, [table.iloc[number] for table in tables])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
