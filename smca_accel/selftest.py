"""What `smca doctor` runs on every device: each kernel against its twin, and whole fits."""

import platform
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from importlib import import_module, metadata
from itertools import count
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.accel import portable
from smca_accel.accel.cuda.dispatch import LAUNCHERS, gpu_of
from smca_accel.accel.pairs import MANY_SAMPLES, band_r2, candidates, planes_of
from smca_accel.accel.samples import Sample, disagreement, samples_for
from smca_accel.accel.signs import flipped_adjoint, flipped_product
from smca_accel.backend import Backend, backend_context
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.packing import MISSING_CODE, bytes_per_variant, pack_codes
from smca_accel.data.partition import Range, ranges
from smca_accel.errors import BackendError, silenced
from smca_accel.models.analyses.mca import MCA, SparseMCA
from smca_accel.models.analyses.pca import PCA
from smca_accel.solver.als import assess_iteration
from smca_accel.solver.half_step import usual_half_step
from smca_accel.solver.root_search import minimise_dual, shrink
from smca_accel.threads import map_in_order, thread_count
from smca_accel.version import __version__

# The largest relative error of an eigenvalue that passes.
TOLERANCE = 1e-6
_POPULATIONS, _CALLS_AT_ONCE = 6, 1 << 21
_LARGEST_SCALE = 100
_PRODUCTS = ("packed_product", "packed_adjoint", "coded_lookup", "coded_sums")
# The functions of the solver run no kernel on NumPy arrays, so they serve as the twins.
CPU_TWINS: dict[str, Callable[..., Any]] = {
    **{name: getattr(portable, name) for name in _PRODUCTS},
    "shrink": shrink,
    "minimise_dual": minimise_dual,
    "usual_half_step": usual_half_step,
    "assess_iteration": assess_iteration,
}
TWINS = {
    **CPU_TWINS,
    **{
        twin.__name__: twin
        for twin in (
            flipped_product,
            flipped_adjoint,
            planes_of,
            band_r2,
            candidates,
        )
    },
    "mma_product": portable.packed_product,
    "mma_adjoint": portable.packed_adjoint,
}
_TIMED_CALLS = 3
_PACKAGE_PREFIXES = (
    "array-api-compat",
    "cuda-bindings",
    "cuda-core",
    "cupy",
    "numba",
    "numpy",
    "nvidia-cuda-nvrtc",
    "pandas",
    "scikit-learn",
    "torch",
)


class TrialFit(NamedTuple):
    name: str
    model: Callable[[], Any]
    data: Any

    @property
    def size(self) -> str:
        return "{:,} x {:,}".format(*self.data.shape)

    def run(self, backend: Backend) -> tuple[np.ndarray, float]:
        """Return the eigenvalues, and the seconds from the host's data to the host's results."""
        with backend_context(backend.name, backend.device), silenced():
            started = perf_counter()
            return self.model().fit(self.data).eigenvalues_, perf_counter() - started

    def error_on(self, backend: Backend) -> float | None:
        """Compare the eigenvalues with NumPy's. On NumPy itself, the fit only has to run."""
        values, _ = self.run(backend)
        with backend_context("numpy") as host:
            return None if backend == host else relative_error(values, self.run(host)[0])


def relative_error(values: np.ndarray, expected: np.ndarray) -> float:
    return float(np.abs(values / expected - 1).max())


def small_fits() -> list[TrialFit]:
    """Between them they use matrix products, eigendecompositions, linear solves and sorts."""
    cohort = cohort_of(60, 80)
    return [
        TrialFit("MCA", partial(MCA, 3), cohort),
        TrialFit("sparse MCA", partial(SparseMCA, 2, n_variables=8, n_starts=2), cohort),
        TrialFit("PCA with imputation", partial(PCA, 1, missing="impute"), cohort.to_frame()),
    ]


def timed_fits(scale: int) -> list[TrialFit]:
    scale = min(scale, _LARGEST_SCALE)
    cohort, count = cohort_of(100 * scale, 2_500 * scale), min(200, 10 * scale)
    sparse = partial(SparseMCA, 5, n_variables=count)
    return [
        TrialFit("MCA, 5 components", partial(MCA, 5), cohort),
        TrialFit(f"sparse MCA, {count} variants each", sparse, cohort),
        TrialFit("the same, robust", partial(sparse, robust=True), cohort),
    ]


