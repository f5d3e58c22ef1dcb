"""The PCA of a table of measurements, or of genotypes as dosages."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from smca_accel.backend import Backend
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.numbers import Moments, as_numbers
from smca_accel.data.packing import CODE_IF_FLIPPED, CODE_OF_COUNT, MISSING_CODE
from smca_accel.data.tables import Table, as_table, columns_of, frame_of, rows_of
from smca_accel.encoding.coding import Coding, Labels, NewRows, loci_of
from smca_accel.encoding.dataset import Dataset, variable_weights_of
from smca_accel.encoding.levels import refuse_missing
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError, Rank, counted, name_some, notify, spell
from smca_accel.operators.base import Operator
from smca_accel.operators.calls import Calls
from smca_accel.operators.dosage import DosageOperator, dosage_moments
from smca_accel.operators.margins import Margins
from smca_accel.operators.matrices import DenseOperator

# The solver takes eighth powers of the data on the way.
_SIZES = 1e-30, 1e30


def metric_of(
    variable_weights: Any, metric: Any, variables: pd.Index
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the metric's diagonal, and its symmetric square root unless it is diagonal."""
    if metric is None:
        return variable_weights_of(variable_weights, variables), None
    if variable_weights is not None:
        raise InputError(
            f"{spell('variable_weights')} and metric both weigh the columns. Give one."
        )
    if np.ndim(metric) < 2:
        return variable_weights_of(metric, variables), None
    matrix = _matrix(metric, variables)
    diagonal = matrix.diagonal().copy()
    if np.array_equal(matrix, np.diag(diagonal)):
        return variable_weights_of(diagonal, variables), None

    # The inverse of a covariance matrix is symmetric only to rounding.
    uneven = ~(np.abs(matrix - matrix.T) <= 1e-8 * np.sqrt(np.abs(np.outer(diagonal, diagonal))))
    if uneven.any():
        pair = variables[np.argwhere(uneven)[0]]
        raise InputError(
            f"metric must be symmetric and complete, but is not for {name_some(pair)}. Correct it."
        )
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    if values[0] <= 1e-14 * values[-1]:
        raise InputError(
            f"metric must be positive definite, but its eigenvalues run from {values[0]:.3g} to "
            f"{values[-1]:.3g}. Drop redundant columns, or add to its diagonal."
        )
    return diagonal, vectors * np.sqrt(values) @ vectors.T


def _matrix(metric: Any, variables: pd.Index) -> np.ndarray:
    frame = frame_of(as_table(metric))
    if frame.shape != (len(variables),) * 2:
        raise InputError(
            f"metric has shape {frame.shape}, but needs a row and a column for each of the "
            f"{len(variables):,} variables analysed."
        )
    if not isinstance(frame.columns, pd.RangeIndex):
        named = variables.isin(frame.columns) & variables.isin(frame.index)
        if not named.all():
            raise InputError(
                f"metric has no row and column named {name_some(variables[~named])}. Label both by "
                "the variables, or pass an array in their order."
            )
        frame = frame.loc[variables, variables]
    return as_numbers(frame)


@dataclass(frozen=True, eq=False)
class MeasurementOptions:
    """The options of a PCA that decide how its columns are standardised and weighted.

    Parameters
    ----------
    variable_weights : array of shape (n_variables,) or mapping
        The weight of each variable, used as given. A variable that a mapping leaves out weighs 1.
    metric : array or DataFrame of shape (n_variables, n_variables)
        A positive-definite matrix that takes the place of `variable_weights`. It is applied after
        any scaling.
    """

    scale: bool | str
    missing: str
    variable_weights: Any
    metric: Any
    # This is False for a part of a mixed table, in which no column need vary.
    is_whole_table: bool = True


@dataclass(frozen=True, eq=False)
class MeasurementCoding(Coding):
    moments: Moments
    # What each centred column is divided by: 1 for a constant one.
    scales: np.ndarray
    # The symmetric square root of a metric that is not diagonal.
    root: np.ndarray | None

    def joint_columns(self, labels: Labels) -> pd.Index | None:
        return None if self.root is None else labels.variables

    @property
    def mixes_columns(self) -> bool:
        return self.root is not None

    def encode(self, new: NewRows) -> tuple[Operator, float]:
        coding = MeasurementCoding(
            self.moments.take(new.chosen), self.scales[new.chosen], self.root
        )
        cells = _cells_of(new.table, new.masses, new.backend, self.root)
        cells.check_missing(columns_of(new.table), new.refuse_missing, new.imputed)
        return coding.operator(cells, new.margins, new.masses, new.flipped), 1.0

    def operator(
        self,
        cells: "_Numbers | _Dosages",
        margins: Margins,
        masses: np.ndarray,
        flipped: np.ndarray | None = None,
    ) -> Operator:
        """Standardise `cells`, of which the variants marked in `flipped` count the other allele."""
        factors = (self.moments.deviations > 0) / self.scales
        if self.root is None:
            factors *= margins.column_scales
        return cells.operator(self, factors, masses, flipped)


