"""What each component is asked for, checked against what its groups allow."""

import math
from numbers import Real
from typing import Any

import numpy as np

from smca_accel.errors import InputError, counted, whole_number
from smca_accel.models.groups import Grouping
from smca_accel.operators.base import Operator
from smca_accel.solver.component import Settings
from smca_accel.solver.decomposition import Component, Infeasible, Sparsity, decompose

_PARAMETER_OF = {"column_count": "n_variables"}


def make_plan(
    n_components: int,
    rows: Grouping,
    columns: Grouping,
    *,
    row_radius: Any,
    column_radius: Any,
    n_variables: Any,
) -> list[Sparsity]:
    """One `Sparsity` per component, from options that are one value or one per component."""
    if column_radius is not None and n_variables is not None:
        raise InputError("column_radius and n_variables both set the columns' sparsity. Give one.")
    options = zip(
        _per_component("row_radius", row_radius, n_components),
        _per_component("column_radius", column_radius, n_components),
        _per_component("n_variables", n_variables, n_components),
        strict=True,
    )
    return [
        Sparsity(
            _radius("row_radius", row, rows),
            _radius("column_radius", column, columns),
            _count(count, columns),
        )
        for row, column, count in options
    ]


def follow_plan(
    operator: Operator, rows: Grouping, columns: Grouping, plan: list[Sparsity], settings: Settings
) -> list[Component]:
    """Decompose. If the plan is infeasible, refuse it with values that were seen to work."""
    refusal, raised, growth = None, dict[str, float](), 1.02
    while True:
        try:
            components = decompose(operator, rows.side, columns.side, plan, settings)
            break
        except Infeasible as failure:
            option, asked = failure.option, getattr(plan[failure.index], failure.option)
            refusal = refusal or _explain(failure, asked, rows)
            raised[option] = least = _next_value(option, max(asked, failure.reached), growth)
            plan = [_at_least(sparsity, option, least) for sparsity in plan]
            growth **= 3
    if refusal is None:
        return components
    values = " with ".join(f"{_PARAMETER_OF.get(o, o)}={value:g}" for o, value in raised.items())
    raise InputError(f"{refusal} {values} works.")


def _explain(failure: Infeasible, asked: float, rows: Grouping) -> str:
    demands = "has unit norm and is centred"
    if failure.index:
        demands = "has unit norm, is centred and is orthogonal to the components before it"
    if failure.option == "row_radius" and rows.side.keep_ties:
        demands += ", while rows that it cannot tell apart keep equal coordinates"
    return (
        f"{_PARAMETER_OF.get(failure.option, failure.option)}={asked:g} is too small for component "
        f"{failure.index + 1}: no vector that sparse was found that {demands}."
    )


def _next_value(option: str, failed: float, growth: float) -> float:
    if option == "column_count":
        return math.ceil(failed * growth)
    # Three digits, so that the value tried is the value printed.
    step = 10.0 ** (math.floor(math.log10(failed * growth)) - 2)
    return float(f"{math.ceil(failed * growth / step) * step:.3g}")


def _at_least(sparsity: Sparsity, option: str, least: Any) -> Sparsity:
    value = getattr(sparsity, option)
    return sparsity if value is None else sparsity._replace(**{option: max(value, least)})


def _per_component(name: str, value: Any, n_components: int) -> list[Any]:
    if np.asarray(value, dtype=object).ndim == 0:
        return [value] * n_components
    if len(value) != n_components:
        raise InputError(
            f"{name} has {counted(len(value), 'value')} for {counted(n_components, 'component')}. "
            "Give one value, or one for each component."
        )
    return list(value)


def _radius(name: str, radius: Any, grouping: Grouping) -> float | None:
    if radius is None:
        return None
    least, full = grouping.side.least_radius, grouping.full_radius
    is_number = isinstance(radius, Real) and not isinstance(radius, bool)
    if not (is_number and radius >= least * (1 - 1e-12)):
        raise InputError(
            f"{name} must be a number from {least:.13g} (one {grouping.noun}) to {full:.6g} (all "
            f"{int(grouping.live.sum()):,}), or None for no constraint. It is {radius!r}."
        )
    return None if radius >= full * (1 - 1e-12) else max(float(radius), least)


def _count(count: Any, columns: Grouping) -> int | None:
    if count is None:
        return None
    count = whole_number("n_variables", count)
    if count > len(columns.names):
        raise InputError(
            f"n_variables is {count:,}, but the data has only "
            f"{counted(len(columns.names), columns.noun)}. Ask for at most that many."
        )
    return None if count >= columns.live.sum() else count
