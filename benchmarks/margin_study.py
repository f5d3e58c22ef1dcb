"""The real axes whose verdict changes when one constant of the rules moves by a quarter.

python -m benchmarks.margin_study
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import smca_accel as smca
from benchmarks.workloads import HAPMAP
from smca_accel.fit import answers, checks, evidence, rules, verdicts
from smca_accel.fit.axis_test import AxisTest
from smca_accel.fit.pipeline import fitting
from smca_accel.fit.sparsity import Sparsity
from smca_accel.models.tasks import task_of

DATA = HAPMAP.parents[1]
MODULES = answers, checks, evidence, rules, verdicts
CODES = "CODE_OF_COUNT", "MISSING_CODE", "_HETEROZYGOUS", "AUTOSOME", "SEX_CHROMOSOME"
COHORTS = ["hapmap3", "sequenced", "anoles", "chr10", "rice", "arabidopsis", "mice", "sheep"]
SURVEYS = {
    "tea": slice(18),
    "cheese": slice(None),
    "poison": slice(2, None),
    "vnf": slice(None),
    "bfi": slice(25),
}


def real_fits() -> Iterator[tuple[str, Any, Any]]:
    for name in COHORTS:
        files = sorted([*(DATA / name).glob("*.bed"), *(DATA / name).glob("*.vcf.gz")])
        yield name, smca.SparseMCA(5, n_variables=200, robust=True), smca.read(files)
    for name, columns in SURVEYS.items():
        yield name, smca.MCA(5, noise_floor=True), smca.read(DATA / f"{name}.csv").iloc[:, columns]


def changes() -> Iterator[tuple[str, str, Any]]:
    """Yield each constant with a new value. A ratio to the floor moves by a quarter of its lead."""
    constants = {
        name: value
        for module in MODULES
        for name, value in vars(module).items()
        if name.isupper()
        and name not in CODES
        and type(value[0] if type(value) is tuple else value) in (int, float)
    }
    for name, value in constants.items():
        base = 1 if name.endswith("_RATIO") else 0
        for factor in 0.75, 1.25:
            moved = [
                round(part * factor) if type(part) is int else base + (part - base) * factor
                for part in (value if type(value) is tuple else [value])
            ]
            yield (
                f"{name.strip('_')} {factor - 1:+.0%}",
                name,
                tuple(moved) if type(value) is tuple else moved[0],
            )


def verdicts_of(problem: Any, solution: Any, task: Any) -> Any:
    """Return a function that judges the fit again. The floors are measured only once."""
    if problem.calls is None:
        test = AxisTest(problem, solution, task.n_components, Sparsity(), task.settings)
        return lambda: verdicts.verdicts(solution, None, test, problem.operator)["verdict"]
    ratios = solution.assessment["noise_ratio"].to_numpy()
    floor: Any = SimpleNamespace(ratio=lambda number, *_: ratios[number])
    return lambda: verdicts.judged(solution, problem, floor)["assessment"]["verdict"]


def main() -> None:
    warnings.simplefilter("ignore", smca.Notice)
    print("| axis | verdict | becomes | with |\n|---|---|---|---|")
    for name, model, data in real_fits():
        with fitting(task := task_of(model, data)) as (problem, solution):
            judge, found = verdicts_of(problem, solution, task), defaultdict(list)
            usual = judge()
            for description, constant, value in changes():
                with ExitStack() as stack:
                    for module in (module for module in MODULES if hasattr(module, constant)):
                        stack.enter_context(patch.object(module, constant, value))
                    other = judge()
                for axis in usual.index[usual != other]:
                    found[axis, usual[axis], other[axis]].append(description)
        for (axis, before, after), causes in sorted(found.items()):
            print(f"| {name}, {axis} | {before} | {after} | {', '.join(causes)} |", flush=True)


if __name__ == "__main__":
    main()
