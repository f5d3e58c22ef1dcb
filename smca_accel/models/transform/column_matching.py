"""New rows' columns, matched to those of the fit."""

from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smca_accel.data.call_counts import code_counts
from smca_accel.data.chromosomes import autosome_count, chromosome_codes, has_places
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.packing import CODE_OF_COUNT, pack
from smca_accel.data.ranges import evenly_spaced
from smca_accel.data.stored_calls import with_more
from smca_accel.data.tables import (
    SparseTable,
    Table,
    as_table,
    columns_of,
    is_labelled,
    take_columns,
)
from smca_accel.errors import InputError, counted, name_some, notify, spell
from smca_accel.models.transform.variant_matching import (
    ABSENT,
    MATCHED,
    OUTCOMES,
    VariantMatch,
    match_variants,
)

MIN_OVERLAP = 0.5
_NOTICEABLE = 0.02
_FEW_SAMPLES, _LEAST_EXAMINED, _MOST_EXAMINED = 10, 20, 5000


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


class Matching(NamedTuple):
    """How the variants of a model are found in new genotypes."""

    min_overlap: float = MIN_OVERLAP
    match_by: str = "position"
    absent_as_reference: bool = False

    def checked(self) -> "Matching":
        if not (isinstance(self.min_overlap, Real) and 0 <= self.min_overlap <= 1):
            raise InputError(
                f"{spell('min_overlap')} must be a share from 0 to 1, not {self.min_overlap!r}."
            )
        return self


def outcomes_of(names: pd.Index, loci: pd.DataFrame | None, X: Any, match_by: str) -> pd.Series:
    """Say how each of a model's variants is found in new genotypes."""
    if loci is None or not isinstance(X, Genotypes):
        raise InputError("Variants can be matched only if the fit and X are both genotypes.")
    outcomes = match_variants(names, loci, X.variants, match_by).outcomes
    return pd.Series(pd.Categorical.from_codes(outcomes, OUTCOMES), names, name="match")


def matched(
    table: Table,
    names: pd.Index,
    needed: np.ndarray,
    loci: pd.DataFrame | None,
    how: Matching = Matching(),  # noqa: B008
    only_needed: bool = True,
) -> tuple[Table, np.ndarray, np.ndarray]:
    """Return the columns of `table` in the order of `names`, and mark those present and flipped.

    A table must have all the columns marked in `needed`. Genotypes from another chip need only the
    share `how.min_overlap` of them. With `only_needed`, the other variants may be left out.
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

    if table.ploidy != (ploidy := int(loci["ploidy"].iloc[0]) if "ploidy" in loci else 2):
        raise InputError(
            f"The model counts alleles among {ploidy} copies, and the new samples have "
            f"{table.ploidy}. Read them together with the fitted ones, and give them a weight of 0."
        )
    match = match_variants(names, loci, table.variants, how.match_by)
    _report_assumptions(match, names, needed, table, how)
    if how.absent_as_reference:
        table, match = _absent_as_reference(table, match, loci, needed)
    _report_variants(match, names, needed, how, table)
    present = match.positions >= 0
    # Copying the calls pays only if it drops most of them.
    if only_needed and 2 * needed.sum() < len(needed):
        present &= needed
    return take_columns(table, match.positions[present]), present, match.swapped[present]


def _absent_as_reference(
    cohort: Genotypes, match: VariantMatch, loci: pd.DataFrame, needed: np.ndarray
) -> tuple[Genotypes, VariantMatch]:
    """Add a variant of reference calls, and match it to what is absent on the same chromosomes."""
    absent = match.outcomes == ABSENT
    if has_places(loci) and has_places(cohort.variants):
        codes, keys = chromosome_codes(loci)
        absent &= keys.isin(chromosome_codes(cohort.variants, autosome_count(loci))[1])[codes]
    notify(f"Took {counted(int((absent & needed).sum()), 'absent variant')} as reference calls.")
    zeros, dosages = np.zeros((1, cohort.shape[0]), dtype=np.int8), cohort.dosages
    if dosages is not None:
        dosages = replace(dosages, digits=with_more(dosages.digits, dosages.scale.digits(zeros)))
    # It takes its description from the first variant, but only its calls are used.
    variants = pd.concat([cohort.variants, cohort.variants.iloc[:1].set_axis(["<reference>"])])
    return Genotypes(
        with_more(cohort.packed, pack(zeros)), cohort.samples, variants, dosages
    ), match._replace(
        outcomes=np.where(absent, MATCHED, match.outcomes),
        positions=np.where(absent, cohort.shape[1], match.positions),
    )


def _lists_only_variant_sites(cohort: Genotypes, match: VariantMatch) -> bool:
    """A few samples have only reference calls at many sites, unless such sites were left out."""
    present = evenly_spaced(match.positions[match.positions >= 0], _MOST_EXAMINED)
    if cohort.shape[0] > _FEW_SAMPLES or len(present) < _LEAST_EXAMINED * cohort.shape[0]:
        return False
    return bool(code_counts(cohort, present)[:, CODE_OF_COUNT[1:]].any(axis=1).all())


def _report_assumptions(
    match: VariantMatch, names: pd.Index, needed: np.ndarray, cohort: Genotypes, how: Matching
) -> None:
    if len(doubtful := names[match.by_order & needed]):
        notify(
            f"{counted(len(doubtful), 'variant')} of the model share a site and alleles, and "
            "cannot be told apart by ID either, so they are paired in the files' order: "
            f"{name_some(doubtful)}."
        )
    if (how.absent_as_reference or "end" in cohort.variants) and match.swapped.any():
        notify(
            "Reference calls are taken as two copies of the model's second allele, but at "
            f"{counted(int(match.swapped.sum()), 'variant')} that is not the reference allele. Fit "
            "the model to files that keep the reference alleles, as plink2 writes them."
        )


def _report_variants(
    match: VariantMatch, names: pd.Index, needed: np.ndarray, how: Matching, cohort: Genotypes
) -> None:
    min_overlap = how.min_overlap
    counts = np.bincount(match.outcomes[needed], minlength=len(OUTCOMES))
    lacking, total = names[needed & (match.positions < 0)], int(needed.sum())
    text = (
        "Of the {:,} variants that the model uses, {:,} matched, {:,} were flipped for swapped "
        "alleles, {:,} were on the other strand, {:,} are ambiguous (A/T or C/G, where strands "
        "differ) and {:,} are absent or have other alleles.".format(total, *counts)
    )
    if len(lacking):
        text += f" These count as missing: {name_some(lacking, 4)}."
    if len(lacking) > _NOTICEABLE * total and _lists_only_variant_sites(cohort, match):
        text += (
            " No site of the new file has only reference calls, so it seems to list only the sites "
            "that differ from the reference, and the result is biased. To take the absent sites as "
            f"reference calls, give {spell('absent_as_reference=True')}."
        )
    if len(lacking) and total - len(lacking) < max(1, min_overlap * total):
        by_id = how.match_by == "id"
        advice = f"Variants are matched by {'ID' if by_id else 'chromosome, position'} and alleles."
        if not by_id and 2 * (cohort.variants.index.get_indexer(lacking) >= 0).sum() > len(lacking):
            option = spell("match_by='id'")
            advice += (
                f" Most of their IDs are there: if not on the same genome build, give {option}."
            )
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
