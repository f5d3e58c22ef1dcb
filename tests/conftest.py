import gc
import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from compilations import is_unchanged
from emulation import emulating

import smca_accel as smca
from smca_accel.accel.cuda import dispatch

SHARED = Path(__file__).resolve().parents[2] / "shared"

with suppress(ImportError):  # scripts/gpu-check does without it
    from hypothesis import settings

    settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
    settings.load_profile("seeded")


def _unavailable(reason):
    (pytest.fail if os.getenv("CI") == "true" else pytest.skip)(reason)


def pytest_collection_finish():
    # Otherwise each full collection of garbage would visit every library and every test.
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_runtest_setup(item):
    for marker in item.iter_markers("compilation"):
        if not os.getenv("SMCA_COMPILE_ALL") and is_unchanged(*marker.args):
            pytest.skip(
                "its kernels and compilers are unchanged; scripts/test-compilations runs it"
            )


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        _unavailable("needs the real data and reference values in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def reference(shared):
    return lambda name: json.loads((shared / "reference" / f"{name}.json").read_text())


@pytest.fixture(scope="session")
def hapmap(shared):
    return smca.read(shared / "data" / "hapmap3" / "hapmap3.bed")


@pytest.fixture(scope="session")
def program():
    """Call it with the command line of plink2 or bcftools."""
    for name in ("plink2", "bcftools"):
        if not shutil.which(name):
            _unavailable(f"needs {name}")
    return lambda *words: subprocess.run(list(map(str, words)), check=True, capture_output=True)


@pytest.fixture(scope="session")
def chromium():
    return shutil.which("chromium") or _unavailable("needs chromium")


@pytest.fixture(scope="session")
def torch():
    try:
        import torch
    except ImportError:
        _unavailable("needs PyTorch")
    return torch


@pytest.fixture(params=["numpy", "torch", "array_api_strict"])
def backend(request):
    device = None
    if request.param == "torch":
        request.getfixturevalue("torch")
    if request.param == "array_api_strict":
        import array_api_strict

        # Arrays on this device refuse to mix with the host's.
        device = array_api_strict.Device("device1")
    with smca.backend_context(request.param, device) as chosen:
        yield chosen


@pytest.fixture(params=["portable", "numba"])
def kernels(request, monkeypatch):
    """Run on each implementation of the products, whatever the data's size."""
    threshold = 0 if request.param == "numba" else float("inf")
    monkeypatch.setattr("smca_accel.accel.MIN_CELLS_FOR_KERNELS", threshold)
    return request.param


@pytest.fixture(scope="session")
def cuda_libraries():
    """CuPy and cuda.core, which can be imported and can compile without a GPU."""
    try:
        import cupy
        from cuda import core
    except ImportError:
        _unavailable("needs CuPy and cuda.core")
    return cupy, core


@pytest.fixture(scope="session")
def compiler():
    if not shutil.which("g++") or sys.platform != "linux":
        _unavailable("the CUDA emulator needs Linux and g++")


@pytest.fixture
def emulated(compiler):
    with emulating() as gpu:
        yield gpu


@pytest.fixture
def one_emulated_gpu(emulated, monkeypatch):
    """To `smca doctor`, the machine has one GPU under CuPy, which is the emulator."""

    def backend_context(name, device=None):
        if (name, device) == ("cupy", "cuda:0"):
            return smca.backend_context(emulated.backend.name, emulated.backend.device)
        is_named = isinstance(device, str)
        return smca.backend_context(name, device.replace("cuda:", "cuda:9") if is_named else device)

    monkeypatch.setattr("smca_accel.selftest.backend_context", backend_context)


@pytest.fixture(
    params=["emulator", *(pytest.param(name, marks=pytest.mark.gpu) for name in ("cupy", "torch"))]
)
def gpu(request):
    """The emulator, and a real device under each library, as the back end in force."""
    if request.param == "emulator":
        yield request.getfixturevalue("emulated")
        return
    with ExitStack() as stack:
        try:
            gpu = dispatch.gpu_of(
                stack.enter_context(smca.backend_context(request.param, "cuda:0"))
            )
        except smca.BackendError:
            pytest.skip(f"needs a CUDA device and {request.param} built for it")
        yield gpu


@pytest.fixture(scope="session")
def simulation(tmp_path_factory):
    prefix = tmp_path_factory.mktemp("cohort") / "cohort"
    return smca.simulate(prefix, n_samples=1203, n_variants=4000, n_traits=2, n_planted=20)
