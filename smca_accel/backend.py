"""Which array library and device a fit runs on, and how arrays travel there and back."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, TypeAlias

import array_api_compat
import numpy as np

from smca_accel.docstrings import documented_by
from smca_accel.errors import BackendError

# An array of any Array API library. The standard ships no static type for one.
Array: TypeAlias = Any

# name: (module that holds its Array API namespace, package that provides it)
_LIBRARIES = {
    "numpy": ("numpy", "numpy"),
    "torch": ("array_api_compat.torch", "torch (pytorch.org lists its builds)"),
    "cupy": ("array_api_compat.cupy", "'cupy-cuda12x[ctk]' (or cuda13x for CUDA 13)"),
    "array_api_strict": ("array_api_strict", "array-api-strict"),
}
_UPLOAD_BYTES = 1 << 26


@dataclass(frozen=True)
class Backend:
    """An array library, by name and as an Array API namespace, and one of its devices."""

    name: str
    device: Any
    xp: Any = field(repr=False, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        """Let fitted models be pickled. The namespace is a module, which cannot be."""
        return _load, (self.name, self.device)

    @property
    def shares_host_memory(self) -> bool:
        """Whether the CPU kernels can read this back end's arrays in place."""
        return self.name == "numpy" or (self.name == "torch" and self.device.type == "cpu")

    def activated(self) -> AbstractContextManager[object]:
        """Make the device current. CuPy computes there, wherever its operands are."""
        return self.device if self.name == "cupy" else nullcontext()

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        """Put host values on the device, without a copy where the library allows it."""
        if self.name == "torch" and isinstance(values, np.ndarray):
            # PyTorch has neither read-only tensors nor negative strides.
            values = np.require(values, requirements=["C", "W"])
        if self.name == "cupy" and isinstance(values, np.ndarray) and values.nbytes > _UPLOAD_BYTES:
            return self._in_chunks(values, dtype)
        return self.xp.asarray(values, dtype=dtype, device=self.device)

    def _in_chunks(self, values: np.ndarray, dtype: Any) -> Array:
        """Upload a large array. CuPy would first copy all of it into pinned host memory."""
        with self.activated():
            result = self.xp.empty(values.shape, dtype=dtype or values.dtype)
            length = _UPLOAD_BYTES * len(values) // values.nbytes
            for first in range(0, len(values), length or 1):
                part = slice(first, first + length) if length else first
                result[part] = self.asarray(values[part], dtype)
        return result

    def zeros(self, *shape: int, dtype: Any = None) -> Array:
        dtype = self.xp.float64 if dtype is None else dtype
        return self.xp.zeros(shape, dtype=dtype, device=self.device)

    def arange(self, stop: int) -> Array:
        return self.xp.arange(stop, dtype=self.xp.int64, device=self.device)

    def normal(self, seed: tuple[int, ...], *shape: int) -> Array:
        """Draw standard normal numbers on the host, so that every back end gets the same."""
        return self.asarray(np.random.default_rng(seed).standard_normal(shape))

    def row_noise(self, seed: tuple[int, ...], count: int, n_rows: int) -> Array:
        """Draw random row vectors. Rows without mass get 0, and do not change the others' draws."""
        if (held := _rows_with_mass.get()) is None or len(held) != n_rows:
            return self.normal(seed, count, n_rows)
        noise = np.zeros((count, n_rows))
        noise[:, held] = np.random.default_rng(seed).standard_normal((count, held.sum()))
        return self.asarray(noise)


_rows_with_mass: ContextVar[np.ndarray | None] = ContextVar("rows_with_mass", default=None)


@contextmanager
def drawing_for(masses: np.ndarray) -> Iterator[None]:
    """Tell `Backend.row_noise` the rows' masses, inside a `with` block."""
    token = _rows_with_mass.set(None if masses.all() else masses > 0)
    try:
        yield
    finally:
        _rows_with_mass.reset(token)


_process_default: Backend | None = None
_in_context: ContextVar[Backend | None] = ContextVar("backend", default=None)


