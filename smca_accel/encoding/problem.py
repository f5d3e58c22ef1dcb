"""An analysis that is ready for the solver: its operator, margins, labels and coding."""

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.accel import device_for
from smca_accel.backend import Array, Backend, to_host
from smca_accel.data.coded_table import factorize
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import positions_among
from smca_accel.data.numbers import as_numbers, ratio
from smca_accel.data.partition import ranges
from smca_accel.data.tables import SparseTable, Table
from smca_accel.encoding.coding import Blocks, Coding, Labels, Shapes
from smca_accel.encoding.dataset import Dataset
from smca_accel.encoding.incomplete import Imputation
from smca_accel.errors import InputError, Rank, counted, name_some, notify, spell
from smca_accel.limits import explaining_memory
from smca_accel.operators.base import AdjustedOperator, Operator
from smca_accel.operators.calls import Calls
from smca_accel.operators.margins import Margins
from smca_accel.operators.matrices import DenseOperator
from smca_accel.operators.transfer import keeping

# Whole numbers with at most this many values are labels, as the numbers of batches are.
_MOST_NUMBERED_LABELS = 10
# A direction among the standardised covariates with less spread than this repeats the others.
_REDUNDANT = 1e-7
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# Four blocks of sixteen vectors, and the operator's tables.
_WORKING_VECTORS = 80
_LEAST_RESIDUAL = 1e-10
# Below this share of the rows' inertia, that of the groups is rounding.
_LEAST_BETWEEN = 1e-24
_GROUPS_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The regression of X on covariates, which is frozen with the model.

    The design has a line for each measurement and for each level of a covariate of labels. Its
    scores are `whitening` @ (design − `means`), and are orthonormal under the rows' masses.
    """

    names: pd.Index
    # The levels of each covariate, or None for a measurement.
    levels: list[list[Any] | None]
    means: np.ndarray
    whitening: np.ndarray  # (n_scores, n_lines of the design)
    scores: np.ndarray  # (n_scores, n_rows)
    slopes: np.ndarray  # (n_scores, n_columns)

    @classmethod
    def fit(cls, frame: pd.DataFrame, operator: Operator, masses: np.ndarray) -> "Adjustment":
        _refuse_gaps(frame)
        levels = [_levels_of(column[masses > 0]) for _, column in frame.items()]
        sizes = [1 if known is None else len(known) - 1 for known in levels]
        if sum(sizes) > (n_rows := np.count_nonzero(masses)) - 2:
            raise InputError(
                f"The {spell('covariates')} take {sum(sizes):,} degrees of freedom, which leaves "
                f"none of the {n_rows:,} rows'. {frame.columns[np.argmax(sizes)]} takes the most: "
                "leave it out if it is an ID."
            )
        design = _design(frame, levels)
        means = np.nan_to_num(design) @ masses
        centred = np.nan_to_num(design - means[:, None]) * np.sqrt(masses)
        spreads = np.linalg.norm(centred, axis=1)
        spreads[spreads <= 1e-12 * np.abs(means)] = np.inf
        directions, values, _ = np.linalg.svd(centred / spreads[:, None], full_matrices=False)
        if not (independent := values > _REDUNDANT).any():
            raise InputError(
                f"The {spell('covariates')} do not vary among the rows with weight: "
                f"{name_some(frame.columns)}. Leave them out."
            )
        whitening = (directions[:, independent] / values[independent]).T / spreads
        scores = whitening @ np.nan_to_num(design - means[:, None])
        slopes = to_host(operator.apply_adjoint(operator.backend.asarray(scores * np.sqrt(masses))))
        kinds = [
            f"{name} ({'a measurement' if known is None else counted(len(known), 'label')})"
            for name, known in zip(frame.columns, levels, strict=True)
        ]
        notify(f"The components are orthogonal to {name_some(kinds)}.", rank=Rank.ROUTINE)
        return cls(frame.columns, levels, means, whitening, scores, slopes)

    def for_rows(self, frame: pd.DataFrame) -> "Adjustment":
        """Return the adjustment with the scores of other rows, from their covariates."""
        unnamed = isinstance(frame.columns, pd.RangeIndex) or isinstance(self.names, pd.RangeIndex)
        if unnamed and frame.shape[1] == len(self.names):
            frame = frame.set_axis(self.names, axis=1)
        if len(absent := self.names[~self.names.isin(frame.columns)]):
            raise InputError(
                f"The {spell('covariates')} of the new rows lack {name_some(absent)}. They are "
                f"{name_some(frame.columns)}, and those of the fit were {name_some(self.names)}."
            )
        _refuse_gaps(frame := frame[self.names])
        centred = np.nan_to_num(_design(frame, self.levels) - self.means[:, None])
        return replace(self, scores=self.whitening @ centred)

    def applied_to(self, operator: Operator, masses: np.ndarray) -> AdjustedOperator:
        arrays = self.scores, self.slopes, np.sqrt(masses)
        return AdjustedOperator(operator, *map(operator.backend.asarray, arrays))

    def expected_shapes(self, n_rows: int, n_columns: int) -> Shapes:
        count = len(self.whitening)
        return [((count, n_rows), [self.scores]), ((count, n_columns), [self.slopes])]


def _refuse_gaps(frame: pd.DataFrame) -> None:
    for name, column in frame.items():
        if len(rows := frame.index[column.isna()]):
            raise InputError(
                f"The covariate {name} has no value for {counted(len(rows), 'row')}: "
                f"{name_some(rows)}. Fill those cells, or drop those rows."
            )


def _levels_of(column: pd.Series) -> list[Any] | None:
    """Return the levels of a covariate, or None if it is a measurement."""
    codes, labels = factorize(column.array, f"The covariate {column.name}")
    labels = [labels[code] for code in np.unique(codes)]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return labels
    numeric = [
        column.dtype.kind in "iuf" or _NUMBER.fullmatch(str(label)) is not None for label in labels
    ]
    if all(numeric):
        whole = all(float(label).is_integer() for label in labels)
        return labels if whole and len(labels) <= _MOST_NUMBERED_LABELS else None
    if sum(numeric) > _MOST_NUMBERED_LABELS:
        texts = [label for label, is_number in zip(labels, numeric, strict=True) if not is_number]
        raise InputError(
            f"The covariate {column.name} holds numbers, and also {name_some(texts)}. Correct "
            "those cells or, if all are labels, start each with a letter."
        )
    return labels


def _design(frame: pd.DataFrame, levels: list[list[Any] | None]) -> np.ndarray:
    """Return the design, (n_lines, n_rows), with NaN where a row has a level that is unknown."""
    lines = []
    for (name, column), known in zip(frame.items(), levels, strict=True):
        if known is None:
            lines.append(as_numbers(column.to_frame(), "Correct that covariate.").T)
            continue
        codes, labels = factorize(column.array, f"The covariate {name}")
        members = np.array(positions_among(known, list(labels)))[codes]
        lines.append(np.where(members < 0, np.nan, members == np.arange(len(known))[:, None]))
        if len(unseen := column[members < 0].unique()):
            notify(
                f"No fitted row has the covariate {name} at {name_some(unseen)}, so "
                f"{counted(int((members < 0).sum()), 'row')} cannot be corrected for it."
            )
    return np.vstack(lines)


@dataclass(frozen=True, eq=False)
class Problem:
    """The matrix X of an analysis, with all that is known about it before it is decomposed."""

    dataset: Dataset
    operator: Operator
    margins: Margins
    labels: Labels
    coding: Coding
    # Each row's mass is proportional to its weight times this. In a CA it is the row's total.
    sizes: np.ndarray | float = 1.0
    # Given the means and variances of the operator's columns once the gaps are filled, this returns
    # the factors that standardise the columns anew, and the margins and coding that go with them.
    restandardise: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, Margins, Coding]] | None = (
        None
    )
    # Whether imputation divides each categorical variable by its first eigenvalue, as missMDA does
    # in a mixed table. Filled cells make that less than 1.
    balances_levels: bool = False
    imputation: Imputation | None = None
    # Row vectors near the leading singular ones.
    guess: Array | None = None
    # Whether an indicator table has cells between 0 and 1, because it is fuzzy or imputed.
    has_fractions: bool = False
    # The calls, if the data are genotypes.
    calls: Calls | None = None
    # The covariates that have been regressed out of `operator`.
    adjustment: Adjustment | None = None
    # The operator before any imputation or regression, if there was one.
    observed: Operator | None = None
    # Whether measurements are divided by their standard deviations.
    is_scaled: bool = True
    blocks: Blocks | None = None
    # If the rows of X are groups: the problem of the single rows, and the group of each.
    ungrouped: "tuple[Problem, np.ndarray] | None" = None

    @property
    def covariate_scores(self) -> np.ndarray:
        """The rows' standardised covariates: (n_scores, n_rows)."""
        return (
            np.zeros((0, len(self.labels.rows)))
            if self.adjustment is None
            else self.adjustment.scores
        )

    @property
    def covariate_vectors(self) -> np.ndarray:
        """The orthonormal row vectors of the covariates."""
        return self.covariate_scores * np.sqrt(self.margins.row_masses)

    def adjusted(self) -> "Problem":
        """Return the problem of the residuals from a regression on the dataset's covariates."""
        if (covariates := self.dataset.covariates) is None:
            return self
        adjustment = Adjustment.fit(covariates, self.operator, self.margins.row_masses)
        before = self.margins.column_inertias
        inertias = np.maximum(before - (adjustment.slopes**2).sum(axis=0), 0)
        if inertias.sum() <= _LEAST_RESIDUAL * before.sum():
            raise InputError(
                f"The {spell('covariates')} explain all of the data, so nothing is left to "
                "analyse. Give fewer."
            )
        return replace(
            self,
            operator=adjustment.applied_to(self.operator, self.margins.row_masses),
            margins=replace(self.margins, column_inertias=inertias),
            adjustment=adjustment,
            observed=self.observed or self.operator,
            guess=None,
        )

    def against(self, members: np.ndarray, names: pd.Index) -> "Problem":
        """Return the problem with each group's rows merged into their barycentre."""
        operator, margins = self.between(members, len(names)), self.margins
        inertias = operator.column_inertias()
        if inertias.sum() <= _LEAST_BETWEEN * margins.column_inertias.sum():
            raise InputError(
                "Every class in y has the same level frequencies, so no axis separates them."
            )
        masses = np.bincount(members, margins.row_masses, len(names))
        return replace(
            self,
            operator=operator,
            margins=replace(margins, row_masses=masses, column_inertias=inertias),
            labels=replace(self.labels, rows=names),
            guess=None,
            adjustment=None,
            ungrouped=(self, members),
        )

    def between(self, members: np.ndarray, n_groups: int) -> DenseOperator:
        """Return the operator whose rows are the barycentres of some groups."""
        backend, masses = self.operator.backend, self.margins.row_masses
        points = backend.xp.concat(list(barycentres(self.operator, masses, members, n_groups)))
        roots = np.sqrt(np.bincount(members, masses, n_groups))
        points *= backend.asarray(ratio(np.ones_like(roots), roots)[:, None])
        return DenseOperator(backend, points, backend.asarray(roots))


