"""The choice between a CUDA kernel and its portable twin."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from importlib import import_module
from threading import Lock
from typing import Any, ParamSpec, TypeVar

import numpy as np

from smca_accel.accel.cuda import launchers, pairs, products, signs
from smca_accel.accel.cuda.device import Gpu, KernelError
from smca_accel.accel.samples import disagreement, samples_for
from smca_accel.backend import Backend, backend_of
from smca_accel.errors import notify

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

LAUNCHERS: dict[str, Callable[..., Any]] = {
    launcher.__name__: launcher
    for launcher in (
        products.mma_product,
        products.mma_adjoint,
        products.packed_product,
        products.packed_adjoint,
        products.coded_lookup,
        products.coded_sums,
        launchers.shrink,
        launchers.minimise_dual,
        launchers.usual_half_step,
        launchers.assess_iteration,
        signs.flipped_product,
        signs.flipped_adjoint,
        pairs.planes_of,
        pairs.band_r2,
        pairs.candidates,
    )
}
_CLASS_OF = {"cupy": ("on_cupy", "CupyGpu"), "torch": ("on_torch", "TorchGpu")}
_gpus: dict[tuple[str, str], Gpu | None] = {}
_turn = Lock()


def gpu_of(backend: Backend) -> Gpu | None:
    """Return the CUDA device that holds `backend`'s arrays, if one does."""
    key = backend.name, str(backend.device)
    if key not in _gpus:
        gpu = None
        if backend.name == "cupy" or (backend.name == "torch" and backend.device.type == "cuda"):
            module, name = _CLASS_OF[backend.name]
            gpu = getattr(import_module(f"{__package__}.{module}"), name)(backend)
        _gpus[key] = gpu
    return _gpus[key]


def with_cuda_kernel(
    twin: Callable[Arguments, Result], name: str = ""
) -> Callable[Arguments, Result]:
    """Run the kernel `name`, or else the twin's namesake, when the first argument is on a GPU.

    The kernel must first agree with the twin on small samples. If it does not, or ever fails to
    compile or launch, the twin takes over on the same device.
    """
    name = name or twin.__name__
    launcher = LAUNCHERS[name]

    @wraps(twin)
    def dispatch(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        gpu = None if isinstance(args[0], np.ndarray) else gpu_of(backend_of(args[0]))
        if gpu is not None and gpu.trusted.get(name, True):
            try:
                if name not in gpu.trusted:
                    _check(gpu, launcher, twin)
                    gpu.trusted[name] = True
                if (result := launcher(gpu, *args, **kwargs)) is not None:
                    return result
            except KernelError as error:
                gpu.trusted[name] = False
                notify(
                    f"The CUDA kernel for {name} failed ({str(error)[:500]}). Slower "
                    "code takes its place on the same device. Run `smca doctor` for a report."
                )
        return twin(*args, **kwargs)

    return dispatch


@contextmanager
def taking_turns(gpu: Gpu) -> Iterator[None]:
    """Use the GPU from any host thread, one thread at a time."""
    with _turn, gpu.backend.activated():
        yield


def _check(gpu: Gpu, launcher: Callable[..., Any], twin: Callable[..., Any]) -> None:
    for sample in samples_for(launcher.__name__):
        if (answer := launcher(gpu, *sample.on(gpu.backend))) is None:
            continue
        if (error := disagreement(answer, twin(*sample.arguments))) > sample.tolerance:
            raise KernelError(f"it differs from its twin by {error:.1e} on {sample.description}")
