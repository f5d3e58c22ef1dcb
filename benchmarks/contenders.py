"""The back ends and devices of this machine."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count, takewhile
from typing import NamedTuple
from unittest.mock import patch

import smca_accel as smca
from smca_accel.accel.cuda.dispatch import gpu_of
from smca_accel.backend import Backend


class Contender(NamedTuple):
    name: str
    library: str
    device: str | None = None
    kernels: bool = True

    @contextmanager
    def running(self) -> Iterator[Backend]:
        least_cells = 0 if self.kernels else float("inf")
        with (
            smca.backend_context(self.library, self.device) as backend,
            backend.activated(),
            patch("smca_accel.accel.MIN_CELLS_FOR_KERNELS", least_cells),
        ):
            yield backend

    def hardware(self) -> str | None:
        """The name of its device, or None if this machine lacks the library or the device."""
        try:
            with self.running() as backend:
                return gpu.describe() if (gpu := gpu_of(backend)) else "CPU"
        except smca.BackendError:
            return None


NUMPY = Contender("NumPy", "numpy")
PORTABLE = Contender("NumPy, no kernels", "numpy", kernels=False)


def _gpus(name: str, library: str) -> Iterator[Contender]:
    devices = (Contender(f"{name} cuda:{n}", library, f"cuda:{n}") for n in count())
    return takewhile(Contender.hardware, devices)


# The portable code defines the answers, so it comes first.
CONTENDERS = [
    *filter(Contender.hardware, [PORTABLE, NUMPY, Contender("PyTorch CPU", "torch", "cpu")]),
    *_gpus("CuPy", "cupy"),
    *_gpus("PyTorch", "torch"),
]
