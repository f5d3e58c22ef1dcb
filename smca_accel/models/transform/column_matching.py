"""New rows' columns, matched to those of the fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.genotypes import Genotypes
from smca_accel.data.tables import (
    SparseTable,
    Table,
    as_table,
    columns_of,
    is_labelled,
    take_columns,
)
from smca_accel.errors import InputError, counted, name_some, notify, spell
from smca_accel.models.transform.variant_matching import OUTCOMES, VariantMatch, match_variants

MIN_OVERLAP = 0.5


def named_as_in_fit(X: Any, inputs: pd.Index, model: str, sparse: bool) -> Table:
    """Return `X` with the fit's column names: by name if both have names, or else in order."""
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
    min_overlap: float = MIN_OVERLAP,
    only_needed: bool = True,
) -> tuple[Table, np.ndarray, np.ndarray]:
    """Return the columns of `table` in the order of `names`, and mark those present and flipped.

    A table must have all the columns marked in `needed`. Genotypes from another chip need only the
    share `min_overlap` of them. With `only_needed`, the other variants may be left out.
    """
    if not (isinstance(table, Genotypes) and loci is not None):
        positions = columns_of(table).get_indexer(names)
        if len(absent := names[needed & ~(present := positions >= 0)]):
            raise InputError(
                f"The new rows lack {counted(len(absent), 'column')} that the model uses: "
                f"{name_some(absent)}. They have {name_some(columns_of(table))}. Rename them, or "
                "add them empty to count as missing."
            )
        return take_columns(table, positions[present]), present, np.zeros(present.sum(), dtype=bool)

    match = match_variants(names, loci, table.variants)
    _report_variants(match, names, needed, min_overlap, table.variants.index)
    present = match.positions >= 0
    # Copying the calls pays only if it drops most of them.
    if only_needed and 2 * needed.sum() < len(needed):
        present &= needed
    return take_columns(table, match.positions[present]), present, match.swapped[present]


def _report_variants(
    match: VariantMatch, names: pd.Index, needed: np.ndarray, min_overlap: float, others: pd.Index
) -> None:
    counts = np.bincount(match.outcomes[needed], minlength=len(OUTCOMES))
    lacking, total = names[needed & (match.positions < 0)], int(needed.sum())
    text = (
        "Of the {:,} variants that the model uses, {:,} matched, {:,} were flipped for swapped "
        "alleles, {:,} were on the other strand, {:,} are ambiguous (A/T or C/G, where strands "
        "differ) and {:,} are absent or have other alleles.".format(total, *counts)
    )
    if len(lacking):
        text += f" These count as missing: {name_some(lacking, 4)}."
    if len(lacking) and total - len(lacking) < max(1, min_overlap * total):
        advice = "Variants are matched by chromosome, position and alleles."
        if 2 * (others.get_indexer(lacking) >= 0).sum() > len(lacking):
            advice += " Most of their IDs are there: are both sets on the same genome build?"
        elif min_overlap < 1:
            advice += f" Fit again on the shared variants, or lower {spell('min_overlap')}."
        raise InputError(f"Too few variants are shared, under {min_overlap:.0%}. {text} {advice}")
    if counts[0] < total:
        if n_trusted := int(match.on_trust[needed].sum()):
            text += (
                f" No variant changed strand, so the {n_trusted:,} that are A/T or C/G are taken "
                "by their letters."
            )
        notify(text)
