"""The PCA of a table of measurements, or of genotypes as dosages."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.backend import Backend
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.intake import columns_of, frame_of, rows_of
from smca_accel.data.moments import Moments
from smca_accel.data.numbers import as_numbers
from smca_accel.data.packing import CODE_IF_FLIPPED, CODE_OF_COUNT, MISSING_CODE
from smca_accel.errors import InputError, counted, name_some, notify, one_of
from smca_accel.models.posing.level_options import refuse_missing
from smca_accel.models.posing.metric import metric_of
from smca_accel.models.posing.problem import Labels, NewRows, Problem, loci_of, posed
from smca_accel.models.posing.study import Study
from smca_accel.operators.base import DataOperator
from smca_accel.operators.calls import Calls
from smca_accel.operators.dense import DenseOperator
from smca_accel.operators.margins import Margins

_NOT_A_MEASURE = "PCA takes numbers: make the column supplementary, leave it out, or use MCA."
# The solver takes eighth powers of the data on the way.
_SIZES = 1e-30, 1e30


@dataclass(frozen=True, eq=False)
class MeasureOptions:
    scale: bool | str
    missing: str
    variable_weights: Any
    metric: Any

    def __post_init__(self) -> None:
        one_of("missing", self.missing, ("mean", "impute", "error"))
        if not isinstance(self.scale, bool | np.bool_) and self.scale != "binomial":
            raise InputError(f"scale must be True, False or 'binomial', not {self.scale!r}.")


@dataclass(frozen=True, eq=False)
class MeasureCoding:
    moments: Moments
    # What each centred column is divided by: 1 for a constant one.
    scales: np.ndarray
    # The symmetric square root of a metric that is not diagonal.
    root: np.ndarray | None

    def joint_columns(self, labels: Labels) -> pd.Index | None:
        return None if self.root is None else labels.variables

    def encode(self, new: NewRows) -> tuple[DataOperator, float]:
        own = MeasureCoding(self.moments.take(new.chosen), self.scales[new.chosen], self.root)
        data: Calls | np.ndarray
        if isinstance(new.table, Genotypes) and self.root is None:
            data = Calls.of(new.table.packed, new.masses, new.backend)
        else:
            data = as_numbers(frame_of(new.table), _NOT_A_MEASURE)
            data[:, new.flipped] = 2 - data[:, new.flipped]
        _report_missing(data, columns_of(new.table), new.refuse_missing, new.imputed)
        return own.operator(data, new.margins, new.masses, new.backend, new.flipped), 1.0

    def operator(
        self,
        data: Calls | np.ndarray,
        margins: Margins,
        masses: np.ndarray,
        backend: Backend,
        flipped: np.ndarray | None = None,
    ) -> DataOperator:
        """For calls, of which some may be `flipped`, or for numbers, which it overwrites."""
        deviations = self.moments.deviations
        factors = (deviations > 0) / self.scales
        if self.root is None:
            factors *= margins.column_scales
        if not isinstance(data, Calls):
            missing = np.isnan(data)
            self.moments.centre(data)
            data *= factors
            return DenseOperator.of(
                data if self.root is None else data @ self.root, masses, backend, missing
            )
        table = _dosage_of_code(len(factors))
        self.moments.centre(table.T)
        table *= factors[:, None]
        if flipped is not None:
            table[flipped] = table[flipped][:, CODE_IF_FLIPPED]
        rarest = deviations.min(where=deviations > 0, initial=1.0) ** 2
        missing = np.broadcast_to(np.arange(4) == MISSING_CODE, table.shape)
        return data.operator(table[:, :, None], masses, rarest, missing)


def pca_problem(
    study: Study, options: MeasureOptions, n_components: int
) -> AbstractContextManager[Problem]:
    return posed(partial(_pose, study, options), study.table, study.backend, n_components)


def _pose(study: Study, options: MeasureOptions) -> Problem:
    table, masses = study.table, study.weights / study.weights.sum()
    loci = loci_of(table) if isinstance(table, Genotypes) else None
    labels = Labels.plain(rows_of(table), columns_of(table), loci)
    weights, root = metric_of(options.variable_weights, options.metric, labels.variables)
    if root is not None and options.missing == "impute":
        raise InputError(
            "missing='impute' cannot be combined with a metric that is not diagonal. Fill the "
            "gaps with PCAImputer first."
        )
    data: Calls | np.ndarray
    if isinstance(table, Genotypes) and root is None:
        data = Calls.of(table.packed, study.weights, study.backend)
        shares = data.sums / study.weights.sum()
        moments = Moments.of(_dosage_of_code(len(shares)).T, shares.T)
    else:
        data = as_numbers(frame_of(table), _NOT_A_MEASURE)
        moments = Moments.of(data, masses[:, None])
        _report_total(data, masses, labels.rows)
    _report_missing(data, labels.variables, options.missing == "error", options.missing == "impute")
    varies = moments.deviations > 0
    _report_constant(labels.variables, varies, weights > 0)

    if options.scale == "binomial" and not isinstance(data, Calls):
        _refuse_other_than_dosages(data, labels.variables)
    scales = np.where(varies, _scales(options.scale, moments), 1.0)
    spreads = moments.deviations / scales
    _refuse_extremes(spreads * np.sqrt(weights), labels.variables)
    if root is None:
        weights = weights * varies
    margins = Margins(masses, labels.positions, weights, 0 * weights, weights, weights * spreads**2)
    coding = MeasureCoding(moments, scales, root)
    operator = coding.operator(data, margins, masses, study.backend)
    if isinstance(operator, DenseOperator) and root is not None:
        margins.column_inertias[:] = operator.column_inertias()
    restandardise = partial(_restandardised, options.scale, coding, margins)
    return Problem(operator, margins, labels, coding, restandardise=restandardise)


def _restandardised(
    scale: bool | str,
    coding: MeasureCoding,
    margins: Margins,
    shifts: np.ndarray,
    variances: np.ndarray,
) -> tuple[np.ndarray, Margins, MeasureCoding]:
    weighted, old = margins.informative, coding.moments
    units = np.divide(coding.scales, margins.column_scales, out=0 * shifts, where=weighted)
    deviations = np.where(weighted, units * np.sqrt(variances), old.deviations)
    moments = Moments(old.origins, old.offsets + units * shifts, deviations)
    scales = np.where(weighted, _scales(scale, moments), coding.scales)
    factors = coding.scales / scales
    margins = replace(margins, column_inertias=variances * factors**2)
    return factors, margins, MeasureCoding(moments, scales, None)


def _dosage_of_code(n_variants: int) -> np.ndarray:
    dosages = np.full((n_variants, 4), np.nan)
    dosages[:, CODE_OF_COUNT] = 0, 1, 2
    return dosages


def _scales(scale: bool | str, moments: Moments) -> np.ndarray | float:
    if scale == "binomial":
        return np.sqrt(np.maximum(moments.means * (1 - moments.means / 2), 0))
    return moments.deviations if scale else 1.0


def _refuse_other_than_dosages(values: np.ndarray, variables: pd.Index) -> None:
    if (outside := ((values < 0) | (values > 2)).any(axis=0)).any():
        raise InputError(
            "scale='binomial' is for dosages from 0 to 2, but there are other values in "
            f"{name_some(variables[outside])}. Use scale=True."
        )


def _report_missing(
    data: Calls | np.ndarray, variables: pd.Index, refuse: bool, imputed: bool
) -> None:
    counts = data.counts[:, MISSING_CODE] if isinstance(data, Calls) else np.isnan(data).sum(axis=0)
    if refuse:
        refuse_missing(counts, variables)
    if counts.any() and not (imputed or isinstance(data, Calls)):  # every cohort has missing calls
        notify(
            f"The mean of its column stands in for {counted(int(counts.sum()), 'missing cell')}, "
            f"in: {name_some(variables[counts > 0])}."
        )


def _report_total(values: np.ndarray, masses: np.ndarray, rows: pd.Index) -> None:
    last, others = values[-1], values[:-1]
    if (
        len(others) > 2
        and masses[-1]
        and last.any()
        and np.allclose(np.nansum(others, axis=0), last, atol=0)
    ):
        notify(f"Row {rows[-1]} is the sum of the others. If it is a total, remove it.")


def _report_constant(variables: pd.Index, varies: np.ndarray, wanted: np.ndarray) -> None:
    if not (varies & wanted).any():
        raise InputError(
            f"None of the columns with weight varies ({name_some(variables[wanted])}), so there is "
            "nothing to analyse. Check that this is the right table."
        )
    if len(names := variables[wanted & ~varies]):
        notify(f"No weight for {counted(len(names), 'constant column')}: {name_some(names)}.")


def _refuse_extremes(spreads: np.ndarray, variables: pd.Index) -> None:
    if not _SIZES[0] < spreads.max() < _SIZES[1]:
        raise InputError(
            f"Column {variables[spreads.argmax()]} has the largest spread, {spreads.max():.3g}, "
            "which is too extreme to compute with. Change its unit or weight, or use scale=True."
        )
