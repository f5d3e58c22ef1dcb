"""The gate's cases, each measured as a few named quantities."""

import tracemalloc
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from timeit import repeat
from typing import Any

import pytest
import real_cupy
from emulation import emulating, host_reads

import smca_accel as smca
from benchmarks import workloads
from benchmarks.gate.instructions import instructions
from smca_accel.accel import cpu, portable
from smca_accel.accel.cuda.dispatch import LAUNCHERS
from smca_accel.accel.samples import samples_for
from smca_accel.selftest import CPU_TWINS
from smca_accel.solver import root_search

Costs = dict[str, float]


def _cohort(n_samples: int, n_variants: int, n_populations: int = 12) -> smca.Genotypes:
    return smca.read(workloads.simulated(n_samples, n_variants, n_populations))


def _fit(model: Any, make_data: Callable[[], Any], **arguments: Any) -> Costs:
    data = make_data()
    _load_kernels()
    # On one thread, so that the peak does not depend on which task ends first.
    with smca.thread_limit(1), _counting(data.shape[1]) as costs:
        tracemalloc.start()
        try:
            model.fit(data, **arguments)
            costs["peak megabytes"] = tracemalloc.get_traced_memory()[1] / 1e6
        finally:
            tracemalloc.stop()
    # One SVD gives all the components of a classical fit.
    each = model.diagnostics_[["full_passes", "iterations"]]
    passes, iterations = each.sum() if isinstance(model, smca.SparseMCA) else each.max()
    return {"full passes": passes, "iterations": iterations, **costs}


@cache
def _load_kernels() -> None:
    """Or the compiler's memory would count as the first fit's."""
    for data in _cohort(300, 1_000), workloads.survey(5_000):
        smca.SparseMCA(2, n_variables=[10, None], n_starts=2, robust=True).fit(data)


@contextmanager
def _counting(n_variables: int) -> Iterator[Counter[str]]:
    costs: Counter[str] = Counter()

    def count(owner: Any, name: str, quantity: str, amount: Callable[..., float]) -> None:
        original = getattr(owner, name)

        def counted(*arguments: Any, **keywords: Any) -> Any:
            costs[quantity] += amount(*arguments)
            return original(*arguments, **keywords)

        patch.setattr(owner, name, counted)

    def sweeps(calls: Any, _: Any, vectors: Any, *others: Any) -> float:
        """Vectors, times the share of the variables that they meet."""
        return len(vectors) * len(calls) / n_variables

    with pytest.MonkeyPatch.context() as patch:
        for name in "packed_product", "packed_adjoint", "coded_lookup", "coded_sums":
            count(cpu, name, "vector sweeps", sweeps)
        count(cpu, "packed_gram", "vector sweeps", lambda *arguments: 2 * sweeps(*arguments))
        # The half-step's kernels take the same steps as their twins, but out of sight.
        for name in "shrink", "minimise_dual", "usual_half_step":
            patch.setattr(cpu, name, lambda *_: None)
        count(root_search, "_depth", "root searches", lambda distances, *_: len(distances))
        count(root_search, "_depth", "groups searched", lambda distances, *_: distances.size)
        yield costs


def _on_emulator(model: Any) -> Costs:
    cohort = _cohort(120, 200, 4)
    with emulating() as gpu, host_reads() as reads:
        gpu.trusted = dict.fromkeys(LAUNCHERS, True)  # skips the checks of a first launch
        model.fit(cohort)
    return {"host synchronisations": reads.total(), "kernel launches": gpu.launches.total()}


def _on_cupy() -> Costs:
    return real_cupy.run("costs")


def _kernel(name: str, scale: int) -> Costs:
    """The best of a few calls, on one thread, which a busy neighbour disturbs least."""

    def seconds(function: Any, arguments: tuple[Any, ...], calls: int) -> float:
        return min(repeat(partial(function, *arguments), number=1, repeat=calls))

    kernel, twin = getattr(cpu, name), CPU_TWINS.get(name) or getattr(portable, name)
    samples = samples_for(name.replace("gram", "adjoint"), scale)
    with smca.thread_limit(1):
        return {
            f"time over twin's, {sample.description}": seconds(kernel, sample.arguments, 9)
            / seconds(twin, sample.arguments, 2)
            for sample in samples
            if kernel(*sample.arguments) is not None
        }


# Enough variants that the starts are drawn from a pool, as on a whole genome.
_GENOME = partial(_cohort, 1_000, 40_000)
_LARGE = partial(_cohort, 2_000, 50_000)
_SURVEY = partial(workloads.survey, 20_000)

CASES: dict[str, Callable[[], Costs]] = {
    "classical, cohort": partial(_fit, smca.MCA(10), _GENOME),
    "classical, wide cohort": partial(_fit, smca.MCA(10), partial(_cohort, 400, 60_000)),
    "classical, flat spectrum": partial(_fit, smca.MCA(10), partial(_cohort, 1_000, 20_000, 1)),
    "classical, survey": partial(_fit, smca.MCA(5), _SURVEY),
    "count, cohort": partial(_fit, smca.SparseMCA(5, n_variables=100), _GENOME),
    "robust count, cohort": partial(_fit, smca.SparseMCA(5, n_variables=100, robust=True), _GENOME),
    # These are large enough for products in single bytes.
    "classical, large cohort": partial(_fit, smca.MCA(10), _LARGE),
    "count, large cohort": partial(_fit, smca.SparseMCA(5, n_variables=100), _LARGE),
    "radius, cohort": partial(_fit, smca.SparseMCA(5, column_radius=10), _GENOME),
    "count, flat spectrum": partial(
        _fit, smca.SparseMCA(3, n_variables=300), partial(_cohort, 500, 5_000, 1)
    ),
    "both radii, survey": partial(
        _fit,
        smca.SparseMCA(3, column_radius=3, row_radius=5),
        _SURVEY,
        row_groups=[row % 100 for row in range(20_000)],
    ),
    "classical, emulated GPU": partial(_on_emulator, smca.MCA(3)),
    "count, emulated GPU": partial(_on_emulator, smca.SparseMCA(2, n_variables=10, n_starts=4)),
    "count, CuPy on host memory": _on_cupy,
    "robust count, CuPy on host memory": partial(real_cupy.run, "robust_costs"),
    **{
        f"tensor cores, {name}": partial(instructions, name) for name in ("sm_80", "sm_89", "sm_90")
    },
    **{name: partial(_kernel, name, 20) for name in (*CPU_TWINS, "packed_gram")},
}
