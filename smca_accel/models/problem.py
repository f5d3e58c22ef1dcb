"""From the user's data to an operator, its margins and its labels."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import array_api_compat
import numpy as np
import pandas as pd

from smca_accel.accel import device_for, solving_with
from smca_accel.backend import Backend, backend_of, get_backend
from smca_accel.data.genotypes import CODE_OF_COUNT, MISSING_CODE, Genotypes, pack_codes
from smca_accel.data.labels import aligned, level_index
from smca_accel.data.table import MISSING_LEVEL, CodedTable, encode
from smca_accel.errors import InputError, counted, name_some, notify, one_of
from smca_accel.operators.coded import CodedOperator, coded_mca
from smca_accel.operators.margins import Margins
from smca_accel.operators.packed import PackedOperator, packed_mca

MISSING_OPTIONS = ("frequency", "level", "error")
_MANY_LEVELS = 50
# With fewer, the Burt table of a tall table is quicker than packed products.
_MIN_VARIABLES_TO_PACK = 257
# Four blocks of sixteen, and the operator's own tables.
_WORKING_VECTORS = 80


@dataclass(frozen=True, eq=False)
class Labels:
    rows: pd.Index
    variables: pd.Index
    levels: pd.MultiIndex
    # The operator's column for each of `levels`. Its other columns are empty padding.
    columns: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem:
    operator: CodedOperator | PackedOperator
    margins: Margins
    labels: Labels


@contextmanager
def mca_problem(
    data: Any, sample_weight: Any, missing: str, n_components: int
) -> Iterator[Problem]:
    """Pose the MCA of `data`, and say what in it carries no weight. Solve it inside the block."""
    one_of("missing", missing, MISSING_OPTIONS)
    backend = _backend_for(data)
    if not isinstance(data, Genotypes):
        data = encode(data, missing_as_level=missing == "level")
    n_rows, n_variables = data.shape
    if n_rows < 2 or n_variables < 1:
        raise InputError(
            f"The table has {counted(n_rows, 'row')} and {counted(n_variables, 'column')}, but an "
            "analysis needs at least 2 rows and 1 column. Check the file and any filters."
        )
    pose = _pose_genotypes if isinstance(data, Genotypes) else _pose_table
    with device_for(backend, *_bytes_needed(data, n_components)):
        problem = pose(data, sample_weight, missing, backend)
        _report_uninformative(problem)
        with solving_with(problem.operator.kernels):
            yield problem


def _bytes_needed(data: Genotypes | CodedTable, n_components: int) -> tuple[int, int]:
    """For the data, and roughly for the solver's float64 vectors."""
    if isinstance(data, Genotypes):
        stored, n_levels = data.packed.nbytes, 3 * data.shape[1]
    else:
        stored, n_levels = data.codes.nbytes, sum(map(len, data.levels))
    return stored, 8 * (data.shape[0] + n_levels) * (_WORKING_VECTORS + 4 * n_components)


def _backend_for(data: Any) -> Backend:
    if isinstance(data, np.ndarray) or not array_api_compat.is_array_api_obj(data):
        return get_backend()
    own = backend_of(data)
    return get_backend() if own.shares_host_memory else own


