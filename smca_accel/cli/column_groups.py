"""The groups of variables that `smca fit` selects by, or sums by."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from smca_accel.cli.inputs import Data
from smca_accel.cli.options import ColumnGroups
from smca_accel.data.intake import columns_of, take_columns
from smca_accel.data.memberships import Memberships, Nested
from smca_accel.errors import InputError, counted, notify
from smca_accel.io.gene_files import Groups, is_interval_file, read_groups


class Grouped(NamedTuple):
    data: Data
    # The argument of `fit`.
    column_groups: Any
    # By what one of the groups is called.
    sums: dict[str, Memberships]


def grouped(data: Data, options: ColumnGroups, encoding: str | None) -> Grouped:
    paths = {"gene": options.genes, "gene set": options.gene_sets}
    if options.column_groups != "levels":
        paths["column group"] = options.column_groups
    files = {noun: Path(path) for noun, path in paths.items() if path}
    intervals = {noun for noun, path in files.items() if is_interval_file(path, encoding)}
    if options.window and not intervals:
        raise InputError("--window needs gene intervals, in --genes or --column-groups.")
    if (
        options.within_groups is not None or options.drop_ungrouped
    ) and "column group" not in files:
        raise InputError("--within-groups and --drop-ungrouped need a file in --column-groups.")
    found: dict[str, Groups] = {}
    for noun, path in files.items():
        window = options.window if noun in intervals else 0
        found[noun] = read_groups(
            path, data, window=window, genes=found.get("gene"), encoding=encoding
        )

    selecting: Any = found.pop("column group", options.column_groups)
    if options.drop_ungrouped:
        kept = columns_of(data).isin([name for own in selecting.values() for name in own])
        notify(f"--drop-ungrouped removed {(~kept).sum():,} of {counted(len(kept), 'variable')}.")
        data = take_columns(data, np.flatnonzero(kept))
        found = {noun: _among(own, set(columns_of(data))) for noun, own in found.items()}
    if options.within_groups is not None:
        selecting = Nested(selecting, share=options.within_groups)
    sums = {noun: Memberships.of(own, columns_of(data), noun) for noun, own in found.items() if own}
    return Grouped(data, selecting, sums)


def _among(groups: Groups, variables: set[Any]) -> Groups:
    kept = {group: [name for name in own if name in variables] for group, own in groups.items()}
    return {group: own for group, own in kept.items() if own}
