"""The analysis of a table of labels and measurements, in which each variable has a weight."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from smca_accel.data.coded_table import MISSING_LEVEL
from smca_accel.data.labels import PLAIN_NUMBER, as_list
from smca_accel.data.tables import take_columns
from smca_accel.encoding.coding import Coding, Labels, NewRows
from smca_accel.encoding.dataset import Dataset, Screening, positions_of, variable_weights_of
from smca_accel.encoding.levels import MAX_LEVELS, LevelOptions, encode_table
from smca_accel.encoding.measurements import (
    MeasurementCoding,
    MeasurementOptions,
    encode_measurements,
    report_constant,
    restandardised_measurements,
)
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError, name_some, spell
from smca_accel.operators.base import Operator
from smca_accel.operators.joined import JoinedOperator
from smca_accel.operators.margins import Margins

KINDS = LABELS, SCALED, CENTRED = "labels", "scaled", "centred"
_MOST_CODES = 10
# For each value of `missing`, what it means for labels and for measurements.
MISSING_BY_KIND = {
    "mean": ("frequency", "mean"),
    "frequency": ("frequency", "mean"),
    "level": ("level", "mean"),
    "impute": ("impute", "impute"),
    "error": ("error", "error"),
}


@dataclass(frozen=True, eq=False)
class MixedOptions:
    """The options that decide how the columns of a mixed table are read.

    Parameters
    ----------
    X : DataFrame or array of shape (n_rows, n_variables)
        The table. Columns of numbers are measurements, and the others are labels.
    variable_weights : array of shape (n_variables,) or mapping
        The weight of each variable, used as given. A variable that a mapping leaves out weighs 1.
    """

    categorical: Any = None
    quantitative: Any = None
    missing: str = "mean"
    min_frequency: float | None = None
    max_levels: int = MAX_LEVELS
    variable_weights: Any = None
    # Marks the variables that, if they are measurements, are centred and not scaled.
    unscaled: np.ndarray | bool = False
    # This is False for an imputer, which needs no variable to vary and has its own notices.
    for_analysis: bool = True

    def measured(self, dataset: Dataset) -> np.ndarray:
        """Mark the columns that are measurements."""
        if not isinstance(table := dataset.table, pd.DataFrame):
            raise InputError("This analysis takes a table. For genotypes, use an MCA or a PCA.")
        measured = np.array([dtype.kind in "iuf" for dtype in table.infer_objects().dtypes])
        named = {}
        for option in "categorical", "quantitative":
            positions = positions_of(getattr(self, option), dataset.inputs, option)
            named[option] = table.columns.isin(dataset.inputs[positions])
        if (both := named["categorical"] & named["quantitative"]).any():
            raise InputError(
                f"{spell('categorical')} and {spell('quantitative')} both name "
                f"{name_some(table.columns[both])}. Name each column once."
            )
        return (measured | named["quantitative"]) & ~named["categorical"]


@dataclass(frozen=True, eq=False)
class MixedCoding(Coding):
    # The coding of each of the `KINDS` that the table has, and each variable's position in those.
    parts: dict[str, Coding]
    kinds: np.ndarray

    @property
    def table_levels(self) -> list[list[object]]:
        levels = iter(self.parts[LABELS].table_levels if LABELS in self.parts else ())
        return [next(levels) if KINDS[kind] == LABELS else [] for kind in self.kinds]

    def each(self) -> Iterator[tuple[str, Any, np.ndarray]]:
        """Yield each kind with its coding, and a mask of its variables."""
        for number, kind in enumerate(KINDS):
            if kind in self.parts:
                yield kind, self.parts[kind], self.kinds == number

    def encode(self, new: NewRows) -> tuple[Operator, float]:
        operators = []
        for _, coding, ours in self.each():
            if (present := ours[new.chosen]).any():
                part = new._replace(
                    table=take_columns(new.table, np.flatnonzero(present)),
                    chosen=new.chosen[ours],
                    margins=new.margins.take_variables(present),
                    flipped=new.flipped[present],
                )
                operators.append(coding.encode(part)[0])
        return JoinedOperator.of(
            operators, self.kinds[new.chosen], new.margins.variable_of_column
        ), 1.0


def reweighted(problem: Problem, factors: np.ndarray) -> Problem:
    """Return a mixed problem, imputed or not, with each variable's weight times its factor."""
    margins, imputation = problem.margins.reweighted(factors), problem.imputation
    roots, operator = np.sqrt(factors)[margins.variable_of_column], cast(Any, problem.operator)
    return replace(
        problem,
        operator=replace(operator, factors=operator.factors * operator.backend.asarray(roots)),
        margins=margins,
        imputation=imputation and replace(imputation, factors=imputation.factors * roots),
        restandardise=partial(_restandardised, cast(MixedCoding, problem.coding), margins),
    )


