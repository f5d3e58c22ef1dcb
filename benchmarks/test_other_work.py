"""Work beyond the targets: small real data, a tall CSV file, groups, and later steps."""

import json
import shutil
from functools import partial
from time import perf_counter

import numpy as np
import pandas as pd
import pytest
from support import reference_tables

import smca_accel as smca
from benchmarks import workloads
from benchmarks.measuring import SMCA, and_repeats
from benchmarks.targets import VERDICTS
from smca_accel.fit import pipeline

needs_shared = pytest.mark.skipif(not workloads.SHARED.exists(), reason="needs ../shared")


@needs_shared
@pytest.mark.parametrize(
    "name",
    and_repeats("cheese_4", "cheese_8", "hapmap_134", "hapmap_134_populations", "hapmap_1000"),
)
def test_cases_of_the_r_packages(turn, name):
    case = json.loads((workloads.SHARED / "reference/sparse_mca.json").read_text())["cases"][name]
    timer, (data, groups) = turn(name, "smca"), reference_tables(workloads.SHARED)[name]
    radii = {key: case.get(key) for key in ("row_radius", "column_radius")}
    model = smca.SparseMCA(case["n_components"], **radii)
    timer.time(lambda: model.fit(data, row_groups=groups), rounds=5)
    timer.record["eigenvalue_sum"] = model.eigenvalues_.sum()


@needs_shared
@pytest.mark.parametrize("name", ["smca fit", "plink2 --pca"])
def test_small_file(turn, threads, tmp_path, name):
    command = *SMCA, "fit", workloads.HAPMAP, "-k", 10, "-o", tmp_path
    if name.startswith("plink2"):
        if not shutil.which("plink2"):
            pytest.skip("needs plink2")
        files = "--bfile", workloads.HAPMAP.with_suffix(""), "--out", tmp_path / "pca"
        command = "plink2", *files, "--pca", 10
    turn("whole process, HapMap3", name).process([*command, "--threads", threads], rounds=5)


@pytest.mark.parametrize("options", and_repeats("", "-k 3 --variables 5"))
def test_tall_csv(turn, divisors, threads, tmp_path, options):
    workloads.survey(500_000 // divisors[1]).to_csv(path := tmp_path / "survey.csv", index=False)
    command = *SMCA, "fit", path, *options.split(), "--threads", threads, "-o", tmp_path / "fit"
    timer = turn("whole process, survey.csv", f"smca fit {options}".strip())
    timer.process(command, rounds=1, warm_up=not options)


@pytest.mark.parametrize("noun", and_repeats("pathways", "genes"))
def test_overlapping_groups(turn, bed, noun):
    """A gene has 15 SNPs and shares 5 with the next. A pathway is 30 genes, drawn at random."""
    cohort, rng = smca.read(bed("large")), np.random.default_rng(0)
    names = cohort.variants.index.to_numpy()
    groups = genes = [names[start : start + 15] for start in range(0, len(names), 10)]
    if noun == "pathways":
        drawn = rng.integers(len(genes), size=(len(genes) // 20, 30))
        groups = [
            np.unique(np.concatenate([genes[at] for at in drawn_genes])) for drawn_genes in drawn
        ]
    groups = {f"{noun}{number}": list(members) for number, members in enumerate(groups)}
    count = 20 if noun == "genes" else 5
    model = smca.SparseMCA(2, n_variables=count)
    timer = turn(f"SparseMCA(2).fit, {count} of {len(groups):,} {noun}", "smca")
    timer.time(lambda: model.fit(cohort, column_groups=groups), rounds=1)
    timer.record["eigenvalue_sum"] = model.eigenvalues_.sum()


@pytest.mark.parametrize("name", and_repeats("classical", "sparse"))
def test_verdicts(turn, bed, name, monkeypatch):
    """The verdicts are timed inside the fit, since whole fits vary by more than they take."""
    model = smca.MCA(10) if name == "classical" else smca.SparseMCA(10, n_variables=200)
    cohort, timer, seconds = smca.read(bed("large")), turn(VERDICTS, name), {}

    def timed(function, key):
        def call(*arguments):
            started = perf_counter()
            result = function(*arguments)
            seconds.setdefault(key, []).append(perf_counter() - started)
            return result

        return call

    monkeypatch.setattr(pipeline, "judged", timed(pipeline.judged, "verdicts"))
    timer.time(partial(timed(model.fit, "fit"), cohort), rounds=3)
    part, whole = np.median(seconds["verdicts"]), np.median(seconds["fit"])
    timer.record["added_by_verdicts"] = float(part / (whole - part))


AFTER_THE_AXES = {
    "the robust fit": "fit -k 5 --variables 200 --robust",
    "the same, with --fdr": "fit -k 5 --variables 200 --robust --fdr 0.05",
    "smca pls, ten traits": "pls --variables 20 --traits traits.txt",
    "smca ancestry": "ancestry --ancestries 12",
}


@pytest.mark.parametrize("name", and_repeats(*AFTER_THE_AXES))
def test_after_the_axes(turn, bed, threads, tmp_path, monkeypatch, name):
    """Twenty variants act on three of the traits."""
    monkeypatch.chdir(tmp_path)
    cohort, rng = smca.read(path := bed("large")), np.random.default_rng(0)
    causal = cohort.take_variants(slice(None, None, cohort.shape[1] // 20)).to_frame()
    effect = (causal - causal.mean()).sum(axis=1).to_numpy(float)[:, None]
    traits = rng.normal(size=(len(effect), 10)) + 0.15 * effect * (np.arange(10) < 3)
    pd.DataFrame(traits, causal.index).add_prefix("trait").to_csv("traits.txt", sep=" ")
    command = *SMCA, *AFTER_THE_AXES[name].split(), path, "--threads", threads, "-o", "out"
    turn("whole process, after the axes", name).process(command, rounds=1, warm_up=False)
