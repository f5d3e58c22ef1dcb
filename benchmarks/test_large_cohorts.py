"""A cohort of four times the memory limit, and the same on a local cluster."""

import json

import numpy as np
import pytest

import smca_accel as smca
from benchmarks.measuring import SMCA, and_repeats
from smca_accel.operators.blocked import DistributedOperator

N_COMPONENTS, N_VARIABLES = 10, 200
EACH_FIT = pytest.mark.parametrize("name", and_repeats("classical", "sparse"))
# As docs/scale.md states them.
FIXED_BYTES, BYTES_PER_VARIANT = 400e6, 500


@EACH_FIT
@pytest.mark.parametrize("mode", ["held", "streamed"])
def test_streaming(turn, bed, threads, tmp_path, name, mode):
    timer, path = turn(f"streaming, {name}", mode), bed("streamed")
    limit = max(path.stat().st_size // 4, 640_000)
    options = ["--variables", N_VARIABLES] * (name == "sparse")
    options += ["--memory-limit", limit] * (mode == "streamed")
    command = *SMCA, "fit", path, "-k", N_COMPONENTS, "--threads", threads, "-o", tmp_path
    timer.process([*command, *options], rounds=1, warm_up=(name, mode) == ("classical", "held"))

    summary = json.loads((tmp_path / "summary.json").read_text())
    assert ("streamed" in summary["kernels"]) == (mode == "streamed")
    timer.agrees(np.array([component["eigenvalue"] for component in summary["components"]]), 1e-6)
    n_rows, n_variables = summary["n_rows"], summary["n_variables"]
    results = (tmp_path / "model.smca").stat().st_size
    overhead = FIXED_BYTES + BYTES_PER_VARIANT * n_variables
    timer.record.update(shape=[n_rows, n_variables], allowed_bytes=limit + results + overhead)


@EACH_FIT
@pytest.mark.parametrize("n_workers", and_repeats(2, 1))
def test_cluster(turn, bed, monkeypatch, name, n_workers):
    distributed, psutil = pytest.importorskip("distributed"), pytest.importorskip("psutil")
    timer, path = (
        turn(f"cluster, {name}", f"{n_workers} worker{'s' * (n_workers > 1)}"),
        bed("streamed"),
    )
    model = smca.MCA(N_COMPONENTS)
    if name == "sparse":
        model = smca.SparseMCA(N_COMPONENTS, n_variables=N_VARIABLES)
    sizes, each = [], DistributedOperator._each

    def counted(operator, *arguments):
        sizes.append(len(operator.calls))
        return each(operator, *arguments)

    def loopback_bytes():
        counters = psutil.net_io_counters(pernic=True)
        return sum(
            counter.bytes_sent for name, counter in counters.items() if name.startswith("lo")
        )

    monkeypatch.setattr(DistributedOperator, "_each", counted)
    options = {"threads_per_worker": 1, "dashboard_address": None, "memory_limit": 0}
    with distributed.Client(n_workers=n_workers, **options) as client, smca.thread_limit(1):
        smca.MCA(2).fit(smca.read(path, client=client).take_variants(slice(2000)))  # loads kernels
        sizes.clear()
        before = loopback_bytes()
        timer.time(lambda: model.fit(smca.read(path, client=client)), rounds=1)
        timer.record["bytes_sent"] = loopback_bytes() - before
    # One more counts the calls.
    timer.record["full_passes"] = 1 + sizes.count(max(sizes))
    timer.agrees(model.eigenvalues_, 1e-6)
