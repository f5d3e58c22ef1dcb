import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import smca_accel as smca


@pytest.fixture(autouse=True)
def _no_default(monkeypatch):
    monkeypatch.setattr("smca_accel.backend._process_default", None)
    monkeypatch.delenv("SMCA_BACKEND", raising=False)


def name_in_another_thread():
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(smca.get_backend).result().name


def test_a_call_overrides_the_environment_in_every_thread(monkeypatch):
    assert smca.get_backend().name == "numpy"
    monkeypatch.setenv("SMCA_BACKEND", "array_api_strict")
    assert smca.get_backend().name == "array_api_strict"
    smca.set_backend("numpy")
    assert smca.get_backend().name == name_in_another_thread() == "numpy"


def test_a_context_holds_in_its_own_thread_until_it_ends(torch):
    smca.set_backend("torch", device="cpu")
    with smca.backend_context("numpy"):
        assert (smca.get_backend().name, name_in_another_thread()) == ("numpy", "torch")
    assert smca.get_backend().name == "torch"


def test_an_unknown_name_lists_the_real_ones(monkeypatch):
    monkeypatch.setenv("SMCA_BACKEND", "nunpy")
    with pytest.raises(smca.BackendError, match=r"'nunpy'.*numpy, torch, cupy"):
        smca.get_backend()


def test_a_missing_library_gets_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "array_api_compat.cupy", None)
    with pytest.raises(smca.BackendError, match="pip install 'cupy-cuda12x"):
        smca.set_backend("cupy")
    assert smca.get_backend().name == "numpy"


def test_a_missing_device_is_an_error_not_a_fallback(torch):
    with pytest.raises(smca.BackendError, match="cuda:99"):
        smca.set_backend("torch", device="cuda:99")


@pytest.mark.parametrize(
    ("program", "unwanted"),
    [
        ("import smca_accel.cli", {"numpy", "pandas", "sklearn"}),
        ("import smca_accel as s; s.MCA(1).fit([[0, 1], [1, 0], [1, 1]])", {"numba", "torch"}),
    ],
)
def test_heavy_libraries_load_only_when_needed(program, unwanted):
    command = [sys.executable, "-c", f"{program}; import sys; print(*sys.modules)"]
    loaded = set(subprocess.check_output(command, text=True).split())
    assert "smca_accel" in loaded
    assert not loaded & unwanted
