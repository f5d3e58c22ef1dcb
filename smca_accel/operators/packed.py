"""X for genotypes, or any variables of up to four codes, straight from two-bit codes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Self

import numpy as np

from smca_accel.accel import choose_kernels, name_of, portable
from smca_accel.backend import Array, Backend, to_host
from smca_accel.data.gaps import Gaps, find_codes
from smca_accel.data.ranges import ranges
from smca_accel.operators.base import ColumnSubset, Operator, WithoutShortcuts
from smca_accel.operators.margins import MakeMargins, Margins

_COUNTED_AT_ONCE = 1 << 15
_TABULATED_AT_ONCE = 1 << 12
# The CPU kernels round relative to the largest value nearby, and a level of frequency f has an
# entry of 1 / √f. These are the least frequencies that their two precisions can bear.
_RAREST_IF_APPROXIMATE = 2.0**-16
_RAREST_IF_EXACT = 2.0**-40
# For the same reason, weights are only added to others within this many binary orders.
_ORDERS_IN_A_BAND = 12


@dataclass(frozen=True, eq=False)
class PackedOperator(WithoutShortcuts):
    """X[i, k * width + l] = row_scales[i] * table[k, code of call (k, i), l]."""

    backend: Backend
    kernels: ModuleType
    packed: Array
    table: Array
    row_scales: Array
    common_codes: Array
    may_approximate: bool
    # Marks the codes that count as missing: (n_variants, 4), on the host.
    missing_codes: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.row_scales.shape[0], self.table.shape[0] * self.table.shape[2]

    @property
    def description(self) -> str:
        return f"packed, {name_of(self.kernels, self.backend)}"

    def apply(self, q: Array, approximate: bool = False) -> Array:
        return self.row_scales * self.project_rows(q, approximate)

    def apply_adjoint(self, p: Array, approximate: bool = False) -> Array:
        return self._from_rows(self.kernels.packed_adjoint, p, approximate)

    def row_gram(self, p: Array, approximate: bool = False) -> Array:
        return self.row_scales * self._from_rows(self.kernels.packed_gram, p, approximate)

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
            missing_codes=self.missing_codes[to_host(variants)],
        )

    def project_rows(self, q: Array, approximate: bool = False) -> Array:
        approximate = approximate and self.may_approximate
        return self.kernels.packed_product(self.packed, self.table, q, self.shape[0], approximate)

    def gaps(self) -> Gaps:
        n_variants, n_rows = self.packed.shape[0], self.shape[0]

        def find(own: slice) -> tuple[np.ndarray, ...]:
            return find_codes(to_host(self.packed[own, :]), self.missing_codes[own], n_rows)

        return Gaps.scanned(find, n_variants, n_rows)

    def squared_distances(self, factors: Array | None = None) -> Array:
        xp, table = self.backend.xp, self.table
        if factors is not None:
            table = table * xp.reshape(factors, (table.shape[0], 1, -1))
        squares = xp.vecdot(table, table)[:, :, None]
        ones = self.backend.zeros(1, squares.shape[0]) + 1.0
        return replace(self, table=squares).project_rows(ones)[0, :]

    def _from_rows(self, kernel: Callable[..., Array], p: Array, approximate: bool) -> Array:
        approximate = approximate and self.may_approximate
        return kernel(self.packed, self.table, p * self.row_scales, self.common_codes, approximate)


@dataclass(frozen=True, eq=False)
class Calls:
    """Two-bit codes on a device, with the number and the weight of the rows that hold each."""

    backend: Backend
    kernels: ModuleType
    packed: Array
    counts: np.ndarray  # (n_variables, 4), like the next
    sums: np.ndarray

    @classmethod
    def of(cls, packed: np.ndarray, row_weights: np.ndarray, backend: Backend) -> "Calls":
        kernels = choose_kernels(backend, len(row_weights) * len(packed))
        packed = backend.asarray(packed)
        return cls(backend, kernels, packed, *_code_sums(packed, row_weights, kernels, backend))

    def operator(
        self, table: np.ndarray, row_masses: np.ndarray, rarest: float, missing_codes: np.ndarray
    ) -> PackedOperator:
        """`rarest` is the least frequency behind `table`, whose entries reach 1 / √rarest."""
        rounds, backend = self.kernels.NAME == "numba", self.backend
        return PackedOperator(
            backend,
            portable if rounds and rarest < _RAREST_IF_EXACT else self.kernels,
            self.packed,
            table=backend.asarray(table),
            row_scales=backend.asarray(np.sqrt(row_masses)),
            common_codes=backend.asarray(_commonest(self.sums)),
            may_approximate=not rounds or rarest >= _RAREST_IF_APPROXIMATE,
            missing_codes=missing_codes,
        )

    def mca_operator(
        self,
        margins: Margins,
        level_codes: Sequence[int],
        row_masses: np.ndarray,
        recoding: np.ndarray | None = None,
    ) -> PackedOperator:
        """Every variable has a level for each of `level_codes`. Any other code is a missing cell.

        `recoding`, (n_variables, 4), gives the code that each code is read as.
        """
        table = _level_table(margins, level_codes)
        missing = np.ones(self.counts.shape, dtype=bool)
        missing[:, level_codes] = margins.centres.reshape(len(missing), -1) == 0
        if recoding is not None:
            table = np.take_along_axis(table, recoding[:, :, None], axis=1)
            missing = np.take_along_axis(missing, recoding, axis=1)
        rarest = margins.centres.min(where=margins.centres > 0, initial=1.0)
        return self.operator(table, row_masses, rarest, missing & (self.counts > 0))


def packed_mca(
    packed: np.ndarray,
    level_codes: Sequence[int],
    row_weights: np.ndarray,
    backend: Backend,
    make_margins: MakeMargins = Margins.of_levels,
) -> tuple[PackedOperator, Margins]:
    """The MCA's operator and margins."""
    calls, n_levels = Calls.of(packed, row_weights, backend), np.full(len(packed), len(level_codes))
    margins = make_margins(row_weights, calls.sums.take(level_codes, axis=1).ravel(), n_levels)
    return calls.mca_operator(margins, level_codes, margins.row_masses), margins


