"""The sparsity that the user asks for, and its translation into limits for the solver.

An estimator makes one `Sparsity` from its parameters. It travels as that until `Sparsity.plan`
turns it into one `Limits` for each component.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from smca_accel.backend import from_device
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError, counted, notify, spell, whole_number
from smca_accel.fit.groups import Grouping, group_columns, group_rows
from smca_accel.limits import MOST_COMPONENTS
from smca_accel.solver.component import Component, Limit, Limits, Settings


class SparsityOption(NamedTuple):
    """A parameter that limits the rows or the columns of each component."""

    on_rows: bool
    is_count: bool
    # What pictures and reports call it.
    label: str


SPARSITY_OPTIONS = {
    "n_variables": SparsityOption(
        on_rows=False, is_count=True, label="variables or groups selected"
    ),
    "column_radius": SparsityOption(on_rows=False, is_count=False, label="column radius"),
    "row_radius": SparsityOption(on_rows=True, is_count=False, label="row radius"),
}
COLUMN_OPTIONS = [name for name, option in SPARSITY_OPTIONS.items() if not option.on_rows]


@dataclass(frozen=True, eq=False)
class Sparsity:
    """The limits and the groups of a sparse fit, as the user gave them.

    Parameters
    ----------
    row_groups : array of shape (n_rows,), mapping or Nested
        The group of each row. The rows of a group are selected or dropped together. A mapping from
        the name of a group to its rows lets groups overlap. By default each row stands alone.
    column_groups : mapping, Nested or "levels"
        A mapping from the name of a group to its variables, which may be in several groups. A
        variable in no group stands alone. In an MCA, "levels" selects single levels.
    row_group_weights : mapping
        The factor on the norm of each row group in the radius, by the group's name. A heavier
        group is dropped sooner. The default is 1.
    column_group_weights : mapping
        The factor on the norm of each column group in the radius, by the group's name. The default
        is 1 for a variable, and the square root of its size for a named group.
    """

    column_radius: Any = None
    row_radius: Any = None
    n_variables: Any = None
    row_groups: Any = None
    column_groups: Any = None
    row_group_weights: Any = None
    column_group_weights: Any = None
    # In an analysis of two tables, the rows of the solver's matrix are the traits.
    n_traits: Any = None

    @property
    def options(self) -> dict[str, Any]:
        """The value of each of `SPARSITY_OPTIONS`."""
        return {name: getattr(self, name) for name in SPARSITY_OPTIONS}

    @property
    def limits_columns(self) -> bool:
        return self.column_radius is not None or self.n_variables is not None

    @property
    def column_option(self) -> str:
        """The name of the option that limits the columns. It is the count, if neither is set."""
        return "n_variables" if self.column_radius is None else "column_radius"

    def groupings(self, problem: Problem) -> tuple[Grouping, Grouping]:
        """Divide the rows and the columns of `problem` into their groups."""
        if self.limits_columns and problem.coding.mixes_columns:
            raise InputError(
                "A metric that is not diagonal mixes the variables, so a zero loading would not "
                f"leave one out. Give {spell('variable_weights')} instead, or only "
                f"{spell('row_radius')}."
            )
        balanced = problem.dataset.screening.balances_row_groups
        return (
            group_rows(problem, self.row_groups, self.row_group_weights, balanced),
            group_columns(problem, self.column_groups, self.column_group_weights),
        )

    def check_solver(self, settings: Settings, rows: Grouping, columns: Grouping) -> None:
        """Refuse what the POCS solver cannot do, and a refit that has nothing to work on."""
        if settings.refit and not settings.exact:
            raise InputError(
                f"solver='pocs' leaves no exact zeros, so it selects nothing for {spell('refit')}. "
                "Use solver='exact'."
            )
        if settings.refit and not self.limits_columns:
            notify(
                f"{spell('refit')} has no effect without {spell('n_variables')} or "
                f"{spell('column_radius')}."
            )
        if not settings.exact and self.n_variables is not None:
            raise InputError(
                "solver='pocs' leaves no exact zeros, so it cannot count variables. Give "
                f"{spell('column_radius')} instead of {spell('n_variables')}, or use "
                "solver='exact'."
            )
        if not settings.exact and (rows.constraints.may_overlap or columns.constraints.may_overlap):
            raise InputError(
                "solver='pocs' takes neither overlapping nor nested groups. Use 'exact'."
            )

    def plan(self, n_components: int, rows: Grouping, columns: Grouping) -> list[Limits]:
        """Return the limits of each component, checked against what the groups allow."""
        if self.column_radius is not None and self.n_variables is not None:
            raise InputError(
                f"{spell('column_radius')} and {spell('n_variables')} both set the columns' "
                "sparsity. Give one."
            )
        whole_number("n_components", n_components, maximum=MOST_COMPONENTS)
        values = zip(
            _per_component("row_radius", self.row_radius, n_components),
            _per_component("column_radius", self.column_radius, n_components),
            _per_component("n_variables", self.n_variables, n_components),
            _per_component("n_traits", self.n_traits, n_components),
            strict=True,
        )
        return [
            Limits(
                Limit(_radius("row_radius", c1, rows), _count("n_traits", n_traits, rows)),
                Limit(_radius("column_radius", c2, columns), _count("n_variables", count, columns)),
            )
            for c1, c2, count, n_traits in values
        ]


def sparsity_reached(component: Component) -> dict[str, Any]:
    """Return the columns of `diagnostics_` that say how sparse a component is."""
    rows, columns = component.rows, component.columns
    return {
        "sparse_rows": rows.is_sparse,
        "sparse_columns": columns.is_sparse,
        "row_radius": rows.radius,
        "column_radius": columns.radius,
        "n_row_groups": rows.n_groups,
        "n_column_groups": columns.n_groups,
    }


def _per_component(name: str, value: Any, n_components: int) -> list[Any]:
    if (on_host := from_device(value)) is not value:
        value = on_host.tolist()
    if np.asarray(value, dtype=object).ndim == 0:
        return [value] * n_components
    if len(value) != n_components:
        raise InputError(
            f"{spell(name)} has {counted(len(value), 'value')} for "
            f"{counted(n_components, 'component')}. Give one value, or one for each component."
        )
    return list(value)


def _radius(name: str, radius: Any, grouping: Grouping) -> float | None:
    if radius is None:
        return None
    least, full = grouping.constraints.least_radius, grouping.full_radius
    is_number = isinstance(radius, Real) and not isinstance(radius, bool)
    if not (is_number and radius >= least * (1 - 1e-12)):
        raise InputError(
            f"{spell(name)} must be a number from {least:.13g} (one {grouping.noun}) to {full:.6g} "
            f"(all {int(grouping.live.sum()):,}), or None for no constraint. It is {radius!r}."
        )
    return None if radius >= full * (1 - 1e-12) else max(float(radius), least)


def _count(name: str, count: Any, columns: Grouping) -> int | None:
    if count is None:
        return None
    if isinstance(count, str) and count == "auto":
        raise InputError(f"{name}='auto' is for smca_accel.tune(model, data). Call that.")
    count = whole_number(name, count)
    if count > len(columns.names):
        raise InputError(
            f"{spell(name)} is {count:,}, but the data has only "
            f"{counted(len(columns.names), columns.noun)}. Ask for at most that many."
        )
    return None if count >= columns.live.sum() else count
