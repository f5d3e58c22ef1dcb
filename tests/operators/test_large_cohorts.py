"""Streamed and distributed cohorts give what cohorts in memory give."""

import gc
import os
import re
import shutil
import signal
from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest
from commands import smca as run
from commands import summary
from distributed import Client
from support import close

import smca_accel as smca
from smca_accel import MCA, PCA, InputError, Notice, SparseMCA, limits
from smca_accel.data.stored_calls import StoredCalls
from smca_accel.operators.blocked import DistributedOperator

# A quarter of the simulated cohort.
LIMIT = "300kB"
MODELS = [
    MCA(3),
    SparseMCA(3, n_variables=[None, 20, 300], n_starts=4),
    PCA(2, scale="binomial"),
    MCA(2, missing="impute", min_frequency=0.01),
    SparseMCA(2, n_variables=20, n_starts=2, robust=True),
]


def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    return Client(**options, dashboard_address="127.0.0.1:0", set_as_default=False)


@pytest.fixture(scope="module")
def client():
    with cluster() as connected:
        yield connected


@pytest.fixture(params=["streamed", "distributed"])
def storage(request):
    if request.param == "streamed":
        return {"memory_limit": LIMIT}
    return {"client": request.getfixturevalue("client")}


def fitted(model, data, **arguments):
    return type(model)(**model.get_params()).fit(data, **arguments)


def assert_same(model, expected):
    np.testing.assert_allclose(model.eigenvalues_, expected.eigenvalues_, rtol=1e-6)
    for dimension, names in expected.selected_variables_.items():
        assert set(model.selected_variables_[dimension]) == set(names)
    close(model.row_cos2_, expected.row_cos2_, 1e-6)
    pd.testing.assert_frame_equal(
        *(fit.assessment_.drop(columns="cause") for fit in (model, expected)), rtol=1e-3, atol=1e-5
    )


@pytest.mark.parametrize("model", MODELS, ids=["mca", "sparse", "pca", "imputing", "robust"])
def test_fits_and_projections_equal_those_in_memory(model, storage, simulation):
    held, stored = smca.read(simulation.bed), smca.read(simulation.bed, **storage)
    weights = np.arange(1203) % 3
    found, expected = (fitted(model, data, sample_weight=weights) for data in (stored, held))
    assert re.search("streamed|distributed in 2 shares", found.kernels_)
    assert_same(found, expected)
    order = np.random.default_rng(0).permutation(4000)[:3900]
    for options in {}, {"least_squares": True}:
        new = (data.take_variants(order).take_samples(slice(7, 90)) for data in (stored, held))
        close(*(expected.transform(data, **options) for data in new), 1e-9)


def test_filters_keep_the_calls_where_they_are(storage, simulation):
    options = {"min_maf": 0.05, "min_sample_call_rate": 0.994, "ld_r2": 0.1, "chromosomes": "2-20"}
    held, stored = (
        smca.filter_genotypes(smca.read(simulation.bed, **how), **options) for how in ({}, storage)
    )
    assert isinstance(stored.packed, StoredCalls)
    assert 0 < held.shape[0] < 1203
    pd.testing.assert_frame_equal(stored.to_frame(), held.to_frame())


def test_no_read_exceeds_the_limit(simulation, monkeypatch, backend):
    sizes = []

    def watched(reading):
        def read(*arguments):
            found = reading(*arguments)
            sizes.append(getattr(found, "nbytes", 0))
            return found

        return read

    cohort = smca.read(simulation.bed, memory_limit="160kB").take_variants(slice(600))
    for name in "read", "window":
        monkeypatch.setattr(StoredCalls, name, watched(getattr(StoredCalls, name)))
    # Counting takes a fixed half megabyte at a time, which is more than this whole cohort.
    monkeypatch.setattr("smca_accel.operators.calls._BYTES_AT_ONCE", 0)
    SparseMCA(1, n_variables=100, n_starts=1, tol=1e-3).fit(cohort)
    assert max(sizes) <= 80_000


def test_a_block_is_mapped_only_if_one_file_holds_it_as_it_is_needed(simulation):
    held, stored = (smca.read(simulation.bed, memory_limit=size).packed for size in ("1GB", LIMIT))
    twice = replace(stored, files=stored.files * 2, variants=np.arange(2 * len(held)))
    for first in 0, 37, 3_900, 4_037:
        np.testing.assert_array_equal(twice.window(first, first + 100), held[first % 4_000 :][:100])
    assert twice.window(3_950, 4_050) is None
    assert stored.take_variants([5, 7, 6, 8]).window(0, 4) is None
    assert stored.take_samples(np.arange(8)).window(0, 4) is None


def test_a_cluster_sends_the_client_only_working_sets(client, simulation, monkeypatch):
    fetched, fetch = [], DistributedOperator._fetched

    def watched(*arguments):
        fetched.append(0 if (found := fetch(*arguments)) is None else len(found))
        return found

    monkeypatch.setattr(DistributedOperator, "_fetched", watched)
    monkeypatch.setattr("smca_accel.operators.blocked._ALWAYS_FETCHED", 0)
    monkeypatch.setattr("smca_accel.data.stored_calls.CallFile.read", None)  # in this process
    cohort = smca.filter_genotypes(smca.read(simulation.bed, client=client), min_maf=0.01)
    model = SparseMCA(1, n_variables=20).fit(cohort)
    assert min(fetched) == 0 < max(fetched) <= cohort.shape[1] / 8
    held = smca.filter_genotypes(smca.read(simulation.bed), min_maf=0.01)
    assert_same(model, SparseMCA(1, n_variables=20).fit(held))