def _code_sums(
    packed: Array, row_weights: np.ndarray, kernels: ModuleType, backend: Backend
) -> tuple[np.ndarray, np.ndarray]:
    """The number and the weight of the rows with each code of each variable: (n_variables, 4)."""
    n_variables = packed.shape[0]
    identity = backend.asarray(np.tile(np.eye(4), (min(n_variables, _COUNTED_AT_ONCE), 1, 1)))

    def add_up(weights: np.ndarray, common_codes: np.ndarray | None = None) -> np.ndarray:
        if common_codes is None:
            common_codes = np.zeros(n_variables, dtype=np.uint8)
        vector = backend.asarray(weights[None, :], backend.xp.float64)
        sums = np.empty((n_variables, 4))
        for first, stop in ranges(n_variables, _COUNTED_AT_ONCE):
            common = backend.asarray(common_codes[first:stop])
            arguments = packed[first:stop, :], identity[: stop - first, ...], vector, common
            sums[first:stop] = to_host(kernels.packed_adjoint(*arguments)).reshape(-1, 4)
        return sums

    counts = add_up(np.ones_like(row_weights))
    if (row_weights == 1).all():
        return counts, counts
    sums = np.zeros_like(counts)
    for band in _bands(row_weights):
        # Counts are exact, so they show which code can safely be summed by subtraction.
        sums += add_up(row_weights * band, _commonest(counts if band.all() else add_up(band)))
    return counts, sums


def _bands(weights: np.ndarray) -> Iterator[np.ndarray]:
    """Masks that divide the rows with weight into sets of similar weight."""
    left = weights > 0
    while left.any():
        band = left & (weights >= weights[left].max() / 2**_ORDERS_IN_A_BAND)
        yield band
        left = left & ~band


def _commonest(sums: np.ndarray) -> np.ndarray:
    return sums.argmax(axis=1).astype(np.uint8)


def _level_table(margins: Margins, level_codes: Sequence[int]) -> np.ndarray:
    scales = margins.column_scales.reshape(-1, len(level_codes))
    frequencies = margins.centres.reshape(scales.shape)
    # An entry is −scale · frequency if its code is any level, plus the scale if it is this one.
    is_own = np.arange(4)[:, None] == level_codes
    levels = np.eye(len(level_codes))[:, None, :]
    pattern = np.concatenate([levels * is_own, levels * is_own.any(axis=1, keepdims=True)])
    table = np.empty((len(scales), *is_own.shape))
    for first, stop in ranges(len(table), _TABULATED_AT_ONCE):
        terms = np.hstack([scales[first:stop], -scales[first:stop] * frequencies[first:stop]])
        np.matmul(
            terms,
            pattern.reshape(len(pattern), -1),
            out=table[first:stop].reshape(stop - first, -1),
        )
    # A level that no row with mass holds counts as missing.
    variables, unheld = np.nonzero(frequencies == 0)
    table[variables, np.take(level_codes, unheld)] = 0
    return table
