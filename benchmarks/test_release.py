"""Whole processes beside those of release 0.2.0. They take turns, as a machine's speed drifts."""

import json
from statistics import median
from time import perf_counter

import numpy as np
import pandas as pd
import pytest

import smca_accel as smca
from benchmarks import workloads
from benchmarks.measuring import SMCA, and_repeats, peak_bytes_of
from benchmarks.targets import AGAINST_RELEASE, BESIDE_RELEASE, FIRST_RUN, KINSHIP_COHORTS, ROBUST
from smca_accel.encoding import robust

# These are the first to need some kernel, so they begin with a round that is not timed.
_COMPILING = "large, sparse", "large, robust", "tea"


@pytest.mark.parametrize("name", and_repeats(*AGAINST_RELEASE))
def test_against_the_release(turn, source, bed, threads, tmp_path, monkeypatch, name):
    data, options, _ = AGAINST_RELEASE[name]
    real = {"HapMap3": workloads.HAPMAP, "tea": workloads.SHARED / "data" / "tea.csv"}
    if not (path := real.get(data) or bed(data)).exists():
        pytest.skip(f"needs {data} in ../shared")
    if data == "tea":  # the questions on tea itself
        answers, path = pd.read_csv(path).iloc[:, :18], tmp_path / "tea.csv"
        answers.to_csv(path, index=False)
    monkeypatch.chdir(tmp_path)  # or both would import the package from the working folder
    timer, runs = turn(BESIDE_RELEASE, name), {"released": [], "now": []}

    def run(version):
        command = (
            *SMCA,
            "fit",
            path,
            "-k",
            10,
            *options.split(),
            "--threads",
            threads,
            "-o",
            version,
        )
        started = perf_counter()
        peak = peak_bytes_of(command, {"PYTHONPATH": str(source)} if version == "released" else {})
        runs[version].append((perf_counter() - started, peak))

    # A tall cohort takes long, so it is timed once.
    is_once = timer.brief or data == "tall"
    timer.benchmark.pedantic(
        lambda: run("now"),
        setup=lambda: run("released"),
        rounds=1 if is_once else 3,
        warmup_rounds=not is_once and name in _COMPILING,
    )
    released, now = (np.array(runs[version][-3:]) for version in runs)
    timer.record.update(
        peak_bytes=int(now[:, 1].max()),
        released_seconds=median(released[:, 0]),
        released_bytes=int(released[:, 1].max()),
    )
    before, after = (
        np.array([line["eigenvalue"] for line in json.loads(summary.read_text())["components"]])
        for summary in (tmp_path / version / "summary.json" for version in runs)
    )
    # A sparse fit may reach another local optimum, which must be nearly as good.
    loss, most = 1 - after.sum() / before.sum(), 0.005
    if "--variables" not in options:
        loss, most = abs(after / before - 1).max(), 1e-6
    timer.record["sum_over_release"] = after.sum() / before.sum()
    # The release's linkage weights counted ancestry, which gave a simulated cohort another matrix.
    # In noise, the sum depends on which single rows and blocks the seed happens to lead to.
    if ("--robust" in options and data != "HapMap3") or data == "two populations":
        return
    timer.differs("release 0.2.0", float(max(loss, 0)), most)


@pytest.mark.repeats_code
def test_the_first_run(turn, source, bed, threads, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = "-k", 2, "--variables", 200, "--robust", "--threads", threads
    timer, seconds = turn(FIRST_RUN, "smca"), []

    def run(version, **variables):
        command, started = (*SMCA, "fit", bed("medium"), *options, "-o", version), perf_counter()
        peak_bytes_of(command, {"NUMBA_CACHE_DIR": str(tmp_path / f"{version}-cache"), **variables})
        seconds.append(perf_counter() - started)

    bed("medium")
    for _ in range(2):
        run("released", PYTHONPATH=str(source))
    timer.time(lambda: run("now"), rounds=1)
    run("now")
    timer.record.update(
        released_compiling=seconds[0] - seconds[1], compiling=seconds[2] - seconds[3]
    )


@pytest.mark.parametrize("name", KINSHIP_COHORTS)
@pytest.mark.repeats_code
def test_the_share_of_kinship(turn, bed, monkeypatch, name):
    cohort, timer, seconds = smca.read(bed(name)), turn(f"{ROBUST}, {name}", "smca"), []

    def timed(function):
        def call(*arguments):
            started = perf_counter()
            result = function(*arguments)
            seconds.append(perf_counter() - started)
            return result

        return call

    for step in "common_variants", "Kinship", "_relatives":
        monkeypatch.setattr(robust, step, timed(getattr(robust, step)))
    smca.MCA(1, robust=True).fit(cohort.take_variants(slice(2_500)).take_samples(slice(2_500)))
    seconds.clear()
    model = smca.SparseMCA(1 if timer.brief else 10, n_variables=200, robust=True)
    timer.time(timed(lambda: model.fit(cohort)), rounds=1)
    *kinship, whole = seconds
    timer.record.update(kinship_seconds=sum(kinship), share_of_kinship=sum(kinship) / whole)
