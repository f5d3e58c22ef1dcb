"""The MCA of a table of labels."""

from dataclasses import dataclass

import numpy as np

from smca_accel.data.intake import frame_of
from smca_accel.data.labels import level_index, positions_among
from smca_accel.data.packing import MISSING_CODE, pack_codes
from smca_accel.data.pooling import pool_levels
from smca_accel.data.table import CodedTable, encode
from smca_accel.errors import InputError, counted, name_some, notify
from smca_accel.models.posing.level_counts import check_levels
from smca_accel.models.posing.level_options import LevelOptions, refuse_missing
from smca_accel.models.posing.problem import Labels, NewRows, Problem
from smca_accel.models.posing.study import Study
from smca_accel.operators.base import DataOperator
from smca_accel.operators.calls import packed_mca
from smca_accel.operators.coded import CodedOperator, coded_mca
from smca_accel.operators.margins import MakeMargins, Margins

# With fewer, the Burt table of a tall table is quicker than packed products.
_MIN_VARIABLES_TO_PACK = 257


@dataclass(frozen=True, eq=False)
class LevelCoding:
    """Each variable's levels as the data had them. A code is 1 + a position, or 0 for none."""

    levels: list[list[object]]
    # For each variable, the code after pooling of each code; None if nothing was pooled.
    recodings: list[list[int]] | None
    missing_codes: np.ndarray

    def joint_columns(self, labels: Labels) -> None:
        return None

    def encode(self, new: NewRows) -> tuple[DataOperator, float]:
        table, margins = encode(frame_of(new.table)), new.margins
        if new.refuse_missing:
            refuse_missing(np.count_nonzero(table.codes == 0, axis=1), table.variables)
        starts = margins.first_columns
        codes = np.empty(table.codes.shape, np.uint8 if np.diff(starts).max() < 255 else np.int32)
        unseen = []
        for own, variable in enumerate(np.flatnonzero(new.chosen).tolist()):
            found = np.array([-1, *positions_among(self.levels[variable], table.levels[own])]) + 1
            if self.recodings is not None:
                found = np.take(self.recodings[variable], found)
            known = (found > 0) & (margins.centres[starts[own] + found - 1] > 0)
            codes[own] = np.where(known, found, self.missing_codes[variable])[table.codes[own]]
            unseen += [
                f"{table.variables[own]}={table.levels[own][level]}"
                for level in np.flatnonzero(~known[1:]).tolist()
                if (table.codes[own] == level + 1).any()
            ]
        report_unseen(unseen, new.refuse_unseen)
        return CodedOperator.of(codes, margins, new.masses, new.backend), 1.0


def report_unseen(names: list[str], refuse: bool) -> None:
    if not names:
        return
    found = f"The fit never saw {counted(len(names), 'level')} of the new rows: {name_some(names)}."
    if refuse:
        raise InputError(f"{found} Recode them, or let them count as missing: unseen='missing'.")
    notify(f"{found} They count as missing.")


def pose_table(study: Study, options: LevelOptions) -> Problem:
    given = table = encode(frame_of(study.table), missing_as_level=options.missing == "level")
    if options.missing == "error":
        refuse_missing(np.count_nonzero(table.codes == 0, axis=1), table.variables)
    recodings = None
    if options.min_frequency:
        table, recodings = pool_levels(given, study.weights, options.min_frequency)
        _report_pooled(given, table, options.min_frequency)
    check_levels(table, options.max_levels)
    n_levels = np.array(list(map(len, table.levels)))
    make_margins = options.margins(table.variables, table.levels.__getitem__)
    operator, margins = _operator(table, n_levels, study, make_margins)

    levels, owners = level_index(table.variables, table.levels), margins.variable_of_column
    ranks = np.arange(len(owners)) - margins.first_columns[owners]
    labels = Labels(table.rows, table.variables, levels, np.flatnonzero(ranks < n_levels[owners]))
    _report_unused(labels, margins)
    coding = LevelCoding(given.levels, recodings, table.missing_codes)
    return Problem(operator, margins, labels, coding)


def _operator(
    table: CodedTable, n_levels: np.ndarray, study: Study, make_margins: MakeMargins
) -> tuple[DataOperator, Margins]:
    # A fourth level can have the code of a missing cell, if there is none.
    width = max(3, n_levels.max())
    fits_two_bits = width == 3 or (width == 4 and table.codes.all())
    if not (fits_two_bits and len(n_levels) >= _MIN_VARIABLES_TO_PACK):
        return coded_mca(table, study.weights, study.backend, make_margins)
    # The XOR gives a missing cell PLINK's code, which the kernels expect to be rare.
    level_codes = [(code ^ MISSING_CODE) % 4 for code in range(1, width + 1)]
    packed = pack_codes(table.codes ^ MISSING_CODE)
    return packed_mca(packed, level_codes, study.weights, study.backend, make_margins)


def _report_pooled(before: CodedTable, after: CodedTable, min_frequency: float) -> None:
    changes = zip(after.variables, before.levels, after.levels, strict=True)
    if pools := [f"{variable}={new[-1]}" for variable, old, new in changes if new is not old]:
        notify(
            f"Pooled levels rarer than {min_frequency:g} in {counted(len(pools), 'variable')}: "
            f"{name_some(pools)}."
        )


def _report_unused(labels: Labels, margins: Margins) -> None:
    unused = (margins.centres == 0) & margins.informative[margins.variable_of_column]
    if (unused := unused[labels.positions]).any():
        names = [f"{variable}={level}" for variable, level in labels.columns[unused]]
        notify(f"No weight for {counted(len(names), 'level')} held by no row: {name_some(names)}.")
