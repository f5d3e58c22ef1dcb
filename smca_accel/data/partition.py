"""Positions divided into ranges, folds or groups, and the sums over groups."""

from functools import cached_property

import numpy as np

from smca_accel.backend import Array, Backend, backend_of, to_host

# Up to this width, adding strided slices beats a reduction over a short last axis on a CPU.
_MAX_SLICED_WIDTH = 4
_CACHED_ENTRIES = 1 << 15
Range = tuple[int, int]


class Partition:
    """A division of a vector's entries into groups, none of them empty.

    Parameters
    ----------
    labels : int64 array of shape (n_entries,)
        Each entry's group, from 0 to n_groups - 1.
    backend : Backend
        Where the vectors are. By default it is where the labels are. Positions are always worked
        out on the host, since that takes many small steps.
    """

    def __init__(self, labels: Array, backend: Backend | None = None) -> None:
        self.backend, self._labels = backend or backend_of(labels), to_host(labels)
        self.n_entries, self.n_groups = len(self._labels), int(self._labels.max()) + 1
        width, remainder = divmod(self.n_entries, self.n_groups)
        regular = (
            not remainder and (np.arange(self.n_groups) == self._labels.reshape(-1, width).T).all()
        )
        # Set when the groups are consecutive runs of one length, as genotypes' levels are.
        self._width = width if regular else None

    @cached_property
    def labels(self) -> Array:
        return self.backend.asarray(self._labels)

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
        return xp.abs(values) if self._width == 1 else xp.sqrt(self.squares(values))

    def squares(self, values: Array) -> Array:
        """Return each group's squared norm: (..., n_entries) to (..., n_groups)."""
        if self._width is None or self.backend.name != "numpy" or values.size <= _CACHED_ENTRIES:
            return self.sum(values * values)
        # In pieces, so that a genome's squares never leave the cache.
        groups, ones = values.reshape(-1, self._width), np.ones(self._width)
        sums = np.empty(len(groups))
        for first, stop in ranges(len(groups), -(-_CACHED_ENTRIES // self._width)):
            np.matmul(np.square(groups[first:stop]), ones, out=sums[first:stop])
        return sums.reshape(*values.shape[:-1], self.n_groups)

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
        marks, width = to_host(chosen), self._width
        if width is None:
            entries = np.flatnonzero(marks[self._labels])
            labels = (marks.cumsum() - 1)[self._labels[entries]]
        else:
            entries = (width * np.flatnonzero(marks)[:, None] + np.arange(width)).ravel()
            labels = np.arange(len(entries)) // width
        return self.backend.asarray(entries), Partition(labels, self.backend)

    @cached_property
    def on_host(self) -> "Partition":
        return Partition(self._labels)

    @cached_property
    def stretches(self) -> np.ndarray:
        """The group, start and stop of each stretch of consecutive entries that share a group."""
        starts = np.flatnonzero(np.diff(self._labels, prepend=-1))
        return np.column_stack(
            [self._labels[starts], starts, np.append(starts[1:], self.n_entries)]
        )

    @cached_property
    def runs(self) -> tuple[Array, Array]:
        """The entries, group after group; and where each group starts, then `n_entries`."""
        order, bounds = self._runs
        return self.backend.asarray(order), self.backend.asarray(bounds)

    @cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray]:
        if self._width is not None:
            return np.arange(self.n_entries), np.arange(self.n_groups + 1) * self._width
        return self._labels.argsort(stable=True), np.append(0, np.bincount(self._labels).cumsum())

    @cached_property
    def _buckets(self) -> tuple[list[tuple[Array, tuple[int, int]]], Array]:
        """Groups of like size as padded index tables, and each group's place among them.

        Sizes in a bucket differ by at most a factor of two, so one huge group does not inflate
        the rest. Unlike a differenced running total, each sum keeps its own precision.
        """
        order, bounds = self._runs
        order, sizes, buckets, bucketed = np.append(order, self.n_entries), np.diff(bounds), [], []
        for power in range(int(sizes.max() - 1).bit_length() + 1):
            if len(groups := np.flatnonzero((sizes > 2**power // 2) & (sizes <= 2**power))):
                offsets = np.arange(sizes[groups].max())
                slots = np.where(offsets < sizes[groups, None], bounds[groups, None] + offsets, -1)
                buckets.append(
                    (self.backend.asarray(order[slots.ravel()]), (len(groups), len(offsets)))
                )
                bucketed.append(groups)
        return buckets, self.backend.asarray(np.argsort(np.concatenate(bucketed)))


def ranges(count: int, step: int) -> list[Range]:
    """Return the (start, stop) of each run of `step` positions below `count`."""
    return [(start, min(start + step, count)) for start in range(0, count, step)]


def marked(values: Array, marks: Array) -> Array:
    """Return values[marks]. With marks on the host, a GPU does this in two steps and no wait."""
    backend = backend_of(values)
    return backend.xp.take(values, backend.asarray(np.flatnonzero(to_host(marks))))


def greatest(values: Array, count: int) -> Array:
    """Return the `count` greatest of each row in increasing order, or all if there are fewer."""
    xp, first = backend_of(values).xp, max(0, values.shape[1] - count)
    if isinstance(values, np.ndarray):  # the Array API cannot select without sorting
        values, first = np.partition(values, first, axis=1)[:, first:], 0
    return xp.sort(values, axis=1, stable=False)[:, first:]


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