class _Numbers(NamedTuple):
    """The cells of a table as floats, with NaN where one is missing."""

    values: np.ndarray
    backend: Backend

    def moments(self, weights: np.ndarray, rows: pd.Index) -> Moments:
        masses = weights / weights.sum()
        _report_total(self.values, masses, rows)
        return Moments.of(self.values, masses[:, None])

    def check_missing(self, variables: pd.Index, refuse: bool, imputed: bool) -> None:
        counts = np.isnan(self.values).sum(axis=0)
        if refuse:
            refuse_missing(counts, variables)
        if counts.any() and not imputed:
            notify(
                f"The mean of its column stands in for {counted(int(counts.sum()), 'missing cell')}"
                f", in: {name_some(variables[counts > 0])}."
            )

    def check_dosages(self, variables: pd.Index) -> None:
        if (outside := ((self.values < 0) | (self.values > 2)).any(axis=0)).any():
            raise InputError(
                "scale='binomial' is for dosages from 0 to 2, but there are other values in "
                f"{name_some(variables[outside])}. Use {spell('scale=True')}."
            )

    def operator(
        self,
        coding: MeasurementCoding,
        factors: np.ndarray,
        masses: np.ndarray,
        flipped: np.ndarray | None,
    ) -> Operator:
        """This overwrites `values`."""
        values, missing = self.values, np.isnan(self.values)
        if flipped is not None:
            values[:, flipped] = 2 - values[:, flipped]
        coding.moments.centre(values)
        values *= factors
        matrix = values if coding.root is None else values @ coding.root
        return DenseOperator.of(matrix, masses, self.backend, missing)


class _Dosages(NamedTuple):
    """Packed genotype calls or dosages, read as copies of the first allele."""

    calls: Calls
    cohort: Genotypes

    def moments(self, weights: np.ndarray, rows: pd.Index) -> Moments:
        if self.cohort.dosages is not None:
            return dosage_moments(self.cohort, weights / weights.sum())
        shares = self.calls.sums / weights.sum()
        return Moments.of(_dosage_of_code(len(shares)).T, shares.T)

    def check_missing(self, variables: pd.Index, refuse: bool, imputed: bool) -> None:
        """Every cohort has missing calls, so they get no notice."""
        if refuse:
            refuse_missing(self.calls.counts[:, MISSING_CODE], variables)

    def check_dosages(self, variables: pd.Index) -> None:
        """Calls are always from 0 to the ploidy."""

    def operator(
        self,
        coding: MeasurementCoding,
        factors: np.ndarray,
        masses: np.ndarray,
        flipped: np.ndarray | None,
    ) -> Operator:
        if self.cohort.dosages is not None:
            signs = np.ones(len(factors)) if flipped is None else 1.0 - 2 * flipped
            intercepts = factors * (self.cohort.ploidy * (signs < 0) - coding.moments.means)
            return DosageOperator.of(self.cohort, self.calls, signs * factors, intercepts, masses)
        table, deviations = _dosage_of_code(len(factors)), coding.moments.deviations
        coding.moments.centre(table.T)
        table *= factors[:, None]
        if flipped is not None:
            table[flipped] = table[flipped][:, CODE_IF_FLIPPED]
        rarest = deviations.min(where=deviations > 0, initial=1.0) ** 2
        missing = np.broadcast_to(np.arange(4) == MISSING_CODE, table.shape)
        return self.calls.operator(table[:, :, None], masses, rarest, missing)


def _cells_of(
    table: Table, weights: np.ndarray, backend: Backend, root: np.ndarray | None
) -> _Numbers | _Dosages:
    """Genotypes stay packed, unless a metric mixes their columns."""
    if isinstance(table, Genotypes) and root is None:
        return _Dosages(Calls.of(table.packed, weights, backend), table)
    advice = (
        "PCA takes numbers: make the column supplementary, leave it out, or analyse labels and "
        f"numbers together with {spell('the FAMD estimator')}."
    )
    return _Numbers(as_numbers(frame_of(table), advice), backend)