@lru_cache(1)
def cohort_of(n_samples: int, n_variants: int) -> Genotypes:
    """Simulate a few populations, quickly enough for a size that fills a GPU."""
    populations, spreads = np.arange(n_samples) % _POPULATIONS, np.linspace(0.05, 0.2, _POPULATIONS)
    packed = np.empty((n_variants, bytes_per_variant(n_samples)), np.uint8)

    def fill(tile: Range) -> None:
        rng, count = np.random.default_rng(tile[0]), tile[1] - tile[0]
        frequencies = rng.uniform(0.2, 0.8, (count, 1)) + spreads * rng.normal(
            size=(count, _POPULATIONS)
        )
        limits = (255 * frequencies.clip(0, 1)).astype(np.uint8).take(populations, axis=1)
        words = rng.bit_generator.random_raw(-(-3 * limits.size // 8))
        first, second, third = words.view(np.uint8)[: 3 * limits.size].reshape(3, count, -1)
        counts = (first < limits).view(np.uint8) + (second < limits)
        codes = counts + (counts > 0)
        codes[third == 0] = MISSING_CODE
        packed[slice(*tile)] = pack_codes(codes)

    list(map_in_order(fill, ranges(n_variants, max(1, _CALLS_AT_ONCE // n_samples))))
    variants = pd.DataFrame({"chromosome": "1", "position": 5_000 * np.arange(1, n_variants + 1)})
    return Genotypes(packed, pd.DataFrame(index=range(n_samples)), variants)


class Trial(NamedTuple):
    operation: str
    sample: str
    error: float | None = None
    rate: float | None = None  # the sample's work per second
    failure: str = ""
    seconds: float | None = None


class Device(NamedTuple):
    name: str
    status: str
    backend: Backend | None  # None if the library has no GPU


class DeviceReport(NamedTuple):
    backend: str
    status: str
    trials: list[Trial]


def check_device(device: Device, scale: int) -> DeviceReport:
    """Compare each kernel with its twin, and a few small fits with NumPy's."""
    trials = []
    if (backend := device.backend) is not None:
        with backend.activated():
            trials = _kernel_trials(backend, scale) + _fit_trials(backend)
    return DeviceReport(device.name, device.status, trials)


def versions() -> str:
    """List the versions that matter in a bug report."""
    known = {d.name.lower().replace("_", "-"): d.version for d in metadata.distributions()}
    names = sorted(name for name in known if name.startswith(_PACKAGE_PREFIXES))
    ours = f"smca {__version__}, Python {platform.python_version()}, {platform.platform()}"
    return f"{ours}\n" + ", ".join(f"{name} {known[name]}" for name in names)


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
    trials, fits = [], small_fits()
    if backend.name == "numpy":  # large enough to compile the remaining kernels
        robust = partial(SparseMCA, 1, n_variables=20, n_starts=2, robust=True, noise_floor=False)
        fits.append(TrialFit("robust sparse MCA", robust, cohort_of(MANY_SAMPLES, 2_500)))
        answers = pd.DataFrame(np.random.default_rng(0).integers(5, size=(10_000, 10)))
        fits.append(TrialFit("MCA of a table", partial(MCA, 1), answers))
    for fit in fits:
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
    seconds = (perf_counter() - started) / _TIMED_CALLS
    failure = f"the limit is {sample.tolerance:.0e}" if error > sample.tolerance else ""
    return Trial(name, sample.description, error, sample.work / seconds, failure, seconds)


class Timing(NamedTuple):
    fit: str
    size: str
    device: str
    seconds: float
    # These compare it with the first device. The errors are those of each eigenvalue and their sum.
    speed: float
    error: float
    total_error: float


def timings(scale: int) -> Iterator[Timing]:
    """Time a few fits on the CPU, and then on every other device."""
    with progress.task("Simulating"):
        fits = timed_fits(scale)
    return timings_of(fits, list(devices()))


def timings_of(
    fits: list[TrialFit], chosen: list[Device], warm_up: bool = True
) -> Iterator[Timing]:
    """Time each fit on each device. With `warm_up`, an untimed run first compiles the kernels."""
    for fit in fits:
        results = []
        for name, _, backend in chosen:
            if backend is None:
                continue
            with progress.task(f"{fit.name}: {name}"):
                if warm_up:
                    fit.run(backend)
                results.append(fit.run(backend))
            (expected, on_first), (values, seconds) = results[0], results[-1]
            errors = relative_error(values, expected), relative_error(values.sum(), expected.sum())
            yield Timing(fit.name, fit.size, name, seconds, on_first / seconds, *errors)
