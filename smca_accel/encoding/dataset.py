"""The data that `fit` is given, and its weights."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import array_api_compat
import numpy as np
import pandas as pd

from smca_accel.backend import Backend, backend_of, get_backend, to_host
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import aligned, aligned_table, as_list, from_polars
from smca_accel.data.tables import Table, as_table, columns_of, frame_of, rows_of, take_columns
from smca_accel.errors import InputError, counted, name_some, notify, spell
from smca_accel.operators.calls import Calls
from smca_accel.qc.filters import report_gaps


@dataclass(frozen=True, eq=False)
class Screening:
    """What the robust options found in the data. The default changes nothing."""

    ridge: float = 0.0
    # The factor on each variant's weight: 1/ℓ for linkage, or 0 off the autosomes.
    variant_weights: np.ndarray | None = None
    # A line for each row that is set aside, or None if relatives were not looked for.
    relatives: pd.DataFrame | None = None
    balances_row_groups: bool = False
    # The factor on each row's weight, if relatives were too many to set aside.
    row_weights: np.ndarray | None = None
    # A line for each outlying row that is set aside, or None if they were not looked for.
    outliers: pd.DataFrame | None = None

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """Return the variables' weights times their factors."""
        if self.variant_weights is None:
            return weights
        if not (weights := weights * self.variant_weights).any():
            raise InputError(
                f"{spell('variable_weights')} is zero for every autosomal variant. Give one some "
                f"weight, or give {spell('autosomes_only=False')}."
            )
        return weights

    def stays(self, rows: pd.Index) -> np.ndarray:
        """Mark the rows that are not set aside."""
        lists = (table.index for table in (self.relatives, self.outliers) if table is not None)
        return ~rows.isin([row for names in lists for row in names])


@dataclass(frozen=True, eq=False)
class Dataset:
    """The arguments of `fit`, sorted into the table to analyse, its weights, and what is placed.

    Parameters
    ----------
    X : DataFrame, Genotypes or array of shape (n_rows, n_variables)
        The data.
    y : None
        Ignored. It is there for scikit-learn's pipelines.
    sample_weight : array of shape (n_rows,)
        The weight of each row. A row of weight 0 is placed on the axes without shaping them.
    covariates : list of column names, Series, DataFrame or array
        Variables such as batch, sex or known ancestry, to which the components are kept
        orthogonal. They are regressed out of the data. Text, categories and whole numbers with at
        most 10 values are labels. Named columns of `X` are left out of the analysis; for genotypes
        the names are those of `X.samples`.
    supplementary_categorical : list of column names, Series or DataFrame
        Categorical variables to place on the axes without shaping them. Named columns of `X` are
        left out of the analysis. A Series or DataFrame has one line for each row.
    supplementary_quantitative : list of column names, Series or DataFrame
        Measurements to correlate with the axes, given like `supplementary_categorical`.
    supplementary_columns : list of column names, Series or DataFrame
        Further columns of counts to place on the axes, given like `supplementary_categorical`.
    """

    table: Table
    # All the columns of X, supplementary ones included.
    inputs: pd.Index
    # The largest is 1: only ratios matter, and sums of huge weights would overflow.
    weights: np.ndarray
    largest_weight: float
    backend: Backend
    # The supplementary tables, keyed by the name of the argument that gave each.
    supplementary: dict[str, pd.DataFrame]
    covariates: pd.DataFrame | None = None
    screening: Screening = field(default_factory=Screening)
    # Whether the weights were given as whole numbers, and so may be counts.
    has_whole_weights: bool = True

    @classmethod
    def of(
        cls,
        X: Any,
        sample_weight: Any = None,
        *,
        sparse: bool = False,
        covariates: Any = None,
        **supplementary: Any,
    ) -> "Dataset":
        whole = as_table(X, sparse=sparse)
        rows, inputs = rows_of(whole), columns_of(whole)
        extras, analysed = {}, np.ones(len(inputs), dtype=bool)
        for option, argument in supplementary.items():
            if isinstance(argument := from_polars(argument), pd.Series | pd.DataFrame):
                frame = frame_of(as_table(pd.DataFrame(argument)))
                extras[option] = aligned_table(frame, rows, option)
            elif argument is not None and len(positions := positions_of(argument, inputs, option)):
                analysed[positions] = False
                extras[option] = frame_of(take_columns(whole, positions))
        if covariates is not None:
            if names_columns(covariates, whole) and not isinstance(whole, Genotypes):
                analysed[positions_of(covariates, inputs, "covariates")] = False
            covariates = covariates_of(covariates, whole)
        table = take_columns(whole, np.flatnonzero(analysed))
        _refuse_too_small(*table.shape)
        weights = weights_of(sample_weight, rows)
        if np.count_nonzero(weights) < 2:
            raise InputError(
                f"{spell('sample_weight')} is positive for {np.count_nonzero(weights)} of "
                f"{len(rows):,} rows, and zero for the rest. Give at least 2 rows some weight."
            )
        if isinstance(table, Genotypes):
            weights = _without_uncalled(weights, table)
            report_gaps(table, np.flatnonzero(weights))
        largest = float(weights.max())
        fields = table, inputs, weights / largest, largest, backend_for(X), extras, covariates
        return cls(*fields, has_whole_weights=bool((weights == np.rint(weights)).all()))

    def screened(self, screening: Screening) -> "Dataset":
        """Return the dataset with the weights of a robust fit."""
        weights = self.weights * screening.stays(rows_of(self.table))
        if screening.row_weights is not None:
            weights = weights * screening.row_weights
        return replace(self, weights=weights, screening=screening)