def encode_measurements(dataset: Dataset, options: MeasurementOptions) -> Problem:
    table, masses = dataset.table, dataset.weights / dataset.weights.sum()
    loci = loci_of(table) if isinstance(table, Genotypes) else None
    labels = Labels.plain(rows_of(table), columns_of(table), loci)
    weights, root = metric_of(options.variable_weights, options.metric, labels.variables)
    screening = dataset.screening
    if root is not None and (screening.ridge or screening.variant_weights is not None):
        raise InputError(
            f"A metric that is not diagonal cannot be combined with the variant weights of "
            f"{spell('robust')}. Give {spell('variable_weights')} instead."
        )
    weights = screening.weighted(weights)
    if root is not None and options.missing == "impute":
        impute = spell("missing='impute'")
        raise InputError(
            f"{impute} cannot be combined with a metric that is not diagonal. Fill the "
            "gaps with PCAImputer first."
        )
    cells = _cells_of(table, dataset.weights, dataset.backend, root)
    moments = cells.moments(dataset.weights, labels.rows)
    cells.check_missing(labels.variables, options.missing == "error", options.missing == "impute")
    varies = moments.deviations > 0
    if options.is_whole_table:
        report_constant(labels.variables, varies, weights > 0, "column")

    if options.scale == "binomial":
        cells.check_dosages(labels.variables)
    scales = np.where(varies, _scales(options.scale, moments, labels.ploidy), 1.0)
    spreads = moments.deviations / scales
    if varies.any():
        _refuse_extremes(spreads * np.sqrt(weights), labels.variables)
    if root is None:
        weights = weights * varies
    if screening.ridge:  # a dosage is then divided by √(scale² + ridge)
        weights *= scales**2 / (scales**2 + screening.ridge)
    margins = Margins(masses, labels.positions, weights, 0 * weights, weights, weights * spreads**2)
    coding = MeasurementCoding(moments, scales, root)
    operator = coding.operator(cells, margins, masses)
    if root is not None:
        margins.column_inertias[:] = cast(DenseOperator, operator).column_inertias()
    restandardise = partial(
        restandardised_measurements, options.scale, labels.ploidy, coding, margins
    )
    calls = cells.calls if isinstance(cells, _Dosages) else None
    return Problem(
        dataset,
        operator,
        margins,
        labels,
        coding,
        restandardise=restandardise,
        calls=calls,
        is_scaled=bool(options.scale),
    )


def restandardised_measurements(
    scale: bool | str,
    ploidy: int,
    coding: MeasurementCoding,
    margins: Margins,
    shifts: np.ndarray,
    variances: np.ndarray,
) -> tuple[np.ndarray, Margins, MeasurementCoding]:
    weighted, old = margins.informative, coding.moments
    units = np.divide(coding.scales, margins.column_scales, out=0 * shifts, where=weighted)
    deviations = np.where(weighted, units * np.sqrt(variances), old.deviations)
    moments = Moments(old.origins, old.offsets + units * shifts, deviations)
    scales = np.where(weighted, _scales(scale, moments, ploidy), coding.scales)
    factors = coding.scales / scales
    margins = replace(margins, column_inertias=variances * factors**2)
    return factors, margins, MeasurementCoding(moments, scales, None)


def _dosage_of_code(n_variants: int) -> np.ndarray:
    dosages = np.full((n_variants, 4), np.nan)
    dosages[:, CODE_OF_COUNT] = 0, 1, 2
    return dosages


def _scales(scale: bool | str, moments: Moments, ploidy: int) -> np.ndarray | float:
    if scale == "binomial":
        return np.sqrt(np.maximum(moments.means * (1 - moments.means / ploidy), 0))
    return moments.deviations if scale else 1.0


def _report_total(values: np.ndarray, masses: np.ndarray, rows: pd.Index) -> None:
    last, others = values[-1], values[:-1]
    if (
        len(others) > 2
        and masses[-1]
        and last.any()
        # One column settles it for nearly every table.
        and np.allclose(np.nansum(others[:, 0]), last[0], atol=0)
        and np.allclose(np.nansum(others, axis=0), last, atol=0)
    ):
        notify(f"Row {rows[-1]} is the sum of the others. If it is a total, remove it.")


def report_constant(variables: pd.Index, varies: np.ndarray, wanted: np.ndarray, noun: str) -> None:
    if not (varies & wanted).any():
        raise InputError(
            f"None of the {noun}s with weight varies ({name_some(variables[wanted])}), so there is "
            "nothing to analyse. Check that this is the right table."
        )
    if len(names := variables[wanted & ~varies]):
        notify(
            f"No weight for {counted(len(names), f'constant {noun}')}: {name_some(names)}.",
            rank=Rank.ROUTINE,
        )


def _refuse_extremes(spreads: np.ndarray, variables: pd.Index) -> None:
    if not _SIZES[0] < spreads.max() < _SIZES[1]:
        raise InputError(
            f"Column {variables[spreads.argmax()]} has the largest spread, {spreads.max():.3g}, "
            "which is too extreme to compute with. Change its unit or weight, or use "
            f"{spell('scale=True')}."
        )
