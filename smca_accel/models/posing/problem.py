"""A posed analysis: its operator, margins and labels, and how it codes new rows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import pandas as pd

from smca_accel.accel import device_for, solving_with
from smca_accel.backend import Array, Backend
from smca_accel.data.chromosomes import chromosome_codes
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.intake import SparseTable, Table
from smca_accel.operators.base import DataOperator
from smca_accel.operators.margins import Margins

if TYPE_CHECKING:
    from smca_accel.models.imputing.completion import Imputation

# Four blocks of sixteen, and the operator's own tables.
_WORKING_VECTORS = 80
_LOCUS_FIELDS = ["chromosome", "position", "allele1", "allele2"]


@dataclass(frozen=True, eq=False)
class Labels:
    rows: pd.Index
    variables: pd.Index
    # In an MCA the pairs (variable, level); otherwise the variables again.
    columns: pd.Index
    # The operator's column for each of `columns`. Its other columns are empty padding.
    positions: np.ndarray
    # Each variant's place and alleles, as far as genotypes had them.
    loci: pd.DataFrame | None = None

    @classmethod
    def plain(
        cls, rows: pd.Index, variables: pd.Index, loci: pd.DataFrame | None = None
    ) -> "Labels":
        """For one column per variable."""
        return cls(rows, variables, variables.rename("variable"), np.arange(len(variables)), loci)

    @cached_property
    def chromosomes(self) -> tuple[np.ndarray, pd.Index]:
        """`chromosome_codes` of the variants, which must have places."""
        assert self.loci is not None
        return chromosome_codes(self.loci["chromosome"])


def loci_of(cohort: Genotypes) -> pd.DataFrame:
    return cohort.variants.filter(items=_LOCUS_FIELDS)


class NewRows(NamedTuple):
    """Rows to place, with their columns in the order of the fit."""

    table: Table
    # Marks the model's variables that `table` holds, and `margins` describes.
    chosen: np.ndarray
    margins: Margins
    # Marks the variants of `table` that count the other allele.
    flipped: np.ndarray
    backend: Backend
    refuse_missing: bool
    refuse_unseen: bool
    # Whether their gaps will be filled.
    imputed: bool = False

    @property
    def masses(self) -> np.ndarray:
        """For an operator that only projects, which takes no account of them."""
        return np.ones(self.table.shape[0])


class Coding(Protocol):
    """What a fit learnt about its data's columns, frozen."""

    def joint_columns(self, labels: Labels) -> pd.Index | None:
        """The columns of the input, if they can only be coded all together."""

    def encode(self, new: NewRows) -> tuple[DataOperator, np.ndarray | float]:
        """The new rows' operator, and the factor by which each row's content scales its mass."""


@dataclass(frozen=True, eq=False)
class Problem:
    operator: DataOperator
    margins: Margins
    labels: Labels
    coding: Coding
    # Each row's mass is its weight times this, over the sum.
    sizes: np.ndarray | float = 1.0
    # From the means and variances that filled gaps give the operator's columns: the factors that
    # standardise them anew, and the margins and coding that go with that.
    restandardise: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, Margins, Coding]] | None = (
        None
    )
    imputation: "Imputation | None" = None
    # Row vectors near the leading singular ones.
    guess: Array | None = None


@contextmanager
def posed(
    pose: Callable[[], Problem], table: Table, backend: Backend, n_components: int
) -> Iterator[Problem]:
    """Call `pose` on the device. Solve the problem inside the block."""
    with on_device(table, backend, n_components):
        problem = pose()
        with solving_with(problem.operator.kernels):
            yield problem


@contextmanager
def on_device(table: Table, backend: Backend, n_components: int) -> Iterator[None]:
    """Work on `table`, with a clear error if the device is too small."""
    n_rows, n_variables = table.shape
    if isinstance(table, Genotypes):
        stored = 0  # what does not fit is streamed
    else:
        # A byte a cell, as labels take. Numbers take more, and are refused once they run out.
        stored = table.matrix.data.nbytes if isinstance(table, SparseTable) else table.size
    working = 8 * (n_rows + 3 * n_variables) * (_WORKING_VECTORS + 4 * n_components)
    with device_for(backend, stored, working):
        yield
