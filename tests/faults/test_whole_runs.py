"""A folder holds one run, and a file that shrinks under a pass gives a message."""

import signal
import subprocess
import sys

import pytest
from commands import smca as run

import smca_accel as smca
from smca_accel.io.staging import staged


def python(code, folder):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)


def test_a_second_run_into_one_folder_is_refused(tmp_path):
    (table := tmp_path / "a.csv").write_text("a,b\nx,u\ny,v\nx,v\n")
    with staged(out := tmp_path / "out", alone=True):
        assert "Another run" in run("fit", table, "-k", 1, "-o", out, code=2).stderr
    run("fit", table, "-k", 1, "--no-report", "-o", out)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_between_the_renames_waits_for_the_last(tmp_path, number):
    code = f"""
import pathlib, signal
from smca_accel.io.staging import staged
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
replace = pathlib.Path.replace
pathlib.Path.replace = lambda *paths: (replace(*paths), signal.raise_signal({number:d}))
with staged(pathlib.Path("out")) as folder:
    for name in "abc":
        (folder / name).touch()
"""
    assert python(code, tmp_path).returncode == -number
    assert sorted(file.name for file in (tmp_path / "out").iterdir()) == [*"abc"]


def test_a_mapped_file_that_is_cut_short_during_a_pass_gives_an_error(tmp_path):
    smca.simulate(tmp_path / "c", n_samples=400, n_variants=2200)
    code = """
import os, smca_accel as smca
from concurrent.futures import ThreadPoolExecutor
from smca_accel.data.mapped_files import unchanged
packed = smca.read("c.bed").packed
with unchanged(packed), ThreadPoolExecutor(4) as threads:
    os.truncate("c.bed", 100)
    list(threads.map(lambda _: packed.sum(), range(4)))
"""
    result = python(code, tmp_path)
    assert result.returncode == 1
    assert "has changed since it was opened" in result.stderr
