"""Named groups of variables or rows, which may overlap or be nested."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from smca_accel.errors import InputError, counted, name_some, spell


@dataclass(frozen=True, eq=False)
class Nested:
    """Groups that are sparse inside too, for `column_groups` or `row_groups`.

    Parameters
    ----------
    groups : mapping or array of shape (n_rows,)
        The outer groups, such as genes or sites, in any form that `fit` takes.
    inner : array of shape (n_rows,), optional
        For rows, the label of what is selected or dropped within a group, such as a diagnosis. By
        default, and always for columns, each row or variable is selected alone.
    share : float, default=0.5
        The inner groups' share of the norm that the radius bounds, above 0 and below 1. A larger
        share selects fewer of them.

    Examples
    --------
    >>> Nested({"APOE": ["rs429358", "rs7412"]}, share=0.8).share
    0.8
    """

    groups: Any
    inner: Any = None
    _: KW_ONLY
    share: float = 0.5

    def __post_init__(self) -> None:
        if not (isinstance(self.share, Real) and 0 < float(self.share) < 1):
            raise InputError(f"A nested share must be above 0 and below 1, not {self.share!r}.")
        if self.groups is None or isinstance(self.groups, str | Nested):
            raise InputError(f"Nested takes the outer groups first, not {self.groups!r:.60}.")


@dataclass(frozen=True, eq=False)
class Memberships:
    """Pairs of positions, of a group and of one of its members, in increasing order."""

    names: pd.Index
    groups: np.ndarray
    members: np.ndarray

    @classmethod
    def of(cls, mapping: Any, known: pd.Index, option: str, noun: str = "variable") -> Self:
        """Make the pairs from a mapping of each group's name to some of the `known` names."""
        if not isinstance(mapping, Mapping) or not mapping:
            raise InputError(
                f"{spell(option)} must map each group's name to its {noun}s, as in "
                f"{{'gene': ['rs1', 'rs2']}}. It is {mapping!r:.80}."
            )
        listed = [_listed(name, members, noun) for name, members in mapping.items()]
        flat = pd.Index([name for members in listed for name in members], tupleize_cols=False)
        positions = known.get_indexer(flat)
        if len(unknown := flat[positions < 0].unique()):
            raise InputError(
                f"{spell(option)} names {counted(len(unknown), noun)} that the data lacks: "
                f"{name_some(unknown)}. The data's {noun}s are {name_some(known, 4)}."
            )
        sets = np.repeat(np.arange(len(listed)), [len(members) for members in listed])
        return cls.of_pairs(pd.Index(list(mapping), tupleize_cols=False), sets, positions)

    @classmethod
    def of_pairs(cls, names: pd.Index, groups: np.ndarray, members: np.ndarray) -> Self:
        """Make the pairs from positions that may be in any order, and repeated."""
        width = int(members.max()) + 1
        return cls(names, *np.divmod(np.unique(groups * np.int64(width) + members), width))

    @property
    def overlap(self) -> bool:
        return bool(np.bincount(self.members).max() > 1)

    def total(self, per_member: np.ndarray) -> np.ndarray:
        """Add up each group: (..., n_members) to (..., n_groups)."""
        starts = np.searchsorted(self.groups, np.arange(len(self.names)))
        return np.add.reduceat(per_member.take(self.members, axis=-1), starts, axis=-1)

    def ungrouped(self, n_members: int) -> np.ndarray:
        return np.flatnonzero(np.bincount(self.members, minlength=n_members) == 0)

    def with_singles(self, positions: np.ndarray, names: pd.Index) -> Self:
        """Add a group of one for each of these members."""
        every = pd.Index([*self.names, *names], tupleize_cols=False)
        groups = np.append(self.groups, len(self.names) + np.arange(len(positions)))
        return type(self)(every, groups, np.append(self.members, positions))

    def take_groups(self, chosen: np.ndarray) -> Self:
        pairs, numbers = chosen[self.groups], chosen.cumsum() - 1
        return type(self)(self.names[chosen], numbers[self.groups[pairs]], self.members[pairs])

    def member_classes(self) -> np.ndarray:
        """Number the members, so that those in exactly the same groups share a number."""
        return _classes(self.members, self.groups)

    def group_classes(self) -> np.ndarray:
        """Number the groups, so that those with exactly the same members share a number."""
        return _classes(self.groups, self.members)


def lists_members(groups: Any) -> bool:
    return isinstance(groups, Mapping) and any(map(_is_list, groups.values()))


def _classes(sets: np.ndarray, items: np.ndarray) -> np.ndarray:
    """Number equal sets alike, by comparing the sums of random 64-bit keys of their items."""
    keys = np.random.default_rng(0).integers(2**64, size=items.max() + 1, dtype=np.uint64)
    sums = np.zeros(sets.max() + 1, dtype=np.uint64)
    np.add.at(sums, sets, keys[items])
    return pd.factorize(sums)[0]


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _listed(name: Any, members: Any, noun: str) -> list[Any]:
    if not (listed := list(members) if _is_list(members) else [members]):
        raise InputError(f"The group {name!r} is empty. Give it {noun}s, or remove it.")
    return listed