def _pose_table(table: CodedTable, sample_weight: Any, missing: str, backend: Backend) -> Problem:
    if missing == "error":
        _refuse_missing(np.count_nonzero(table.codes == 0, axis=1), table.variables)
    weights, n_levels = (
        _row_weights(sample_weight, table.rows),
        np.array(list(map(len, table.levels))),
    )
    operator: CodedOperator | PackedOperator
    # A fourth level can have the code of a missing cell, if there is none.
    width = max(3, n_levels.max())
    fits_two_bits = width == 3 or (width == 4 and table.codes.all())
    if fits_two_bits and len(n_levels) >= _MIN_VARIABLES_TO_PACK:
        # The XOR gives a missing cell PLINK's code, which the kernels expect to be rare.
        level_codes = [(code ^ MISSING_CODE) % 4 for code in range(1, width + 1)]
        packed = pack_codes(table.codes ^ MISSING_CODE)
        operator, margins, _ = packed_mca(packed, level_codes, weights, backend)
    else:
        operator, margins = coded_mca(table, weights, backend)
    levels, owners = level_index(table.variables, table.levels), margins.variable_of_level
    columns = np.flatnonzero(
        np.arange(len(owners)) - np.searchsorted(owners, owners) < n_levels[owners]
    )

    many = min(_MANY_LEVELS, max(10, len(table.rows) // 2))
    crowded = table.variables[n_levels > many]
    if len(crowded):
        notify(
            f"Every distinct value is a level, so bin or drop any measurement or ID. There are "
            f"more than {many} levels in: {name_some(crowded)}."
        )
    unused = ((margins.frequencies == 0) & margins.informative[owners])[columns]
    if unused.any():
        names = [f"{variable}={level}" for variable, level in levels[unused]]
        notify(f"No weight for {counted(len(names), 'level')} held by no row: {name_some(names)}.")
    return Problem(operator, margins, Labels(table.rows, table.variables, levels, columns))


def _pose_genotypes(
    cohort: Genotypes, sample_weight: Any, missing: str, backend: Backend
) -> Problem:
    rows, variables = cohort.samples.index, cohort.variants.index
    codes = [*CODE_OF_COUNT, MISSING_CODE] if missing == "level" else list(CODE_OF_COUNT)
    weights = _row_weights(sample_weight, rows)
    operator, margins, counts = packed_mca(cohort.packed, codes, weights, backend)
    n_missing = counts[:, MISSING_CODE]
    if missing == "error":
        _refuse_missing(n_missing, variables)
    names = [0, 1, 2, MISSING_LEVEL] if missing == "level" else [0, 1, 2]
    shown = np.ones((len(variables), len(names)), dtype=bool)
    shown[:, 3:] = n_missing[:, None] > 0
    grid = np.indices(shown.shape, dtype=np.int32).reshape(2, -1)
    places = grid if shown.all() else grid[:, shown.ravel()]
    levels = pd.MultiIndex(
        [variables, names], list(places), names=["variable", "level"], verify_integrity=False
    )
    return Problem(operator, margins, Labels(rows, variables, levels, np.flatnonzero(shown)))


def _row_weights(sample_weight: Any, rows: pd.Index) -> np.ndarray:
    if sample_weight is None:
        return np.ones(len(rows))
    given = aligned(sample_weight, rows, "sample_weight")
    weights = pd.to_numeric(given, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    bad = ~(np.isfinite(weights) & (weights >= 0))
    if bad.any():
        first = bad.argmax()
        raise InputError(
            f"sample_weight must hold finite numbers, none negative, but row {rows[first]} has "
            f"{given.iloc[first]} ({counted(int(bad.sum()), 'such row')} in all). "
            "Use 0 to leave a row out."
        )
    if np.count_nonzero(weights) < 2:
        raise InputError(
            f"sample_weight is positive for {np.count_nonzero(weights)} of {len(rows):,} rows, "
            "and zero for the rest. Give at least 2 rows some weight."
        )
    # Only ratios matter, and sums of huge weights would overflow.
    return weights / weights.max()


def _refuse_missing(n_missing: np.ndarray, variables: pd.Index) -> None:
    if n_missing.any():
        affected = variables[n_missing > 0]
        raise InputError(
            f"missing='error', and the data has {counted(int(n_missing.sum()), 'missing cell')} "
            f"in {counted(len(affected), 'variable')}: {name_some(affected)}. Fill them, or "
            "choose missing='frequency' or 'level'."
        )


def _report_uninformative(problem: Problem) -> None:
    names = problem.labels.variables[~problem.margins.informative]
    if len(names):
        notify(
            f"No weight for {counted(len(names), 'variable')} with one observed value or none: "
            f"{name_some(names)}."
        )
