"""What `smca doctor` runs: every kernel against its portable twin, on every device."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from time import perf_counter
from typing import Any, NamedTuple

from smca_accel import progress
from smca_accel.accel import portable
from smca_accel.accel.cuda.dispatch import LAUNCHERS, gpu_of
from smca_accel.accel.samples import Sample, disagreement, samples_for
from smca_accel.backend import Backend, backend_context
from smca_accel.errors import BackendError
from smca_accel.solver.projection.dual_newton import minimise_dual
from smca_accel.solver.projection.root_search import shrink
from smca_accel.threads import thread_count

_PRODUCTS = ("packed_product", "packed_adjoint", "coded_lookup", "coded_sums")
# The two functions of the solver run no kernel on NumPy arrays, so they serve as the twins.
TWINS: dict[str, Callable[..., Any]] = {
    **{name: getattr(portable, name) for name in _PRODUCTS},
    "shrink": shrink,
    "minimise_dual": minimise_dual,
}
_TIMED_CALLS = 3


class Trial(NamedTuple):
    operation: str
    sample: str
    error: float | None = None
    rate: float | None = None  # the sample's work per second
    failure: str = ""


class DeviceReport(NamedTuple):
    backend: str
    status: str
    trials: list[Trial]


def check_devices(scale: int) -> list[DeviceReport]:
    """Check the kernels of the CPU, and then those of each GPU under each library."""
    cpu = import_module("smca_accel.accel.cpu")
    with backend_context("numpy") as host:
        trials = _trials({name: getattr(cpu, name) for name in TWINS}, host, scale, lambda: None)
    status = f"Numba kernels on {thread_count()} CPU threads"
    return [DeviceReport("numpy", status, trials), *_gpus("cupy", scale), *_gpus("torch", scale)]


def _gpus(library: str, scale: int) -> Iterator[DeviceReport]:
    number = 0
    while True:
        try:
            with backend_context(library, f"cuda:{number}") as backend:
                gpu = gpu_of(backend)
        except BackendError as error:
            if number == 0:
                yield DeviceReport(library, f"no GPU. {error}", [])
            return
        assert gpu is not None
        free, total = gpu.memory()
        kernels = {name: partial(launcher, gpu) for name, launcher in LAUNCHERS.items()}
        with gpu.backend.activated():
            trials = _trials(kernels, gpu.backend, scale, gpu.synchronise)
        status = f"{gpu.describe()}, {free / 1e9:.1f} of {total / 1e9:.1f} GB free"
        yield DeviceReport(f"{library} on cuda:{number}", status, trials)
        number += 1


def _trials(
    kernels: dict[str, Any], backend: Backend, scale: int, wait: Callable[[], None]
) -> list[Trial]:
    trials: list[Trial] = []
    with progress.task(f"Kernels on {backend.name}", len(kernels)) as advance:
        for name, kernel in kernels.items():
            for sample in samples_for(name, scale):
                try:
                    trials += filter(None, [_trial(name, kernel, sample, backend, wait)])
                except Exception as error:  # whatever it is belongs in the report
                    failure = f"{type(error).__name__}: {error}"
                    trials.append(Trial(name, sample.description, failure=failure))
            advance(1)
    return trials


def _trial(
    name: str, kernel: Any, sample: Sample, backend: Backend, wait: Callable[[], None]
) -> Trial | None:
    """Compare and time a kernel on one sample. Return None if it leaves the sample to its twin."""
    arguments = sample.on(backend)
    if (answer := kernel(*arguments)) is None:
        return None
    error = disagreement(answer, TWINS[name](*sample.arguments))
    wait()
    started = perf_counter()
    for _ in range(_TIMED_CALLS):
        kernel(*arguments)
    wait()
    rate = _TIMED_CALLS * sample.work / (perf_counter() - started)
    failure = f"the limit is {sample.tolerance:.0e}" if error > sample.tolerance else ""
    return Trial(name, sample.description, error, rate, failure)
