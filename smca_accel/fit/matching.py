"""New rows' columns, matched to those of the fit."""

from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smca_accel.data.chromosomes import (
    UNPLACED,
    autosome_count,
    chromosome_codes,
    genome_places,
    has_places,
)
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.packing import CODE_OF_COUNT, pack
from smca_accel.data.partition import evenly_spaced
from smca_accel.data.stored_calls import with_more
from smca_accel.data.tables import (
    SparseTable,
    Table,
    as_table,
    columns_of,
    is_labelled,
    take_columns,
)
from smca_accel.encoding.coding import LOCUS_FIELDS
from smca_accel.errors import InputError, counted, name_some, notify, one_of, spell
from smca_accel.operators.calls import Calls

OUTCOMES = ("matched", "flipped", "strand_flipped", "ambiguous", "absent")
MATCHED, FLIPPED, STRAND_FLIPPED, AMBIGUOUS, ABSENT = range(len(OUTCOMES))
_ALLELES = ["allele1", "allele2"]
# In this order, the complement of number n is 3 − n.
_BASES = ["A", "C", "G", "T"]
# What files hold for an allele that no sample carries.
_UNKNOWN_TEXTS, _UNKNOWN = ["0", "."], -1
# No real site has more variants than this. A position that does stands for "unknown".
_MOST_AT_ONE_PLACE = 16
_ENOUGH_SWAPS = 5
MIN_OVERLAP = 0.5
_NOTICEABLE = 0.02
_FEW_SAMPLES, _LEAST_EXAMINED, _MOST_EXAMINED = 10, 20, 5000


class VariantMatch(NamedTuple):
    """How each variant of the fit was found in the new cohort."""

    outcomes: np.ndarray  # positions in OUTCOMES
    # Its position in the new cohort, or −1, and whether that cohort counts the other allele.
    positions: np.ndarray
    swapped: np.ndarray
    # Marks the A/T and C/G variants that were taken by their letters.
    on_trust: np.ndarray
    # Marks those that share their site and alleles with another, and were paired by their order.
    by_order: np.ndarray


def match_variants(
    names: pd.Index, loci: pd.DataFrame, new: pd.DataFrame, match_by: str = "position"
) -> VariantMatch:
    """Find the fit's variants among `new`. Where either has no position, IDs are compared."""
    one_of("match_by", match_by, ("position", "id"))
    count = len(names)
    if names.equals(new.index) and all(
        np.array_equal(column, new.get(field))
        for field, column in loci.filter(items=LOCUS_FIELDS).items()
    ):
        nowhere = np.zeros(count, dtype=bool)
        return VariantMatch(np.full(count, MATCHED), np.arange(count), nowhere, nowhere, nowhere)

    by_name, loci, new = new.index.get_indexer(names), _trimmed(loci), _trimmed(new)
    ours, theirs, in_block = _candidates(loci, new, by_name, match_by)
    old_alleles, new_alleles = _allele_numbers(loci, new)
    old_alleles, new_alleles = old_alleles[ours], new_alleles[theirs]
    # A block gives the reference base of its first position only.
    new_alleles[in_block] = _UNKNOWN
    is_base = (new_alleles >= 0) & (new_alleles < len(_BASES))
    other_strand = np.where(is_base, 3 - new_alleles, np.where(new_alleles < 0, _UNKNOWN, -2))
    readings = (new_alleles, new_alleles[:, ::-1], other_strand, other_strand[:, ::-1])
    fits = np.array(
        [
            ((candidate == old_alleles) | (candidate == _UNKNOWN) | (old_alleles < 0)).all(1)
            for candidate in readings
        ]
    )
    # A>AT is not AT>A read backwards. Only a shared ID shows that an indel's alleles are swapped.
    renamed = theirs != by_name[ours]
    is_indel = _is_indel(loci)[ours] | _is_indel(new)[theirs]
    fits[1::2] &= ~(is_indel & (renamed | _is_named_by_place(names, loci, is_indel, ours)))
    reading, vague = fits.argmax(axis=0), ((old_alleles < 0) | (new_alleles < 0)).any(axis=1)

    # The best candidate is on the same strand, has both alleles, and has the same ID.
    merit = np.ravel_multi_index((reading >= 2, vague, in_block, reading, renamed), (2, 2, 2, 4, 2))
    order = np.lexsort((theirs, merit, ours))
    order = order[fits[:, order].any(axis=0)]
    best, by_order = _one_each(order, ours, theirs, merit, vague)
    reading, matched, alleles = reading[best], ours[best], old_alleles[best]
    outcomes, positions = np.full(count, ABSENT), np.full(count, -1)
    swapped, palindromic = np.zeros((2, count), dtype=bool)
    outcomes[matched] = np.minimum(reading, STRAND_FLIPPED)
    positions[matched], swapped[matched] = theirs[best], reading % 2
    palindromic[matched] = (alleles.sum(axis=1) == 3) & (alleles >= 0).all(axis=1)
    # The letters of an A/T or C/G variant cannot show its strand. The other variants can.
    if (outcomes == STRAND_FLIPPED).any():
        outcomes[palindromic], positions[palindromic], swapped[palindromic] = AMBIGUOUS, -1, False
    on_trust = palindromic & (positions >= 0)
    return VariantMatch(outcomes, positions, swapped, on_trust, np.isin(np.arange(count), by_order))


