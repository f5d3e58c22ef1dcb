"""Finding a fit's variants in another cohort, by chromosome, position and alleles."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from smca_accel.data.chromosomes import (
    UNPLACED,
    autosome_count,
    chromosome_codes,
    genome_places,
    has_places,
)
from smca_accel.errors import one_of
from smca_accel.models.encoding.coding import LOCUS_FIELDS

OUTCOMES = ("matched", "flipped", "strand_flipped", "ambiguous", "absent")
MATCHED, FLIPPED, STRAND_FLIPPED, AMBIGUOUS, ABSENT = range(len(OUTCOMES))
_ALLELES = ["allele1", "allele2"]
# In this order, the complement of number n is 3 − n.
_BASES = ["A", "C", "G", "T"]
# What files hold for an allele that no sample carries.
_UNKNOWN_TEXTS, _UNKNOWN = ["0", "."], -1
# No real site has more variants than this. A position that does stands for "unknown".
_MOST_AT_ONE_PLACE = 16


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
