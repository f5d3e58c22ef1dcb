"""Chromosome names, which files spell in several ways."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

# PLINK's numbers for human chromosomes. The pseudo-autosomal regions have X's positions.
_SYNONYMS = {"23": "X", "24": "Y", "25": "X", "XY": "X", "PAR1": "X", "PAR2": "X"}
_SYNONYMS |= {"26": "MT", "M": "MT", ".": "0"}
UNPLACED = "0"
LAST_POSITION = 2**39
AUTOSOME, SEX, ORGANELLE = range(3)
# Birds and moths have Z and W. NC_000023, NC_000024 and NC_012920 are the human X, Y and MT.
_SEX_CHROMOSOME = re.compile(r"(SUPER_)?[XYZW]\d?(_.*)?|XY|PAR[12]|NC_00002[34](\.\d+)?")
_ORGANELLE = re.compile(r"MT?|MITO\w*|MTDNA|PT|PLTD|CHLOROPLAST|NC_012920(\.\d+)?")


def chromosome_key(name: Any) -> str:
    """Return one spelling for each chromosome: the same for 1, 01 and chr1, and for 23 and X."""
    text = _plain_name(name)
    return _SYNONYMS.get(text, text)


def chromosome_codes(names: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Number each variant's chromosome, and list the chromosomes in order of appearance."""
    codes, spellings = pd.factorize(names, use_na_sentinel=False)
    merged, keys = pd.factorize(
        pd.Index([chromosome_key(spelling) for spelling in spellings], dtype=object)
    )
    return merged[codes], keys


def has_places(variants: pd.DataFrame | None) -> bool:
    return variants is not None and {"chromosome", "position"} <= set(variants.columns)


def genome_places(codes: ArrayLike, positions: ArrayLike) -> np.ndarray:
    """Return one number per variant, which sorts by chromosome and keeps distances within one."""
    return np.asarray(codes, np.int64) * 2 * LAST_POSITION + np.asarray(positions, np.int64)


def chromosome_kinds(variants: pd.DataFrame) -> np.ndarray:
    """Return `AUTOSOME`, `SEX` or `ORGANELLE` for each variant. An unplaced one is autosomal."""
    if "chromosome" not in variants:
        return np.full(len(variants), AUTOSOME)
    codes, spellings = pd.factorize(variants["chromosome"], use_na_sentinel=False)
    names = [_plain_name(spelling) for spelling in spellings]
    numbers = {int(name) for name in names if name.isdecimal()}
    # Many species have autosomes 23 to 26. Their files name the sex chromosomes, or count higher.
    is_human = max(numbers, default=0) <= 26 and {"X", "Z"}.isdisjoint(names)

    def kind(name: str) -> int:
        if is_human and name.isdecimal():
            name = _SYNONYMS.get(name, name)
        if _SEX_CHROMOSOME.fullmatch(name):
            return SEX
        return ORGANELLE if _ORGANELLE.fullmatch(name) else AUTOSOME

    return np.array([kind(name) for name in names])[codes]


def genome_order(variants: pd.DataFrame) -> np.ndarray:
    """Return the variants' positions in the table, sorted by chromosome and place if known."""
    if not has_places(variants):
        return np.arange(len(variants))
    codes, _ = chromosome_codes(variants["chromosome"])
    return np.argsort(genome_places(codes, variants["position"]), kind="stable")


def _plain_name(name: Any) -> str:
    text = str(name).upper().removeprefix("CHR")
    return str(int(text)) if text.isdecimal() else text
