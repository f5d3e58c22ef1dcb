"""The levels of a table of labels, and the options that decide what they are and weigh."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from smca_accel.data.coded_table import MISSING_LEVEL, CodedTable, encode
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import level_index, matching_columns, positions_among
from smca_accel.data.packing import MISSING_CODE, pack_codes
from smca_accel.data.pooling import pool_levels
from smca_accel.data.tables import RESPELLED, TICK_BOXES, labels_of
from smca_accel.encoding.coding import Coding, Labels, NewRows
from smca_accel.encoding.dataset import Dataset, Screening, variable_weights_of
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError, counted, name_some, notify, spell
from smca_accel.operators.base import Operator
from smca_accel.operators.calls import packed_mca
from smca_accel.operators.coded import CodedOperator, coded_mca
from smca_accel.operators.margins import MakeMargins, Margins

# The Burt table of ten such variables takes 800 MB.
MAX_LEVELS = 1000
_MANY_LEVELS = 50
_LONGEST_SCALE = 10
# With fewer, the Burt table of a tall table is quicker than packed products.
_MIN_VARIABLES_TO_PACK = 257


@dataclass(frozen=True, eq=False)
class LevelOptions:
    """The options of an MCA that decide what its levels are and how much they weigh.

    Parameters
    ----------
    variable_weights : array of shape (n_variables,) or mapping
        The weight of each variable. Only their ratios matter, and a variable that a mapping leaves
        out weighs 1.
    """

    missing: str = "frequency"
    min_frequency: float | None = None
    passive_levels: Any = None
    fuzzy: bool = False
    variable_weights: Any = None
    max_levels: int = MAX_LEVELS
    # This is False for an imputer, which needs no variable to vary and has its own notices.
    for_analysis: bool = True
    # Whether these are the labels of a mixed table.
    is_mixed: bool = False

    def margins(
        self, variables: pd.Index, levels_of: Callable[[int], list[Any]], screening: Screening
    ) -> MakeMargins:
        """Return the function that makes the margins. `levels_of` lists a variable's levels."""
        return partial(
            Margins.of_levels,
            variable_weights=screening.weighted(
                variable_weights_of(self.variable_weights, variables)
            ),
            ridge=screening.ridge,
            passive=_passive(self.passive_levels, variables, levels_of),
        )


def refuse_missing(n_missing: np.ndarray, variables: pd.Index) -> None:
    if n_missing.any():
        affected = variables[n_missing > 0]
        raise InputError(
            f"missing='error', and the data has {counted(int(n_missing.sum()), 'missing cell')} "
            f"in {counted(len(affected), 'variable')}: {name_some(affected)}. Fill each "
            "NaN, or leave missing at its default."
        )


def _passive(
    passive_levels: Any, variables: pd.Index, levels_of: Callable[[int], list[Any]]
) -> tuple[np.ndarray, np.ndarray] | None:
    places = []
    for variable, level in _pairs(passive_levels):
        if not len(numbers := matching_columns(variable, variables)):
            raise InputError(
                f"{spell('passive_levels')} names {variable!r}, but the variables are "
                f"{name_some(variables)}."
            )
        found = [(number, positions_among(levels_of(number), [level])[0]) for number in numbers]
        if not (found := [place for place in found if place[1] >= 0]):
            levels = dict.fromkeys(name for number in numbers for name in levels_of(number))
            subject = "any variable" if variable == "*" else variable
            raise InputError(
                f"{spell('passive_levels')} names the level {level!r} of {subject}, whose levels "
                f"are {name_some(levels, 20)}."
            )
        places += found
    return (np.array(places)[:, 0], np.array(places)[:, 1]) if places else None


def _pairs(passive_levels: Any) -> list[tuple[Any, Any]]:
    if passive_levels is None:
        return []
    if isinstance(passive_levels, Mapping):
        return [
            (variable, level)
            for variable, levels in passive_levels.items()
            for level in (levels if isinstance(levels, list | tuple | set) else [levels])
        ]
    pairs = list(passive_levels) if isinstance(passive_levels, Iterable) else [passive_levels]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise InputError(
            f"{spell('passive_levels')} must list (variable, level) pairs, or map a variable to "
            f"its levels, as in {{'price': ['unknown']}}. It is {passive_levels!r:.80}."
        )
    return [(variable, level) for variable, level in pairs]


