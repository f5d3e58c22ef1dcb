"""The one reader of two-bit calls, whether they are in memory, streamed or on a cluster."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import chain
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from smca_accel.accel import choose_kernels, portable, room_for_calls
from smca_accel.backend import Array, Backend, backend_of, to_host
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.mapped_files import mapping_of, unchanged
from smca_accel.data.packing import MISSING_CODE, find_codes, pack_codes, unpack_codes
from smca_accel.data.partition import Range, ranges
from smca_accel.data.stored_calls import CallArray, MaskedCalls, StoredCalls, count_reading
from smca_accel.limits import MemoryBudget
from smca_accel.operators.base import Operator
from smca_accel.operators.blocked import DistributedOperator, MaskedOperator, StreamedOperator
from smca_accel.operators.margins import MakeMargins, Margins
from smca_accel.operators.packed import PackedOperator, code_sums, commonest, suited_kernels
from smca_accel.operators.transfer import placed, uploaded
from smca_accel.threads import map_in_order

Result = TypeVar("Result")

_BYTES_AT_ONCE, _TILES_IN_A_TASK = 1 << 19, 256
# With fewer variants in a tile, a result for each sample would be as large as the calls.
_LEAST_VARIANTS = 64
_LOW_BITS = np.uint64(0x5555555555555555)
_TABULATED_AT_ONCE = 1 << 12
_LARGEST_BASE = 1 << 24
_MOST_BYTES_COPIED = 1 << 24

CallOperator = PackedOperator | StreamedOperator | DistributedOperator


@dataclass(frozen=True, eq=False)
class Calls:
    """Two-bit codes, and the weight of each row. Every reading of them goes through this class.

    What is read counts towards `data.stored_calls.counting_passes`.
    """

    backend: Backend
    kernels: ModuleType
    # An array on the device of `backend`, or a `StoredCalls`.
    packed: Array
    row_weights: np.ndarray
    # The mapped file that `packed` came from, if it did.
    mapping: Any = None

    @classmethod
    def of(
        cls, packed: np.ndarray | StoredCalls, row_weights: np.ndarray, backend: Backend
    ) -> "Calls":
        """Bring the calls to where a fit multiplies them."""
        kernels = choose_kernels(backend, len(row_weights) * len(packed))
        calls = placed(packed, len(row_weights), backend)
        mapping = None if isinstance(calls, StoredCalls) else mapping_of(packed)
        return cls(backend, kernels, calls, row_weights, mapping)

    @classmethod
    def on_host(cls, cohort: Genotypes, samples: np.ndarray | None = None) -> "Calls":
        """Read a cohort where it is, with no compiled code. Only the `samples` have weight."""
        weights = np.zeros(cohort.shape[0])
        weights[slice(None) if samples is None else samples] = 1
        mapping = None if isinstance(cohort.packed, StoredCalls) else mapping_of(cohort.packed)
        return cls(backend_of(weights), portable, cohort.packed, weights, mapping)

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of rows that hold each code: (n_variants, 4)."""
        if self._counts_bits:
            return self._bit_counts(np.ones_like(self.row_weights))
        return self._code_sums[0]

    @cached_property
    def sums(self) -> np.ndarray:
        """The weight of the rows that hold each code: (n_variants, 4)."""
        if (self.row_weights == 1).all():
            return self.counts
        return self._bit_counts(self.row_weights) if self._counts_bits else self._code_sums[1]

    def sums_at(self, variants: np.ndarray) -> np.ndarray:
        """Return the `sums` of some variants of calls `on_host`, without a copy of them all."""
        return self._bit_counts(self.row_weights, [variants[t] for t in self._tiles(len(variants))])

    def row_counts(self, codes: Sequence[int]) -> np.ndarray:
        """Return how often each row holds each of `codes`: (len(codes), n_rows)."""
        n_rows, count = len(self.row_weights), len(codes)
        if self._counts_bits:
            parts = self.map(partial(_count_in_rows, codes, n_rows))
            return sum(parts, np.zeros((count, n_rows)))
        # Two counts fit in one float64, as its digits in this base, and then take one product.
        base, counts = 2.0 ** self.packed.shape[0].bit_length(), []
        ones = self.backend.zeros(1, self.packed.shape[0]) + 1.0
        for first, stop in ranges(count, 2 if base <= _LARGEST_BASE else 1):
            values = base ** np.arange(stop - first) @ np.eye(4)[list(codes[first:stop])]
            operator = self.plain_operator(values[None, :, None], self.row_weights)
            high, low = np.divmod(to_host(operator.project_rows(ones))[0].round(), base)
            counts += [low, high][: stop - first]
        return np.array(counts)

    def uncalled_rows(self) -> np.ndarray:
        """Mark the rows that have no call at all. The first few variants usually settle it."""
        uncalled, tiles = np.ones(len(self.row_weights), dtype=bool), self._tiles(len(self.packed))
        for some in tiles[:1], tiles[1:16], tiles[16:]:
            if uncalled.any():
                parts = self.map(partial(_uncalled, len(uncalled)), some)
                uncalled = reduce(np.logical_and, parts, uncalled)
        return uncalled

    def map(
        self, function: Callable[[np.ndarray], Result], tiles: Sequence[Any] | None = None
    ) -> Iterator[Result]:
        """Yield `function` of each tile of variants in order. It runs where the calls are read.

        A tile is a slice or an array of positions. By default the tiles cover every variant.
        """
        packed, tiles = self.packed, self._tiles(len(self.packed)) if tiles is None else tiles
        n_read = sum(t.stop - t.start if isinstance(t, slice) else len(t) for t in tiles)
        count_reading(packed, n_read / max(1, len(packed)))
        if (cluster := getattr(packed, "cluster", None)) is None:

            def of_tile(tile: Any) -> Result:
                with unchanged(self.mapping):
                    return function(packed[tile])

            return map_in_order(of_tile, tiles)
        cluster.workers(packed.paths)
        batches = (
            [packed.for_worker(tile) for tile in tiles[first:stop]]
            for first, stop in ranges(len(tiles), _TILES_IN_A_TASK)
        )
        tasks = [cluster.client.submit(partial(_of_each, function, b), pure=False) for b in batches]
        return chain.from_iterable(cluster.results(tasks))

    def take_variants(self, variants: np.ndarray) -> "Calls":
        if isinstance(self.packed, StoredCalls):
            packed = self.packed.take_variants(variants)
        else:
            with unchanged(self.mapping):
                packed = self.backend.xp.take(self.packed, self.backend.asarray(variants), axis=0)
            count_reading(packed)
        return self._with(packed, variants)

    def held(self) -> "Calls":
        """Bring streamed calls into memory, for many passes over them, if the limit allows that."""
        stored = self.packed
        if (
            not isinstance(stored, StoredCalls)
            or stored.cluster
            or not stored.budget.has_room(stored.nbytes)
        ):
            return self
        count_reading(stored)
        stored.budget.charge(stored.nbytes, packed := uploaded(stored[:], self.backend))
        return self._with(packed, slice(None))

    def plain_operator(self, table: np.ndarray, row_masses: np.ndarray) -> CallOperator:
        """Return the operator of a table of values for each variant, or of one table for all."""
        n_variants = self.packed.shape[0]
        if len(table) != n_variants:
            table = table.repeat(n_variants, axis=0)
        return self.operator(table, row_masses, 1.0, np.zeros((n_variants, 4), dtype=bool))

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

    @property
    def _counts_bits(self) -> bool:
        """Whether to count bits, which is much quicker than the portable products."""
        is_plain = self.kernels is portable and self.backend.name == "numpy"
        return is_plain and bool(np.isin(self.row_weights, (0, 1)).all())

    def _with(self, packed: Array, variants: np.ndarray | slice) -> "Calls":
        """Return the calls `packed`, which are those of `variants`, without counting them again."""
        part, known = (
            replace(self, packed=packed, mapping=None),
            vars(self).keys() & {"counts", "sums"},
        )
        vars(part).update({name: getattr(self, name)[variants] for name in known})
        return part

    def _bit_counts(self, weights: np.ndarray, tiles: Sequence[Any] | None = None) -> np.ndarray:
        mask = pack_codes(3 * weights[None].astype(np.uint8))
        parts = self.map(partial(_count_codes, mask, int(weights.sum())), tiles)
        return np.vstack([np.zeros((0, 4)), *parts])

    @cached_property
    def _code_sums(self) -> tuple[np.ndarray, np.ndarray]:
        arguments = self.packed, self.row_weights, self.kernels, self.backend
        if isinstance(self.packed, StoredCalls):
            counts, sums = zip(*_blocked_kind(self.packed).code_sums(*arguments), strict=True)
            return np.vstack(counts), np.vstack(sums)
        with unchanged(self.mapping):
            return code_sums(*arguments)

    def _tiles(self, n_variants: int) -> list[slice]:
        length = max(_LEAST_VARIANTS, _BYTES_AT_ONCE // self.packed.shape[1])
        return [slice(*tile) for tile in ranges(n_variants, length)]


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


def masked_calls(operator: CallOperator, masks: np.ndarray, patterns: np.ndarray) -> Operator:
    """Return the operator with code 3 in the rows that `masks[patterns[k]]` marks, for variant k.

    Large calls are masked as they are read, unless a GPU has ample room for a copy.
    """
    whole = operator if isinstance(operator, PackedOperator) else operator.whole
    backend, calls = whole.backend, whole.packed
    packed_masks, size = pack_codes(3 * masks.astype(np.uint8)), calls.shape[0] * calls.shape[1]
    if isinstance(calls, StoredCalls):
        source = MaskedCalls(calls.for_worker(slice(None)), packed_masks, patterns)
        calls = replace(calls, files=(source,), variants=np.arange(len(patterns)))
    elif backend.shares_host_memory and size > _MOST_BYTES_COPIED:
        source = MaskedCalls(CallArray(to_host(calls)), packed_masks, patterns)
        budget = MemoryBudget(max(4 * _MOST_BYTES_COPIED, size // 2))
        calls = StoredCalls((source,), np.arange(len(patterns)), whole.shape[0], budget)
    else:
        masked = MaskedOperator(whole, uploaded(packed_masks, backend), backend.asarray(patterns))
        # The working sets of both operators need room too.
        return masked.copied() if 2 * size <= room_for_calls(backend) else masked
    return _blocked_kind(calls)(replace(whole, packed=calls))


def _blocked_kind(calls: StoredCalls) -> type[StreamedOperator | DistributedOperator]:
    return StreamedOperator if calls.cluster is None else DistributedOperator


def _level_table(margins: Margins, level_codes: Sequence[int]) -> np.ndarray:
    width, frequencies = len(level_codes), margins.centres.reshape(-1, len(level_codes))
    # An entry is −scale · frequency if its code is any level, plus the scale if it is this one.
    is_level = np.arange(4)[:, None] == level_codes
    levels = np.eye(width)[:, None, :]
    pattern = np.concatenate([levels * is_level, levels * is_level.any(axis=1, keepdims=True)])
    table = np.empty((len(frequencies), *is_level.shape))

    def fill(tile: Range) -> None:
        part, shares = table[slice(*tile)], frequencies[slice(*tile)]
        scales = margins.scales_at(slice(width * tile[0], width * tile[1])).reshape(-1, width)
        terms = np.hstack([scales, -scales * shares])
        np.matmul(terms, pattern.reshape(len(pattern), -1), out=part.reshape(len(part), -1))
        # A level that no row with mass holds counts as missing.
        variables, unheld = np.divmod(np.flatnonzero(shares == 0), width)
        part[variables, np.take(level_codes, unheld)] = 0

    list(map_in_order(fill, ranges(len(table), _TABULATED_AT_ONCE)))
    return table


def _count_codes(mask: np.ndarray, n_samples: int, packed: np.ndarray) -> np.ndarray:
    width = packed.shape[1]
    padded = np.zeros((len(packed), -(-width // 8) * 8), dtype=np.uint8)
    # The mask also clears what a file holds after its last sample.
    np.bitwise_and(packed, mask, out=padded[:, :width])
    words = padded.view(np.uint64)
    low, high = words & _LOW_BITS, words >> np.uint64(1) & _LOW_BITS
    odd, upper, both = (
        np.bitwise_count(bits).sum(axis=1, dtype=np.int64) for bits in (low, high, low & high)
    )
    return np.column_stack([n_samples - odd - upper + both, odd - both, upper - both, both])


def _count_in_rows(codes: Sequence[int], n_samples: int, packed: np.ndarray) -> np.ndarray:
    marks = (np.broadcast_to(np.arange(4) == code, (len(packed), 4)) for code in codes)
    counts = [np.bincount(find_codes(packed, m, n_samples)[1], minlength=n_samples) for m in marks]
    return np.array(counts, dtype=np.min_scalar_type(len(packed)))


def _uncalled(n_samples: int, packed: np.ndarray) -> np.ndarray:
    differences = np.bitwise_or.reduce(packed ^ MISSING_CODE * 0x55, keepdims=True)
    return unpack_codes(differences, n_samples)[0] == 0


def _of_each(function: Callable[[np.ndarray], Result], tiles: list[StoredCalls]) -> list[Result]:
    return [function(tile[:]) for tile in tiles]
