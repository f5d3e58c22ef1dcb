"""From the user's groups of rows and of variables to the solver's two sides."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.backend import Backend, to_host
from smca_accel.data.labels import aligned
from smca_accel.data.partition import Partition
from smca_accel.data.table import factorize
from smca_accel.errors import InputError, counted, name_some, notify
from smca_accel.models.posing.problem import Problem
from smca_accel.solver.side import Side


@dataclass(frozen=True, eq=False)
class Grouping:
    """One side of the problem, with the names of its groups."""

    side: Side
    names: pd.Index
    # Marks the groups with some mass. No other can be selected.
    live: np.ndarray
    noun: str

    @property
    def full_radius(self) -> float:
        """The radius that constrains nothing."""
        return float(np.linalg.norm(to_host(self.side.weights)[self.live]))


def group_rows(problem: Problem, groups: Any = None, weights: Any = None) -> Grouping:
    """Rows by their label in `groups`, or singly. A group's weight is 1 unless given."""
    members, names = members_of(groups, problem.labels.rows, "row_groups")
    chosen = group_weights("row_group_weights", weights, names, np.ones(len(names)))
    noun, masses = "row" if groups is None else "row group", problem.margins.row_masses
    return grouping(problem.operator.backend, members, names, chosen, masses, noun, centred=True)


def members_of(
    groups: Any, entries: pd.Index, option: str, noun: str = "row"
) -> tuple[np.ndarray, pd.Index]:
    """From one label for each entry: each entry's group, and the groups' names."""
    if groups is None:
        return np.arange(len(entries)), entries
    codes, labels = factorize(aligned(groups, entries, option, noun).array, option)
    if (codes < 0).any():
        raise InputError(
            f"{option} has no label for {counted(int((codes < 0).sum()), noun)}: "
            f"{name_some(entries[codes < 0])}. Give them a group, or drop them from the data."
        )
    used, members = np.unique(codes, return_inverse=True)
    return members, pd.Index(labels, dtype=object, tupleize_cols=False)[used]


def group_columns(problem: Problem, groups: Any = None, weights: Any = None) -> Grouping:
    """Columns by variable, singly, or by named groups of variables that weigh √size."""
    labels, margins = problem.labels, problem.margins
    if groups is None or (
        isinstance(groups, str) and groups == "levels" and labels.columns.nlevels == 1
    ):
        members, names, noun = margins.variable_of_column, labels.variables, "variable"
        defaults = np.ones(len(names))
    elif isinstance(groups, str) and groups == "levels":
        # Padding columns are empty, so any group can hold them.
        members = np.zeros(len(margins.centres), dtype=np.int64)
        members[labels.positions] = np.arange(len(labels.positions))
        names, noun, defaults = labels.columns, "level", np.ones(len(labels.columns))
    else:
        group_of_variable, names = _assign_variables(groups, labels.variables)
        members, noun = group_of_variable[margins.variable_of_column], "column group"
        defaults = np.sqrt(np.bincount(group_of_variable, margins.informative))
    chosen = group_weights("column_group_weights", weights, names, defaults)
    backend, masses = problem.operator.backend, margins.column_masses
    return grouping(backend, members, names, chosen, masses, noun, margins.centred_columns)


def grouping(
    backend: Backend,
    members: np.ndarray,
    names: pd.Index,
    weights: np.ndarray,
    masses: np.ndarray,
    noun: str,
    centred: bool,
) -> Grouping:
    """If `centred`, vectors must be orthogonal to the roots of the masses."""
    live = np.bincount(members, masses) > 0
    # An empty group must not seem to allow a smaller radius than the others do.
    weights = np.where(live, weights, weights[live].max())
    side = Side(
        groups=Partition(backend.asarray(members.astype(np.int64, copy=False))),
        weights=backend.asarray(weights),
        basis=backend.asarray(np.sqrt(masses)[None, :] if centred else np.zeros((0, len(masses)))),
        keep_ties=noun == "row",
    )
    return Grouping(side, names, live, noun)


def _assign_variables(groups: Any, variables: pd.Index) -> tuple[np.ndarray, pd.Index]:
    """Each variable's group, and the groups' names."""
    if not isinstance(groups, Mapping) or not groups:
        raise InputError(
            "column_groups must be 'levels', or map each group's name to its variables, as in "
            f"{{'gene': ['rs1', 'rs2']}}. It is {groups!r:.80}."
        )
    listed = [_members(name, members) for name, members in groups.items()]
    owners = np.repeat(np.arange(len(listed)), [len(members) for members in listed])
    flat = pd.Index([name for members in listed for name in members], tupleize_cols=False)
    positions = variables.get_indexer(flat)
    if (positions < 0).any():
        unknown = flat[positions < 0].unique()
        raise InputError(
            f"column_groups names {counted(len(unknown), 'variable')} that the data lacks: "
            f"{name_some(unknown)}. The data's variables are {name_some(variables, 4)}."
        )
    group_of_variable = np.full(len(variables), -1)
    group_of_variable[positions] = owners
    shared = flat[group_of_variable[positions] != owners].unique()
    if len(shared):
        raise InputError(
            f"column_groups puts {counted(len(shared), 'variable')} in more than one group: "
            f"{name_some(shared)}. Keep each in one group."
        )
    alone = group_of_variable < 0
    group_of_variable[alone] = len(listed) + np.arange(alone.sum())
    if alone.any():
        notify(
            f"column_groups leaves out {counted(int(alone.sum()), 'variable')}, so each is a "
            f"group of its own: {name_some(variables[alone])}."
        )
    return group_of_variable, pd.Index([*groups, *variables[alone]], tupleize_cols=False)


def _members(name: Any, members: Any) -> list[Any]:
    if isinstance(members, str) or not isinstance(members, Iterable):
        return [members]
    if not (members := list(members)):
        raise InputError(f"The column group {name!r} is empty. Give it variables, or remove it.")
    return members


def group_weights(option: str, given: Any, names: pd.Index, defaults: np.ndarray) -> np.ndarray:
    if given is None:
        return defaults
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            f"{option} must map a group's name to its weight, not be a {type(given).__name__}. "
            f"The groups are {name_some(names, 4)}."
        )
    weight_of = dict(given.items())
    known = set(names)
    for name, weight in weight_of.items():
        if name not in known:
            raise InputError(
                f"{option} names {name!r}, which is no group. The groups are {name_some(names)}."
            )
        if not isinstance(weight, Real) or not 0 < float(weight) < np.inf:
            raise InputError(f"{option} gives {name!r} the weight {weight!r}. Make it positive.")
    pairs = zip(names, defaults, strict=True)
    return np.array([weight_of.get(name, default) for name, default in pairs], dtype=float)
