"""Killed runs, damaged caches, and fits in several threads."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import smca_accel as smca
from smca_accel.reporting import page

WAITING = """
import sys, numpy, smca_accel
cohort = smca_accel.read(numpy.ones((40, 900)), memory_limit=6000, scratch_dir=sys.argv[1])
print(flush=True)
sys.stdin.read()
"""
# The first to enter is the first to leave, which nested limits get wrong.
OVERLAPPING = """
from concurrent.futures import ThreadPoolExecutor
from threading import Event
import numpy, threadpoolctl
from smca_accel.threads import library_threads

def show():
    print(threadpoolctl.threadpool_info()[0]["num_threads"])

def hold(entered, leave):
    with library_threads(1):
        entered.set()
        leave.wait(60)

show()
with ThreadPoolExecutor(2) as pool:
    holders = []
    for entered, leave in (Event(), Event()), (Event(), Event()):
        holders.append((leave, pool.submit(hold, entered, leave)))
        entered.wait(60)
    for leave, future in holders:
        leave.set()
        future.result()
        show()
"""
KERNEL = """
from smca_accel.accel.cpu.compiling import kernel
@kernel
def double(x):
    return 2 * x
assert double(21) == 42
print(sum(double.stats.cache_hits.values()))
"""


@pytest.mark.skipif(os.name == "nt", reason="needs signals and file locks")
def test_scratch_folders_go_with_their_runs_and_never_before(tmp_path):
    (tmp_path / "smca-of-the-user").mkdir()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    runs = [subprocess.Popen([sys.executable, "-c", WAITING, tmp_path], **pipes) for _ in range(2)]

    def n_folders_after_a_read():
        smca.read(np.ones((4, 4)), scratch_dir=tmp_path)
        return len(list(tmp_path.iterdir()))

    try:
        for run in runs:
            run.stdout.readline()
        assert n_folders_after_a_read() == 3
        runs[0].kill()
        runs[0].wait()
        assert len(list(tmp_path.iterdir())) == 3
        assert n_folders_after_a_read() == 2
        runs[1].terminate()
        assert runs[1].wait() == -signal.SIGTERM
        assert [path.name for path in tmp_path.iterdir()] == ["smca-of-the-user"]
    finally:
        for run in runs:
            run.kill()
            run.communicate()


def test_a_damaged_cache_of_kernels_is_compiled_again(tmp_path):
    (script := tmp_path / "kernel.py").write_text(KERNEL)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def n_hits():
        return int(subprocess.check_output([sys.executable, script], env=variables))

    assert n_hits() == 0
    for suffix, damage in (
        ("nbi", lambda data: data[:30]),
        ("nbc", lambda data: data[:500] + bytes(200) + data[700:]),
    ):
        (path,) = tmp_path.glob(f"cache/**/*.{suffix}")
        path.write_bytes(damage(path.read_bytes()))
        assert n_hits() == 0
    assert n_hits() == 1


def test_a_damaged_library_is_bundled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    bundles = iter(["first bundle", "second bundle"])
    monkeypatch.setattr("vl_convert.javascript_bundle", lambda _: next(bundles))
    uncached = page.drawing_library.__wrapped__
    assert uncached() == uncached() == "first bundle\n"
    (path,) = tmp_path.glob("*/*.js")
    path.write_bytes(path.read_bytes().replace(b"st bu", bytes(5)))
    assert uncached() == "second bundle\n"


def test_overlapping_fits_restore_the_threads_of_blas():
    variables = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", OVERLAPPING], env=variables).split() == [
        b"2",
        b"1",
        b"2",
    ]
