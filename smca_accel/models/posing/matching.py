"""New rows' columns, matched to those of the fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.genotypes import Genotypes
from smca_accel.data.intake import (
    SparseTable,
    Table,
    as_table,
    columns_of,
    is_labelled,
    take_columns,
)
from smca_accel.errors import InputError, counted, name_some, notify

# What PLINK writes for an allele that no sample carries.
_UNKNOWN_ALLELES = ["0", "."]


def named_as_in_fit(X: Any, inputs: pd.Index, model: str, sparse: bool) -> Table:
    """Columns go by name where both sides have names, and otherwise by position."""
    table = as_table(X, sparse=sparse)
    if table.shape[0] == 0:
        raise InputError("There are no rows to transform. Check the file and any filters.")
    names = columns_of(table)
    unnamed = isinstance(inputs, pd.RangeIndex) or isinstance(names, pd.RangeIndex)
    if is_labelled(X) and not (unnamed and not names.isin(inputs).any()):
        return table
    if len(names) != len(inputs):
        raise InputError(
            f"X has {len(names)} features, but {model} is expecting {len(inputs)} features as "
            "input. Without names, the columns must be those of the fit, in its order."
        )
    if isinstance(table, Genotypes):
        return replace(table, variants=table.variants.set_axis(inputs))
    return (
        replace(table, columns=inputs)
        if isinstance(table, SparseTable)
        else table.set_axis(inputs, axis=1)
    )


def matched(
    table: Table,
    names: pd.Index,
    needed: np.ndarray,
    loci: pd.DataFrame | None,
    complete: bool = False,
    thrifty: bool = True,
) -> tuple[Table, np.ndarray, np.ndarray]:
    """Those of `names` that `table` has, in that order; a mask of them; and which are flipped.

    A table must have all that are `needed`. Genotypes from another chip may lack up to half,
    unless they must be `complete`. If `thrifty`, variants that are not needed may be left out.
    """
    positions = columns_of(table).get_indexer(names)
    found, flipped = positions >= 0, np.zeros(len(names), dtype=bool)
    if not (isinstance(table, Genotypes) and loci is not None):
        if len(absent := names[needed & ~found]):
            raise InputError(
                f"The new rows lack {counted(len(absent), 'column')} that the model uses: "
                f"{name_some(absent)}. They have {name_some(columns_of(table))}. Rename them, or "
                "add them empty to count as missing."
            )
        return take_columns(table, positions[found]), found, flipped[found]

    same, flipped[found] = _compare_alleles(loci[found], table.variants.iloc[positions[found]])
    found[found] = same | flipped[found]
    _report_variants(names, needed, found, flipped, 0 if complete else needed.sum() // 2)
    # Copying the calls pays only if it drops most of them.
    if thrifty and 2 * needed.sum() < len(needed):
        found &= needed
    return take_columns(table, positions[found]), found, flipped[found]


def _compare_alleles(old: pd.DataFrame, new: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Where the two alleles are the same, and where they are swapped."""
    if not all({"allele1", "allele2"} <= set(table.columns) for table in (old, new)):
        return np.ones(len(old), dtype=bool), np.zeros(len(old), dtype=bool)

    def agree(ours: str, theirs: str) -> np.ndarray:
        unknown = (
            old[ours].isin(_UNKNOWN_ALLELES).to_numpy()
            | new[theirs].isin(_UNKNOWN_ALLELES).to_numpy()
        )
        return unknown | (old[ours].to_numpy() == new[theirs].to_numpy())

    same = agree("allele1", "allele1") & agree("allele2", "allele2")
    return same, ~same & agree("allele1", "allele2") & agree("allele2", "allele1")


def _report_variants(
    names: pd.Index, needed: np.ndarray, found: np.ndarray, flipped: np.ndarray, most_absent: int
) -> None:
    absent = names[needed & ~found]
    lacking = (
        f"{len(absent):,} of the {needed.sum():,} variants that the model uses are absent from the "
        f"new genotypes, or have other alleles: {name_some(absent)}."
    )
    if len(absent) > most_absent:
        raise InputError(f"{lacking} Variants are matched by ID: give both sets the same IDs.")
    if len(absent):
        notify(f"{lacking} They add nothing, which draws the rows towards the origin.")
    if len(swapped := names[needed & flipped]):
        notify(
            f"Flipped {counted(len(swapped), 'variant')} with swapped alleles: "
            f"{name_some(swapped)}."
        )
