"""From the user's groups of rows and of variables to the solver's two constraint sets."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smca_accel.backend import Backend, to_host
from smca_accel.data.coded_table import factorize
from smca_accel.data.labels import aligned
from smca_accel.data.memberships import Memberships, Nested, lists_members
from smca_accel.data.partition import Partition
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError, counted, name_some, notify, spell
from smca_accel.solver.constraints import ConstraintSet
from smca_accel.solver.overlap import OverlapConstraintSet
from smca_accel.solver.overlap_groups import OverlappingGroups


@dataclass(frozen=True, eq=False)
class Grouping:
    """The constraint set of the rows or of the columns, with the names of its groups."""

    constraints: ConstraintSet
    names: pd.Index
    # Marks the groups with some mass. No other can be selected.
    live: np.ndarray
    noun: str
    # The names of the parts of `constraints.groups`. They are finer than the groups if those
    # overlap or are nested.
    atom_names: pd.Index | None = None
    # The variables of the column groups that the user named.
    memberships: Memberships | None = None

    @property
    def full_radius(self) -> float:
        """The radius that constrains nothing."""
        if self.constraints.may_overlap:
            return self.constraints.full_radius
        return float(np.linalg.norm(to_host(self.constraints.weights)[self.live]))


class Atoms(NamedTuple):
    """The sets of rows that are always selected or dropped together."""

    members: np.ndarray  # the atom of each row
    names: pd.Index
    # The groups of atoms, or None if each atom is a group.
    groups: Memberships | None = None


def group_rows(
    problem: Problem, groups: Any = None, weights: Any = None, balanced: bool = False
) -> Grouping:
    """Group the rows as the user asks, or else singly.

    Unless given, a group's weight is 1 or, if `balanced`, the root of its mass over the mean mass.
    """
    atoms, masses = row_atoms(groups, problem.labels.rows), problem.margins.row_masses
    names = atoms.names if atoms.groups is None else atoms.groups.names
    defaults = np.ones(len(names))
    if balanced:
        of_atoms = np.bincount(atoms.members, masses)
        of_groups = of_atoms if atoms.groups is None else atoms.groups.total(of_atoms)
        defaults = np.sqrt(of_groups / of_groups.mean(where=of_groups > 0))
    chosen = group_weights("row_group_weights", weights, names, defaults)
    backend, noun = problem.operator.backend, "row" if groups is None else "row group"
    if atoms.groups is None:
        result = grouping(
            backend,
            atoms.members,
            names,
            chosen,
            masses,
            noun,
            centred=True,
            keep_ties=groups is None,
        )
    else:
        structure = atoms.members, atoms.groups, _inner_share(groups)
        result = _overlapping_grouping(backend, *structure, chosen, masses, noun, centred=True)
    basis = backend.xp.concat(
        [result.constraints.basis, backend.asarray(problem.covariate_vectors)]
    )
    return replace(
        result, constraints=replace(result.constraints, basis=basis), atom_names=atoms.names
    )


def row_atoms(groups: Any, rows: pd.Index) -> Atoms:
    """Find the atoms of `row_groups`, which may be in any of its forms."""
    if isinstance(groups, Nested):
        return _nested_atoms(row_atoms(groups.groups, rows), groups.inner, rows)
    if not lists_members(groups):
        return Atoms(*members_of(groups, rows, "row_groups"))
    listed = Memberships.of(groups, rows, "row_groups", "row")
    if len(left := rows[listed.ungrouped(len(rows))]):
        raise InputError(
            f"{spell('row_groups')} leaves out {counted(len(left), 'row')}: {name_some(left)}. "
            "Give them a group, or drop them from the data."
        )
    if not listed.overlap:
        return Atoms(listed.groups[np.argsort(listed.members)], listed.names)
    members = listed.member_classes()
    of_atoms = Memberships.of_pairs(listed.names, listed.groups, members[listed.members])
    names = pd.Series(of_atoms.names[of_atoms.groups].map(str)).sort_values()
    return Atoms(
        members, pd.Index(names.groupby(of_atoms.members[names.index]).agg(" + ".join)), of_atoms
    )


def _nested_atoms(outer: Atoms, inner: Any, rows: pd.Index) -> Atoms:
    labels, inner_names = members_of(inner, rows, f"The inner {spell('row_groups')}")
    pairs, members = np.unique(outer.members * len(inner_names) + labels, return_inverse=True)
    parents, labels = np.divmod(pairs, len(inner_names))
    both = zip(outer.names[parents], inner_names[labels], strict=True)
    outer_groups = outer.groups or Memberships(
        outer.names, *np.tile(np.arange(len(outer.names)), (2, 1))
    )
    links = pd.DataFrame({"group": outer_groups.groups, "parent": outer_groups.members}).merge(
        pd.DataFrame({"parent": parents, "atom": np.arange(len(pairs))})
    )
    groups = Memberships.of_pairs(outer_groups.names, *links[["group", "atom"]].to_numpy().T)
    return Atoms(members, pd.Index([f"{parent} / {label}" for parent, label in both]), groups)


def members_of(
    groups: Any, entries: pd.Index, option: str, noun: str = "row"
) -> tuple[np.ndarray, pd.Index]:
    """Return each entry's group and the groups' names, from one label for each entry."""
    if groups is None:
        return np.arange(len(entries)), entries
    codes, labels = factorize(aligned(groups, entries, option, noun).array, spell(option))
    if (codes < 0).any():
        raise InputError(
            f"{spell(option)} has no label for {counted(int((codes < 0).sum()), noun)}: "
            f"{name_some(entries[codes < 0])}. Give them a group, or drop them from the data."
        )
    used, members = np.unique(codes, return_inverse=True)
    return members, pd.Index(labels, dtype=object, tupleize_cols=False)[used]


def group_columns(problem: Problem, groups: Any = None, weights: Any = None) -> Grouping:
    """Group the columns by variable, singly, or by named groups that weigh √size."""
    labels, margins = problem.labels, problem.margins
    by_level = isinstance(groups, str) and groups == "levels"
    if groups is not None and not by_level:
        return _named_columns(problem, groups, weights)
    members, names, noun = margins.variable_of_column, labels.variables, "variable"
    if by_level and labels.has_levels:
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
    memberships = named = Memberships.of(
        groups.groups if share else groups, variables, "column_groups"
    )
    if len(alone := named.ungrouped(len(variables))):
        memberships = named.with_singles(alone, variables[alone])
        notify(
            f"{spell('column_groups')} leaves out {counted(len(alone), 'variable')}, so each is a "
            f"group of its own: {name_some(variables[alone])}. To select among the groups alone, "
            f"{spell('drop those variables')}."
        )
    sizes = memberships.total(margins.informative.astype(float))
    chosen = group_weights("column_group_weights", weights, memberships.names, np.sqrt(sizes))
    repeats = pd.DataFrame({"members": memberships.group_classes(), "weight": chosen}).duplicated()
    if (repeats := repeats.to_numpy()).any():
        notify(
            "Never selected, as an earlier group has the same variables: "
            f"{name_some(memberships.names[repeats])}."
        )
        memberships, chosen = memberships.take_groups(~repeats), chosen[~repeats]

    backend, variable_of = problem.operator.backend, margins.variable_of_column
    rest = chosen, margins.column_masses, "column group", margins.centred_columns
    if share or memberships.overlap:
        atoms = np.arange(len(variables)) if share else memberships.member_classes()
        memberships = Memberships.of_pairs(
            memberships.names, memberships.groups, atoms[memberships.members]
        )
        result = _overlapping_grouping(backend, atoms[variable_of], memberships, share, *rest)
    else:
        result = grouping(
            backend,
            memberships.groups[np.argsort(memberships.members)][variable_of],
            memberships.names,
            *rest,
        )
    return replace(result, memberships=named)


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
    keep_ties: bool = False,
) -> Grouping:
    """Make a grouping of disjoint groups. `centred` asks for orthogonality to √masses."""
    live = np.bincount(members, masses) > 0
    fields = _constraint_fields(backend, members, weights, live, masses, centred)
    return Grouping(ConstraintSet(*fields, keep_ties=keep_ties), names, live, noun)


def _overlapping_grouping(
    backend: Backend,
    atoms: np.ndarray,
    groups: Memberships,
    share: float,
    weights: np.ndarray,
    masses: np.ndarray,
    noun: str,
    centred: bool,
) -> Grouping:
    """Make a grouping of overlapping groups, from each entry's atom and each group's atoms."""
    live = groups.total(np.bincount(atoms, masses)) > 0
    overlap = OverlappingGroups(
        _partition(backend, groups.groups), _partition(backend, groups.members)
    )
    fields = _constraint_fields(backend, atoms, weights, live, masses, centred)
    return Grouping(
        OverlapConstraintSet(*fields, overlap=overlap, inner_share=share), groups.names, live, noun
    )


def _constraint_fields(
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
    # With a ridge, the levels' masses add up to more than 1.
    if centred and masses.sum() > 1 + 1e-9:
        basis /= np.linalg.norm(basis)
    return _partition(backend, members), backend.asarray(weights), backend.asarray(basis)


def _partition(backend: Backend, labels: np.ndarray) -> Partition:
    return Partition(labels.astype(np.int64, copy=False), backend)


def group_weights(
    option: str, user_weights: Any, names: pd.Index, defaults: np.ndarray
) -> np.ndarray:
    if user_weights is None:
        return defaults
    if not isinstance(user_weights, Mapping | pd.Series):
        raise InputError(
            f"{spell(option)} must map a group's name to its weight, not be a "
            f"{type(user_weights).__name__}. The groups are {name_some(names, 4)}."
        )
    weight_of = dict(user_weights.items())
    known = set(names)
    for name, weight in weight_of.items():
        if name not in known:
            raise InputError(
                f"{spell(option)} names {name!r}, which is no group. The groups are "
                f"{name_some(names)}."
            )
        if not isinstance(weight, Real) or not 0 < float(weight) < np.inf:
            raise InputError(
                f"{spell(option)} gives {name!r} the weight {weight!r}. Make it positive."
            )
    pairs = zip(names, defaults, strict=True)
    return np.array([weight_of.get(name, default) for name, default in pairs], dtype=float)
