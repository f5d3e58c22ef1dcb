"""Rare levels merged into others, so that no axis rests on a few rows."""

from dataclasses import replace

import numpy as np

from smca_accel.data.coded_table import CodedTable
from smca_accel.data.packing import CODE_OF_COUNT, MISSING_CODE

# A level at the limit is not rare, whatever the rounding of its weight.
_JUST_BELOW = 1 - 1e-12


def pool_levels(
    table: CodedTable, row_weights: np.ndarray, min_frequency: float
) -> tuple[CodedTable, list[list[int]]]:
    """Merge each variable's rare levels, and the next rarest if together they are still rare.

    Also returns, for each variable, the new code of each old code.
    """
    codes, missing_codes = table.codes.copy(), table.missing_codes.copy()
    all_levels, recodings = [], []
    for position, levels in enumerate(table.levels):
        weights = np.bincount(codes[position], row_weights, len(levels) + 1)[1:]
        pooled = _to_pool(weights, min_frequency * weights.sum() * _JUST_BELOW)
        recoding = np.arange(len(levels) + 1)
        if len(pooled):
            name = "+".join(str(levels[level]) for level in pooled)
            while name in levels:
                name = f"<{name}>"
            common = np.setdiff1d(np.arange(len(levels)), pooled)
            levels = [*(levels[level] for level in common), name]
            recoding[1 + common], recoding[1 + pooled] = 1 + np.arange(len(common)), len(levels)
            codes[position] = recoding[codes[position]]
            missing_codes[position] = recoding[missing_codes[position]]
        all_levels.append(levels)
        recodings.append(recoding.tolist())
    return replace(table, codes=codes, levels=all_levels, missing_codes=missing_codes), recodings


def _to_pool(weights: np.ndarray, least: float) -> np.ndarray:
    order = np.argsort(weights, kind="stable")
    order = order[weights[order] > 0]
    n_rare = int(np.count_nonzero(weights[order] < least))
    return np.sort(order[: n_rare + (n_rare > 0 and weights[order[:n_rare]].sum() < least)])


def merge_genotypes(
    sums: np.ndarray, min_frequency: float, missing_is_level: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Merge rare genotypes. Return the code that each code is read as, and the new weights.

    `sums`, (n_variants, 4), holds the weight of each code.

    A rare homozygote joins the heterozygote. If that is rare even so, it joins the rarer of the
    homozygotes left. A rare level of missing calls loses its weight, and so counts as missing.
    """
    low, middle, high = CODE_OF_COUNT
    sums, recoding = sums.copy(), np.tile(np.arange(4, dtype=np.uint8), (len(sums), 1))
    sums[:, MISSING_CODE] *= missing_is_level
    sums[sums[:, MISSING_CODE] < min_frequency * sums.sum(axis=1) * _JUST_BELOW, MISSING_CODE] = 0
    least = min_frequency * sums.sum(axis=1) * _JUST_BELOW

    def move(variants: np.ndarray, source: int, target: int) -> None:
        sums[variants, target] += sums[variants, source]
        sums[variants, source] = 0
        recoding[variants[:, None] & (recoding == source)] = target

    for homozygote in (low, high):
        move(sums[:, homozygote] < least, homozygote, middle)
    rare = sums[:, middle] < least
    left = np.where(sums > 0, sums, np.inf)
    to_low = left[:, low] < left[:, high]
    move(rare & to_low, middle, low)
    move(rare & ~to_low, middle, high)
    return recoding, sums
