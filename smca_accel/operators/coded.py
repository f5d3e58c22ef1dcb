"""X for a table, straight from its integer codes."""

from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Self

import numpy as np

from smca_accel.accel import choose_kernels, name_of
from smca_accel.backend import Array, Backend, to_host
from smca_accel.data.coded_table import CodedTable
from smca_accel.data.packing import Gaps
from smca_accel.data.partition import Partition
from smca_accel.operators.base import ColumnSubset, Operator
from smca_accel.operators.margins import MakeMargins, Margins

_MAX_BURT_SLOTS = 1024


@dataclass(frozen=True, eq=False)
class CodedOperator(Operator):
    """X[i, j] = row_scales[i] * (z[i, j] − frequencies[j]) * column_scales[j], or 0 if missing.

    The kernels work on slots, one for each code of each variable: missing, then its levels.
    """

    backend: Backend
    kernels: ModuleType
    codes: Array
    variables: Partition
    frequencies: Array
    column_scales: Array
    row_scales: Array

    @classmethod
    def of(
        cls, codes: Array, margins: Margins, row_masses: np.ndarray, backend: Backend
    ) -> "CodedOperator":
        """Make the operator for the codes of a `CodedTable`, which may be on the device."""
        kernels = choose_kernels(backend, codes.shape[0] * codes.shape[1])
        variables = Partition(margins.variable_of_column, backend)
        arrays = margins.centres, margins.column_scales, np.sqrt(row_masses)
        return cls(
            backend, kernels, backend.asarray(codes), variables, *map(backend.asarray, arrays)
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.codes.shape[1], self.variables.n_entries

    @property
    def description(self) -> str:
        return f"coded, {name_of(self.kernels, self.backend)}"

    def apply(self, q: Array, approximate: int = False) -> Array:
        return self.row_scales * self.project_rows(q, approximate)

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        arguments = self.codes, self._offsets, p * self.row_scales, self._n_slots, approximate
        return self._standardise(self.kernels.coded_sums(*arguments))

    def column_gram(self) -> Array | None:
        """Return Xᵀ X from the Burt table, which costs one pass for every few variables."""
        if self._n_slots > _MAX_BURT_SLOTS:
            return None
        return self._standardise(self._standardise(self._burt).T)

    @cached_property
    def _burt(self) -> Array:
        return self.kernels.coded_pairs(
            self.codes, self._offsets, self.row_scales**2, self._n_slots
        )

    def restrict(self, columns: Array) -> Operator:
        xp = self.backend.xp
        wanted = xp.sort(xp.unique_values(xp.take(self.variables.labels, columns)))
        levels, _ = self._select(wanted)
        return ColumnSubset.of(self.take_variables(wanted), xp.searchsorted(levels, columns))

    def take_variables(self, wanted: Array) -> Self:
        xp = self.backend.xp
        levels, variables = self._select(wanted)
        return replace(
            self,
            codes=xp.take(self.codes, wanted, axis=0),
            variables=variables,
            frequencies=xp.take(self.frequencies, levels),
            column_scales=xp.take(self.column_scales, levels),
        )

    def project_rows(self, q: Array, approximate: int = False) -> Array:
        scaled = q * self.column_scales
        return self._look_up(scaled - self._variable_totals(scaled * self.frequencies), approximate)

    def gaps(self) -> Gaps:
        codes, offsets = to_host(self.codes), to_host(self._offsets)[:-1, None]
        unheld = np.append(True, to_host(self.frequencies) == 0)[to_host(self._source_of_slot)]
        return Gaps.scanned(
            lambda tile: unheld[offsets[tile] + codes[tile]].nonzero(), *codes.shape
        )

    def squared_distances(self, factors: Array | None = None) -> Array:
        scales = self.column_scales if factors is None else self.column_scales * factors
        squares, f = scales[None, :] ** 2, self.frequencies
        return self._look_up(squares * (1 - 2 * f) + self._variable_totals(squares * f * f))[0, :]

    def _select(self, wanted: Array) -> tuple[Array, Partition]:
        xp, everyone = self.backend.xp, self.backend.arange(self.variables.n_groups)
        chosen = xp.searchsorted(wanted, everyone) < xp.searchsorted(wanted, everyone, side="right")
        return self.variables.select(chosen)

    def _standardise(self, per_slot: Array) -> Array:
        """Turn sums over the rows of each slot into products with the columns of X."""
        sums = self.backend.xp.take(per_slot, self._slot_of_level, axis=1)
        return (sums - self.frequencies * self._variable_totals(sums)) * self.column_scales

    def _variable_totals(self, per_level: Array) -> Array:
        return self.variables.spread(self.variables.sum(per_level))

    def _look_up(self, per_level: Array, approximate: int = False) -> Array:
        """Return, for each row, the sum of the values of the levels that it holds."""
        xp = self.backend.xp
        # A level that no row with mass holds counts as missing.
        per_level = xp.where(self.frequencies > 0, per_level, 0.0)
        padded = xp.concat([self.backend.zeros(per_level.shape[0], 1), per_level], axis=1)
        values = xp.take(padded, self._source_of_slot, axis=1)
        return self.kernels.coded_lookup(self.codes, self._offsets, values, approximate)

    @property
    def _n_slots(self) -> int:
        return self.shape[1] + self.variables.n_groups

    @cached_property
    def _offsets(self) -> Array:
        variables = self.backend.arange(self.variables.n_groups + 1)
        return self.backend.xp.searchsorted(self.variables.labels, variables) + variables

    @cached_property
    def _slot_of_level(self) -> Array:
        return self.backend.arange(self.shape[1]) + self.variables.labels + 1

    @cached_property
    def _source_of_slot(self) -> Array:
        """1 + each slot's level, or 0 for the slot of a missing cell."""
        xp = self.backend.xp
        slots = self.backend.arange(self._n_slots)
        level = xp.searchsorted(self._slot_of_level, slots)
        return xp.where(xp.take(self._slot_of_level, level) == slots, level + 1, 0)


def coded_mca(
    table: CodedTable,
    row_weights: np.ndarray,
    backend: Backend,
    make_margins: MakeMargins = Margins.of_levels,
) -> tuple[CodedOperator, Margins]:
    """Return the operator and the margins of the MCA of a coded table."""
    kernels = choose_kernels(backend, table.codes.size)
    codes = backend.asarray(table.codes)
    # A variable with no level at all keeps one empty column, so that no group is empty.
    n_levels = np.array([max(1, len(levels)) for levels in table.levels])
    offsets = np.concatenate([[0], np.cumsum(n_levels + 1)])
    weights = backend.asarray(row_weights[None, :])
    sums = kernels.coded_sums(codes, backend.asarray(offsets), weights, int(offsets[-1]))
    margins = make_margins(row_weights, np.delete(to_host(sums), offsets[:-1]), n_levels)
    return CodedOperator.of(codes, margins, margins.row_masses, backend), margins
