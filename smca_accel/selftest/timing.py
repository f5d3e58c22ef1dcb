"""The times of the same fits on each device."""

from collections.abc import Iterator
from typing import NamedTuple

from smca_accel import progress
from smca_accel.selftest.devices import devices
from smca_accel.selftest.fits import relative_error, timed_fits


class Timing(NamedTuple):
    fit: str
    size: str
    device: str
    seconds: float
    # These two compare it with NumPy.
    speed: float
    error: float


def timings(scale: int) -> Iterator[Timing]:
    """Time each fit's second run, since the first compiles the kernels."""
    usable = [(name, backend) for name, _, backend in devices() if backend is not None]
    with progress.task("Simulating"):
        fits = timed_fits(scale)
    for fit in fits:
        results = []
        for name, backend in usable:
            with progress.task(f"{fit.name}: {name}"):
                fit.run(backend)
                results.append(fit.run(backend))
            (expected, on_numpy), (values, seconds) = results[0], results[-1]
            error = relative_error(values, expected)
            yield Timing(fit.name, fit.size, name, seconds, on_numpy / seconds, error)
