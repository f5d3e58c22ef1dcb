"""`scripts/gpu-check`, with the emulator for its GPU."""

import json
import os
import subprocess
import sys

import pytest
from support import ROOT

from benchmarks import gpu_check
from smca_accel import selftest
from smca_accel.accel.cuda.dispatch import LAUNCHERS


@pytest.fixture
def check(one_emulated_gpu, emulated, monkeypatch, tmp_path):
    emulated.trusted = dict.fromkeys(LAUNCHERS, True)
    monkeypatch.setattr(gpu_check, "SIZES", gpu_check.Sizes((70, 40), (30, 20), (24, 20), 1))
    monkeypatch.setattr(gpu_check, "thread_count", lambda: 1)
    monkeypatch.setattr(selftest, "LAUNCHERS", {"band_r2": LAUNCHERS["band_r2"]})
    monkeypatch.setattr(selftest, "small_fits", list)
    monkeypatch.setattr("smca_accel.fit.noise._DRAWS_IF_SMALL", 1)

    def run(test):
        (path := tmp_path / "test_one.py").write_text(f"import pytest\ndef test(): {test}")
        monkeypatch.setattr(gpu_check, "TESTS", [str(path)])
        status = gpu_check.main(["--out", str(tmp_path)])
        results = json.loads((tmp_path / "results.json").read_text())
        return status, results, (tmp_path / "table.md").read_text()

    return run


def test_it_reports_the_device_its_kernels_and_its_fits(check):
    status, results, table = check("pass")
    assert (status, results["tests"][0]["passed"]) == (0, 1), table
    assert [len(results[step]) for step in ("kernels", "products", "fits")] == [1, 8, 9]
    assert all(line["seconds"] > 0 < line["share"] for line in results["products"])
    for text in "CPU emulator, sm_80", "| band_r2 |", "GB/s", "times the speed of numpy":
        assert text in table
    assert {line.count("|") for line in table.split("\n\n")[0].splitlines()} == {5}


def test_it_fails_on_a_wrong_kernel_on_skipped_tests_and_on_an_error(check, monkeypatch):
    wrong = {"band_r2": lambda *arguments: LAUNCHERS["band_r2"](*arguments) + 1}
    monkeypatch.setattr(selftest, "LAUNCHERS", wrong)
    monkeypatch.setattr(selftest, "cohort_of", lambda *_: 1 / 0)
    status, _, table = check("pytest.skip()")
    failed = [line.split(" | ")[0] for line in table.splitlines() if "FAILED" in line]
    assert (status, failed) == (1, ["| band_r2", "| GPU tests", "| fits"])


def test_without_a_gpu_it_says_so(tmp_path):
    environment = os.environ | {"PYTHON": sys.executable, "CUDA_VISIBLE_DEVICES": ""}
    command = [ROOT / "scripts" / "gpu-check", "--out", tmp_path / "out"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout.splitlines()[0]) == (2, "There is no GPU to check.")
    assert not (tmp_path / "out").exists()
