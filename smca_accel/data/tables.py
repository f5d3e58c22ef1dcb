"""The conversion of the user's data to one of three kinds of labelled table."""

import sys
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import array_api_compat
import numpy as np
import pandas as pd

from smca_accel.backend import to_host
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import from_polars, make_unique
from smca_accel.data.mapped_files import unchanged
from smca_accel.errors import InputError, notify


@dataclass(frozen=True, eq=False)
class SparseTable:
    matrix: Any  # a float64 csr_array, without repeated cells
    index: pd.Index
    columns: pd.Index

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape


Table: TypeAlias = pd.DataFrame | Genotypes | SparseTable

# Keys in a DataFrame's `attrs`: for its columns' long labels, and for those that were tick boxes.
LABELS, TICK_BOXES = "labels", "tick_boxes"
# For each column that was expanded into one for each answer or allele: the cells of one that no
# row has.
EXPANDED = "expanded"
# For each column in which G/A was read as A/G: the rows that had each other spelling.
RESPELLED = "respelled"


class SharedLabels(dict[str, Any]):
    """pandas copies `attrs` for every column that it returns, which this makes cheap."""

    def __deepcopy__(self, _: Any) -> "SharedLabels":
        return self


def questions_of(table: Table) -> list[str] | None:
    """Return each column's long label, or "", if any column has one."""
    if not (
        isinstance(table, pd.DataFrame) and isinstance(labels := table.attrs.get(LABELS), dict)
    ):
        return None
    questions = [str(labels.get(name, "")) for name in table.columns]
    return questions if any(questions) else None


def is_sparse_matrix(data: Any) -> bool:
    # If `data` is a sparse matrix, SciPy is loaded already. It is too slow to load only for this
    # test.
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(data)


def is_labelled(data: Any) -> bool:
    return isinstance(data, Genotypes) or hasattr(type(data), "columns")


def as_table(data: Any, *, sparse: bool = False) -> Table:
    """Return `data` as a table with unique column names. `sparse` allows a sparse matrix."""
    if isinstance(data, Genotypes):
        return data
    if is_sparse_matrix(data):
        if not sparse or data.ndim != 2:
            raise InputError("Only CA takes a sparse matrix, which must be 2-D. Pass X.toarray().")
        return _sparse_table(data, *map(pd.RangeIndex, data.shape))
    frame = _as_frame(from_polars(data))
    names = make_unique(frame.columns.to_flat_index(), "column name")
    if sparse and len(names) and all(map(_is_sparse_count, frame.dtypes)):
        return _sparse_table(frame.sparse.to_coo(), frame.index, names)
    return frame if names is frame.columns else frame.set_axis(names, axis=1)


def rows_of(table: Table) -> pd.Index:
    return table.samples.index if isinstance(table, Genotypes) else table.index


def columns_of(table: Table) -> pd.Index:
    return table.variants.index if isinstance(table, Genotypes) else table.columns


def take_columns(table: Table, positions: np.ndarray) -> Table:
    if np.array_equal(positions, np.arange(table.shape[1])):
        return table
    if isinstance(table, Genotypes):
        return table.take_variants(positions)
    if isinstance(table, SparseTable):
        return SparseTable(table.matrix[:, positions], table.index, table.columns[positions])
    return table.iloc[:, positions]


def kept_copy(table: Table) -> Table | None:
    """Return a copy that later changes do not reach, or None if the calls are not in memory."""
    if not isinstance(table, Genotypes):
        return frame_of(table).copy()
    if not isinstance(table.packed, np.ndarray) or table.dosages is not None:
        return None
    with unchanged(table.packed):
        return replace(table, packed=np.array(table.packed))


def frame_of(table: Table) -> pd.DataFrame:
    if isinstance(table, SparseTable):
        return pd.DataFrame(table.matrix.toarray(), table.index, table.columns)
    return table.to_frame() if isinstance(table, Genotypes) else table


def labels_of(table: Table) -> pd.DataFrame:
    """Return the table for an analysis of labels, in which a dosage is its nearest whole call."""
    frame = frame_of(table)
    return np.floor(frame + 0.5) if isinstance(table, Genotypes) and table.dosages else frame


def _is_sparse_count(dtype: Any) -> bool:
    return isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0


def _sparse_table(matrix: Any, rows: pd.Index, columns: pd.Index) -> SparseTable:
    from scipy.sparse import csr_array

    _refuse_complex(matrix)
    counts = csr_array(matrix.astype(np.float64, copy=True))
    counts.sum_duplicates()
    counts.eliminate_zeros()
    return SparseTable(counts, rows, columns)


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, np.ma.MaskedArray):
        data = np.where(np.ma.getmaskarray(data), np.array(None), data.data)
    elif array_api_compat.is_array_api_obj(data):
        data = to_host(data)
    # Without dtype=object, NumPy would turn a NaN beside text into the level "nan".
    array = data if isinstance(data, np.ndarray) else np.asarray(data, dtype=object)
    if array.ndim != 2:
        raise InputError(
            f"X must be a DataFrame, a 2-D array or Genotypes, but this {type(data).__name__} "
            f"has shape {array.shape}. Reshape your data; to fit a file, pass "
            "smca_accel.read(path)."
        )
    _refuse_complex(array)
    return pd.DataFrame(array, columns=getattr(data, "columns", None), copy=False)


def _refuse_complex(array: Any) -> None:
    if array.dtype.kind == "c":
        raise InputError(
            "Complex data not supported. Pass the real and imaginary parts as columns."
        )


def widened(table: Any) -> Any:
    """Cross two columns of labels, adding up a third of counts. Any other table stays as it is."""
    if (
        not isinstance(table, pd.DataFrame)
        or table.shape[1] not in (2, 3)
        or not table.columns.is_unique
    ):
        return table
    is_number = [
        pd.to_numeric(column, errors="coerce").count() > column.count() / 2
        for _, column in table.items()
    ]
    if sum(is_number) != table.shape[1] - 2:
        return table
    rows, columns = (name for name, number in zip(table, is_number, strict=True) if not number)
    counts = next((table[name] for name in table if name not in (rows, columns)), None)
    if (gaps := table.isna().any(axis=1)).any():
        raise InputError(
            f"In a table of counts in long form, every line needs all its values, but line "
            f"{table.index[gaps][0]} lacks one. Fill it, or remove the line."
        )
    if counts is not None and not (pd.to_numeric(counts, errors="coerce") >= 0).all():
        raise InputError(f"Column {counts.name} must hold counts of 0 or more. Correct it.")
    added = "counting its lines" if counts is None else f"adding up {counts.name}"
    notify(f"The table is in long form, so {rows} is crossed with {columns}, {added}.")
    amounts = pd.Series(1, table.index) if counts is None else pd.to_numeric(counts)
    keys = [table[name].to_numpy(object) for name in (rows, columns)]
    crossed = amounts.groupby(keys, sort=False).sum().unstack(fill_value=0, sort=False)
    return crossed.rename_axis(index=rows, columns=None)
