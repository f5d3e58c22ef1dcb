"""From a posed problem and its options to a solution, with what the analyst should know."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.backend import Array, to_host
from smca_accel.errors import InputError, one_of, whole_number
from smca_accel.models.collecting import collect
from smca_accel.models.findings import report_fit, report_selection
from smca_accel.models.groups import Grouping, group_columns, group_rows
from smca_accel.models.plan import make_plan
from smca_accel.models.posing.problem import Problem
from smca_accel.models.posing.study import Study
from smca_accel.models.refusal import refusal
from smca_accel.models.solution import Baseline, Solution
from smca_accel.operators.base import Operator
from smca_accel.solver.component import Settings
from smca_accel.solver.decomposition import Decomposition, Infeasible, Sparsity, decompose
from smca_accel.solver.svd import leading_eigenvalues

_DEFAULT_STARTS = {"exact": 16, "pocs": 1}
# For the classical eigenvalues beside a sparse fit. Their error is about its square.
_BASELINE_TOLERANCE = 1e-4
_BASELINE_ITERATIONS = 500


@dataclass(frozen=True, eq=False)
class Selection:
    """The options of a sparse fit, as the user gave them."""

    column_radius: Any = None
    row_radius: Any = None
    n_variables: Any = None
    row_groups: Any = None
    column_groups: Any = None
    row_group_weights: Any = None
    column_group_weights: Any = None


def settings_of(
    tol: Any, max_iter: Any, random_state: Any, solver: str = "exact", n_starts: Any = None
) -> Settings:
    one_of("solver", solver, _DEFAULT_STARTS)
    if not isinstance(tol, Real) or not 0 < float(tol) < 1:
        raise InputError(f"tol must be a number above 0 and below 1, not {tol!r}.")
    return Settings(
        solver=solver,
        n_starts=whole_number(
            "n_starts", _DEFAULT_STARTS[solver] if n_starts is None else n_starts
        ),
        tol=float(tol),
        max_iter=whole_number("max_iter", max_iter),
        seed=seed_of(random_state),
    )


def fit_classical(problem: Problem, study: Study, count: int, settings: Settings) -> Solution:
    rows, columns = group_rows(problem), group_columns(problem)
    plan = [Sparsity()] * min(count, *problem.operator.shape)
    found = decompose(problem.operator, rows.side, columns.side, plan, settings, problem.guess)
    solution = collect(problem, study, found.components, rows)
    report_fit(solution, count, settings.max_iter)
    return solution


def fit_sparse(
    problem: Problem,
    study: Study,
    count: int,
    selection: Selection,
    settings: Settings,
    with_baseline: bool = True,
) -> Solution:
    rows, columns = groupings(problem, selection)
    plan, found = solve_sparse(
        problem.operator, rows, columns, count, selection, settings, problem.guess
    )
    baseline = None
    if with_baseline:
        classical = classical_eigenvalues(problem.operator, found, settings)
        baseline = Baseline(classical, int(rows.live.sum()), int(columns.live.sum()))
    solution = collect(problem, study, found.components, rows)
    report_fit(solution, count, settings.max_iter)
    report_selection(solution.diagnostics, found.components, plan, columns)
    selected, labels = {}, None
    if selection.column_groups is not None:
        selected["columns"] = _selected(solution, columns, solution.q, "column")
    if selection.row_groups is not None:
        assert rows.atom_names is not None
        selected["rows"] = _selected(solution, rows, solution.p, "row")
        labels = rows.atom_names[to_host(rows.side.groups.labels)]
    return replace(
        solution,
        baseline=baseline,
        column_groups=columns.memberships,
        row_groups=labels,
        selected_groups=selected,
    )


def groupings(problem: Problem, selection: Selection) -> tuple[Grouping, Grouping]:
    return (
        group_rows(problem, selection.row_groups, selection.row_group_weights),
        group_columns(problem, selection.column_groups, selection.column_group_weights),
    )


def _selected(
    solution: Solution, grouping: Grouping, vectors: np.ndarray, noun: str
) -> dict[str, pd.Index]:
    selected = {}
    for number in np.flatnonzero(solution.diagnostics[f"sparse_{noun}s"]):
        # Overlapping groups can split a vector in several ways: take the one that was counted.
        side = replace(
            grouping.side, count=int(solution.diagnostics[f"n_{noun}_groups"].iloc[number])
        )
        parts = to_host(side.parts(side.backend.asarray(vectors[number : number + 1])))[0]
        order = np.argsort(-parts.round(9), kind="stable")
        selected[solution.dimensions[number]] = grouping.names[order[parts[order] > 0]]
    return selected


def solve_sparse(
    operator: Operator,
    rows: Grouping,
    columns: Grouping,
    count: int,
    selection: Selection,
    settings: Settings,
    guess: Array | None = None,
) -> tuple[list[Sparsity], Decomposition]:
    """The plan and its components, or a refusal that names values that work."""
    if selection.n_variables is not None and not settings.exact:
        raise InputError(
            "solver='pocs' leaves no exact zeros, so it cannot count variables. Give "
            "column_radius instead of n_variables, or use solver='exact'."
        )
    if not settings.exact and (rows.side.is_covered or columns.side.is_covered):
        raise InputError("solver='pocs' takes neither overlapping nor nested groups. Use 'exact'.")
    plan = make_plan(
        count,
        rows,
        columns,
        row_radius=selection.row_radius,
        column_radius=selection.column_radius,
        n_variables=selection.n_variables,
    )
    solve = partial(decompose, operator, rows.side, columns.side, settings=settings, guess=guess)
    try:
        return plan, solve(plan)
    except Infeasible as failure:
        raise refusal(failure, plan, solve, rows.side, columns.side) from None


def classical_eigenvalues(
    operator: Operator, found: Decomposition, settings: Settings
) -> np.ndarray:
    count = len(found.components)
    if found.leading is None or count == 0:  # no component was sparse
        return np.array([component.found.value**2 for component in found.components])
    values = leading_eigenvalues(
        operator,
        count,
        found.leading,
        tol=_BASELINE_TOLERANCE,
        max_iter=_BASELINE_ITERATIONS,
        seed=settings.seed,
    )
    return np.pad(to_host(values), (0, count - values.shape[0]))


def seed_of(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    return whole_number("random_state", random_state, minimum=0)
