"""Chromosome names, which files spell in several ways."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

# PLINK's numbers for human chromosomes. The pseudo-autosomal regions have X's positions.
_SYNONYMS = {"23": "X", "24": "Y", "25": "X", "XY": "X", "PAR1": "X", "PAR2": "X"}
_SYNONYMS |= {"26": "MT", "M": "MT", ".": "0"}
UNPLACED = "0"
LAST_POSITION = 2**39


def chromosome_key(name: Any) -> str:
    """Return one spelling for each chromosome: the same for 1, 01 and chr1, and for 23 and X."""
    text = str(name).upper().removeprefix("CHR")
    text = str(int(text)) if text.isdecimal() else text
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
