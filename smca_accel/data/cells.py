"""Reading and writing scattered cells of a table, which are given by row and column positions."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from smca_accel.data.file_versions import unchanged
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.packing import CODE_OF_COUNT, COUNT_OF_CODE, MISSING_CODE
from smca_accel.errors import InputError, spell

AnyTable = TypeVar("AnyTable", pd.DataFrame, Genotypes)

_IMPUTE = "missing='impute'"


def numbers_at(table: AnyTable, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return some cells of a table of numbers, with NaN where one is missing."""
    if isinstance(table, Genotypes):
        return COUNT_OF_CODE[_held(table)[columns, rows >> 2] >> 2 * (rows & 3) & 3]
    return table.to_numpy(dtype=np.float64)[rows, columns]


def missing_at(table: AnyTable, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if isinstance(table, Genotypes):
        return np.isnan(numbers_at(table, rows, columns))
    return table.isna().to_numpy()[rows, columns]


def with_cells(
    table: AnyTable, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> AnyTable:
    """Return a copy of `table` in which the given cells hold `values`."""
    if isinstance(table, Genotypes):
        counts = np.nan_to_num(values.astype(float), nan=3).astype(np.intp)
        packed, shifts = np.array(_held(table)), (2 * (rows & 3)).astype(np.uint8)
        codes = np.array([*CODE_OF_COUNT, MISSING_CODE], dtype=np.uint8)[counts]
        np.bitwise_and.at(packed, (columns, rows >> 2), ~(np.uint8(3) << shifts))
        np.bitwise_or.at(packed, (columns, rows >> 2), codes << shifts)
        return replace(table, packed=packed)
    if values.dtype == np.float64 and set(table.dtypes) == {values.dtype}:
        cells = table.to_numpy(copy=True)
        cells[rows, columns] = values
        return pd.DataFrame(cells, table.index, table.columns, copy=False)
    parts = dict(enumerate(column.reset_index(drop=True) for _, column in table.items()))
    for position, in_column in pd.Series(columns).groupby(columns).indices.items():
        cells = parts[position].to_numpy(dtype=object, copy=True)
        cells[rows[in_column]] = values[in_column]
        parts[position] = _in_kind(pd.Series(cells, dtype=object), parts[position].dtype)
    return pd.DataFrame(parts).set_axis(table.index).set_axis(table.columns, axis=1)


def _held(cohort: Genotypes) -> np.ndarray:
    if cohort.dosages is not None:
        raise InputError(
            "Dosages and polyploid calls cannot be filled in place. Give `to_frame()` of them, or "
            f"fit them with {spell(_IMPUTE)}."
        )
    if not isinstance(cohort.packed, np.ndarray):
        raise InputError(
            "Filling or hiding calls needs a cohort that is held in memory. Read it without a "
            f"client and with a larger {spell('memory_limit')}, or fit it with {spell(_IMPUTE)}."
        )
    with unchanged(cohort.packed):
        return cohort.packed


def _in_kind(cells: pd.Series, dtype: Any) -> pd.Series:
    """Convert cells to their column's dtype if that is exact, or else to floats or objects."""
    present = cells.dropna()
    if isinstance(dtype, pd.CategoricalDtype):
        new = present[~present.isin(dtype.categories)].unique()
        return cells.astype(pd.CategoricalDtype([*dtype.categories, *new], dtype.ordered))
    for candidate in (dtype, np.float64):
        with suppress(TypeError, ValueError, OverflowError):
            converted = cells.astype(candidate)
            if converted.dropna().tolist() == present.tolist():
                return converted
    return cells
