"""Sparse multiple correspondence analysis for whole cohorts and surveys."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from smca_accel.errors import BackendError, InputError, Notice

if TYPE_CHECKING:
    from smca_accel.backend import backend_context, get_backend, set_backend
    from smca_accel.data.genotypes import Genotypes
    from smca_accel.io.reading import read
    from smca_accel.io.simulation import simulate
    from smca_accel.models.estimators import MCA, SparseMCA
    from smca_accel.threads import thread_limit

__version__ = "0.1.0.dev0"

__all__ = [
    "MCA",
    "BackendError",
    "Genotypes",
    "InputError",
    "Notice",
    "SparseMCA",
    "backend_context",
    "get_backend",
    "read",
    "set_backend",
    "simulate",
    "thread_limit",
]

# Imported on first use, so that `smca --help` does not wait for pandas and scikit-learn.
_MODULE_OF = {
    "Genotypes": "data.genotypes",
    "MCA": "models.estimators",
    "SparseMCA": "models.estimators",
    "backend_context": "backend",
    "get_backend": "backend",
    "read": "io.reading",
    "set_backend": "backend",
    "simulate": "io.simulation",
    "thread_limit": "threads",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
