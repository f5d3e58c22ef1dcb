"""The data of a fit, given again to a function of the fitted model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from smca_accel.backend import Backend, to_host
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.tables import Table, columns_of, rows_of, take_columns
from smca_accel.encoding.coding import NewRows
from smca_accel.encoding.dataset import Dataset
from smca_accel.encoding.measurements import MeasurementOptions, encode_measurements
from smca_accel.encoding.problem import Problem, on_device
from smca_accel.errors import InputError, counted, name_some, silenced
from smca_accel.fit.matching import named_as_in_fit
from smca_accel.fit.solution import Solution
from smca_accel.operators.base import Operator, Scaled

_SAME_DATA = 1e-3


def fitted_table(solution: Solution, X: Any, model: str) -> Table:
    """Return `X` with the rows of the fit, in its order. It may have more rows and variables."""
    table, rows = named_as_in_fit(X, solution.inputs, model, sparse=False), solution.placed_rows
    if not (names := rows_of(table)).equals(rows):
        if names.is_unique and (positions := names.get_indexer(rows)).min() >= 0:
            is_cohort = isinstance(table, Genotypes)
            table = table.take_samples(positions) if is_cohort else table.iloc[positions]  # type: ignore[union-attr]
        elif len(names) != len(rows):
            raise InputError(
                f"X has {counted(len(names), 'row')}, and lacks some of the fit's {len(rows):,}. "
                "Give the data that the model was fitted to."
            )
    variables = solution.labels.variables[solution.margins.informative]
    if len(absent := variables[~variables.isin(columns_of(table))]):
        raise InputError(
            f"X lacks {counted(len(absent), 'variable')} of the fit: {name_some(absent)}. Give "
            "the data that the model was fitted to."
        )
    return table


@contextmanager
def fitted_operator(
    solution: Solution, table: Table, backend: Backend
) -> Iterator[tuple[Operator, np.ndarray, np.ndarray]]:
    """Yield the fit's X before any imputation or regression, and the variable of each column.

    Last come the positions of its variables in `table`, which `fitted_table` returned.
    """
    positions = columns_of(table).get_indexer(solution.labels.variables)
    chosen, margins = positions >= 0, solution.margins
    part, own = take_columns(table, positions[chosen]), margins.take_variables(chosen)
    new = NewRows(part, chosen, own, np.zeros(chosen.sum(), bool), backend, False, False, True)
    with on_device(part, backend, len(solution.q)):
        with silenced():
            operator, _ = solution.coding.encode(new)
        if solution.imputation is None:
            q = solution.q[:1, chosen[margins.variable_of_column]]
            placed = to_host(operator.project_rows(backend.asarray(q), True))[0]
            if (adjustment := solution.adjustment) is not None:
                placed = placed - solution.q[0] @ adjustment.slopes.T @ adjustment.scores
            errors = (placed - solution.row_projections[0]) ** 2 @ margins.row_masses
            if errors > (_SAME_DATA * solution.values[0]) ** 2:
                raise InputError(
                    "The values of X are not those that the model was fitted to. Give that data, "
                    "with its rows in the same order."
                )
        scales = np.sqrt(margins.row_masses), np.ones(len(own.centres))
        yield (
            Scaled(operator, *map(backend.asarray, scales)),
            own.variable_of_column,
            positions[chosen],
        )


def dosages_of(
    cohort: Genotypes, weights: np.ndarray, backend: Backend, scale: Any = True
) -> Problem:
    """Encode every variant of a cohort as a standardised dosage, with no robust weights."""
    dataset = Dataset(cohort, cohort.variants.index, weights / weights.max(), 1.0, backend, {})
    with silenced():
        options = MeasurementOptions(scale, "mean", None, None)
        return encode_measurements(dataset, options)