def test_each_worker_gets_a_share(client, simulation):
    cohort = smca.read(simulation.bed, client=client)
    MCA(1).fit(cohort)
    holders = client.who_has([shard.packed for shard in cohort.packed.on_workers])
    assert set().union(*holders.values()) == set(client.nthreads())


def test_passes_run_where_the_shares_are(simulation):
    # Dask may rightly steal a share as small as these.
    with dask.config.set({"distributed.scheduler.work-stealing": False}), cluster() as client:
        for _ in range(8):  # a task that may run anywhere is in the right place half of the time
            MCA(2).fit(smca.read(simulation.bed, client=client))
        logs = client.run(lambda dask_worker: list(dask_worker.transfer_incoming_log))
    assert list(logs.values()) == [[], []]


def test_a_killed_workers_share_is_computed_again(simulation, monkeypatch):
    model, each, passes = MODELS[1], DistributedOperator._each, []
    with cluster() as client:
        cohort = smca.read(simulation.bed, client=client)
        expected, before = fitted(model, cohort), client.run(os.getpid)

        def killing(*arguments):
            passes.append(None)
            if len(passes) == 8:
                holder = client.who_has(cohort.packed.on_workers[0].packed).popitem()[1][0]
                os.kill(before[holder], signal.SIGKILL)
            return each(*arguments)

        monkeypatch.setattr(DistributedOperator, "_each", killing)
        found = fitted(model, cohort)
        assert set(client.run(os.getpid).values()) != set(before.values())
    assert len(passes) > 12
    np.testing.assert_array_equal(found.column_vectors_, expected.column_vectors_)


@pytest.mark.parametrize("form", ["vcf", "pgen", "chromosomes", "array"])
def test_other_formats_are_packed_on_disk_once(form, storage, simulation, program, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    held, prefix = smca.read(simulation.bed), simulation.bed.with_suffix("")
    plink = "plink2", "--bfile", prefix, "--out"
    if form == "chromosomes":
        program(*plink, tmp_path / "a", "--chr", "1-3", "--export", "vcf", "id-paste=iid")
        program(*plink, tmp_path / "b", "--chr", "4-22", "--indiv-sort", "a", "--make-bed")
        source = [tmp_path / "a.vcf", tmp_path / "b.bed"]
    elif form == "array":
        source = held.to_frame().to_numpy()
    else:
        program(
            *plink, tmp_path / "c", *(["--export", "vcf"] if form == "vcf" else ["--make-pgen"])
        )
        source = tmp_path / f"c.{form}"
    cohort = smca.read(source, scratch_dir=scratch, **storage)
    np.testing.assert_array_equal(cohort.to_frame(), held.to_frame())
    assert len(list(scratch.glob("*/*.calls"))) == 1
    del cohort
    gc.collect()
    assert not list(scratch.iterdir())


def test_too_small_a_limit_names_the_least_that_works(simulation):
    with pytest.raises(InputError, match="at least 155kB"):
        smca.read(simulation.bed, memory_limit="150kB")
    assert "streamed" in MCA(1).fit(smca.read(simulation.bed, memory_limit="155kB")).kernels_


@pytest.mark.parametrize(
    ("text", "size"), [("2GB", 2e9), ("1.5 gib", 1.5 * 2**30), ("9k", 9e3), (77, 77)]
)
def test_sizes(text, size):
    assert limits.parse_size(text) == size


@pytest.mark.parametrize("text", ["", "much", "-1GB", "2,5GB", 0, True, float("nan")])
def test_bad_sizes(text):
    with pytest.raises(InputError, match="such as '2GB'"):
        limits.parse_size(text)


@pytest.mark.parametrize(
    ("cgroups", "file"),
    [("0::/job/step\n", "job/memory.max"), ("4:memory:/hidden\n", "memory/memory.limit_in_bytes")],
)
def test_a_containers_limit_turns_streaming_on(cgroups, file, simulation, tmp_path, monkeypatch):
    for name, text in {
        "cgroups": cgroups,
        file: "1000000\n",
        "job/step/memory.max": "max\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert isinstance(smca.read(simulation.bed).packed, np.ndarray)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_PROCESS_CGROUPS", tmp_path / "cgroups")
    with pytest.warns(Notice, match="1MB of memory is available, so they are streamed"):
        assert isinstance(smca.read(simulation.bed).packed, StoredCalls)


@pytest.mark.parametrize(
    ("change", "message"),
    [(os.remove, "stay in place"), (lambda path: os.truncate(path, 99), "has changed")],
)
def test_a_file_that_changes_is_refused(storage, simulation, tmp_path, change, message):
    folder = shutil.copytree(simulation.bed.parent, tmp_path / "copy")
    cohort = smca.read(folder / "cohort.bed", **storage)
    change(folder / "cohort.bed")
    with pytest.raises(InputError, match=message):
        MCA(1).fit(cohort)


def test_the_commands_take_a_limit_or_a_scheduler(client, simulation, tmp_path):
    address = client.scheduler.address
    run("fit", simulation.bed, "-k", 2, "--scheduler", address, "-o", tmp_path / "out")
    assert "distributed" in summary(tmp_path)["kernels"]
    model = tmp_path / "out/model.smca"
    run(
        "project",
        model,
        simulation.bed,
        "--memory-limit",
        LIMIT,
        "--no-least-squares",
        "-o",
        tmp_path / "new",
    )
    close(*(pd.read_csv(tmp_path / name / "rows.csv")["dim2"] for name in ("out", "new")), 1e-9)
    result = run(
        "fit", simulation.bed, "--scheduler", "bad://address", "-o", tmp_path / "x", code=2
    )
    assert "No dask scheduler answers" in result.stderr
