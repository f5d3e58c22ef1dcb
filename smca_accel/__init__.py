"""Sparse multiple correspondence analysis for whole cohorts and surveys."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from smca_accel.errors import BackendError, InputError, Notice
from smca_accel.version import __version__ as __version__

if TYPE_CHECKING:
    from smca_accel import plot
    from smca_accel.backend import backend_context, get_backend, set_backend
    from smca_accel.data.genotypes import Genotypes
    from smca_accel.data.memberships import Nested
    from smca_accel.io.annotations import read_groups
    from smca_accel.io.checkpoint import checkpoint
    from smca_accel.io.genotypes.simulation import simulate
    from smca_accel.io.model_file import load, save
    from smca_accel.io.reading import read
    from smca_accel.models.analyses.burt import burt_table
    from smca_accel.models.analyses.gsvd import sparse_gsvd
    from smca_accel.models.analyses.mfa import rv_coefficient
    from smca_accel.models.estimators import (
        CA,
        FAMD,
        MCA,
        MFA,
        PCA,
        PLS,
        DiscriminantMCA,
        FAMDImputer,
        MarkerPanel,
        MCAImputer,
        PCAImputer,
        SparseCA,
        SparseFAMD,
        SparseMCA,
        SparsePCA,
        SparsePLS,
    )
    from smca_accel.models.grouping.ancestry import Ancestry, ancestry
    from smca_accel.models.grouping.assignment import assign
    from smca_accel.models.grouping.clusters import Clusters, cluster
    from smca_accel.models.grouping.reference import ReferenceGroups, reference_groups
    from smca_accel.models.panels.validation import PanelValidation
    from smca_accel.models.rotation import Rotation, rotate
    from smca_accel.models.stability import Stability, stability
    from smca_accel.models.tuning import Tuning, tune
    from smca_accel.models.variable_tests import variable_tests
    from smca_accel.qc.filters import filter_genotypes
    from smca_accel.reporting.report import report
    from smca_accel.threads import thread_limit


__all__ = [
    "CA",
    "FAMD",
    "MCA",
    "MFA",
    "PCA",
    "PLS",
    "Ancestry",
    "BackendError",
    "Clusters",
    "DiscriminantMCA",
    "FAMDImputer",
    "Genotypes",
    "InputError",
    "MCAImputer",
    "MarkerPanel",
    "Nested",
    "Notice",
    "PCAImputer",
    "PanelValidation",
    "ReferenceGroups",
    "Rotation",
    "SparseCA",
    "SparseFAMD",
    "SparseMCA",
    "SparsePCA",
    "SparsePLS",
    "Stability",
    "Tuning",
    "ancestry",
    "assign",
    "backend_context",
    "burt_table",
    "checkpoint",
    "cluster",
    "filter_genotypes",
    "get_backend",
    "load",
    "plot",
    "read",
    "read_groups",
    "reference_groups",
    "report",
    "rotate",
    "rv_coefficient",
    "save",
    "set_backend",
    "simulate",
    "sparse_gsvd",
    "stability",
    "thread_limit",
    "tune",
    "variable_tests",
]

# Imported on first use, so that `smca --help` does not wait for pandas and scikit-learn.
_MODULE_OF = {
    **dict.fromkeys(["CA", "FAMD", "MCA", "MFA", "PCA", "DiscriminantMCA"], "models.estimators"),
    **dict.fromkeys(["SparseCA", "SparseFAMD", "SparseMCA", "SparsePCA"], "models.estimators"),
    **dict.fromkeys(
        ["FAMDImputer", "MCAImputer", "PCAImputer", "MarkerPanel"], "models.estimators"
    ),
    **dict.fromkeys(["Stability", "stability"], "models.stability"),
    **dict.fromkeys(["Tuning", "tune"], "models.tuning"),
    "Genotypes": "data.genotypes",
    "PanelValidation": "models.panels.validation",
    "Nested": "data.memberships",
    "read_groups": "io.annotations",
    "backend_context": "backend",
    "burt_table": "models.analyses.burt",
    "checkpoint": "io.checkpoint",
    "filter_genotypes": "qc.filters",
    "get_backend": "backend",
    "load": "io.model_file",
    "read": "io.reading",
    "report": "reporting.report",
    "rv_coefficient": "models.analyses.mfa",
    "save": "io.model_file",
    "set_backend": "backend",
    "simulate": "io.genotypes.simulation",
    "sparse_gsvd": "models.analyses.gsvd",
    "thread_limit": "threads",
    "Rotation": "models.rotation",
    "rotate": "models.rotation",
    "SparsePLS": "models.estimators",
    "PLS": "models.estimators",
    "assign": "models.grouping.assignment",
    "ReferenceGroups": "models.grouping.reference",
    "reference_groups": "models.grouping.reference",
    "Ancestry": "models.grouping.ancestry",
    "ancestry": "models.grouping.ancestry",
    "Clusters": "models.grouping.clusters",
    "cluster": "models.grouping.clusters",
    "variable_tests": "models.variable_tests",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(f"{__name__}.plot")
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
