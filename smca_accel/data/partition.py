"""Positions divided into ranges, folds or groups, and the sums over groups."""

from functools import cached_property

import numpy as np

from smca_accel.backend import Array, backend_of, to_host

# Up to this width, adding strided slices beats a reduction over a short last axis on a CPU.
_MAX_SLICED_WIDTH = 4
Range = tuple[int, int]


class Partition:
    """A division of a vector's entries into groups, none of them empty.

    Parameters
    ----------
    labels : int64 array of shape (n_entries,)
        Each entry's group, from 0 to n_groups - 1.
    """

    def __init__(self, labels: Array) -> None:
        self.backend = backend_of(labels)
        xp = self.backend.xp
        self.labels = labels
        self.n_entries: int = labels.shape[0]
        self.n_groups = int(xp.max(labels)) + 1
        width, remainder = divmod(self.n_entries, self.n_groups)
        regular = not remainder and xp.all(labels == self.backend.arange(self.n_entries) // width)
        # Set when the groups are consecutive runs of one length, as genotypes' levels are.
        self._width = width if regular else None

    @classmethod
    def of_ties(cls, keys: Array, tolerance: Array | float) -> "Partition":
        """Group the entries whose keys, once sorted, lie within `tolerance` of the next."""
        xp = backend_of(keys).xp
        order = xp.argsort(keys)
        ordered = xp.take(keys, order)
        steps = xp.astype(ordered[1:] - ordered[:-1] > tolerance, xp.int64)
        return cls(xp.take(xp.cumulative_sum(steps, include_initial=True), xp.argsort(order)))

    def sum(self, values: Array) -> Array:
        """Add up each group: (..., n_entries) to (..., n_groups)."""
        xp, width = self.backend.xp, self._width
        batch = tuple(values.shape[:-1])
        if width is not None and (
            width == 1 or (width <= _MAX_SLICED_WIDTH and self.backend.shares_host_memory)
        ):
            total = values[..., ::width]
            for offset in range(1, width):
                total = total + values[..., offset::width]
            return total
        if width is not None:
            return xp.sum(xp.reshape(values, (*batch, self.n_groups, width)), axis=-1)
        if self.backend.name == "numpy":
            order, bounds = self.runs
            return xp.add.reduceat(values.take(order, axis=-1), bounds[:-1], axis=-1)
        buckets, position = self._buckets
        padded = xp.concat([values, self.backend.zeros(*batch, 1, dtype=values.dtype)], axis=-1)
        sums = [
            xp.sum(xp.reshape(xp.take(padded, members, axis=-1), (*batch, *shape)), axis=-1)
            for members, shape in buckets
        ]
        return xp.take(xp.concat(sums, axis=-1), position, axis=-1)

    def norms(self, values: Array) -> Array:
        """Return each group's L2 norm: (..., n_entries) to (..., n_groups)."""
        xp = self.backend.xp
        return xp.abs(values) if self._width == 1 else xp.sqrt(self.sum(values * values))

    def spread(self, per_group: Array) -> Array:
        """Give each entry its group's value: (..., n_groups) to (..., n_entries)."""
        if self._width == 1:
            return per_group
        return self.backend.xp.take(per_group, self.labels, axis=-1)

    def averaged(self, values: Array) -> Array:
        """Give each entry the mean of its group."""
        return self.spread(self.sum(values) / self.sum(self.backend.xp.ones_like(values)))

    def select(self, chosen: Array) -> tuple[Array, "Partition"]:
        """The entries of the groups marked in `chosen`, and the partition of those entries."""
        xp = self.backend.xp
        entries = xp.nonzero(self.spread(chosen))[0]
        renumbered = xp.cumulative_sum(xp.astype(chosen, xp.int64)) - 1
        return entries, Partition(xp.take(renumbered, xp.take(self.labels, entries)))

    @cached_property
    def on_host(self) -> "Partition":
        return Partition(to_host(self.labels))

    @cached_property
    def runs(self) -> tuple[Array, Array]:
        """The entries, group after group; and where each group starts, then `n_entries`."""
        xp, groups = self.backend.xp, self.backend.arange(self.n_groups + 1)
        if self._width is not None:
            return self.backend.arange(self.n_entries), groups * self._width
        order = xp.argsort(self.labels, stable=True)
        return order, xp.searchsorted(xp.take(self.labels, order), groups)

    @cached_property
    def _buckets(self) -> tuple[list[tuple[Array, tuple[int, int]]], Array]:
        """Groups of like size as padded index tables, and each group's place among them.

        Sizes in a bucket differ by at most a factor of two, so one huge group does not inflate
        the rest. Unlike a differenced running total, each sum keeps its own precision.
        """
        xp, arange = self.backend.xp, self.backend.arange
        order, bounds = self.runs
        starts, sizes = bounds[:-1], bounds[1:] - bounds[:-1]
        order = xp.concat([order, self.backend.asarray([self.n_entries], xp.int64)])
        buckets, bucketed_groups = [], []
        for power in range(int(xp.max(sizes) - 1).bit_length() + 1):
            groups = xp.nonzero((sizes > 2**power // 2) & (sizes <= 2**power))[0]
            if groups.shape[0] == 0:
                continue
            size = xp.take(sizes, groups)[:, None]
            offsets = arange(int(xp.max(size)))
            slots = xp.where(
                offsets < size, xp.take(starts, groups)[:, None] + offsets, self.n_entries
            )
            buckets.append((xp.take(order, xp.reshape(slots, (-1,))), tuple(slots.shape)))
            bucketed_groups.append(groups)
        return buckets, xp.argsort(xp.concat(bucketed_groups))


def ranges(count: int, step: int) -> list[Range]:
    """Return the (start, stop) of each run of `step` positions below `count`."""
    return [(start, min(start + step, count)) for start in range(0, count, step)]


def evenly_spaced(positions: np.ndarray, limit: int) -> np.ndarray:
    """Return all of `positions`, or `limit` of them that are evenly spread."""
    if len(positions) <= limit:
        return positions
    return positions[np.arange(limit) * len(positions) // limit]


def assign_folds(
    count: int, weights: np.ndarray, strata: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Return each row's fold. Rows with weight, and those of each stratum, are spread evenly."""
    keys = [] if strata is None else [strata]
    return np.argsort(np.lexsort((rng.permutation(len(weights)), *keys, weights > 0))) % count
