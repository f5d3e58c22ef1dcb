"""From the user's groups of rows and of variables to the solver's two sides."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smca_accel.backend import Backend, to_host
from smca_accel.data.labels import aligned
from smca_accel.data.memberships import Memberships, Nested, lists_members
from smca_accel.data.partition import Partition
from smca_accel.data.table import factorize
from smca_accel.errors import InputError, counted, name_some, notify
from smca_accel.models.posing.problem import Problem
from smca_accel.solver.cover import Cover
from smca_accel.solver.covered_side import CoveredSide
from smca_accel.solver.side import Side


@dataclass(frozen=True, eq=False)
class Grouping:
    """One side of the problem, with the names of its groups."""

    side: Side
    names: pd.Index
    # Marks the groups with some mass. No other can be selected.
    live: np.ndarray
    noun: str
    # Of the parts of `side.groups`, which are finer than the groups if those overlap or nest.
    atom_names: pd.Index | None = None
    # The variables of the column groups that the user named.
    memberships: Memberships | None = None

    @property
    def full_radius(self) -> float:
        """The radius that constrains nothing."""
        if self.side.is_covered:
            return self.side.full_radius
        return float(np.linalg.norm(to_host(self.side.weights)[self.live]))


class Atoms(NamedTuple):
    """Sets of rows that are always kept or dropped together."""

    members: np.ndarray  # each row's
    names: pd.Index
    # The groups of atoms, unless each is one.
    groups: Memberships | None = None


def group_rows(problem: Problem, groups: Any = None, weights: Any = None) -> Grouping:
    """Rows by their groups, or singly. A group's weight is 1 unless given."""
    atoms, masses = row_atoms(groups, problem.labels.rows), problem.margins.row_masses
    names = atoms.names if atoms.groups is None else atoms.groups.names
    chosen = group_weights("row_group_weights", weights, names, np.ones(len(names)))
    backend, noun = problem.operator.backend, "row" if groups is None else "row group"
    if atoms.groups is None:
        found = grouping(backend, atoms.members, names, chosen, masses, noun, centred=True)
    else:
        structure = atoms.members, atoms.groups, _inner_share(groups)
        found = _covering(backend, *structure, chosen, masses, noun, centred=True)
    return replace(found, atom_names=atoms.names)


def row_atoms(groups: Any, rows: pd.Index) -> Atoms:
    """From `row_groups`, in any of its forms."""
    if isinstance(groups, Nested):
        return _nested_atoms(row_atoms(groups.groups, rows), groups.inner, rows)
    if not lists_members(groups):
        return Atoms(*members_of(groups, rows, "row_groups"))
    listed = Memberships.of(groups, rows, "row_groups", "row")
    if len(left := rows[listed.ungrouped(len(rows))]):
        raise InputError(
            f"row_groups leaves out {counted(len(left), 'row')}: {name_some(left)}. Give them a "
            "group, or drop them from the data."
        )
    if not listed.overlap:
        return Atoms(listed.groups[np.argsort(listed.members)], listed.names)
    members = listed.member_classes()
    own = Memberships.of_pairs(listed.names, listed.groups, members[listed.members])
    names = pd.Series(own.names[own.groups].map(str)).sort_values()
    return Atoms(members, pd.Index(names.groupby(own.members[names.index]).agg(" + ".join)), own)


