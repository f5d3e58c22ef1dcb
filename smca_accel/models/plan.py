"""What each component is asked for, checked against what its groups allow."""

from numbers import Real
from typing import Any

import numpy as np

from smca_accel.errors import InputError, counted, whole_number
from smca_accel.models.groups import Grouping
from smca_accel.solver.decomposition import Sparsity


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
    if isinstance(count, str) and count == "auto":
        raise InputError("n_variables='auto' is for smca_accel.tune(model, data). Call that.")
    count = whole_number("n_variables", count)
    if count > len(columns.names):
        raise InputError(
            f"n_variables is {count:,}, but the data has only "
            f"{counted(len(columns.names), columns.noun)}. Ask for at most that many."
        )
    return None if count >= columns.live.sum() else count
