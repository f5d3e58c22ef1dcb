"""One contender's turn at one piece of work: warm up, time, record memory, compare answers."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
import pytest

from benchmarks.memory import device_peak, host_rise
from smca_accel.accel.cuda.dispatch import gpu_of
from smca_accel.backend import Backend, to_host

SMCA = (sys.executable, "-m", "smca_accel")

_SECONDS_OF_ROUNDS = 4
_MAX_ROUNDS = 30
# A child's peak memory starts at its parent's, so a small process stands between.
_LAUNCHER = """
import os, sys
quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
child = os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ, file_actions=quiet)
_, status, usage = os.wait4(child, 0)
print(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass
class Turn:
    benchmark: Any  # pytest-benchmark's fixture
    first_answers: dict[str, tuple[str, np.ndarray]]  # by work, shared by all turns
    work: str
    contender: str
    brief: bool  # whether one round will do

    def __post_init__(self) -> None:
        self.benchmark.group = self.work
        self.record["contender"] = self.contender

    @property
    def record(self) -> dict[str, Any]:
        return self.benchmark.extra_info

    def call(self, function: Callable[[], Any], backend: Backend | None = None) -> Any:
        """Time `function`, after a call that warms it up and one that measures its memory."""
        gpu = gpu_of(backend) if backend else None

        def finished() -> Any:
            result = function()
            if gpu:
                gpu.synchronise()
            return result

        seconds = _SECONDS_OF_ROUNDS if self.brief else _seconds(finished)
        # A long call is timed once, with its memory watched.
        if seconds < _SECONDS_OF_ROUNDS:
            with self._watching(backend if gpu else None):
                seconds = _seconds(finished)
            return self.time(finished, min(_MAX_ROUNDS, max(3, int(_SECONDS_OF_ROUNDS / seconds))))
        with self._watching(backend if gpu else None):
            return self.time(finished, rounds=1)

    def process(
        self,
        command: Sequence[object],
        rounds: int,
        environment: Mapping[str, str] | None = None,
        warm_up: bool = True,
    ) -> None:
        """Time a whole process, and record its peak resident memory."""

        def run() -> None:
            self.record["peak_bytes"] = peak_bytes_of(command, environment or {})

        if warm_up and not self.brief:
            run()
        self.time(run, rounds)

    def time(self, function: Callable[[], Any], rounds: int) -> Any:
        return self.benchmark.pedantic(function, rounds=1 if self.brief else rounds)

    def agrees(self, answer: Any, tolerance: float) -> None:
        """Compare with the first answer given to this work, relative to its largest value."""
        answer = np.array(to_host(answer))
        name, first = self.first_answers.setdefault(self.work, (self.contender, answer))
        if first is not answer:
            assert answer.shape == first.shape
            self.differs(name, float(np.abs(answer - first).max() / np.abs(first).max()), tolerance)

    def differs(self, other: str, difference: float, tolerance: float) -> None:
        self.record.update(compared_with=other, difference=difference)
        self.record["agrees"] = bool(difference <= tolerance)
        assert self.record["agrees"], f"{self.contender} differs from {other} by {difference:.1e}"

    @contextmanager
    def _watching(self, gpu_backend: Backend | None) -> Iterator[None]:
        on_device = device_peak(self.record, gpu_backend) if gpu_backend else nullcontext()
        with host_rise(self.record), on_device:
            yield


def peak_bytes_of(command: Sequence[object], environment: Mapping[str, str]) -> int:
    """Run a command, and return its peak resident memory."""
    variables = {**os.environ, **environment}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its byte code
    launch = [sys.executable, "-I", "-S", "-c", _LAUNCHER, *map(str, command)]
    done = subprocess.run(launch, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, f"{' '.join(map(str, command))}\n{done.stderr}"
    return int(done.stdout)


def _seconds(function: Callable[[], Any]) -> float:
    started = perf_counter()
    function()
    return perf_counter() - started


def and_repeats(first: Any, *others: Any) -> list[Any]:
    """Parameters, of which a smoke run needs only the first."""
    return [first, *(pytest.param(other, marks=pytest.mark.repeats_code) for other in others)]
