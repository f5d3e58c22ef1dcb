"""Whole processes beside those of release 0.2.0. They take turns, as a machine's speed drifts."""

import json
from statistics import median
from time import perf_counter

import numpy as np
import pandas as pd
import pytest

from benchmarks import workloads
from benchmarks.measuring import SMCA, and_repeats, peak_bytes_of
from benchmarks.targets import AGAINST_RELEASE, BESIDE_RELEASE


@pytest.mark.parametrize("name", and_repeats(*AGAINST_RELEASE))
def test_against_the_release(turn, bed, threads, tmp_path, monkeypatch, name):
    if (source := workloads.released_source()) is None:
        pytest.skip(f"needs a clone that holds commit {workloads.RELEASE}")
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
        command = *SMCA, "fit", path, *options.split(), "--threads", threads, "-o", version
        started = perf_counter()
        peak = peak_bytes_of(command, {"PYTHONPATH": str(source)} if version == "released" else {})
        runs[version].append((perf_counter() - started, peak))

    # The first round compiles the kernels.
    timer.benchmark.pedantic(
        lambda: run("now"),
        setup=lambda: run("released"),
        rounds=1 if timer.brief else 3,
        warmup_rounds=not timer.brief,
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
    timer.differs("release 0.2.0", float(max(loss, 0)), most)