def names_columns(covariates: Any, table: Table) -> bool:
    """Return whether `covariates` names columns, instead of holding a value for each row."""
    if not isinstance(covariates, list | tuple):
        return isinstance(covariates, str | pd.Index)
    return len(covariates) != table.shape[0] and all(map(np.isscalar, covariates))


def covariates_of(covariates: Any, table: Table) -> pd.DataFrame | None:
    """Return the covariates with a line for each row of `table`, or None if there are none."""
    if names_columns(covariates, table):
        positions = positions_of(covariates, fields_of(table), "covariates")
        if isinstance(table, Genotypes):
            frame = table.samples.iloc[:, positions]
        else:
            frame = frame_of(take_columns(table, positions))
    else:
        if array_api_compat.is_array_api_obj(covariates := from_polars(covariates)):
            covariates = to_host(covariates)
        frame = frame_of(as_table(pd.DataFrame(covariates)))
        frame = aligned_table(frame, rows_of(table), "covariates")
    return frame if frame.shape[1] else None


def fields_of(table: Table) -> pd.Index:
    """Return the names that covariates can be given by."""
    return table.samples.columns if isinstance(table, Genotypes) else columns_of(table)


def backend_for(data: Any) -> Backend:
    """Return the back end in force, or that of `data` if it is on a device already."""
    if isinstance(data, np.ndarray) or not array_api_compat.is_array_api_obj(data):
        return get_backend()
    of_data = backend_of(data)
    return get_backend() if of_data.shares_host_memory else of_data


def weights_of(
    values: Any, names: pd.Index, option: str = "sample_weight", noun: str = "row"
) -> np.ndarray:
    """Return one finite, non-negative weight for each of `names`."""
    if values is None:
        return np.ones(len(names))
    values = aligned(values, names, option, noun)
    weights = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    bad = ~(np.isfinite(weights) & (weights >= 0))
    if bad.any():
        first = bad.argmax()
        raise InputError(
            f"{spell(option)} must hold finite numbers, none negative, but {noun} {names[first]} "
            f"has {values.iloc[first]} ({counted(int(bad.sum()), f'such {noun}')} in all). Use 0 "
            f"to leave a {noun} out."
        )
    return weights


def variable_weights_of(values: Any, variables: pd.Index) -> np.ndarray:
    """Return a weight for each variable, from a list or from a mapping whose default is 1."""
    option = "variable_weights"
    if isinstance(values, pd.Series) and not isinstance(values.index, pd.RangeIndex):
        values = dict(values.items())
    if isinstance(values, Mapping):
        listed, values = values, np.ones(len(variables), dtype=object)
        values[positions_of(list(listed), variables, option)] = list(listed.values())
    weights = weights_of(values, variables, option, "variable")
    if not weights.any():
        raise InputError(f"{spell(option)} is zero for every variable. Give one some weight.")
    return weights


def _without_uncalled(weights: np.ndarray, cohort: Genotypes) -> np.ndarray:
    uncalled = Calls.on_host(cohort).uncalled_rows() & (weights > 0)
    if not uncalled.any():
        return weights
    names = name_some(cohort.samples.index[uncalled])
    if np.count_nonzero(weights) - uncalled.sum() < 2:
        raise InputError(f"Fewer than 2 samples have calls. These have none: {names}.")
    notify(f"Left out of the axes {counted(int(uncalled.sum()), 'sample')} with no calls: {names}.")
    return weights * ~uncalled


def positions_of(names: Any, known: pd.Index, option: str) -> np.ndarray:
    wanted = pd.Index(as_list(names), tupleize_cols=False).unique()
    positions = known.get_indexer(wanted)
    if (positions < 0).any():
        raise InputError(
            f"{spell(option)} names {name_some(wanted[positions < 0])}, but the columns are "
            f"{name_some(known, 20)}."
        )
    return positions


def _refuse_too_small(n_rows: int, n_columns: int) -> None:
    if n_rows < 2 or n_columns < 1:
        # This is scikit-learn's wording, which its users search for.
        usual = f"0 feature(s) (shape=({n_rows}, 0)) while a minimum of 1 is required."
        raise InputError(
            f"The table has {counted(n_rows, 'row')} and {counted(n_columns, 'column')} to "
            f"analyse: {f'n_samples={n_rows}, and 2 are needed.' if n_columns else usual} Check "
            "the file and any filters."
        )
