"""The MCA of a table of labels."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from smca_accel.data.coded_table import CodedTable, encode
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import level_index, positions_among
from smca_accel.data.packing import MISSING_CODE, pack_codes
from smca_accel.data.pooling import pool_levels
from smca_accel.data.tables import labels_of
from smca_accel.errors import InputError, counted, name_some, notify, spell
from smca_accel.models.encoding.coding import Coding, Labels, NewRows
from smca_accel.models.encoding.dataset import Dataset
from smca_accel.models.encoding.level_options import LevelOptions, check_levels, refuse_missing
from smca_accel.models.encoding.problem import Problem
from smca_accel.operators.base import DataOperator
from smca_accel.operators.calls import packed_mca
from smca_accel.operators.coded import CodedOperator, coded_mca
from smca_accel.operators.margins import MakeMargins, Margins

# With fewer, the Burt table of a tall table is quicker than packed products.
_MIN_VARIABLES_TO_PACK = 257


@dataclass(frozen=True, eq=False)
class LevelCoding(Coding):
    """The levels of each variable in the data. A code is 1 + a level's position, or 0 for none."""

    levels: list[list[object]]
    # For each variable, the code after pooling of each code; None if nothing was pooled.
    recodings: list[list[int]] | None
    missing_codes: np.ndarray

    @property
    def table_levels(self) -> list[list[object]]:
        return self.levels

    def encode(self, new: NewRows) -> tuple[DataOperator, float]:
        frame = labels_of(new.table)
        if isinstance(new.table, Genotypes) and new.flipped.any():
            frame = pd.DataFrame(
                np.where(new.flipped, new.table.ploidy - frame, frame), *frame.axes
            )
        table, margins = encode(frame), new.margins
        if new.refuse_missing:
            refuse_missing(np.count_nonzero(table.codes == 0, axis=1), table.variables)
        starts = margins.first_columns
        codes = np.empty(table.codes.shape, np.uint8 if np.diff(starts).max() < 255 else np.int32)
        unseen = []
        for position, variable in enumerate(np.flatnonzero(new.chosen).tolist()):
            fitted_codes = (
                np.array([-1, *positions_among(self.levels[variable], table.levels[position])]) + 1
            )
            if self.recodings is not None:
                fitted_codes = np.take(self.recodings[variable], fitted_codes)
            known = (fitted_codes > 0) & (margins.centres[starts[position] + fitted_codes - 1] > 0)
            codes[position] = np.where(known, fitted_codes, self.missing_codes[variable])[
                table.codes[position]
            ]
            unseen += [
                f"{table.variables[position]}={table.levels[position][level]}"
                for level in np.flatnonzero(~known[1:]).tolist()
                if (table.codes[position] == level + 1).any()
            ]
        report_unseen(unseen, new.refuse_unseen)
        return CodedOperator.of(codes, margins, new.masses, new.backend), 1.0


def report_unseen(names: list[str], refuse: bool) -> None:
    if not names:
        return
    message = (
        f"The fit never saw {counted(len(names), 'level')} of the new rows: {name_some(names)}."
    )
    if refuse:
        option = spell("unseen='missing'")
        raise InputError(f"{message} Recode them, or let them count as missing: {option}.")
    notify(f"{message} They count as missing.")


def encode_table(dataset: Dataset, options: LevelOptions) -> Problem:
    unpooled = table = encode(labels_of(dataset.table), missing_as_level=options.missing == "level")
    if options.missing == "error":
        refuse_missing(np.count_nonzero(table.codes == 0, axis=1), table.variables)
    recodings = None
    if options.min_frequency:
        table, recodings = pool_levels(unpooled, dataset.weights, options.min_frequency)
        _report_pooled(unpooled, table, options.min_frequency)
    if not isinstance(dataset.table, Genotypes):
        check_levels(table, options)
    n_levels = np.array(list(map(len, table.levels)))
    make_margins = options.margins(table.variables, table.levels.__getitem__, dataset.screening)
    operator, margins = _operator(table, n_levels, dataset, make_margins)

    levels, variable_of = level_index(table.variables, table.levels), margins.variable_of_column
    ranks = np.arange(len(variable_of)) - margins.first_columns[variable_of]
    labels = Labels(
        table.rows, table.variables, levels, np.flatnonzero(ranks < n_levels[variable_of])
    )
    _report_unused(labels, margins)
    coding = LevelCoding(unpooled.levels, recodings, table.missing_codes)
    return Problem(operator, margins, labels, coding)


def _operator(
    table: CodedTable, n_levels: np.ndarray, dataset: Dataset, make_margins: MakeMargins
) -> tuple[DataOperator, Margins]:
    # A fourth level can have the code of a missing cell, if there is none.
    width = max(3, n_levels.max())
    fits_two_bits = width == 3 or (width == 4 and table.codes.all())
    if not (fits_two_bits and len(n_levels) >= _MIN_VARIABLES_TO_PACK):
        return coded_mca(table, dataset.weights, dataset.backend, make_margins)
    # The XOR gives a missing cell PLINK's code, which the kernels expect to be rare.
    level_codes = [(code ^ MISSING_CODE) % 4 for code in range(1, width + 1)]
    packed = pack_codes(table.codes ^ MISSING_CODE)
    return packed_mca(packed, level_codes, dataset.weights, dataset.backend, make_margins)


def _report_pooled(before: CodedTable, after: CodedTable, min_frequency: float) -> None:
    changes = zip(after.variables, before.levels, after.levels, strict=True)
    changed = [(variable, old, new) for variable, old, new in changes if new is not old]
    if pools := [
        f"{name}={level}" for name, old, new in changed for level in new if level not in old
    ]:
        notify(
            f"Pooled levels rarer than {min_frequency:g} in {counted(len(changed), 'variable')}: "
            f"{name_some(pools)}."
        )


def _report_unused(labels: Labels, margins: Margins) -> None:
    unused = (margins.centres == 0) & margins.informative[margins.variable_of_column]
    if (unused := unused[labels.positions]).any():
        names = [f"{variable}={level}" for variable, level in labels.columns[unused]]
        notify(f"No weight for {counted(len(names), 'level')} held by no row: {name_some(names)}.")
