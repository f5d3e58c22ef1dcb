"""Rare levels merged into others, so that no axis rests on a few rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from smca_accel.data.coded_table import CodedTable
from smca_accel.data.packing import CODE_OF_COUNT, MISSING_CODE

# A level at the limit is not rare, whatever the rounding of its weight.
_JUST_BELOW = 1 - 1e-12


def pool_levels(
    table: CodedTable, row_weights: np.ndarray, min_frequency: float
) -> tuple[CodedTable, list[list[int]]]:
    """Merge each variable's rare levels. Also return, for each, the new code of each old code.

    A rare level of a scale joins its rarer neighbour. Other rare levels join each other, and the
    next rarest if together they are still rare.
    """
    codes, missing_codes = table.codes.copy(), table.missing_codes.copy()
    all_levels, recodings = [], []
    for position, levels in enumerate(table.levels):
        weights = np.bincount(codes[position], row_weights, len(levels) + 1)[1:]
        least, recoding = min_frequency * weights.sum() * _JUST_BELOW, np.arange(len(levels) + 1)
        if ((weights > 0) & (weights < least)).any():
            groups = _along_scale(table.scale_of(position), weights, least)
            pooled = _to_pool(np.array([weights[group].sum() for group in groups]), least).tolist()
            if pooled:
                rest = [group for at, group in enumerate(groups) if at not in pooled]
                groups = [*rest, [level for at in pooled for level in groups[at]]]
            for code, group in enumerate(groups, 1):
                recoding[1 + np.array(group)] = code
            levels = [_name_of(group, levels) for group in groups]
            codes[position] = recoding[codes[position]]
            missing_codes[position] = recoding[missing_codes[position]]
        all_levels.append(levels)
        recodings.append(recoding.tolist())
    return replace(table, codes=codes, levels=all_levels, missing_codes=missing_codes), recodings


def _along_scale(scale: list[int], weights: np.ndarray, least: float) -> list[list[int]]:
    """Group the levels so that none on the scale is rare, unless the whole scale is."""
    groups = [[level] for level in scale if weights[level] > 0]
    sums = [weights[group[0]] for group in groups]
    while len(sums) > 1 and min(sums) < least:
        at = int(np.argmin(sums))
        first = at - 1 if at == len(sums) - 1 or (at and sums[at - 1] <= sums[at + 1]) else at
        groups[first] += groups.pop(first + 1)
        sums[first] += sums.pop(first + 1)
    grouped = {level for group in groups for level in group}
    return sorted([*groups, *([level] for level in range(len(weights)) if level not in grouped)])


def _name_of(group: list[int], levels: list[Any]) -> Any:
    if len(group) == 1:
        return levels[group[0]]
    name = "+".join(str(levels[level]) for level in group)
    while name in levels:
        name = f"<{name}>"
    return name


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
