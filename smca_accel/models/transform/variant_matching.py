"""Finding a fit's variants in another cohort, by chromosome, position and alleles."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from smca_accel.data.chromosomes import UNPLACED, chromosome_codes, genome_places, has_places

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


def match_variants(names: pd.Index, loci: pd.DataFrame, new: pd.DataFrame) -> VariantMatch:
    """Find the fit's variants among `new`. Where either has no position, IDs are compared."""
    count = len(names)
    if names.equals(new.index) and all(
        np.array_equal(column, new.get(field)) for field, column in loci.items()
    ):
        nowhere = np.zeros(count, dtype=bool)
        return VariantMatch(np.full(count, MATCHED), np.arange(count), nowhere, nowhere)

    by_name = new.index.get_indexer(names)
    ours, theirs = _candidates(loci, new, by_name)
    old_alleles, new_alleles = _allele_numbers(loci, new)
    old_alleles, new_alleles = old_alleles[ours], new_alleles[theirs]
    is_base = (new_alleles >= 0) & (new_alleles < len(_BASES))
    other_strand = np.where(is_base, 3 - new_alleles, np.where(new_alleles < 0, _UNKNOWN, -2))
    readings = (new_alleles, new_alleles[:, ::-1], other_strand, other_strand[:, ::-1])
    fits = np.array(
        [
            ((candidate == old_alleles) | (candidate == _UNKNOWN) | (old_alleles < 0)).all(1)
            for candidate in readings
        ]
    )
    reading, vague = fits.argmax(axis=0), ((old_alleles < 0) | (new_alleles < 0)).any(axis=1)

    # The best candidate is on the same strand, has both alleles, and has the same ID.
    order = np.lexsort((theirs != by_name[ours], reading, vague, reading >= 2, ours))
    order = order[fits[:, order].any(axis=0)]
    best = order[np.diff(ours[order], prepend=-1) > 0]
    reading, matched, alleles = reading[best], ours[best], old_alleles[best]
    outcomes, positions = np.full(count, ABSENT), np.full(count, -1)
    swapped, palindromic = np.zeros((2, count), dtype=bool)
    outcomes[matched] = np.minimum(reading, STRAND_FLIPPED)
    positions[matched], swapped[matched] = theirs[best], reading % 2
    palindromic[matched] = (alleles.sum(axis=1) == 3) & (alleles >= 0).all(axis=1)
    # The letters of an A/T or C/G variant cannot show its strand. The other variants can.
    if (outcomes == STRAND_FLIPPED).any():
        outcomes[palindromic], positions[palindromic], swapped[palindromic] = AMBIGUOUS, -1, False
    return VariantMatch(outcomes, positions, swapped, palindromic & (positions >= 0))


def _candidates(old: pd.DataFrame, new: pd.DataFrame, by_name: np.ndarray) -> np.ndarray:
    """Return the pairs of positions in `old` and in `new` that could match, as two rows."""
    named = np.flatnonzero(by_name >= 0)
    if not (has_places(old) and has_places(new)):
        return np.array([named, by_name[named]])
    both = pd.concat([table[["chromosome", "position"]] for table in (old, new)], ignore_index=True)
    codes, keys = chromosome_codes(both["chromosome"])
    places, _ = pd.factorize(genome_places(codes, both["position"]))
    placed = (keys != UNPLACED)[codes] & (both["position"].to_numpy() > 0)
    placed &= np.bincount(places)[places] <= _MOST_AT_ONE_PLACE
    table = pd.DataFrame({"place": places, "at": np.arange(len(both))})[placed]
    pairs = table[table["at"] < len(old)].merge(table[table["at"] >= len(old)], on="place")
    named = named[~(placed[named] & placed[len(old) + by_name[named]])]
    return np.hstack([[pairs["at_x"], pairs["at_y"] - len(old)], [named, by_name[named]]])


def _allele_numbers(old: pd.DataFrame, new: pd.DataFrame) -> list[np.ndarray]:
    """Number the alleles of both tables alike, as (n_variants, 2) each. The bases come first."""
    both = pd.concat([table.reindex(columns=_ALLELES, fill_value=".") for table in (old, new)])
    codes, spellings = pd.factorize(pd.concat([both[field] for field in _ALLELES]))
    texts = pd.Index([*_BASES, *(str(spelling).upper() for spelling in spellings)], dtype=object)
    numbers = np.where(texts.isin(_UNKNOWN_TEXTS), _UNKNOWN, texts.factorize()[0])
    numbers = np.append(numbers[len(_BASES) :], _UNKNOWN)
    return np.split(numbers[codes].reshape(2, -1).T, [len(old)])
