"""X for genotypes, or any variables of up to four codes, straight from two-bit codes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType
from typing import Any, Self

import numpy as np

from smca_accel.accel import name_of, portable
from smca_accel.accel.interface import COARSE
from smca_accel.backend import Array, Backend, to_host
from smca_accel.data.mapped_files import unchanged
from smca_accel.data.packing import Gaps, find_codes
from smca_accel.data.partition import Range, ranges
from smca_accel.data.stored_calls import count_reading
from smca_accel.operators.base import ColumnSubset, Operator

_COUNTED_AT_ONCE = 1 << 15
# The kernels round relative to the largest value nearby, and a level of frequency f has an entry
# of 1 / √f. These are the least frequencies at which their two precisions are accurate enough.
# The CPU keeps 26 and 52 bits, and the tensor cores 31 and 61.
_RAREST_IF_APPROXIMATE = {"numba": 2.0**-19, "cuda": 2.0**-22}
# Below this, the values of X q take the next finer precision on the CPU. Xᵀp does not round them.
_RAREST_IF_COARSE = 2.0**-14
_RAREST_IF_EXACT = {"numba": 2.0**-40, "cuda": 2.0**-54}
# For the same reason, weights are only added to others within this many binary orders.
_ORDERS_IN_A_BAND = 12
# One kernel does both products of X Xᵀ, while the sums of all the rows fit in a cache.
_MOST_FUSED_ROWS = 1 << 14


def pieces_by_variant(self: Any, tiles: list[Range]) -> Iterator[tuple[Range, Operator]]:
    """Do `Operator.pieces` for packed calls, whose gaps can take more memory than the calls do."""
    for first, stop in tiles:
        yield (first, stop), self.take_variables(first + self.backend.arange(stop - first))


@dataclass(frozen=True, eq=False)
class PackedOperator(Operator):
    """X[i, k * width + l] = row_scales[i] * table[k, code of call (k, i), l]."""

    backend: Backend
    kernels: ModuleType
    packed: Array
    table: Array
    row_scales: Array
    common_codes: Array
    # The least frequency behind `table`, whose entries reach 1 / √rarest.
    rarest: float
    # Marks the codes that count as missing: (n_variants, 4), on the host.
    missing_codes: np.ndarray
    # The mapped file behind `packed`, if there is one. It is checked around every use.
    mapping: Any = None

    pieces = pieces_by_variant

    @property
    def shape(self) -> tuple[int, int]:
        return self.row_scales.shape[0], self.table.shape[0] * self.table.shape[2]

    @property
    def description(self) -> str:
        return f"packed, {name_of(self.kernels, self.backend)}"

    @property
    def may_approximate(self) -> bool:
        return self.rarest >= _RAREST_IF_APPROXIMATE.get(self.kernels.NAME, 0)

    def apply(self, q: Array, approximate: int = False) -> Array:
        product = partial(self.kernels.packed_product, row_scales=self.row_scales)
        return self._pass(product, q, self.shape[0], self._for_values(approximate))

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        adjoint = partial(self.kernels.packed_adjoint, row_scales=self.row_scales)
        return self._pass(adjoint, p, self.common_codes, approximate)

    def row_gram(self, p: Array, approximate: int = False) -> Array:
        if self.shape[0] > _MOST_FUSED_ROWS:
            return super().row_gram(p, approximate)
        count_reading(self.packed)  # it is two products
        return self.row_scales * self._pass(
            self.kernels.packed_gram,
            p * self.row_scales,
            self.common_codes,
            self._for_values(approximate),
        )

    def restrict(self, columns: Array) -> Operator:
        variants, within = variants_of(columns, self.table.shape[2])
        return ColumnSubset.of(self.take_variables(variants), within)

    def take_variables(self, variants: Array, packed: Array | None = None) -> Self:
        """Restrict the operator to some variants. `packed` holds their calls, if already read."""
        xp, on_host, variants = self.backend.xp, to_host(variants), self.backend.asarray(variants)
        if packed is None:
            with unchanged(self.mapping):
                count_reading(packed := xp.take(self.packed, variants, axis=0))
        return replace(
            self,
            packed=packed,
            mapping=None,
            table=xp.take(self.table, variants, axis=0),
            common_codes=xp.take(self.common_codes, variants),
            missing_codes=self.missing_codes[on_host],
        )

    def project_rows(self, q: Array, approximate: int = False) -> Array:
        return self._pass(
            self.kernels.packed_product, q, self.shape[0], self._for_values(approximate)
        )

    def gaps(self) -> Gaps:
        n_variants, n_rows = self.packed.shape[0], self.shape[0]

        def find(tile: slice) -> tuple[np.ndarray, ...]:
            return find_codes(to_host(self.packed[tile, :]), self.missing_codes[tile], n_rows)

        count_reading(self.packed)
        with unchanged(self.mapping):
            return Gaps.scanned(find, n_variants, n_rows)

    def squared_distances(self, factors: Array | None = None) -> Array:
        xp, table = self.backend.xp, self.table
        if factors is not None:
            table = table * xp.reshape(factors, (table.shape[0], 1, -1))
        squares = xp.vecdot(table, table)[:, :, None]
        ones = self.backend.zeros(1, squares.shape[0]) + 1.0
        return replace(self, table=squares).project_rows(ones)[0, :]

    def _for_values(self, approximate: int) -> int:
        """Return the precision at which the entries of `table` can be rounded."""
        is_too_rough = approximate >= COARSE and self.rarest < _RAREST_IF_COARSE
        return approximate - is_too_rough

    def _pass(
        self, kernel: Callable[..., Array], vectors: Array, other: Any, approximate: int
    ) -> Array:
        count_reading(self.packed)
        with unchanged(self.mapping):
            return kernel(
                self.packed, self.table, vectors, other, self.may_approximate and approximate
            )


def suited_kernels(kernels: ModuleType, rarest: float) -> ModuleType:
    return portable if rarest < _RAREST_IF_EXACT.get(kernels.NAME, 0) else kernels


def variants_of(columns: Array, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the variants that some columns belong to, and the columns' positions among theirs."""
    owners, levels = np.divmod(to_host(columns), width)
    is_first = np.diff(owners, prepend=-1) > 0  # they increase, as the columns do
    return owners[is_first], (is_first.cumsum() - 1) * width + levels


def code_sums(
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
        count_reading(packed)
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
        sums += add_up(row_weights * band, commonest(counts if band.all() else add_up(band)))
    return counts, sums


def n_sweeps(row_weights: np.ndarray) -> int:
    """Return how often `code_sums` reads the calls, for a caller that has a worker run it."""
    if (row_weights == 1).all():
        return 1
    return 1 + sum(1 if band.all() else 2 for band in _bands(row_weights))


def _bands(weights: np.ndarray) -> Iterator[np.ndarray]:
    """Yield masks that divide the rows with weight into sets of similar weight."""
    left = weights > 0
    while left.any():
        band = left & (weights >= weights[left].max() / 2**_ORDERS_IN_A_BAND)
        yield band
        left = left & ~band


def commonest(sums: np.ndarray) -> np.ndarray:
    return sums.argmax(axis=1).astype(np.uint8)
