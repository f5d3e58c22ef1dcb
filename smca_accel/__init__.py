"""Sparse multiple correspondence analysis for whole cohorts and surveys."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from smca_accel.errors import BackendError, InputError, Notice

if TYPE_CHECKING:
    from smca_accel import plot
    from smca_accel.backend import backend_context, get_backend, set_backend
    from smca_accel.data.genotypes import Genotypes
    from smca_accel.data.memberships import Nested
    from smca_accel.io.checkpoint import checkpoint
    from smca_accel.io.gene_files import read_groups
    from smca_accel.io.model_file import load, save
    from smca_accel.io.reading import read
    from smca_accel.io.simulation import simulate
    from smca_accel.models.burt import burt_table
    from smca_accel.models.choosing.stability import Stability, stability
    from smca_accel.models.choosing.tuning import Tuning, tune
    from smca_accel.models.estimators import (
        CA,
        MCA,
        PCA,
        DiscriminantMCA,
        MCAImputer,
        PCAImputer,
        SparseCA,
        SparseMCA,
        SparsePCA,
    )
    from smca_accel.models.filters import filter_genotypes
    from smca_accel.models.gsvd import sparse_gsvd
    from smca_accel.models.rv import rv_coefficient
    from smca_accel.reporting.report import report
    from smca_accel.threads import thread_limit

__version__ = "0.1.0"

__all__ = [
    "CA",
    "MCA",
    "PCA",
    "BackendError",
    "DiscriminantMCA",
    "Genotypes",
    "InputError",
    "MCAImputer",
    "Nested",
    "Notice",
    "PCAImputer",
    "SparseCA",
    "SparseMCA",
    "SparsePCA",
    "Stability",
    "Tuning",
    "backend_context",
    "burt_table",
    "checkpoint",
    "filter_genotypes",
    "get_backend",
    "load",
    "plot",
    "read",
    "read_groups",
    "report",
    "rv_coefficient",
    "save",
    "set_backend",
    "simulate",
    "sparse_gsvd",
    "stability",
    "thread_limit",
    "tune",
]

# Imported on first use, so that `smca --help` does not wait for pandas and scikit-learn.
_MODULE_OF = {
    **dict.fromkeys(
        ["CA", "MCA", "PCA", "DiscriminantMCA", "SparseCA", "SparseMCA", "SparsePCA"],
        "models.estimators",
    ),
    **dict.fromkeys(["MCAImputer", "PCAImputer"], "models.estimators"),
    **dict.fromkeys(["Stability", "stability"], "models.choosing.stability"),
    **dict.fromkeys(["Tuning", "tune"], "models.choosing.tuning"),
    "Genotypes": "data.genotypes",
    "Nested": "data.memberships",
    "read_groups": "io.gene_files",
    "backend_context": "backend",
    "burt_table": "models.burt",
    "checkpoint": "io.checkpoint",
    "filter_genotypes": "models.filters",
    "get_backend": "backend",
    "load": "io.model_file",
    "read": "io.reading",
    "report": "reporting.report",
    "rv_coefficient": "models.rv",
    "save": "io.model_file",
    "set_backend": "backend",
    "simulate": "io.simulation",
    "sparse_gsvd": "models.gsvd",
    "thread_limit": "threads",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(f"{__name__}.plot")
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