def many_levels(n_rows: int) -> int:
    """Return the number of levels above which a column looks like IDs, free text or numbers."""
    return min(_MANY_LEVELS, max(_LONGEST_SCALE, n_rows // 2))


def is_measurement(column: pd.Series) -> bool:
    values = column.dropna()
    if column.dtype.kind not in "iuf":
        return False
    return bool((values % 1).any()) or values.nunique() > _LONGEST_SCALE


def check_levels(table: CodedTable, options: LevelOptions) -> None:
    limit, many = options.max_levels, many_levels(len(table.rows))
    few = min(limit, many, _LONGEST_SCALE)
    variables = [
        (table.variables[position], levels)
        for position, levels in enumerate(table.levels)
        if len(levels) > few
    ]
    measured = [name for name, levels in variables if _are_measurements(levels)]
    mixed = (
        f" To analyse {name_some(measured, 3)} as numbers beside the labels, use "
        f"{spell('the FAMD estimator')}."
        if measured and options.for_analysis and not options.is_mixed
        else ""
    )
    if over := [f"{name} ({len(levels):,})" for name, levels in variables if len(levels) > limit]:
        raise InputError(
            f"Every distinct value is a level, and these variables have over {limit:,}, as IDs and "
            f"measurements do: {name_some(over)}. {_remedies()}. If the levels are real, raise "
            f"{spell('max_levels')}.{mixed}"
        )
    if _looks_like_counts(table):
        notify(
            "Every cell is a whole number, and most of a column's differ, as in a table of counts. "
            "An MCA takes each number as a label. To analyse counts, use "
            f"{spell('the CA estimator')}."
        )
    if crowded := [
        f"{name} ({len(levels):,})"
        for name, levels in variables
        if len(levels) > many or _are_measurements(levels)
    ]:
        notify(
            "Every distinct value is a level, and these variables have so many that they look like "
            f"IDs or measurements: {name_some(crowded)}. {_remedies()}.{mixed}"
        )


def _looks_like_counts(table: CodedTable) -> bool:
    values = [level for levels in table.levels[:_MANY_LEVELS] for level in levels]
    if not values or not all(type(value) is int and value >= 0 for value in values):
        return False
    mean_levels = len(values) / len(table.levels[:_MANY_LEVELS])
    return max(values) > _LONGEST_SCALE and mean_levels >= min(
        len(table.rows) / 2, 2 * _LONGEST_SCALE
    )


def _are_measurements(levels: list[Any]) -> bool:
    if len(levels) <= _LONGEST_SCALE or sum(not isinstance(level, Real) for level in levels) > 1:
        return False
    return len(levels) > 2 * _LONGEST_SCALE + 1 or any(map(_is_fraction, levels))


def _is_fraction(level: Any) -> bool:
    return isinstance(level, float) and not level.is_integer()


def _remedies() -> str:
    return (
        f"Leave them out ({spell('DataFrame.drop')}), bin them ({spell('pandas.qcut')}), or place "
        f"them on the axes without shaping these ({spell('supplementary_quantitative')})"
    )


@dataclass(frozen=True, eq=False)
class LevelCoding(Coding):
    """The levels of each variable in the data. A code is 1 + a level's position, or 0 for none."""

    levels: list[list[object]]
    # For each variable, the code after pooling of each code; None if nothing was pooled.
    recodings: list[list[int]] | None
    missing_codes: np.ndarray

    is_indicator: ClassVar[bool] = True

    @property
    def table_levels(self) -> list[list[object]]:
        return self.levels

    def encode(self, new: NewRows) -> tuple[Operator, float]:
        frame = labels_of(new.table)
        if isinstance(new.table, Genotypes) and new.flipped.any():
            frame = pd.DataFrame(
                np.where(new.flipped, new.table.ploidy - frame, frame), *frame.axes
            )
        table, margins = encode(self._as_fitted(frame, new.chosen)), new.margins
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

    def _as_fitted(self, frame: pd.DataFrame, chosen: np.ndarray) -> pd.DataFrame:
        """Undo what `read` did to tick boxes and to G/A, if the fit had them as written."""
        boxes, respelled = frame.attrs.get(TICK_BOXES, ()), frame.attrs.get(RESPELLED, {})
        changes = {}
        for name in frame.columns.intersection([*boxes, *respelled]):
            known = self.levels[np.flatnonzero(chosen)[frame.columns.get_loc(name)]]
            levels, column = (
                [one for one in known if one != MISSING_LEVEL],
                frame[name].astype(object),
            )
            if name in boxes and len(levels) == 1 and levels[0] not in ("no", 0):
                changes[name] = column.map({"yes": levels[0], 1: levels[0]})
            for text, rows in respelled.get(name, {}).items():
                if text in levels:
                    # The rows may have been renamed or edited since, so their alleles must agree.
                    were = column.index.isin(rows) & (column.map(_alleles) == _alleles(text))
                    changes[name] = changes.get(name, column).mask(were, text)
        return frame.assign(**changes) if changes else frame


def _alleles(genotype: object) -> str:
    return "".join(sorted(filter(str.isalnum, str(genotype))))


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
    if options.missing == "level" and not dataset.weights.all():
        table = _with_unseen_as_missing(table, dataset.weights > 0)
    if not isinstance(dataset.table, Genotypes):
        check_levels(table, options)
        _report_gaps(table, options)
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
    return Problem(dataset, operator, margins, labels, coding)


def _operator(
    table: CodedTable, n_levels: np.ndarray, dataset: Dataset, make_margins: MakeMargins
) -> tuple[Operator, Margins]:
    # A fourth level can have the code of a missing cell, if there is none.
    width = max(3, n_levels.max())
    fits_two_bits = width == 3 or (width == 4 and table.codes.all())
    if not (fits_two_bits and len(n_levels) >= _MIN_VARIABLES_TO_PACK):
        return coded_mca(table, dataset.weights, dataset.backend, make_margins)
    # The XOR gives a missing cell PLINK's code, which the kernels expect to be rare.
    level_codes = [(code ^ MISSING_CODE) % 4 for code in range(1, width + 1)]
    packed = pack_codes(table.codes ^ MISSING_CODE)
    return packed_mca(packed, level_codes, dataset.weights, dataset.backend, make_margins)


def _with_unseen_as_missing(table: CodedTable, has_weight: np.ndarray) -> CodedTable:
    """Read a level that only rows of weight 0 hold as `transform` reads an unseen one."""
    codes = table.codes.copy()
    for row, missing_code in zip(codes, table.missing_codes, strict=True):
        if missing_code:
            row[~np.isin(row, row[has_weight])] = missing_code
    return replace(table, codes=codes)


def _report_gaps(table: CodedTable, options: LevelOptions) -> None:
    counts = table.codes.shape[1] - np.count_nonzero(table.codes, axis=1)
    if options.for_analysis and options.missing == "frequency" and counts.any():
        option = spell("missing='level'")
        notify(
            "Each gap takes the level frequencies of its variable. That fills "
            f"{counted(int(counts.sum()), 'missing cell')} of {table.codes.size:,}, in: "
            f"{name_some(table.variables[counts > 0])}. To make the gaps a level, give {option}."
        )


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