def _one_each(
    order: np.ndarray, ours: np.ndarray, theirs: np.ndarray, merit: np.ndarray, vague: np.ndarray
) -> tuple[np.ndarray, list[int]]:
    """Choose a pair for each of our variants, such that none takes another's calls needlessly.

    `order` lists the pairs that fit, by our variant and then by merit. Also return those of our
    variants that wanted the same calls, with nothing but their order to decide.
    """
    best = order[np.diff(ours[order], prepend=-1) > 0]
    # A site with no alternate allele rightly serves every variant there.
    definite = best[~vague[best]]
    rivals = definite[pd.Index(theirs[definite]).duplicated(keep=False)]
    pairs = order[np.isin(ours[order], ours[rivals]) & ~vague[order]]
    chosen: dict[int, int] = {}
    taken = set(theirs[np.setdiff1d(definite, rivals)].tolist())
    for pair in pairs[np.argsort(merit[pairs], kind="stable")].tolist():
        if ours[pair] not in chosen and theirs[pair] not in taken:
            chosen[ours[pair]] = pair
            taken.add(theirs[pair])
    best[np.searchsorted(ours[best], list(chosen))] = list(chosen.values())
    final = best[np.searchsorted(ours[best], ours[rivals])]
    return best, ours[final[merit[final] % 2 == 1]].tolist()


