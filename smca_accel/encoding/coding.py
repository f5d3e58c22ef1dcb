"""What a fit learns about the columns of its data, so that it can encode new rows the same way."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from smca_accel.backend import Backend
from smca_accel.data.chromosomes import AUTOSOME_COUNT, chromosome_codes
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.tables import Table
from smca_accel.operators.base import Operator
from smca_accel.operators.margins import Margins

LOCUS_FIELDS = ["chromosome", "position", "allele1", "allele2"]

# Pairs of a shape and the arrays that must have it, against which a model file is checked.
Shapes = list[tuple[tuple[int, ...], list[np.ndarray]]]


@dataclass(frozen=True, eq=False)
class Labels:
    """The names of the rows, the variables and the columns of X."""

    rows: pd.Index
    variables: pd.Index
    # In an MCA these are the pairs (variable, level), and otherwise the variables again.
    columns: pd.Index
    # The operator's column for each of `columns`. Its other columns are empty padding.
    positions: np.ndarray
    # Each variant's place and alleles, as far as genotypes had them.
    loci: pd.DataFrame | None = None

    @classmethod
    def plain(
        cls, rows: pd.Index, variables: pd.Index, loci: pd.DataFrame | None = None
    ) -> "Labels":
        """Make the labels of a table that has one column for each variable."""
        return cls(rows, variables, variables.rename("variable"), np.arange(len(variables)), loci)

    @cached_property
    def chromosomes(self) -> tuple[np.ndarray, pd.Index]:
        """The `chromosome_codes` of the variants, which must have positions."""
        assert self.loci is not None
        return chromosome_codes(self.loci)

    @property
    def has_levels(self) -> bool:
        """Whether the columns are the levels of categorical variables."""
        return self.columns.nlevels > 1

    @property
    def ploidy(self) -> int:
        return (
            2
            if self.loci is None or "ploidy" not in self.loci
            else int(self.loci["ploidy"].iloc[0])
        )

    def genotypes_of(self, columns: pd.Index) -> np.ndarray | None:
        """Spell pairs (variant, count) by their alleles, as "A/G". It is None for other data."""
        loci = self.loci
        if loci is None or not self.has_levels or not {"allele1", "allele2"} <= set(loci.columns):
            return None
        if columns.levels[0].is_(self.variables):  # this spares hashing a genome's names
            variants = columns.codes[0]
        else:
            variants = self.variables.get_indexer(columns.get_level_values(0))
        first, second = (loci[name].to_numpy(object)[variants] for name in ("allele1", "allele2"))
        counts = columns.get_level_values(1).to_numpy(object)
        ploidy = self.ploidy

        @cache  # a genome has few kinds of genotype
        def spelled(count: Any, one: str, other: str) -> str:
            if isinstance(count, str):  # missing calls, or pooled genotypes
                return count
            return "/".join([one] * int(count) + [other] * (ploidy - int(count)))

        return np.array(list(map(spelled, counts, first, second)), dtype=object)

    def expected_shapes(self, margins: Margins) -> Shapes:
        variable_of = margins.variable_of_column
        if variable_of[[0, -1]].tolist() != [0, len(self.variables) - 1]:
            raise ValueError("its tables do not fit together")
        return [
            (margins.centres.shape, [variable_of, margins.column_masses, margins.column_inertias]),
            (self.variables.shape, [margins.variable_weights]),
            (self.columns.shape, [self.positions]),
        ]


def loci_of(cohort: Genotypes) -> pd.DataFrame:
    loci = cohort.variants.filter(items=[*LOCUS_FIELDS, AUTOSOME_COUNT])
    return loci if cohort.ploidy == 2 else loci.assign(ploidy=cohort.ploidy)


@dataclass(frozen=True, eq=False)
class Blocks:
    """The blocks of a multiple factor analysis."""

    names: pd.Index
    of_variable: np.ndarray
    # The first eigenvalue of each block by itself, which its variables' weights were divided by.
    eigenvalues: np.ndarray
    rv: np.ndarray  # (n_blocks, n_blocks)
    partial: np.ndarray  # (n_blocks, n_components, n_rows)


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
        """Ones. An operator that only projects rows takes no account of their masses."""
        return np.ones(self.table.shape[0])


class Coding(ABC):
    """How a fit turned the columns of its table into those of X. It is frozen with the model."""

    # Whether one cell of a row can be missing, which is not so in a table of counts.
    has_missing_cells: ClassVar[bool] = True
    # Whether every column of X is a level, as in an MCA.
    is_indicator: ClassVar[bool] = False

    @abstractmethod
    def encode(self, new: NewRows) -> tuple[Operator, np.ndarray | float]:
        """Return the operator of the new rows, and the factor on each row's mass."""

    def joint_columns(self, labels: Labels) -> pd.Index | None:
        """Return the input's columns if they can only be encoded all together, and else None."""
        return None

    @property
    def mixes_columns(self) -> bool:
        """Whether a metric makes each column of X depend on every variable."""
        return False

    @property
    def table_levels(self) -> list[list[object]]:
        """The levels of each variable of a table of labels. It is empty for other data."""
        return []