def _nested_atoms(outer: Atoms, inner: Any, rows: pd.Index) -> Atoms:
    labels, inner_names = members_of(inner, rows, "The inner row_groups")
    pairs, members = np.unique(outer.members * len(inner_names) + labels, return_inverse=True)
    parents, labels = np.divmod(pairs, len(inner_names))
    both = zip(outer.names[parents], inner_names[labels], strict=True)
    own = outer.groups or Memberships(outer.names, *np.tile(np.arange(len(outer.names)), (2, 1)))
    links = pd.DataFrame({"group": own.groups, "parent": own.members}).merge(
        pd.DataFrame({"parent": parents, "atom": np.arange(len(pairs))})
    )
    groups = Memberships.of_pairs(own.names, *links[["group", "atom"]].to_numpy().T)
    return Atoms(members, pd.Index([f"{parent} / {label}" for parent, label in both]), groups)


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
    by_level = isinstance(groups, str) and groups == "levels"
    if groups is not None and not by_level:
        return _named_columns(problem, groups, weights)
    members, names, noun = margins.variable_of_column, labels.variables, "variable"
    if by_level and labels.columns.nlevels > 1:
        # Padding columns are empty, so any group can hold them.
        members = np.zeros(len(margins.centres), dtype=np.int64)
        members[labels.positions] = np.arange(len(labels.positions))
        names, noun = labels.columns, "level"
    chosen = group_weights("column_group_weights", weights, names, np.ones(len(names)))
    backend, masses = problem.operator.backend, margins.column_masses
    return grouping(backend, members, names, chosen, masses, noun, margins.centred_columns)


def _named_columns(problem: Problem, groups: Any, weights: Any) -> Grouping:
    variables, margins, share = problem.labels.variables, problem.margins, _inner_share(groups)
    if share and groups.inner is not None:
        raise InputError("Within column groups, variables are selected singly. Leave out `inner`.")
    own = named = Memberships.of(groups.groups if share else groups, variables, "column_groups")
    if len(alone := named.ungrouped(len(variables))):
        own = named.with_singles(alone, variables[alone])
        notify(
            f"column_groups leaves out {counted(len(alone), 'variable')}, so each is a group of "
            f"its own: {name_some(variables[alone])}. To select among the groups alone, drop those "
            "variables."
        )
    sizes = own.total(margins.informative.astype(float))
    chosen = group_weights("column_group_weights", weights, own.names, np.sqrt(sizes))
    repeats = pd.DataFrame({"members": own.group_classes(), "weight": chosen}).duplicated()
    if (repeats := repeats.to_numpy()).any():
        notify(
            "Never selected, as an earlier group has the same variables: "
            f"{name_some(own.names[repeats])}."
        )
        own, chosen = own.take_groups(~repeats), chosen[~repeats]

    backend, owners = problem.operator.backend, margins.variable_of_column
    rest = chosen, margins.column_masses, "column group", margins.centred_columns
    if share or own.overlap:
        atoms = np.arange(len(variables)) if share else own.member_classes()
        own = Memberships.of_pairs(own.names, own.groups, atoms[own.members])
        found = _covering(backend, atoms[owners], own, share, *rest)
    else:
        found = grouping(backend, own.groups[np.argsort(own.members)][owners], own.names, *rest)
    return replace(found, memberships=named)


def _inner_share(groups: Any) -> float:
    return float(groups.share) if isinstance(groups, Nested) else 0.0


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
    fields = _side_fields(backend, members, weights, live, masses, centred)
    return Grouping(Side(*fields, keep_ties=noun == "row"), names, live, noun)


def _covering(
    backend: Backend,
    atoms: np.ndarray,
    groups: Memberships,
    share: float,
    weights: np.ndarray,
    masses: np.ndarray,
    noun: str,
    centred: bool,
) -> Grouping:
    """The same, from each entry's atom, and groups of atoms."""
    live = groups.total(np.bincount(atoms, masses)) > 0
    cover = Cover(_partition(backend, groups.groups), _partition(backend, groups.members))
    fields = _side_fields(backend, atoms, weights, live, masses, centred)
    return Grouping(CoveredSide(*fields, cover=cover, inner=share), groups.names, live, noun)


def _side_fields(
    backend: Backend,
    members: np.ndarray,
    weights: np.ndarray,
    live: np.ndarray,
    masses: np.ndarray,
    centred: bool,
) -> tuple[Partition, Any, Any]:
    # An empty group must not seem to allow a smaller radius than the others do.
    weights = np.where(live, weights, weights[live].max())
    basis = np.sqrt(masses)[None, :] if centred else np.zeros((0, len(masses)))
    return _partition(backend, members), backend.asarray(weights), backend.asarray(basis)


def _partition(backend: Backend, labels: np.ndarray) -> Partition:
    return Partition(backend.asarray(labels.astype(np.int64, copy=False)))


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
