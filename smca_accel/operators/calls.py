"""The choice of an operator for two-bit codes, by where they are stored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np

from smca_accel.accel import choose_kernels, room_for_calls
from smca_accel.backend import Array, Backend, to_host
from smca_accel.data.packing import pack_codes
from smca_accel.data.partition import ranges
from smca_accel.data.stored_calls import CallArray, MaskedCalls, StoredCalls, mapping_of, unchanged
from smca_accel.limits import MemoryBudget
from smca_accel.operators.blocked import DistributedOperator, StreamedOperator
from smca_accel.operators.margins import MakeMargins, Margins
from smca_accel.operators.packed import PackedOperator, code_sums, commonest, suited_kernels

_TABULATED_AT_ONCE = 1 << 12
_MOST_BYTES_COPIED = 1 << 24

CallOperator = PackedOperator | StreamedOperator | DistributedOperator


@dataclass(frozen=True, eq=False)
class Calls:
    """Two-bit codes, with the number and the weight of the rows that hold each."""

    backend: Backend
    kernels: ModuleType
    packed: Array
    counts: np.ndarray  # (n_variables, 4), as are `sums`
    sums: np.ndarray
    # The mapped file that `packed` came from, if it did.
    mapping: Any = None

    @classmethod
    def of(
        cls, packed: np.ndarray | StoredCalls, row_weights: np.ndarray, backend: Backend
    ) -> "Calls":
        kernels = choose_kernels(backend, len(row_weights) * len(packed))
        packed = _within_device(packed, len(row_weights), backend)
        if isinstance(packed, StoredCalls):
            parts = _blocked_kind(packed).code_sums(packed, row_weights, kernels, backend)
            return cls(backend, kernels, packed, *map(np.vstack, zip(*parts, strict=True)))
        with unchanged(packed):
            held = backend.asarray(packed)
            counts, sums = code_sums(held, row_weights, kernels, backend)
        return cls(backend, kernels, held, counts, sums, mapping_of(packed))

    def take_variants(self, variants: np.ndarray) -> "Calls":
        if isinstance(self.packed, StoredCalls):
            packed = self.packed.take_variants(variants)
        else:
            with unchanged(self.mapping):
                packed = self.backend.xp.take(self.packed, self.backend.asarray(variants), axis=0)
        return Calls(self.backend, self.kernels, packed, self.counts[variants], self.sums[variants])

    def operator(
        self, table: np.ndarray, row_masses: np.ndarray, rarest: float, missing_codes: np.ndarray
    ) -> CallOperator:
        backend = self.backend
        whole = PackedOperator(
            backend,
            suited_kernels(self.kernels, rarest),
            self.packed,
            table=backend.asarray(table),
            row_scales=backend.asarray(np.sqrt(row_masses)),
            common_codes=backend.asarray(commonest(self.sums)),
            rarest=float(rarest),
            missing_codes=missing_codes,
            mapping=self.mapping,
        )
        return _blocked_kind(self.packed)(whole) if isinstance(self.packed, StoredCalls) else whole

    def mca_operator(
        self,
        margins: Margins,
        level_codes: Sequence[int],
        row_masses: np.ndarray,
        recoding: np.ndarray | None = None,
    ) -> CallOperator:
        """Return the operator of an MCA whose variables have a level for each of `level_codes`.

        Any other code is a missing cell. `recoding`, (n_variables, 4), gives the code that each
        code is read as.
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
) -> tuple[CallOperator, Margins]:
    """Return the operator and the margins of the MCA of two-bit codes."""
    calls, n_levels = Calls.of(packed, row_weights, backend), np.full(len(packed), len(level_codes))
    margins = make_margins(row_weights, calls.sums.take(level_codes, axis=1).ravel(), n_levels)
    return calls.mca_operator(margins, level_codes, margins.row_masses), margins


def masked_calls(operator: CallOperator, masks: np.ndarray, patterns: np.ndarray) -> CallOperator:
    """Return the operator with code 3 in the rows that `masks[patterns[k]]` marks, for variant k.

    Large calls are masked as they are read, unless a GPU has room for a copy.
    """
    whole = operator if isinstance(operator, PackedOperator) else operator.whole
    backend, calls = whole.backend, whole.packed
    packed_masks = pack_codes(3 * masks.astype(np.uint8))
    if isinstance(calls, StoredCalls):
        source = MaskedCalls(calls.for_worker(slice(None)), packed_masks, patterns)
        calls = replace(calls, files=(source,), variants=np.arange(len(patterns)))
    elif (size := calls.shape[0] * calls.shape[1]) <= (
        _MOST_BYTES_COPIED if backend.shares_host_memory else room_for_calls(backend)
    ):
        masked = backend.xp.take(backend.asarray(packed_masks), backend.asarray(patterns), axis=0)
        with unchanged(whole.mapping):
            masked |= calls
        return replace(whole, packed=masked)
    else:
        source = MaskedCalls(CallArray(to_host(calls)), packed_masks, patterns)
        budget = MemoryBudget(max(4 * _MOST_BYTES_COPIED, size // 2))
        calls = StoredCalls((source,), np.arange(len(patterns)), whole.shape[0], budget)
    return _blocked_kind(calls)(replace(whole, packed=calls))


def _within_device(
    packed: np.ndarray | StoredCalls, n_samples: int, backend: Backend
) -> np.ndarray | StoredCalls:
    """Return the calls as they are, or as a stream if they would not fit on the GPU."""
    room = room_for_calls(backend)
    if isinstance(packed, StoredCalls):
        fits = packed.cluster is not None or packed.budget.limit <= room
        return packed if fits else replace(packed, budget=MemoryBudget(room))
    if packed.nbytes <= room:
        return packed
    return StoredCalls((CallArray(packed),), np.arange(len(packed)), n_samples, MemoryBudget(room))


def _blocked_kind(calls: StoredCalls) -> type[StreamedOperator | DistributedOperator]:
    return StreamedOperator if calls.cluster is None else DistributedOperator


def _level_table(margins: Margins, level_codes: Sequence[int]) -> np.ndarray:
    scales = margins.column_scales.reshape(-1, len(level_codes))
    frequencies = margins.centres.reshape(scales.shape)
    # An entry is −scale · frequency if its code is any level, plus the scale if it is this one.
    is_level = np.arange(4)[:, None] == level_codes
    levels = np.eye(len(level_codes))[:, None, :]
    pattern = np.concatenate([levels * is_level, levels * is_level.any(axis=1, keepdims=True)])
    table = np.empty((len(scales), *is_level.shape))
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
