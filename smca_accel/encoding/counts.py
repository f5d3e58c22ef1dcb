"""The CA of a contingency table, dense or sparse."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from smca_accel.backend import Backend
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.numbers import as_numbers, bad_cell, refuse_cells
from smca_accel.data.tables import SparseTable, Table, columns_of, rows_of
from smca_accel.encoding.coding import Coding, Labels, NewRows
from smca_accel.encoding.dataset import Dataset
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError, counted, name_some, notify
from smca_accel.operators.base import Operator
from smca_accel.operators.margins import Margins
from smca_accel.operators.matrices import DenseOperator, SparseOperator

# Below this, the inertia is the rounding of equal profiles.
_LEAST_INERTIA = 1e-14
_ROUNDED_TOTAL = 1e-9
_NEGATIVE = (
    "Negative values in data: CA needs counts of 0 or more",
    "Correct it, or use PCA for measurements.",
)
_NOT_FINITE = "CA needs a finite count in every cell", "Write 0 where nothing was counted."


@dataclass(frozen=True, eq=False)
class CountCoding(Coding):
    # Each row of the table over its total: an array, or a csr_array.
    profiles: Any

    has_missing_cells: ClassVar[bool] = False

    def joint_columns(self, labels: Labels) -> pd.Index:
        return labels.variables

    def encode(self, new: NewRows) -> tuple[Operator, np.ndarray]:
        counts, held = counts_of(new.table), new.margins.column_masses > 0
        if len(unseen := columns_of(new.table)[~held & (counts.sum(axis=0) > 0)]):
            notify(
                "Left out the counts in columns that were totals or empty in the fit: "
                f"{name_some(unseen)}."
            )
        profiles, totals = _profiles(counts, held)
        if len(empty := rows_of(new.table)[totals == 0]):
            notify(
                f"No counts in {counted(len(empty), 'row')}, left at the origin: "
                f"{name_some(empty)}."
            )
        return _operator(profiles, totals, new.margins, new.masses, new.backend), totals


def counts_of(table: Table) -> Any:
    """Return the cells as an array or a csr_array, and refuse a missing or negative one."""
    if isinstance(table, Genotypes):
        raise InputError("CA takes a table of counts, not genotypes. Use MCA or PCA.")
    if not isinstance(table, SparseTable):
        counts = as_numbers(table, "CA takes counts; for a table of labels, use MCA.")
        refuse_cells(np.isnan(counts), counts, table, *_NOT_FINITE)
        refuse_cells(counts < 0, counts, table, *_NEGATIVE)
        return counts
    matrix = table.matrix
    for bad, words in ((~np.isfinite(matrix.data), _NOT_FINITE), (matrix.data < 0, _NEGATIVE)):
        if bad.any():
            first = bad.argmax()
            place = int(np.searchsorted(matrix.indptr, first, "right")) - 1, matrix.indices[first]
            raise bad_cell(table, place, matrix.data[first], int(bad.sum()), *words)
    return matrix


def encode_counts(dataset: Dataset) -> Problem:
    counts = counts_of(dataset.table)
    labels = Labels.plain(rows_of(dataset.table), columns_of(dataset.table))
    active = dataset.weights > 0
    total_row = np.zeros(len(active), dtype=bool)
    active_counts = counts if active.all() else counts[active]
    total_row[active] = _total_among(active_counts, labels.rows[active], "row")
    total_column = _total_among(active_counts.T, labels.variables, "column")
    weights = dataset.weights * ~total_row
    column_totals = weights @ counts * ~total_column
    held = column_totals > 0
    profiles, totals = _profiles(counts, held)
    row_totals = weights * totals
    if min(n_rows := np.count_nonzero(row_totals), held.sum()) < 2:
        raise InputError(
            f"The table has counts in {counted(int(n_rows), 'row')} and "
            f"{counted(int(held.sum()), 'column')} (n_features={len(held)}), but CA needs at least "
            "2 of each. Check that this is the right table."
        )
    if len(empty := labels.variables[~held & ~total_column]):
        notify(f"No weight for {counted(len(empty), 'column')} of zeros: {name_some(empty)}.")
    if len(empty := labels.rows[totals == 0]):
        notify(f"No weight for {counted(len(empty), 'row')} of zeros: {name_some(empty)}.")

    masses, centres = row_totals / row_totals.sum(), column_totals / column_totals.sum()
    margins = Margins(masses, labels.positions, held.astype(float), centres, centres, 0 * centres)
    operator = _operator(profiles, totals, margins, masses, dataset.backend)
    margins = replace(margins, column_inertias=operator.column_inertias())
    if margins.column_inertias.sum() < _LEAST_INERTIA:
        raise InputError(
            "Every row has the same profile: rows and columns are independent, so there is "
            "nothing to analyse. Check that these are observed counts, not expected ones."
        )
    return Problem(dataset, operator, margins, labels, CountCoding(profiles), totals * ~total_row)


def _total_among(lines: Any, names: pd.Index, noun: str) -> np.ndarray:
    """Mark the row of `lines` that is the sum of two or more others, if one is."""
    sizes, overall = lines.sum(axis=1), lines.sum(axis=0)
    marks = np.isclose(2 * sizes, sizes.sum(), rtol=_ROUNDED_TOTAL, atol=0) & (
        np.count_nonzero(sizes) > 2
    )
    for position in np.flatnonzero(marks):
        line = (np.arange(len(sizes)) == position) @ lines
        marks[position] = np.allclose(2 * line, overall, rtol=_ROUNDED_TOTAL, atol=0)
        if marks[position]:
            notify(
                f"The {noun} {names[position]} is the sum of the others, so it is a total and "
                "gets no weight."
            )
    return marks


def _profiles(counts: Any, held: np.ndarray) -> tuple[Any, np.ndarray]:
    """Return the rows over their totals, and those totals, on the columns marked in `held`."""
    totals = counts @ held.astype(float)
    profiles = counts * held * (1 / np.where(totals > 0, totals, 1.0))[:, None]
    return profiles if isinstance(profiles, np.ndarray) else profiles.tocsr(), totals


def _operator(
    profiles: Any, totals: np.ndarray, margins: Margins, masses: np.ndarray, backend: Backend
) -> DenseOperator | SparseOperator:
    scales = margins.column_scales
    if not isinstance(profiles, np.ndarray):
        scaled = (profiles * scales).tocsr()
        return SparseOperator(backend, scaled, margins.centres * scales, totals > 0, masses)
    matrix = profiles - margins.centres
    matrix *= scales
    matrix[totals == 0] = 0
    return DenseOperator.of(matrix, masses, backend)
