"""What `smca doctor` runs on every device: each kernel against its twin, and whole fits."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from itertools import count
from time import perf_counter
from typing import Any, NamedTuple

from smca_accel import progress
from smca_accel.accel import portable
from smca_accel.accel.cuda.dispatch import LAUNCHERS, gpu_of
from smca_accel.accel.kinship import candidates
from smca_accel.accel.linkage import band_r2
from smca_accel.accel.samples import Sample, disagreement, samples_for
from smca_accel.backend import Backend, backend_context
from smca_accel.errors import BackendError
from smca_accel.selftest.fits import TOLERANCE, small_fits
from smca_accel.solver.als import assess_iteration
from smca_accel.solver.projection.dual_newton import minimise_dual
from smca_accel.solver.projection.half_step import usual_half_step
from smca_accel.solver.projection.root_search import shrink
from smca_accel.threads import thread_count

_PRODUCTS = ("packed_product", "packed_adjoint", "coded_lookup", "coded_sums")
# The two functions of the solver run no kernel on NumPy arrays, so they serve as the twins.
CPU_TWINS: dict[str, Callable[..., Any]] = {
    **{name: getattr(portable, name) for name in _PRODUCTS},
    "shrink": shrink,
    "minimise_dual": minimise_dual,
}
TWINS = CPU_TWINS | {
    twin.__name__: twin for twin in (usual_half_step, assess_iteration, band_r2, candidates)
}
_TIMED_CALLS = 3


class Trial(NamedTuple):
    operation: str
    sample: str
    error: float | None = None
    rate: float | None = None  # the sample's work per second
    failure: str = ""


class Device(NamedTuple):
    name: str
    status: str
    backend: Backend | None  # None if the library has no GPU


class DeviceReport(NamedTuple):
    backend: str
    status: str
    trials: list[Trial]


def check_devices(scale: int) -> list[DeviceReport]:
    """Check the CPU, and then each GPU under each library."""
    reports = []
    for name, status, backend in devices():
        trials = []
        if backend is not None:
            with backend.activated():
                trials = _kernel_trials(backend, scale) + _fit_trials(backend)
        reports.append(DeviceReport(name, status, trials))
    return reports


def devices() -> Iterator[Device]:
    """List the CPU and each GPU under each library, and say why a library has none."""
    with backend_context("numpy") as host:
        pass
    yield Device("numpy", f"Numba kernels on {thread_count()} CPU threads", host)
    with suppress(BackendError):
        with backend_context("torch", "cpu") as host:
            pass
        yield Device("torch on cpu", "the same kernels", host)
    for library in "cupy", "torch":
        for number in count():
            try:
                with backend_context(library, f"cuda:{number}") as backend:
                    gpu = gpu_of(backend)
            except BackendError as error:
                if number == 0:
                    yield Device(library, f"no GPU. {error}", None)
                break
            assert gpu is not None
            free, total = gpu.memory()
            status = f"{gpu.describe()}, {free / 1e9:.1f} of {total / 1e9:.1f} GB free"
            yield Device(f"{library} on cuda:{number}", status, gpu.backend)


def _kernel_trials(backend: Backend, scale: int) -> list[Trial]:
    if gpu := gpu_of(backend):
        kernels = {name: partial(launcher, gpu) for name, launcher in LAUNCHERS.items()}
        return _trials(kernels, backend, scale, gpu.synchronise)
    cpu = import_module("smca_accel.accel.cpu")
    names = CPU_TWINS if backend.name == "numpy" else ()
    return _trials({name: getattr(cpu, name) for name in names}, backend, scale, lambda: None)


def _fit_trials(backend: Backend) -> list[Trial]:
    trials = []
    for fit in small_fits():
        try:
            error = fit.error_on(backend)
            failure = "" if error is None or error <= TOLERANCE else f"the limit is {TOLERANCE:.0e}"
            trials.append(Trial(fit.name, fit.size, error, failure=failure))
        except Exception as cause:  # whatever it is belongs in the report
            trials.append(Trial(fit.name, fit.size, failure=f"{type(cause).__name__}: {cause}"))
    return trials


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
