"""An analysis that is ready for the solver: its operator, margins, labels and coding."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from smca_accel.accel import device_for, solving_with
from smca_accel.backend import Array, Backend
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.tables import SparseTable, Table
from smca_accel.errors import InputError, spell
from smca_accel.limits import explaining_memory
from smca_accel.models.encoding.coding import Coding, Labels
from smca_accel.models.encoding.covariates import Adjustment
from smca_accel.models.encoding.incomplete import Imputation
from smca_accel.operators.base import DataOperator
from smca_accel.operators.calls import Calls
from smca_accel.operators.margins import Margins

# Four blocks of sixteen vectors, and the operator's tables.
_WORKING_VECTORS = 80
_LEAST_RESIDUAL = 1e-10


@dataclass(frozen=True, eq=False)
class Problem:
    operator: DataOperator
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
    observed: DataOperator | None = None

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

    def adjusted(self, covariates: pd.DataFrame | None) -> "Problem":
        """Return the problem of the residuals from a regression on `covariates`."""
        if covariates is None:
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


@contextmanager
def encoded(
    encode: Callable[[], Problem], table: Table, backend: Backend, n_components: int
) -> Iterator[Problem]:
    """Call `encode` on the device, and yield its problem, to be solved inside the block."""
    with on_device(table, backend, n_components):
        problem = encode()
        with solving_with(problem.operator.kernels):
            yield problem


@contextmanager
def on_device(table: Table, backend: Backend, n_components: int) -> Iterator[None]:
    """Work on `table` inside a `with` block, with a clear error if the device is too small."""
    n_rows, n_variables = table.shape
    if isinstance(table, Genotypes):
        stored = 0  # what does not fit is streamed
    else:
        # Labels take one byte a cell. Numbers take more, and get their error when memory runs out.
        stored = table.matrix.data.nbytes if isinstance(table, SparseTable) else table.size
    working = 8 * (n_rows + 3 * n_variables) * (_WORKING_VECTORS + 4 * n_components)
    with explaining_memory(), device_for(backend, stored, working):
        yield
