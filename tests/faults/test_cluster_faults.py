"""A local cluster whose workers die, are absent, or cannot do the work."""

import os
import shutil
import signal

import numpy as np
import pytest
from distributed import Client

import smca_accel as smca
from smca_accel import MCA, BackendError, InputError, Notice
from smca_accel.operators.blocked import DistributedOperator


def cluster(n_workers):
    options = {"n_workers": n_workers, "threads_per_worker": 1, "host": "127.0.0.1"}
    return Client(**options, dashboard_address="127.0.0.1:0", set_as_default=False)


@pytest.fixture(scope="module")
def bed(tmp_path_factory):
    return smca.simulate(tmp_path_factory.mktemp("faults") / "c", n_samples=60, n_variants=440).bed


def test_the_only_worker_is_killed_and_restarted_and_later_removed(bed, monkeypatch):
    each, passes = DistributedOperator._each, []

    def killing(*arguments):
        passes.append(None)
        if len(passes) == 2:
            os.kill(*client.run(os.getpid).values(), signal.SIGKILL)
        return each(*arguments)

    with cluster(1) as client:
        cohort = smca.read(bed, client=client, worker_timeout=120)
        expected = MCA(2).fit(cohort).column_vectors_
        monkeypatch.setattr(DistributedOperator, "_each", killing)
        np.testing.assert_array_equal(MCA(2).fit(cohort).column_vectors_, expected)

        cohort = smca.read(bed, client=client, worker_timeout=0.5)
        client.cluster.scale(0)
        while client.nthreads():
            client.cluster.sync(client.cluster._correct_state)
        with (
            pytest.warns(Notice, match="no workers. Waiting"),
            pytest.raises(BackendError, match=r"no workers for 0.5 s.*worker_timeout"),
        ):
            MCA(2).fit(cohort)


def test_a_member_that_cannot_do_the_work_is_named(bed, tmp_path):
    def pause(wanted, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = 1e-9 if wanted else 1.0
        dask_worker.status = type(dask_worker.status)["paused" if wanted else "running"]

    def set_version(version):
        import smca_accel

        smca_accel.__version__ = version

    with cluster(1) as client:
        (worker,) = client.nthreads()
        cohort = smca.read(shutil.copytree(bed.parent, tmp_path / "copy") / bed.name, client=client)
        shutil.rmtree(tmp_path / "copy")
        with pytest.raises(InputError, match=f"worker at {worker} cannot read .*c.bed"):
            MCA(1).fit(cohort)
        client.run(pause, True)
        with pytest.raises(BackendError, match=f"worker at {worker} is paused"):
            MCA(1).fit(smca.read(bed, client=client, worker_timeout=0))
        client.run(pause, False)
        client.run(set_version, "0.0.9")
        with pytest.raises(BackendError, match=f"worker at {worker} has smca_accel 0.0.9"):
            MCA(1).fit(smca.read(bed, client=client))
