"""Checkpoints, signals and full disks."""

import resource
import signal
import subprocess
import sys
from itertools import product

import numpy as np
import pandas as pd
import pytest
from commands import contents
from commands import smca as run
from support import survey

import smca_accel as smca
from smca_accel import InputError, Notice, SparseMCA
from smca_accel.solver import sgsvd

# Runs the command, and sends itself a signal at the nth call of a function.
SIGNALLED = """
import os, pydoc, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
number, module, name, calls_left = int(sys.argv[1]), *sys.argv[2:4], int(sys.argv[4])
module = pydoc.locate(module)
function = getattr(module, name)
def signalling(*arguments, **options):
    global calls_left
    if not (calls_left := calls_left - 1):
        os.kill(os.getpid(), number)
    return function(*arguments, **options)
setattr(module, name, signalling)
sys.argv[1:] = sys.argv[5:]
from smca_accel.cli import main
main()
"""
COMPONENT = "smca_accel.solver.sgsvd._Extraction", "_sparse"
WRITING = "smca_accel.cli.runner", "write_summary"
FIT = "fit", "survey.csv", "-k", 4, "--variables", "none,4,4,4", "-o", "out"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey().to_csv("survey.csv", index=False)
    return tmp_path


def signalled(number, place, call, *arguments):
    command = map(str, [sys.executable, "-c", SIGNALLED, int(number), *place, call, *arguments])
    return subprocess.run(list(command), capture_output=True, text=True, timeout=120)


def counting(monkeypatch, fail_at=None):
    calls, find = [], sgsvd._Extraction._sparse

    def counted(*arguments):
        calls.append(None)
        if len(calls) == fail_at:
            raise KeyboardInterrupt
        return find(*arguments)

    monkeypatch.setattr(sgsvd._Extraction, "_sparse", counted)
    return calls


def test_a_killed_fit_resumes_after_its_last_component(folder, monkeypatch):
    assert signalled(signal.SIGKILL, COMPONENT, 3, *FIT, "--checkpoint").returncode == -9
    assert "other options" in run(*FIT, "--checkpoint", "--seed", 1, code=2).stderr
    calls = counting(monkeypatch)
    assert "Resuming" in run(*FIT, "--checkpoint").stderr
    assert len(calls) == 1
    assert not (folder / "out/checkpoint").exists()
    run(*FIT[:-1], "whole")
    for name in "eigenvalues.csv", "rows.csv", "columns.csv":
        assert (folder / "out" / name).read_bytes() == (folder / "whole" / name).read_bytes()


@pytest.mark.parametrize(
    ("change", "backend"),
    [
        *product(["cell", "nothing"], ["numpy", "torch", "array_api_strict"]),
        *product(["weights", "groups", "damage"], ["numpy"]),
    ],
    indirect=["backend"],
)
def test_a_checkpoint_is_for_its_own_fit_alone(change, folder, monkeypatch, backend):
    table, arguments = survey(), {"row_groups": np.arange(120) % 3}
    radius = 1.5 if change in ("groups", "nothing") and backend.name == "numpy" else None
    model = SparseMCA(2, n_variables=4, row_radius=radius, n_starts=2)
    expected = model.fit(table, **arguments).transform(table, **arguments)
    counting(monkeypatch, fail_at=2)
    with pytest.raises(KeyboardInterrupt), smca.checkpoint("kept"):
        model.fit(table, **arguments)
    if change == "nothing":
        with pytest.warns(Notice, match="Resuming"), smca.checkpoint("kept"):
            model.fit(table, **arguments)
        pd.testing.assert_frame_equal(model.transform(table, **arguments), expected)
        return
    if change == "cell":
        table.iloc[5, 0] = "a" if table.iloc[5, 0] == "b" else "b"
    elif change == "weights":
        arguments["sample_weight"] = 1 + (np.arange(120) == 7)
    elif change == "groups":
        arguments["row_groups"] = np.arange(120) // 40
    else:
        next((folder / "kept").iterdir()).write_bytes(b"PK\x03\x04 cut")
    with pytest.raises(InputError, match=r"other data|damaged"), smca.checkpoint("kept"):
        model.fit(table, **arguments)
    assert len(list((folder / "kept").iterdir())) == 1


@pytest.mark.parametrize(
    ("number", "place", "code"),
    [
        (signal.SIGINT, COMPONENT, 130),
        (signal.SIGTERM, WRITING, 143),
        (signal.SIGKILL, WRITING, -9),
    ],
)
def test_a_signal_leaves_earlier_results_whole(folder, number, place, code):
    run("fit", "survey.csv", "-o", "out")
    before, result = contents(folder / "out"), signalled(number, place, 1, *FIT)
    assert result.returncode == code
    assert "Traceback" not in result.stderr
    assert {name: (folder / "out" / name).read_bytes() for name in before} == before
    assert number == signal.SIGKILL or contents(folder / "out") == before


def test_a_full_disk_leaves_earlier_results_whole_and_the_checkpoint_usable(folder, monkeypatch):
    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    run("fit", "survey.csv", "-o", "out")
    before, command = contents(folder / "out"), [sys.executable, "-m", "smca_accel", *map(str, FIT)]
    result = subprocess.run(
        [*command, "--checkpoint"], preexec_fn=little_room, capture_output=True, text=True
    )
    assert result.returncode == 2
    assert "Cannot write" in result.stderr
    assert {name: (folder / "out" / name).read_bytes() for name in before} == before
    calls = counting(monkeypatch)
    run(*FIT, "--checkpoint")
    assert not calls
