"""From an encoded problem and its options to a solution."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.backend import Array, to_host
from smca_accel.encoding.problem import Problem
from smca_accel.errors import (
    InputError,
    counted,
    name_some,
    notify,
    spell,
    warn_unconverged,
)
from smca_accel.fit.collect import collect
from smca_accel.fit.groups import Grouping
from smca_accel.fit.solution import Baseline, Solution
from smca_accel.fit.sparsity import Sparsity
from smca_accel.operators.base import Operator
from smca_accel.solver.component import Component, Limit, Limits, Settings
from smca_accel.solver.constraints import ConstraintSet
from smca_accel.solver.sgsvd import Decomposition, Infeasible, sgsvd
from smca_accel.solver.svd import RANK_TOLERANCE, leading_eigenvalues

_RANK_LEAVES_NO_ROOM = "the rank that is left has no room for another"
_FIRST_GROWTH = 1.02
# Every trial is a whole fit, so a value within this factor of a failed one will do.
_CLOSE_ENOUGH = 1.1

# By axis, the least radius or count that every component is to have.
Floors = dict[int, float]
# The tolerance of the classical eigenvalues beside a sparse fit. Their error is about its square.
_BASELINE_TOLERANCE = 1e-4
_BASELINE_ITERATIONS = 500
_SEEDS_BEFORE_REFUSAL = 0, 1, 2


def report_fit(solution: Solution, n_components: int, max_iter: int) -> None:
    report_solver(solution.diagnostics, n_components, max_iter)
    empty = solution.labels.rows[
        (solution.squared_distances == 0) & (solution.margins.row_masses > 0)
    ]
    if len(empty) and solution.imputation is None:  # an imputation names them itself
        notify(
            f"No informative value in {counted(len(empty), 'row')}, left at the origin: "
            f"{name_some(empty)}."
        )
    if solution.labels.has_levels and solution.imputation and solution.values[0] > 1 + 1e-6:
        notify(
            "An eigenvalue is above 1, which no complete table gives: the imputed shares of rare "
            f"levels lie far outside 0 to 1. Pool those levels with {spell('min_frequency')}, or "
            f"lower {spell('impute_components')}."
        )


def report_solver(diagnostics: pd.DataFrame, n_components: int, max_iter: int) -> None:
    if len(diagnostics) < n_components:
        notify(
            f"The data has room for only {counted(len(diagnostics), 'component')} of the "
            f"{n_components:,} asked for: any further eigenvalue is zero, or under "
            f"{RANK_TOLERANCE:g} of the first."
        )
    unfinished = diagnostics.index[~diagnostics["converged"]]
    if len(unfinished):
        warn_unconverged(name_some(unfinished), max_iter)


def report_selection(
    diagnostics: pd.DataFrame, components: list[Component], plan: list[Limits], columns: Grouping
) -> None:
    """Name tied groups, and say where a count could not be met."""
    for dimension, order in diagnostics["order"].items():
        component, count = components[order - 1], plan[order - 1].columns.n_groups
        remarks = []
        if count is not None and component.columns.n_groups != count:
            selected = counted(component.columns.n_groups, columns.noun)
            cause = "" if component.n_tied else f", as {_RANK_LEAVES_NO_ROOM}"
            remarks.append(f"has {selected} instead of {count:,}{cause}")
        if component.n_tied:
            names = columns.names[to_host(component.triplet.tied)]
            remarks.append(f"cannot rank {len(names):,} tied {columns.noun}s: {name_some(names)}")
        if remarks:
            notify(f"{dimension} {', as it '.join(remarks)}.")


def infeasibility_error(
    failure: Infeasible,
    plan: list[Limits],
    solve: Callable[[list[Limits]], object],
    constraints: ConstraintSet,
    options: tuple[str, str],
) -> InputError:
    """Explain `failure`, which `solve(plan)` raised because of the limit on `constraints`.

    `options` names the parameter that limits the rows, and the one that limits the columns.
    """
    demands = "has unit norm"
    if constraints.basis.shape[0]:
        demands += ", is centred" if failure.index else " and is centred"
    if failure.index:
        demands += " and is orthogonal to the components before it"
    if constraints.keep_ties:
        demands += ", while rows that it cannot tell apart keep equal coordinates"

    def spelled(axis: int, value: float) -> str:
        return f"{spell(options[axis])}={value:g}"

    asked = spelled(failure.axis, _value(plan[failure.index][failure.axis]))
    working = " with ".join(starmap(spelled, _working_floors(failure, plan, solve).items()))
    return InputError(
        f"{asked} is too small for component {failure.index + 1}: no vector that sparse was found "
        f"that {demands}. {working} works."
    )


def _working_floors(
    first: Infeasible, plan: list[Limits], solve: Callable[[list[Limits]], object]
) -> Floors:
    """Raise the limits that fail, ever faster, until a fit works. Then come back by bisection."""

    def attempt(floors: Floors) -> Infeasible | None:
        try:
            solve([_raised(limits, floors) for limits in plan])
        except Infeasible as failure:
            return failure
        return None

    failure: Infeasible | None = first
    floors, growth = Floors(), _FIRST_GROWTH
    while failure:
        axis = failure.axis
        limit = _raised(plan[failure.index], floors)[axis]
        failed, round_up = _value(limit), math.ceil if limit.n_groups else _three_digits
        floors[axis] = round_up(max(failed, failure.radius_needed) * growth)
        failure, growth = attempt(floors), growth**3

    while floors[axis] > _CLOSE_ENOUGH * failed:
        middle = round_up(math.sqrt(failed * floors[axis]))
        if middle == floors[axis]:
            break
        if attempt({**floors, axis: middle}):
            failed = middle
        else:
            floors[axis] = middle
    return floors


def _value(limit: Limit) -> float:
    return limit.radius or limit.n_groups or math.inf


def _raised(limits: Limits, floors: Floors) -> Limits:
    def at_least(limit: Limit, floor: Any) -> Limit:
        radius, n_groups = limit
        return Limit(radius and max(radius, floor), n_groups and max(n_groups, floor))

    return Limits(
        at_least(limits.rows, floors.get(0, 0)), at_least(limits.columns, floors.get(1, 0))
    )


def _three_digits(radius: float) -> float:
    """Round up, so that the radius that is tried is the radius that is printed."""
    step = 10.0 ** (math.floor(math.log10(radius)) - 2)
    return float(f"{math.ceil(radius / step) * step:.3g}")


def fit_classical(problem: Problem, count: int, settings: Settings) -> Solution:
    """Fit components with no limits, which are the singular triplets of X."""
    rows, columns = Sparsity().groupings(problem)
    plan = [Limits()] * min(count, *problem.operator.shape)
    result = sgsvd(
        problem.operator, rows.constraints, columns.constraints, plan, settings, problem.guess
    )
    solution = collect(problem, result.components, rows)
    report_fit(solution, count, settings.max_iter)
    return solution


def fit_sparse(
    problem: Problem, count: int, sparsity: Sparsity, settings: Settings, with_baseline: bool = True
) -> Solution:
    """Fit components under some limits. The baseline holds the classical eigenvalues."""
    rows, columns = sparsity.groupings(problem)
    plan, result = solve_sparse(
        problem.operator, rows, columns, count, sparsity, settings, problem.guess
    )
    baseline = None
    if with_baseline:
        classical = classical_eigenvalues(problem.operator, result, settings)
        baseline = Baseline(classical, int(rows.live.sum()), int(columns.live.sum()))
    solution = collect(problem, result.components, rows)
    report_fit(solution, count, settings.max_iter)
    report_selection(solution.diagnostics, result.components, plan, columns)

    selected, labels, table = {}, None, solution.diagnostics
    if sparsity.column_groups is not None:
        selected["columns"] = selected_groups(
            columns, solution.q, table["sparse_columns"], table["n_column_groups"]
        )
    if sparsity.row_groups is not None:
        assert rows.atom_names is not None
        selected["rows"] = selected_groups(
            rows, solution.p, table["sparse_rows"], table["n_row_groups"]
        )
        labels = rows.atom_names[to_host(rows.constraints.groups.labels)]
    return replace(
        solution,
        baseline=baseline,
        column_groups=columns.memberships,
        row_groups=labels,
        selected_groups=selected,
    )


def selected_groups(
    grouping: Grouping, vectors: np.ndarray, sparse: pd.Series, counts: pd.Series
) -> dict[str, pd.Index]:
    """Name the groups that each sparse component uses, with the largest part first."""
    selected = {}
    for number in np.flatnonzero(sparse):
        # Overlapping groups can split a vector in several ways. This is the one that was counted.
        constraints = replace(grouping.constraints, count=int(counts.iloc[number]))
        parts = to_host(
            constraints.parts(constraints.backend.asarray(vectors[number : number + 1]))
        )[0]
        order = np.argsort(-parts.round(9), kind="stable")
        selected[sparse.index[number]] = grouping.names[order[parts[order] > 0]]
    return selected


def solve_sparse(
    operator: Operator,
    rows: Grouping,
    columns: Grouping,
    count: int,
    sparsity: Sparsity,
    settings: Settings,
    guess: Array | None = None,
) -> tuple[list[Limits], Decomposition]:
    """Return the plan and its components, or raise an error that names limits that work."""
    sparsity.check_solver(settings, rows, columns)
    plan, sets = sparsity.plan(count, rows, columns), (rows.constraints, columns.constraints)

    def solve(
        settings: Settings, plan: list[Limits], leading: Array | None = None
    ) -> Decomposition:
        return sgsvd(operator, *sets, plan, settings, guess, leading)

    plain = replace(settings, has_second_starts=False)
    with suppress(Infeasible):
        result = solve(settings, plan)
        # A better component can leave less for those after it, so the sum decides.
        if any(component.triplet.from_second_starts for component in result.components[:-1]):
            with suppress(Infeasible):
                result = max(result, solve(plain, plan, result.leading), key=_sum_of_eigenvalues)
        return plan, result

    # Whether a component has room depends on those before it. So that the user's seed does not
    # decide that, the same few seeds are tried before any refusal, and the first explains it.
    failures, fixed = {}, [replace(plain, seed=seed) for seed in _SEEDS_BEFORE_REFUSAL]
    for attempt in dict.fromkeys([plain, *fixed]):
        try:
            return plan, solve(attempt, plan)
        except Infeasible as failure:
            failures[attempt] = failure
    first = failures[fixed[0]]
    options = "row_radius" if sparsity.n_traits is None else "n_traits", sparsity.column_option
    raise infeasibility_error(first, plan, partial(solve, fixed[0]), sets[first.axis], options)


def _sum_of_eigenvalues(result: Decomposition) -> float:
    return sum(component.triplet.value**2 for component in result.components)


def classical_eigenvalues(
    operator: Operator, result: Decomposition, settings: Settings
) -> np.ndarray:
    count = len(result.components)
    if result.leading is None or count == 0:  # no component was sparse
        return np.array([component.triplet.value**2 for component in result.components])
    values = leading_eigenvalues(
        operator,
        count,
        result.leading,
        tol=_BASELINE_TOLERANCE,
        max_iter=_BASELINE_ITERATIONS,
        seed=settings.seed,
    )
    return np.pad(to_host(values), (0, count - values.shape[0]))
