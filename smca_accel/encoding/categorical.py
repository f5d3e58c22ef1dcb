"""The MCA of any kind of categorical data: labels, genotypes or a fuzzy indicator table."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from smca_accel.backend import Backend
from smca_accel.data.coded_table import MISSING_LEVEL
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import level_index
from smca_accel.data.numbers import as_numbers
from smca_accel.data.packing import CODE_IF_FLIPPED, CODE_OF_COUNT, MISSING_CODE
from smca_accel.data.pooling import merge_genotypes
from smca_accel.data.tables import frame_of
from smca_accel.encoding.coding import Coding, Labels, NewRows, loci_of
from smca_accel.encoding.dataset import Dataset, variable_weights_of
from smca_accel.encoding.levels import (
    LevelCoding,
    LevelOptions,
    encode_table,
    refuse_missing,
    report_unseen,
)
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError, Rank, counted, name_some, notify, spell
from smca_accel.operators.base import Operator
from smca_accel.operators.calls import Calls
from smca_accel.operators.margins import Margins
from smca_accel.operators.matrices import DenseOperator

_CODES = (*CODE_OF_COUNT, MISSING_CODE)
_LEVELS = (0, 1, 2, MISSING_LEVEL)
# Allows for shares that were printed with a few decimals.
_SUM_TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class GenotypeCoding(Coding):
    # 4 if a missing call is a level, else 3.
    n_levels: int
    # The code that each variant's codes are read as; None if no genotypes were merged.
    recoding: np.ndarray | None

    is_indicator: ClassVar[bool] = True

    def encode(self, new: NewRows) -> tuple[Operator, float]:
        codes, cohort, margins = _CODES[: self.n_levels], new.table, new.margins
        recoding = np.tile(np.arange(4, dtype=np.uint8), (cohort.shape[1], 1))
        if self.recoding is not None:
            recoding = self.recoding[new.chosen]
        if not isinstance(cohort, Genotypes):
            return self._as_levels(recoding).encode(new._replace(chosen=new.chosen[new.chosen]))

        calls = Calls.of(cohort.packed, new.masses, new.backend)
        if new.refuse_missing:
            refuse_missing(calls.counts[:, MISSING_CODE], cohort.variants.index)
        recoding[new.flipped] = recoding[new.flipped][:, CODE_IF_FLIPPED]
        held = np.zeros(recoding.shape, dtype=bool)
        held[:, codes] = margins.centres.reshape(len(held), -1) > 0
        unseen = ~np.take_along_axis(held, recoding, axis=1) & margins.informative[:, None]
        recoding[unseen] = MISSING_CODE
        variants, counts = np.nonzero((unseen & (calls.counts > 0))[:, CODE_OF_COUNT])
        pairs = zip(cohort.variants.index[variants], counts, strict=True)
        report_unseen([f"{variant}={count}" for variant, count in pairs], new.refuse_unseen)
        return calls.mca_operator(margins, codes, new.masses, recoding), 1.0

    def _as_levels(self, recoding: np.ndarray) -> LevelCoding:
        """Return the same coding for a table that holds the counts 0, 1 and 2."""
        targets = 1 + np.argsort(_CODES)[recoding[:, CODE_OF_COUNT]]
        return LevelCoding(
            [[0, 1, 2]] * len(recoding),
            [[0, *variant_codes] for variant_codes in targets.tolist()],
            np.full(len(recoding), 4 * (self.n_levels == 4)),
        )


def encode_genotypes(cohort: Genotypes, dataset: Dataset, options: LevelOptions) -> Problem:
    variables, width = cohort.variants.index, 3 + (options.missing == "level")
    codes, names = _CODES[:width], list(_LEVELS[:width])
    make_margins = options.margins(variables, lambda _: names, dataset.screening)
    calls = Calls.of(cohort.packed, dataset.weights, dataset.backend)
    n_missing, sums, recoding = calls.counts[:, MISSING_CODE], calls.sums, None
    if options.missing == "error":
        refuse_missing(n_missing, variables)
    if options.min_frequency:
        recoding, sums = merge_genotypes(sums, options.min_frequency, width == 4)
        _report_merged(variables[(sums > calls.sums).any(axis=1)], options.min_frequency)
    if width == 4 and (unseen := (calls.sums == 0) & (calls.counts > 0)).any():
        # Only rows of weight 0 hold these, and `transform` reads them as missing.
        recoding = np.arange(4, dtype=np.uint8) if recoding is None else recoding
        is_empty = np.take_along_axis(sums, np.broadcast_to(recoding, sums.shape), axis=1) == 0
        recoding = np.where(unseen & is_empty, np.uint8(MISSING_CODE), recoding)
    n_levels = np.full(len(variables), width)
    margins = make_margins(dataset.weights, sums.take(codes, axis=1).ravel(), n_levels)
    operator = calls.mca_operator(margins, codes, margins.row_masses, recoding)

    levels, positions = _genotype_levels(variables, names, n_missing > 0)
    labels = Labels(cohort.samples.index, variables, levels, positions, loci_of(cohort))
    coding = GenotypeCoding(width, recoding if options.min_frequency else None)
    return Problem(dataset, operator, margins, labels, coding, calls=calls)


def _genotype_levels(
    variants: pd.Index, names: list[Any], has_gaps: np.ndarray
) -> tuple[pd.MultiIndex, np.ndarray]:
    """Return the pairs (variant, level) and their columns. Only gaps get a fourth level."""
    codes: list[np.ndarray] = [
        np.arange(len(variants), dtype=np.int32).repeat(len(names)),
        np.tile(np.arange(len(names), dtype=np.int8), len(variants)),
    ]
    positions = np.arange(len(codes[0]), dtype=np.int32)
    if len(names) > len(CODE_OF_COUNT):
        positions = positions[(codes[1] < len(CODE_OF_COUNT)) | has_gaps[codes[0]]]
        codes = [each[positions] for each in codes]
    pairs = pd.MultiIndex(
        [variants, names], codes, names=["variable", "level"], verify_integrity=False
    )
    return pairs, positions


def encode_polyploids(cohort: Genotypes, dataset: Dataset, options: LevelOptions) -> Problem:
    """Two bits cannot hold their genotypes, so they are coded as a table of counts."""
    problem = encode_table(dataset, options)
    calls = Calls.of(cohort.packed, dataset.weights, dataset.backend)
    return replace(problem, labels=replace(problem.labels, loci=loci_of(cohort)), calls=calls)


def _report_merged(variants: pd.Index, min_frequency: float) -> None:
    if len(variants):
        notify(
            f"Merged genotypes rarer than {min_frequency:g} into their neighbour in "
            f"{counted(len(variants), 'variant')}: {name_some(variants)}.",
            rank=Rank.ROUTINE,
        )


@dataclass(frozen=True, eq=False)
class FuzzyCoding(Coding):
    # The names of the table's columns, grouped by variable.
    sources: pd.Index
    variables: pd.Index

    is_indicator: ClassVar[bool] = True

    def joint_columns(self, labels: Labels) -> pd.Index:
        return self.sources

    def encode(self, new: NewRows) -> tuple[Operator, float]:
        frame, variable_of = frame_of(new.table), new.margins.variable_of_column
        shares, observed = _shares(frame, self.variables, variable_of, new.refuse_missing)
        return _operator(shares, observed, new.margins, new.masses, new.backend), 1.0


def encode_fuzzy(dataset: Dataset, options: LevelOptions) -> Problem:
    if options.min_frequency or options.missing == "level":
        raise InputError(
            "With fuzzy=True the levels are the table's columns, so neither "
            f"{spell('min_frequency')} nor missing='level' applies. Add up or add the columns "
            "yourself."
        )
    frame = frame_of(dataset.table)
    pairs = [_variable_and_level(name) for name in frame.columns]
    variable_of, variables = pd.Index([pair[0] for pair in pairs], tupleize_cols=False).factorize()
    levels: list[list[object]] = [[] for _ in variables]
    for variable_number, (_, level) in zip(variable_of, pairs, strict=True):
        levels[variable_number].append(level)
    frame, variable_of = frame.iloc[:, np.argsort(variable_of, kind="stable")], np.sort(variable_of)

    shares, observed = _shares(frame, variables, variable_of, options.missing == "error")
    weights = dataset.weights @ shares
    if (empty := (weights <= 0) & shares[dataset.weights > 0].any(axis=0)).any():
        raise InputError(
            f"The shares in column {frame.columns[empty.argmax()]} add up to "
            f"{weights[empty][0]:g}, but a level's mass must be positive. Correct or drop it."
        )
    make_margins = options.margins(variables, levels.__getitem__, dataset.screening)
    margins = make_margins(dataset.weights, weights, np.bincount(variable_of))
    operator = _operator(shares, observed, margins, margins.row_masses, dataset.backend)
    # Unlike that of 0s and 1s, the spread of fractions does not follow from their mean.
    margins = replace(margins, column_inertias=operator.column_inertias())
    labels = Labels(
        frame.index, variables, level_index(variables, levels), np.arange(len(variable_of))
    )
    coding = FuzzyCoding(frame.columns, variables)
    return Problem(dataset, operator, margins, labels, coding, has_fractions=True)


def _variable_and_level(name: object) -> tuple[object, object]:
    parts = name.split("=", 1) if isinstance(name, str) else name
    if not (isinstance(parts, tuple | list) and len(parts) == 2):
        raise InputError(
            "With fuzzy=True each column must be named by a pair (variable, level) or as "
            f"'variable=level', but one is called {name!r}."
        )
    return parts[0], parts[1]


def _shares(
    frame: pd.DataFrame, variables: pd.Index, variable_of: np.ndarray, complete: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells, scaled to add up to 1 in each variable, and mark the observed ones."""
    shares, starts = as_numbers(frame), np.searchsorted(variable_of, np.arange(len(variables)))
    sums = np.add.reduceat(shares, starts, axis=1)
    observed = np.logical_or.reduceat(np.nan_to_num(shares, copy=False) != 0, starts, axis=1)
    if (bad := observed & ~(np.abs(sums - 1) <= _SUM_TOLERANCE)).any():
        row, variable = np.argwhere(bad)[0]
        raise InputError(
            f"The shares of {variables[variable]} add up to {sums[row, variable]:g} in row "
            f"{frame.index[row]}. They must add up to 1, or be all empty or zero if missing."
        )
    if complete:
        refuse_missing(np.count_nonzero(~observed, axis=0), variables)
    shares /= np.where(observed, sums, 1.0)[:, variable_of]
    return shares, observed[:, variable_of]


