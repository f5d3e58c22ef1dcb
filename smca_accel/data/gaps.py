"""The positions of a table's missing cells, or gaps. Their memory grows only with their number."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smca_accel.data.ranges import Range, ranges
from smca_accel.threads import map_in_order

_SCANNED_AT_ONCE = 1 << 19
_LOW_BITS = 0b01010101


@dataclass(frozen=True, eq=False)
class Gaps:
    """The missing cells. Variable k lacks rows[starts[k] : starts[k + 1]], in increasing order."""

    starts: np.ndarray
    rows: np.ndarray
    n_rows: int

    @classmethod
    def of(cls, missing: np.ndarray) -> "Gaps":
        """Find the gaps from a mask of shape (n_variables, n_rows)."""
        return cls.scanned(lambda tile: np.nonzero(missing[tile]), *missing.shape)

    @classmethod
    def scanned(
        cls, find: Callable[[slice], tuple[np.ndarray, ...]], n_variables: int, n_rows: int
    ) -> "Gaps":
        """Collect the gaps in tiles. `find` gives those of a tile, as variables in it and rows."""

        def scan(tile: Range) -> tuple[np.ndarray, np.ndarray]:
            variables, rows = find(slice(*tile))
            return np.bincount(variables, minlength=tile[1] - tile[0]), rows.astype(np.int32)

        tiles = ranges(n_variables, max(1, 4 * _SCANNED_AT_ONCE // n_rows))
        counts, rows = zip(*map_in_order(scan, tiles), strict=True)
        return cls(np.concatenate([[0], *counts]).cumsum(), np.concatenate(rows), n_rows)

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def variables(self) -> np.ndarray:
        """The variable of each of `rows`."""
        return np.repeat(np.arange(len(self.starts) - 1), self.counts)

    def take(self, variables: np.ndarray) -> "Gaps":
        """Return the gaps of some variables, which may be repeated."""
        counts = self.starts[variables + 1] - self.starts[variables]
        starts = np.append(0, counts.cumsum())
        cells = np.repeat(self.starts[variables] - starts[:-1], counts) + np.arange(starts[-1])
        return Gaps(starts, self.rows[cells], self.n_rows)


def find_codes(packed: np.ndarray, wanted: np.ndarray, n_rows: int) -> tuple[np.ndarray, ...]:
    """The variants and rows of the calls whose code is marked in `wanted`, (n_variants, 4)."""
    hits = np.zeros_like(packed)
    for code in np.flatnonzero(wanted.any(axis=0)).tolist():
        coded = slice(None) if wanted[:, code].all() else np.flatnonzero(wanted[:, code])
        same = packed[coded] ^ (code * _LOW_BITS ^ 0xFF)
        same &= same >> 1
        hits[coded] |= same & _LOW_BITS
    places = np.flatnonzero(hits.view(np.uint8) != 0)
    bits = np.flatnonzero(np.unpackbits(hits.ravel()[places], bitorder="little").view(bool))
    variants, rows = np.divmod(4 * places[bits >> 3] + ((bits & 7) >> 1), 4 * packed.shape[1])
    return variants[rows < n_rows], rows[rows < n_rows]
