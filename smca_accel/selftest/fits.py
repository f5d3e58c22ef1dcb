"""Whole fits of simulated cohorts, which check an installation and time it."""

from collections.abc import Callable
from functools import cache, partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smca_accel.backend import Backend, backend_context
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.packing import pack
from smca_accel.data.ranges import ranges
from smca_accel.errors import silenced
from smca_accel.models.analyses.mca import MCA
from smca_accel.models.analyses.pca import PCA
from smca_accel.models.analyses.sparse_mca import SparseMCA

# The largest relative error of an eigenvalue that passes.
TOLERANCE = 1e-6
_POPULATIONS, _CALLS_AT_ONCE = 6, 1 << 21
_LARGEST_SCALE = 100


class Fit(NamedTuple):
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


def small_fits() -> list[Fit]:
    """Between them they use matrix products, eigendecompositions, linear solves and sorts."""
    cohort = _cohort(60, 80)
    return [
        Fit("MCA", partial(MCA, 3), cohort),
        Fit("sparse MCA", partial(SparseMCA, 2, n_variables=8, n_starts=2), cohort),
        Fit("PCA with imputation", partial(PCA, 1, missing="impute"), cohort.to_frame()),
    ]


def timed_fits(scale: int) -> list[Fit]:
    scale = min(scale, _LARGEST_SCALE)
    cohort, count = _cohort(100 * scale, 2_500 * scale), min(200, 10 * scale)
    sparse = partial(SparseMCA, 5, n_variables=count)
    return [
        Fit("MCA, 5 components", partial(MCA, 5), cohort),
        Fit(f"sparse MCA, {count} variants each", sparse, cohort),
        Fit("the same, robust", partial(sparse, robust=True), cohort),
    ]


@cache
def _cohort(n_samples: int, n_variants: int) -> Genotypes:
    rng, blocks = np.random.default_rng(0), []
    populations = np.arange(n_samples) % _POPULATIONS
    for first, stop in ranges(n_variants, max(1, _CALLS_AT_ONCE // n_samples)):
        shifts = rng.normal(size=(stop - first, _POPULATIONS)) * np.linspace(
            0.05, 0.2, _POPULATIONS
        )
        frequencies = (rng.uniform(0.2, 0.8, (stop - first, 1)) + shifts).astype(np.float32)
        draws = rng.random((3, stop - first, n_samples), dtype=np.float32)
        counts = (draws[:2] < frequencies[:, populations]).sum(axis=0, dtype=np.int8)
        counts[draws[2] < 0.005] = -1
        blocks.append(pack(counts))
    variants = pd.DataFrame({"chromosome": "1", "position": 5_000 * np.arange(1, n_variants + 1)})
    return Genotypes(np.vstack(blocks), pd.DataFrame(index=range(n_samples)), variants)
