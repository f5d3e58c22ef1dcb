"""X for genotypes, straight from their two-bit calls."""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Self

import numpy as np

from smca_accel.accel import choose_kernels, name_of
from smca_accel.backend import Array, Backend, to_host
from smca_accel.data.genotypes import CODE_OF_COUNT, MISSING_CODE, Genotypes
from smca_accel.operators.base import ColumnSubset, Operator
from smca_accel.operators.margins import Margins


@dataclass(frozen=True, eq=False)
class PackedOperator:
    """X[i, k * width + l] = row_scales[i] * table[k, code of call (k, i), l]."""

    backend: Backend
    kernels: ModuleType
    packed: Array
    table: Array
    row_scales: Array
    common_codes: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.row_scales.shape[0], self.table.shape[0] * self.table.shape[2]

    @property
    def description(self) -> str:
        return f"packed, {name_of(self.kernels, self.backend)}"

    def apply(self, q: Array, approximate: bool = False) -> Array:
        return self.row_scales * self.project_rows(q, approximate)

    def apply_adjoint(self, p: Array, approximate: bool = False) -> Array:
        return self.kernels.packed_adjoint(
            self.packed, self.table, p * self.row_scales, self.common_codes, approximate
        )

    def restrict(self, columns: Array) -> Operator:
        xp, width = self.backend.xp, self.table.shape[2]
        variants = xp.sort(xp.unique_values(columns // width))
        kept = xp.searchsorted(variants, columns // width) * width + columns % width
        return ColumnSubset.of(self.take_variables(variants), kept)

    def take_variables(self, variants: Array) -> Self:
        xp = self.backend.xp
        return replace(
            self,
            packed=xp.take(self.packed, variants, axis=0),
            table=xp.take(self.table, variants, axis=0),
            common_codes=xp.take(self.common_codes, variants),
        )

    def project_rows(self, q: Array, approximate: bool = False) -> Array:
        """X q before the rows are scaled, so that it also exists for rows without mass."""
        return self.kernels.packed_product(self.packed, self.table, q, self.shape[0], approximate)

    def squared_distances(self) -> Array:
        """Each row's squared χ² distance from the centre."""
        xp = self.backend.xp
        squares = xp.sum(self.table * self.table, axis=2, keepdims=True)
        ones = self.backend.zeros(1, squares.shape[0]) + 1.0
        return replace(self, table=squares).project_rows(ones)[0, :]


def packed_mca(
    genotypes: Genotypes, row_weights: np.ndarray, backend: Backend, *, missing_as_level: bool
) -> tuple[PackedOperator, Margins, np.ndarray]:
    """The MCA's operator and margins, and each variant's number of missing calls."""
    n_samples, n_variants = genotypes.shape
    kernels = choose_kernels(backend, n_samples * n_variants)
    packed = backend.asarray(genotypes.packed)
    identity = backend.asarray(np.tile(np.eye(4), (n_variants, 1, 1)))

    def code_sums(weights: np.ndarray, common_codes: np.ndarray) -> np.ndarray:
        vector = backend.asarray(weights[None, :], backend.xp.float64)
        sums = kernels.packed_adjoint(packed, identity, vector, backend.asarray(common_codes))
        return to_host(sums).reshape(n_variants, 4)

    # Counts are exact, so they show which code can safely be summed by subtraction.
    counts = sums = code_sums(np.ones(n_samples), np.zeros(n_variants, dtype=np.uint8))
    if not row_weights.all():
        sums = code_sums(row_weights > 0, counts.argmax(axis=1).astype(np.uint8))
    common_codes = sums.argmax(axis=1).astype(np.uint8)
    if not np.isin(row_weights, (0, 1)).all():
        sums = code_sums(row_weights, common_codes)

    codes = [*CODE_OF_COUNT, MISSING_CODE] if missing_as_level else list(CODE_OF_COUNT)
    width = len(codes)
    margins = Margins.from_weights(row_weights, sums[:, codes].ravel(), np.full(n_variants, width))
    table = np.zeros((n_variants, 4, width))
    table[:, codes, :] = np.eye(width) - margins.frequencies.reshape(-1, 1, width)
    table *= margins.level_scales.reshape(-1, 1, width)
    arrays = map(backend.asarray, (table, np.sqrt(margins.row_masses), common_codes))
    operator = PackedOperator(backend, kernels, packed, *arrays)
    return operator, margins, counts[:, MISSING_CODE].astype(np.int64)
