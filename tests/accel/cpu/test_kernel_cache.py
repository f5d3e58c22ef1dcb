"""Compiled kernels are kept between runs, but never outlive their source."""

import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numba
import numpy as np
import pytest

import smca_accel
from smca_accel import progress
from smca_accel.accel.cpu import compiling, pairs

PROGRAM = """
import numpy as np
from smca_accel.accel import cpu

sums = cpu.coded_sums(np.array([[0, 1, 1]], np.uint8), np.array([0, 2]), np.full((1, 3), 3.0), 2)
print(*sums[0], sum(cpu.coded.sums.stats.cache_hits.values()))
"""


QUICK_CACHE = pytest.mark.skipif(
    numba.version_info.short not in compiling._TRIED_VERSIONS,
    reason="this Numba gets its ordinary cache, which watches a kernel's own file alone",
)


@QUICK_CACHE
def test_a_kernel_is_loaded_until_what_it_calls_changes(tmp_path):
    package = Path(smca_accel.__file__).parent
    shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run():
        command = [sys.executable, "-c", PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert run() == ["3.0", "6.0", "0"]
    assert run() == ["3.0", "6.0", "1"]
    helpers = tmp_path / package.name / "accel" / "cpu" / "simd.py"
    helpers.write_text(helpers.read_text().replace('"fadd"', '"fsub"'))
    assert run() == ["-3.0", "-6.0", "0"]


ALONGSIDE = """
from smca_accel import accel, get_backend
from smca_accel.accel.cpu import compiling, half_step, iteration

with accel.compiling_half_steps(get_backend(), 10**6):
    print(len(compiling._compilers))
    iteration.compile_iteration()
kernels = half_step.store_usual_step, iteration.store_progress
print(sum(len(kernel.stats.cache_hits) for kernel in kernels), len(compiling._compilers))
"""


@QUICK_CACHE
def test_a_second_process_compiles_the_half_step_once(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_NUM_THREADS": "2"}
    first, second = (
        subprocess.check_output([sys.executable, "-c", ALONGSIDE], env=environment).split()
        for _ in range(2)
    )
    assert (first, second) == ([b"2", b"2", b"0"], [b"0", b"2", b"0"])


@QUICK_CACHE
def test_a_second_process_that_is_not_needed_is_ended(monkeypatch):
    monkeypatch.setattr(compiling._QuickCache, "is_empty", lambda cache: True)
    unused = compiling.kernel(pairs._fill_band.py_func)
    with compiling.compiled_alongside([unused], signal.pause):
        (process,) = compiling._compilers.values()
    assert process.returncode == -signal.SIGKILL


@pytest.mark.parametrize(("name", "value"), [("frozen", True), ("executable", "/opt/viewer")])
def test_a_program_that_embeds_python_is_not_started_again(monkeypatch, name, value):
    monkeypatch.setattr(compiling._QuickCache, "is_empty", lambda cache: True)
    monkeypatch.setattr(compiling, "_in_new_process", lambda _: pytest.fail("it was started"))
    monkeypatch.setattr(sys, name, value, raising=False)
    with compiling.compiled_alongside([compiling.kernel(pairs._fill_band.py_func)], signal.pause):
        assert not compiling._compilers


def test_a_line_is_shown_while_a_kernel_compiles_in_any_thread():
    events = []

    @contextmanager
    def listener(description, total):
        events.append(description)
        yield None
        events.append("done")

    uncached = numba.njit(pairs._fill_band.py_func)
    arguments = np.zeros((2, 3, 1), np.uint64), np.zeros((3, 0)), 64.0, 0.0, np.zeros((2, 1))
    with progress.reported_to(listener), ThreadPoolExecutor(1) as thread:
        numba.njit(lambda: 1)()  # a user's own function
        for _ in range(2):
            thread.submit(uncached, *arguments).result()
    assert events == ["Compiling for this CPU (only once)", "done"]


DOCTOR = """
from smca_accel import selftest
from smca_accel.accel.cpu import coded, half_step, iteration, packed, pairs

selftest.check_device(next(selftest.devices()), 1)
for module in coded, half_step, iteration, packed, pairs:
    for name, value in vars(module).items():
        if getattr(value, "targetoptions", {}).get("nogil"):
            print(name, len(value.signatures))
"""


def test_the_doctor_compiles_every_kernel():
    lines = subprocess.check_output([sys.executable, "-c", DOCTOR], text=True).splitlines()
    assert len(lines) > 10
    assert not [line for line in lines if line.endswith(" 0")]