def encode_mixed(dataset: Dataset, options: MixedOptions) -> Problem:
    kinds = options.measured(dataset) * (1 + np.asarray(options.unscaled, dtype=np.int64))
    variables = {KINDS[number]: np.flatnonzero(kinds == number) for number in np.unique(kinds)}
    parts = {
        kind: _encode_part(
            kind, replace(dataset, table=take_columns(dataset.table, places)), options
        )
        for kind, places in variables.items()
    }
    margins = Margins.joined([part.margins for part in parts.values()], list(variables.values()))
    operator = JoinedOperator.of(
        [part.operator for part in parts.values()], kinds, margins.variable_of_column
    )
    labels = _labels(cast(pd.DataFrame, dataset.table), list(parts.values()), operator)
    coding = MixedCoding({kind: part.coding for kind, part in parts.items()}, kinds)
    weights = variable_weights_of(options.variable_weights, labels.variables)
    _refuse_spoilt_numbers(labels.variables, coding.table_levels, options.categorical)
    if options.for_analysis:
        report_constant(labels.variables, margins.informative, weights > 0, "variable")
    factors = weights / np.where(margins.informative, margins.variable_weights, 1)
    return reweighted(
        Problem(dataset, operator, margins, labels, coding, balances_levels=True), factors
    )


def _encode_part(kind: str, dataset: Dataset, options: MixedOptions) -> Problem:
    of_labels, of_numbers = MISSING_BY_KIND[options.missing]
    if kind == LABELS:
        levels = LevelOptions(
            of_labels, options.min_frequency, max_levels=options.max_levels, is_mixed=True
        )
        return encode_table(dataset, levels)
    numbers = MeasurementOptions(kind == SCALED, of_numbers, None, None, is_whole_table=False)
    return encode_measurements(replace(dataset, screening=Screening()), numbers)


def _labels(table: pd.DataFrame, parts: list[Problem], operator: JoinedOperator) -> Labels:
    """Name the columns by (variable, level). A measurement's level is an empty text."""
    names = [part.labels.columns for part in parts]
    levels = np.concatenate(
        [
            index.get_level_values(1).to_numpy(object)
            if index.nlevels > 1
            else np.full(len(index), "", object)
            for index in names
        ]
    )
    pairs = zip(parts, operator.positions, strict=True)
    positions = np.concatenate([columns[part.labels.positions] for part, columns in pairs])
    order = np.argsort(positions)
    codes, distinct = pd.factorize(levels[order])
    columns = pd.MultiIndex(
        [table.columns, pd.Index(distinct, dtype=object, tupleize_cols=False)],
        [operator.variable_of_column[positions[order]], codes],
        names=["variable", "level"],
    )
    return Labels(table.index, table.columns, columns, positions[order])


def _restandardised(
    coding: MixedCoding, margins: Margins, shifts: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, Margins, Coding]:
    factors, parts, variables, codings = np.empty_like(shifts), [], [], dict(coding.parts)
    for kind, part_coding, ours in coding.each():
        columns, part = ours[margins.variable_of_column], margins.take_variables(ours)
        moments = shifts[columns], variances[columns]
        if kind == LABELS:
            factors[columns], part = part.restandardised(*moments)
        else:
            factors[columns], part, codings[kind] = restandardised_measurements(
                kind == SCALED, 2, cast(MeasurementCoding, part_coding), part, *moments
            )
        parts.append(part)
        variables.append(np.flatnonzero(ours))
    return factors, Margins.joined(parts, variables), MixedCoding(codings, coding.kinds)


def _refuse_spoilt_numbers(
    variables: pd.Index, levels: list[list[object]], categorical: Any
) -> None:
    """One word among its numbers would turn a measurement into a label for each row."""
    named = as_list(categorical)
    for variable, values in zip(variables, levels, strict=True):
        if len(values) > _MOST_CODES and variable not in named:
            words = [value for value in values if not PLAIN_NUMBER.fullmatch(str(value))]
            if len(values) - len(words) > _MOST_CODES and (
                words := [w for w in words if w != MISSING_LEVEL]
            ):
                raise InputError(
                    f"Column {variable} has many numbers, but also {name_some(words, 3)}. If it is "
                    f"a measurement, correct those or name them in {spell('missing_values')} when "
                    f"reading. If it is not, name the column in {spell('categorical')}."
                )
