"""X for genotypes, or any variables of three levels, straight from two-bit codes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Self

import numpy as np

from smca_accel.accel import choose_kernels, name_of
from smca_accel.backend import Array, Backend, to_host
from smca_accel.data.ranges import ranges
from smca_accel.operators.base import ColumnSubset, Operator, WithoutShortcuts
from smca_accel.operators.margins import Margins

_COUNTED_AT_ONCE = 1 << 15
_TABULATED_AT_ONCE = 1 << 12


@dataclass(frozen=True, eq=False)
class PackedOperator(WithoutShortcuts):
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

    def row_gram(self, p: Array, approximate: bool = False) -> Array:
        return self.row_scales * self.kernels.packed_gram(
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
        squares = self.backend.xp.vecdot(self.table, self.table)[:, :, None]
        ones = self.backend.zeros(1, squares.shape[0]) + 1.0
        return replace(self, table=squares).project_rows(ones)[0, :]


def packed_mca(
    packed: np.ndarray, level_codes: Sequence[int], row_weights: np.ndarray, backend: Backend
) -> tuple[PackedOperator, Margins, np.ndarray]:
    """The MCA's operator and margins, and each variable's count of each code.

    Every variable has a level for each of `level_codes`. Any other code is a missing cell.
    """
    n_rows, n_variables, width = len(row_weights), len(packed), len(level_codes)
    kernels = choose_kernels(backend, n_rows * n_variables)
    packed = backend.asarray(packed)
    identity = backend.asarray(np.tile(np.eye(4), (min(n_variables, _COUNTED_AT_ONCE), 1, 1)))

    def code_sums(weights: np.ndarray, common_codes: np.ndarray) -> np.ndarray:
        vector = backend.asarray(weights[None, :], backend.xp.float64)
        sums = np.empty((n_variables, 4))
        for first, stop in ranges(n_variables, _COUNTED_AT_ONCE):
            common = backend.asarray(common_codes[first:stop])
            arguments = packed[first:stop, :], identity[: stop - first, ...], vector, common
            sums[first:stop] = to_host(kernels.packed_adjoint(*arguments)).reshape(-1, 4)
        return sums

    # Counts are exact, so they show which code can safely be summed by subtraction.
    counts = sums = code_sums(np.ones(n_rows), np.zeros(n_variables, dtype=np.uint8))
    if not row_weights.all():
        sums = code_sums(row_weights > 0, counts.argmax(axis=1).astype(np.uint8))
    common_codes = sums.argmax(axis=1).astype(np.uint8)
    if not np.isin(row_weights, (0, 1)).all():
        sums = code_sums(row_weights, common_codes)

    level_weights = sums.take(level_codes, axis=1).ravel()
    margins = Margins.from_weights(row_weights, level_weights, np.full(n_variables, width))
    scales = margins.level_scales.reshape(-1, width)
    absent = -scales * margins.frequencies.reshape(-1, width)
    table = np.zeros((n_variables, 4, width))
    for first, stop in ranges(n_variables, _TABULATED_AT_ONCE):
        for level, own_code in enumerate(level_codes):
            for code in level_codes:
                table[first:stop, code, level] = absent[first:stop, level]
            table[first:stop, own_code, level] += scales[first:stop, level]
    arrays = map(backend.asarray, (table, np.sqrt(margins.row_masses), common_codes))
    return PackedOperator(backend, kernels, packed, *arrays), margins, counts
