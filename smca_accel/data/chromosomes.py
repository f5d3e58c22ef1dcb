"""Chromosome names, which files spell in several ways."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

HUMAN_AUTOSOMES = 22
# A table of variants has this column if its species has another number of autosomes.
AUTOSOME_COUNT = "n_autosomes"
UNPLACED = "0"
_FEW_VALUES = 64
LAST_POSITION = 2**39
AUTOSOME, SEX_CHROMOSOME, ORGANELLE = range(3)

# PLINK gives these the numbers after the last autosome. The third, XY, has X's positions.
_NUMBERED = "X", "Y", "X", "MT"
_SYNONYMS = {"XY": "X", "PAR1": "X", "PAR2": "X", "M": "MT", ".": UNPLACED}
# Birds and moths have Z and W. NC_000023, NC_000024 and NC_012920 are the human X, Y and MT.
_SEX_CHROMOSOME = re.compile(r"(SUPER_)?[XYZW]\d?(_.*)?|NC_00002[34](\.\d+)?")
_ORGANELLE = re.compile(r"MT|MITO\w*|MTDNA|PT|PLTD|CHLOROPLAST|NC_012920(\.\d+)?")


def likely_autosome_count(names: Iterable[Any], plink_codes: bool = True) -> int:
    """Guess from a file's chromosomes whether 23 to 26 are PLINK's codes or autosomes.

    They are autosomes if the file also names X or Z, counts higher, or has no `plink_codes`.
    """
    plain = {_plain_name(name) for name in names}
    last = max((int(name) for name in plain if name.isdecimal()), default=0)
    are_codes = plink_codes and last <= HUMAN_AUTOSOMES + 4 and plain.isdisjoint("XZ")
    return HUMAN_AUTOSOMES if are_codes else max(last, HUMAN_AUTOSOMES)


def autosome_count(variants: pd.DataFrame) -> int:
    if AUTOSOME_COUNT in variants and len(variants):
        return int(variants[AUTOSOME_COUNT].iloc[0])
    return likely_autosome_count(variants["chromosome"].unique())


def chromosome_key(name: Any, n_autosomes: int) -> str:
    """Return one spelling for each chromosome: the same for 1, 01 and chr1, and for 23 and X."""
    text = _plain_name(name)
    if text.isdecimal() and 0 < (beyond := int(text) - n_autosomes) <= len(_NUMBERED):
        return _NUMBERED[beyond - 1]
    return _SYNONYMS.get(text, text)


def factorized(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Number a column's values in order of appearance, with a missing value as one of them."""
    # The values are few. By default the hash table would have room for as many as there are cells.
    cells = column.to_numpy() if column.dtype == object else column
    codes, values = pd.factorize(cells, size_hint=_FEW_VALUES)
    if (codes < 0).any():  # looking for gaps first would take as long again
        codes, values = pd.factorize(column, use_na_sentinel=False)
    return codes, pd.Index(values, dtype=column.dtype)


def chromosome_codes(
    variants: pd.DataFrame, n_autosomes: int | None = None
) -> tuple[np.ndarray, pd.Index]:
    """Number each variant's chromosome, and list the chromosomes in order of appearance."""
    codes, spellings = factorized(variants["chromosome"])
    if n_autosomes is None:
        is_stated = AUTOSOME_COUNT in variants
        n_autosomes = autosome_count(variants) if is_stated else likely_autosome_count(spellings)
    keys = [chromosome_key(spelling, n_autosomes) for spelling in spellings]
    merged, distinct = pd.factorize(pd.Index(keys, dtype=object))
    return merged[codes], distinct


def chromosome_kinds(variants: pd.DataFrame) -> np.ndarray:
    """Return `AUTOSOME`, `SEX_CHROMOSOME` or `ORGANELLE` for each variant.

    An unplaced one is autosomal.
    """
    if "chromosome" not in variants:
        return np.full(len(variants), AUTOSOME)
    codes, keys = chromosome_codes(variants)
    kinds = [
        SEX_CHROMOSOME
        if _SEX_CHROMOSOME.fullmatch(key)
        else ORGANELLE
        if _ORGANELLE.fullmatch(key)
        else AUTOSOME
        for key in keys
    ]
    return np.array(kinds)[codes]


def has_places(variants: pd.DataFrame | None) -> bool:
    return variants is not None and {"chromosome", "position"} <= set(variants.columns)


def placed_variants(variants: pd.DataFrame) -> np.ndarray:
    """Mark the variants that have a chromosome and a position."""
    if not has_places(variants):
        return np.zeros(len(variants), dtype=bool)
    codes, keys = chromosome_codes(variants)
    return (keys != UNPLACED)[codes] & (variants["position"].to_numpy() > 0)


def genome_places(codes: ArrayLike, positions: ArrayLike) -> np.ndarray:
    """Return one number per variant, which sorts by chromosome and keeps distances within one."""
    if isinstance(positions, pd.Series):  # NumPy's probing of it would hash its whole index
        positions = positions.to_numpy()
    return np.asarray(codes, np.int64) * 2 * LAST_POSITION + np.asarray(positions, np.int64)


def genome_order(variants: pd.DataFrame) -> np.ndarray:
    """Return the variants' positions in the table, sorted by chromosome and place if known."""
    if not has_places(variants):
        return np.arange(len(variants))
    codes, keys = chromosome_codes(variants)
    # By name, with numbers in their order, so that the order of the file makes no difference.
    ranks = np.argsort(np.lexsort((keys.to_numpy(str), keys.str.len())))
    return np.argsort(genome_places(ranks[codes], variants["position"]), kind="stable")


def _plain_name(name: Any) -> str:
    text = str(name).upper().removeprefix("CHR")
    return str(int(text)) if text.isdecimal() else text