def _operator(
    shares: np.ndarray, observed: np.ndarray, margins: Margins, masses: np.ndarray, backend: Backend
) -> DenseOperator:
    """Make the operator. This centres and scales `shares` in place."""
    np.subtract(shares, margins.centres, out=shares, where=observed)
    shares *= margins.column_scales
    return DenseOperator.of(shares, masses, backend, ~observed[:, margins.first_columns[:-1]])


def encode_categorical(dataset: Dataset, options: LevelOptions) -> Problem:
    dosages = dataset.table.dosages if isinstance(dataset.table, Genotypes) else None
    if dosages is not None and not dosages.scale.is_whole:
        notify("An MCA takes each dosage as its nearest whole call. A PCA uses them as they are.")
    if options.fuzzy:
        problem = encode_fuzzy(dataset, options)
    elif isinstance(cohort := dataset.table, Genotypes):
        encode = encode_genotypes if cohort.ploidy == 2 else encode_polyploids
        problem = encode(cohort, dataset, options)
    else:
        problem = encode_table(dataset, options)
    if options.for_analysis:
        _check_variables(problem, options, dataset)

    def restandardise(*moments: np.ndarray) -> tuple[np.ndarray, Margins, Coding]:
        return *problem.margins.restandardised(*moments), problem.coding

    return replace(problem, restandardise=restandardise)


def _check_variables(problem: Problem, options: LevelOptions, dataset: Dataset) -> None:
    variables, margins = problem.labels.variables, problem.margins
    if not margins.column_masses.any():
        raise InputError(
            f"None of the {len(variables):,} variables with weight takes two different values, "
            f"one of them active, among the {np.count_nonzero(margins.row_masses):,} rows with "
            "weight, so there is nothing to analyse. Check the table and the options."
        )
    wanted = (
        dataset.screening.weighted(variable_weights_of(options.variable_weights, variables)) > 0
    )
    if len(names := variables[wanted & ~margins.informative]):
        notify(
            f"No weight for {counted(len(names), 'variable')} with one observed value or none: "
            f"{name_some(names)}.",
            rank=Rank.ROUTINE,
        )
