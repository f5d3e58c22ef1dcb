"""Every case against the baseline; then the same check on code that is slowed on purpose."""

import numpy as np
import pytest
import real_cupy

from benchmarks.gate import baseline
from benchmarks.gate.costs import CASES
from smca_accel.accel import cpu
from smca_accel.solver import constraints, multistart, svd
from smca_accel.solver.als import WorkingSet

# Limits that no new baseline may pass. Those of the robust fit are half of what release 0.2.0 takes
# for `real_cupy.robust_costs`.
CEILINGS = {
    "robust count, CuPy on host memory": {
        "device operations": 15_532 / 2,
        "host synchronisations": 644 / 2,
        "uploads of the calls": 1,
    },
    **{
        case: {"instructions, mma_product": 0.3, "instructions, mma_adjoint": 0.3}
        for case in CASES
        if case.startswith("tensor cores")
    },
}


def regressions(case):
    costs = CASES[case]()
    return baseline.regressions(costs, baseline.load().get(case, {})) + [
        f"{name}: {costs[name]:.4g}, over its ceiling of {ceiling:.4g}"
        for name, ceiling in CEILINGS.get(case, {}).items()
        if not 0 < costs[name] <= ceiling
    ]


@pytest.mark.parametrize("case", CASES)
def test_no_regression(case, pytestconfig):
    if pytestconfig.option.update_baseline:
        baseline.store(case, CASES[case]())
    found = regressions(case)
    advice = "If this is intended, run `scripts/gate --update-baseline` and say why in the commit."
    assert not found, "\n".join([*found, advice])


def test_every_case_of_the_baseline_still_runs():
    assert set(baseline.load()) <= set(CASES)


def test_a_case_missing_from_the_baseline_fails(monkeypatch):
    monkeypatch.setitem(CASES, "new", lambda: {"iterations": 1})
    assert regressions("new") == ["iterations: missing from the baseline"]


def repeated(times):
    return lambda original: lambda *arguments: [original(*arguments) for _ in range(times)][-1]


def unpacking(original):
    def gram(packed, *arguments):
        np.unpackbits(packed)
        return original(packed, *arguments)

    return gram


def always_careful(original):
    """Looks at every half-step's outcome before going on."""
    return lambda constraints, gradient, last, careful, **options: original(
        constraints, gradient, last, True, **options
    )


def without_fusion(original):
    return lambda job: original(job, "usual_half_step", "assess_iteration")


SLOWDOWNS = {
    "full passes": ("count, flat spectrum", WorkingSet, "narrow", lambda _: lambda self, __: self),
    "iterations": ("classical, flat spectrum", svd, "_BLOCKS_BEFORE_RESTART", lambda _: 5),
    "root searches": ("count, flat spectrum", constraints, "minimise_dual", repeated(2)),
    "host synchronisations": ("count, emulated GPU", multistart, "exact_half_step", always_careful),
    "device operations": ("count, CuPy on host memory", real_cupy, "run", without_fusion),
    "peak megabytes": ("classical, cohort", cpu, "packed_gram", unpacking),
    "time over twin's": ("packed_product", cpu, "packed_product", repeated(10)),
}


@pytest.mark.parametrize("quantity", SLOWDOWNS)
def test_the_gate_catches_a_slowdown(quantity, monkeypatch):
    case, owner, name, spoil = SLOWDOWNS[quantity]
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    found = regressions(case)
    print(*found, sep="\n")
    assert any(line.startswith(quantity) and ", over " in line for line in found)