def set_backend(name: str, device: Any = None) -> None:
    """Choose where `fit` puts host data from now on, in every thread.

    Parameters
    ----------
    name : {"numpy", "torch", "cupy", "array_api_strict"}
        The array library.
    device : str or device
        The device, such as "cpu" or "cuda:0". By default it is the library's default device.

    Examples
    --------
    >>> set_backend("numpy")
    >>> get_backend().name
    'numpy'
    """
    global _process_default
    _process_default = _load(name, device)


def get_backend() -> Backend:
    """Return the back end that is in force.

    It is the one from `backend_context`, `set_backend` or the environment variable SMCA_BACKEND, in
    that order, or else NumPy.

    Returns
    -------
    Backend
        An object whose `name` and `device` describe it.
    """
    return _in_context.get() or _process_default or _load(os.getenv("SMCA_BACKEND") or "numpy")


@contextmanager
@documented_by(set_backend)
def backend_context(name: str, device: Any = None) -> Iterator[Backend]:
    """Use a back end inside a `with` block, in this thread only.

    Yields
    ------
    Backend
        What `get_backend` returns inside the block.

    Examples
    --------
    >>> with backend_context("numpy") as backend:
    ...     backend.name
    'numpy'
    """
    backend = _load(name, device)
    token = _in_context.set(backend)
    try:
        yield backend
    finally:
        _in_context.reset(token)


def backend_of(array: Array) -> Backend:
    """Return the back end that `array` lives on."""
    if (xp := namespace(array)) is np:
        return _NUMPY
    return Backend(xp.__name__.rpartition(".")[2], array_api_compat.device(array), xp)


_NUMPY = Backend("numpy", "cpu", np)
_namespace_of_type: dict[type, Any] = {}


def namespace(array: Array) -> Any:
    """Return the Array API namespace of `array`, cached because the solver's inner loops ask."""
    kind = type(array)
    if kind not in _namespace_of_type:
        # NumPy follows the standard itself, and wrappers cost more than its small operations.
        native = isinstance(array, np.ndarray | np.generic)
        _namespace_of_type[kind] = np if native else array_api_compat.array_namespace(array)
    return _namespace_of_type[kind]


def to_host(array: Array) -> np.ndarray:
    """Return `array` as a NumPy array, which shares its memory if that is the host's."""
    if isinstance(array, np.ndarray):
        return array
    if array_api_compat.is_torch_array(array):
        return array.detach().cpu().numpy()
    if array_api_compat.is_cupy_array(array):
        return array.get()
    return np.from_dlpack(array.to_device(namespace(array).asarray(0).device))


def from_device(value: Any) -> Any:
    """Return an array of any library as NumPy's, and anything else as it is."""
    is_foreign = array_api_compat.is_array_api_obj(value) and not isinstance(value, np.generic)
    return to_host(value) if is_foreign else value


def _load(name: str, device: Any = None) -> Backend:
    if name not in _LIBRARIES:
        raise BackendError(
            f"There is no back end called {name!r}. Choose one of {', '.join(_LIBRARIES)} "
            "with set_backend, --backend or SMCA_BACKEND."
        )
    module, package = _LIBRARIES[name]
    try:
        xp = import_module(module)
    except ImportError as error:
        raise BackendError(
            f"The {name} back end cannot be imported ({error}). "
            f"Install it with: pip install {package}"
        ) from error
    try:
        if name == "cupy":  # it ignores `device=`, and allocates on the current device
            with xp.cuda.Device(_device_number(device)):
                probe = xp.zeros(1, dtype=xp.float64)
        else:
            probe = xp.zeros(1, dtype=xp.float64, device=device)
    except Exception as error:  # each library has its own errors for an absent device
        raise BackendError(
            f"The {name} back end cannot hold float64 arrays on device {device or 'default'} "
            f"({error}). Check the device's name, that `nvidia-smi` lists the GPU, and that the "
            f"library is a CUDA build: pip install {package}. Or use the numpy back end."
        ) from error
    return backend_of(probe)


def _device_number(device: Any) -> int | None:
    """Return the number of a device like "cuda:1", 1 or a CuPy device. None is the current one."""
    return (
        None
        if device is None or str(device) == "cuda"
        else int(str(getattr(device, "id", device)).removeprefix("cuda:"))
    )
