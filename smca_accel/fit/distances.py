"""The distances between all the rows, or all the columns, of X. It is read a tile at a time."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from smca_accel.backend import Backend, to_host
from smca_accel.data.numbers import ratio
from smca_accel.data.partition import ranges
from smca_accel.data.tables import Table, rows_of
from smca_accel.encoding.coding import NewRows
from smca_accel.encoding.problem import on_device
from smca_accel.errors import InputError
from smca_accel.fit.matching import Matching, matched
from smca_accel.fit.solution import Solution
from smca_accel.operators.base import Operator

_TILE_ENTRIES, _WIDEST_TILE = 1 << 22, 256
_MOST_POINTS = 20_000


def between_rows(solution: Solution, table: Table, backend: Backend) -> pd.DataFrame:
    rows = _checked(rows_of(table), "rows")
    products = np.zeros((len(rows), len(rows)))
    with on_device(table, backend, 1):
        tile_of, tiles = _tiles(solution, table, backend)
        for tile in map(tile_of, tiles):
            products += tile.T @ tile
    return _distances(products, rows)


def between_columns(solution: Solution, table: Table, backend: Backend) -> pd.DataFrame:
    margins, (names, positions) = solution.margins, solution.active_columns
    if not rows_of(table).equals(solution.labels.rows):
        raise InputError(
            "The distances between levels need the fitted rows, in their order. Give those as X."
        )
    _checked(names, "levels")
    products = np.zeros((len(margins.centres),) * 2)
    with on_device(table, backend, 1):
        tile_of, tiles = _tiles(solution, table, backend)
        for number, ours in enumerate(tiles):
            weighted = tile_of(ours) * margins.row_masses
            for theirs in tiles[: number + 1]:
                products[ours, theirs] = weighted @ tile_of(theirs).T
                products[theirs, ours] = products[ours, theirs].T
    scales = ratio(np.ones(len(positions)), np.sqrt(margins.column_masses[positions]))
    return _distances(scales[:, None] * products[np.ix_(positions, positions)] * scales, names)


def _tiles(
    solution: Solution, table: Table, backend: Backend
) -> tuple[Callable[[slice], np.ndarray], list[slice]]:
    """Return a function that gives a tile of the columns of the rows' points, and the tiles."""
    labels, margins, adjustment = solution.labels, solution.margins, solution.adjustment
    if adjustment is not None and not rows_of(table).equals(labels.rows):
        raise InputError(
            "A fit with covariates gives distances only between its own rows. Give those as X."
        )
    joint = solution.coding.joint_columns(labels)
    names = labels.variables if joint is None else joint
    table, _, flipped = matched(table, names, np.ones(len(names), bool), labels.loci, Matching(1))
    new = NewRows(
        table, np.ones(len(labels.variables), bool), margins, flipped, backend, False, False
    )
    source = solution.imputation
    operator: Operator = (
        solution.coding.encode(new)[0] if source is None else source.encode(new, solution.q)[0]
    )

    def tile_of(tile: slice) -> np.ndarray:
        part = operator.restrict(backend.asarray(np.arange(tile.start, tile.stop)))
        points = to_host(part.project_rows(backend.asarray(np.eye(part.shape[1]))))
        return (
            points
            if adjustment is None
            else points - adjustment.slopes[:, tile].T @ adjustment.scores
        )

    width = np.clip(_TILE_ENTRIES // table.shape[0], 1, _WIDEST_TILE)
    return tile_of, [slice(*tile) for tile in ranges(len(margins.centres), int(width))]


def _checked(names: pd.Index, noun: str) -> pd.Index:
    if len(names) > _MOST_POINTS:
        raise InputError(
            f"The distances between {len(names):,} {noun} would take {8e-9 * len(names) ** 2:,.0f} "
            f"GB. Compare at most {_MOST_POINTS:,}."
        )
    return names


def _distances(products: np.ndarray, names: pd.Index) -> pd.DataFrame:
    norms = np.diag(products)
    sums = norms[:, None] + norms
    squares = sums - products - products.T
    # The root would turn the rounding of two equal points into a distance of 1e-8.
    return pd.DataFrame(np.sqrt(np.where(squares > 1e-14 * sums, squares, 0)), names, names)
