"""The MCA of any kind of categorical data."""

from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

import numpy as np

from smca_accel.data.genotypes import Genotypes
from smca_accel.errors import InputError, Rank, counted, name_some, notify
from smca_accel.models.encoding.coding import Coding
from smca_accel.models.encoding.dataset import Dataset, variable_weights_of
from smca_accel.models.encoding.fuzzy import encode_fuzzy
from smca_accel.models.encoding.genotypes import encode_genotypes, encode_polyploids
from smca_accel.models.encoding.level_options import LevelOptions
from smca_accel.models.encoding.levels import encode_table
from smca_accel.models.encoding.problem import Problem, encoded
from smca_accel.operators.margins import Margins


def mca_problem(
    dataset: Dataset, options: LevelOptions, n_components: int
) -> AbstractContextManager[Problem]:
    return encoded(partial(_encode, dataset, options), dataset.table, dataset.backend, n_components)


def _encode(dataset: Dataset, options: LevelOptions) -> Problem:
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