def _candidates(
    old: pd.DataFrame, new: pd.DataFrame, by_name: np.ndarray, match_by: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the positions in `old` and `new` of possible matches, and mark those in blocks."""
    named = np.flatnonzero(by_name >= 0)
    if match_by == "id" or not (has_places(old) and has_places(new)):
        return named, by_name[named], np.zeros(len(named), dtype=bool)
    both = pd.concat([table[["chromosome", "position"]] for table in (old, new)], ignore_index=True)
    codes, keys = chromosome_codes(both, autosome_count(old))
    along = genome_places(codes, both["position"])
    places, _ = pd.factorize(along)
    placed = (keys != UNPLACED)[codes] & (both["position"].to_numpy() > 0)
    placed &= np.bincount(places)[places] <= _MOST_AT_ONE_PLACE
    table = pd.DataFrame({"place": places, "at": np.arange(len(both))})[placed]
    pairs = table[table["at"] < len(old)].merge(table[table["at"] >= len(old)], on="place")
    named = named[~(placed[named] & placed[len(old) + by_name[named]])]
    inside, blocks = _in_blocks(along[: len(old)], along[len(old) :], new)
    ours = np.concatenate([pairs["at_x"], named, inside])
    theirs = np.concatenate([pairs["at_y"] - len(old), by_name[named], blocks])
    return ours, theirs, np.arange(len(ours)) >= len(ours) - len(inside)


def _in_blocks(places: np.ndarray, starts: np.ndarray, new: pd.DataFrame) -> np.ndarray:
    """Return the `places` that a gVCF's blocks of reference calls cover, and the block of each."""
    lengths = (new["end"] - new["position"]).to_numpy() if "end" in new else np.zeros(0)
    if not len(blocks := np.flatnonzero(lengths > 0)):
        return np.zeros((2, 0), dtype=int)
    blocks = blocks[np.argsort(starts[blocks], kind="stable")]
    before = blocks[np.maximum(np.searchsorted(starts[blocks], places, "right") - 1, 0)]
    covered = np.flatnonzero((starts[before] <= places) & (places <= (starts + lengths)[before]))
    return np.array([covered, before[covered]])


def _trimmed(variants: pd.DataFrame) -> pd.DataFrame:
    """Drop the bases that both alleles share, as a site with other alleles leaves behind."""
    if not set(_ALLELES) <= set(variants.columns):
        return variants
    if not len(padded := np.flatnonzero((_lengths(variants) > 1).all(axis=0))):
        return variants
    firsts, seconds = (variants[name].to_numpy(object, copy=True) for name in _ALLELES)
    shifts = np.zeros(len(variants), dtype=np.int64)
    for at in padded.tolist():
        first, second = str(firsts[at]).upper(), str(seconds[at]).upper()
        if not set(first + second) <= set("ACGTN"):
            continue
        while min(len(first), len(second)) > 1 and first[-1] == second[-1]:
            first, second = first[:-1], second[:-1]
        while min(len(first), len(second)) > 1 and first[0] == second[0]:
            first, second, shifts[at] = first[1:], second[1:], shifts[at] + 1
        firsts[at], seconds[at] = first, second
    moved = {name: variants[name] + shifts for name in ("position", "end") if name in variants}
    return variants.assign(allele1=firsts, allele2=seconds, **moved)


def _lengths(variants: pd.DataFrame) -> np.ndarray:
    """Return the lengths of the alleles, (2, n_variants), with 0 for an unknown one."""
    lengths = np.zeros((2, len(variants)), dtype=int)
    for row, name in zip(lengths, _ALLELES, strict=True):
        if name in variants:
            codes, texts = pd.factorize(variants[name], use_na_sentinel=False)
            row[:] = np.array([len(str(t)) * (t not in _UNKNOWN_TEXTS) for t in texts])[codes]
    return lengths


def _is_indel(variants: pd.DataFrame) -> np.ndarray:
    """Mark the variants of which one allele could be the other's insertion or deletion."""
    first, second = _lengths(variants)
    return (first != second) & (first > 0) & (second > 0)


def _is_named_by_place(
    names: pd.Index, loci: pd.DataFrame, wanted: np.ndarray, ours: np.ndarray
) -> np.ndarray:
    """Mark, among the `wanted` pairs, IDs such as 1:1000, which any variant at that site has."""
    marks = np.zeros(len(ours), dtype=bool)
    if has_places(loci):
        ids, positions = names[ours[wanted]].astype(str), loci["position"].to_numpy()[ours[wanted]]
        marks[wanted] = [
            name.endswith((f":{at}", f"_{at}")) for name, at in zip(ids, positions, strict=True)
        ]
    return marks


def _allele_numbers(old: pd.DataFrame, new: pd.DataFrame) -> list[np.ndarray]:
    """Number the alleles of both tables alike, as (n_variants, 2) each. The bases come first."""
    both = pd.concat([table.reindex(columns=_ALLELES, fill_value=".") for table in (old, new)])
    codes, spellings = pd.factorize(pd.concat([both[field] for field in _ALLELES]))
    texts = pd.Index([*_BASES, *(str(spelling).upper() for spelling in spellings)], dtype=object)
    numbers = np.where(texts.isin(_UNKNOWN_TEXTS), _UNKNOWN, texts.factorize()[0])
    numbers = np.append(numbers[len(_BASES) :], _UNKNOWN)
    return np.split(numbers[codes].reshape(2, -1).T, [len(old)])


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
    swapped = match.swapped | (absent & _counts_reference(match))
    if dosages is not None:
        dosages = replace(dosages, digits=with_more(dosages.digits, dosages.scale.digits(zeros)))
    # It takes its description from the first variant, but only its calls are used.
    variants = pd.concat([cohort.variants, cohort.variants.iloc[:1].set_axis(["<reference>"])])
    return Genotypes(
        with_more(cohort.packed, pack(zeros)), cohort.samples, variants, dosages
    ), match._replace(
        outcomes=np.where(absent, MATCHED, match.outcomes),
        positions=np.where(absent, cohort.shape[1], match.positions),
        swapped=swapped,
    )


def _counts_reference(match: VariantMatch) -> bool:
    """Return whether the model counts the reference alleles, as from plink2's default BGEN file."""
    swapped = match.swapped[match.positions >= 0]
    return bool(len(swapped) >= _ENOUGH_SWAPS and swapped.all())


def _lists_only_variant_sites(cohort: Genotypes, match: VariantMatch) -> bool:
    """A few samples have only reference calls at many sites, unless such sites were left out."""
    present = evenly_spaced(match.positions[match.positions >= 0], _MOST_EXAMINED)
    if cohort.shape[0] > _FEW_SAMPLES or len(present) < _LEAST_EXAMINED * cohort.shape[0]:
        return False
    return bool(Calls.on_host(cohort).sums_at(present)[:, CODE_OF_COUNT[1:]].any(axis=1).all())


def _report_assumptions(
    match: VariantMatch, names: pd.Index, needed: np.ndarray, cohort: Genotypes, how: Matching
) -> None:
    if len(doubtful := names[match.by_order & needed]):
        notify(
            f"{counted(len(doubtful), 'variant')} of the model share a site and alleles, and "
            "cannot be told apart by ID either, so they are paired in the files' order: "
            f"{name_some(doubtful)}."
        )
    if how.absent_as_reference and _counts_reference(match):
        notify(
            "At every shared variant the model counts the reference allele, so the absent ones "
            "are taken as two copies of its first allele."
        )
    elif (how.absent_as_reference or "end" in cohort.variants) and match.swapped.any():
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