@contextmanager
def on_device(table: Table, backend: Backend, n_components: int) -> Iterator[None]:
    """Work on `table` inside a `with` block, with a clear error if the device is too small."""
    n_rows, n_variables = table.shape
    kept: AbstractContextManager[None] = nullcontext()
    if isinstance(table, Genotypes):
        stored, kept = 0, keeping(table.packed, backend)  # what does not fit is streamed
    else:
        # Labels take one byte a cell. Numbers take more, and get their error when memory runs out.
        stored = table.matrix.data.nbytes if isinstance(table, SparseTable) else table.size
    working = 8 * (n_rows + 3 * n_variables) * (_WORKING_VECTORS + 4 * n_components)
    with explaining_memory(), device_for(backend, stored, working), kept:
        yield


def barycentres(
    operator: Operator, masses: np.ndarray, members: np.ndarray, n_groups: int
) -> Iterator[Array]:
    """Yield the rows of X with each group's rows merged into one, a few groups at a time."""
    shares = np.sqrt(ratio(masses, np.bincount(members, masses, n_groups)[members]))
    for first, stop in ranges(n_groups, _GROUPS_AT_ONCE):
        vectors = shares * (members == np.arange(first, stop)[:, None])
        yield operator.apply_adjoint(operator.backend.asarray(vectors))
