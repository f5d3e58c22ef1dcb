"""A table's cells as numbers, and their weighted means and standard deviations."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.errors import CellTypeError, InputError, counted, spell
from smca_accel.threads import map_in_order

_LEAVE_OUT = "Correct it, or leave the column out."
_EXACT_INTEGERS = 2**53
# A column whose range is at least its size over this keeps nine digits of its differences.
_LEAST_RELATIVE_RANGE = 10**7
# A spread this small beside the values is their own rounding, as between 0.1 + 0.2 and 0.3.
_ROUNDING = 2 * np.finfo(float).eps
_LONG_COLUMN = 1 << 16
# A p-value that would round to 0 is given as this.
LEAST_P = 1e-300


def as_numbers(frame: pd.DataFrame, advice: str = _LEAVE_OUT) -> np.ndarray:
    """A new float64 array of finite numbers, and NaN where a cell is missing."""
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(frame.dtypes)):
        values = frame.to_numpy(dtype=np.float64, copy=True)
    else:
        values = np.empty(frame.shape, order="F")
        for position, (_, column) in enumerate(frame.items()):
            values[:, position] = _numbers(column, advice)
    refuse_cells(np.isinf(values), values, frame, "Numbers must be finite", _LEAVE_OUT)
    for position in np.flatnonzero((np.abs(values) > _EXACT_INTEGERS).any(axis=0)).tolist():
        _refuse_rounded_integers(frame.iloc[:, position])
    return values


def refuse_cells(bad: np.ndarray, values: np.ndarray, table: Any, rule: str, advice: str) -> None:
    """Name the first cell of `table` that is marked `bad`, if any is."""
    if bad.any():
        row, column = divmod(int(bad.argmax()), bad.shape[1])
        raise bad_cell(table, (row, column), values[row, column], int(bad.sum()), rule, advice)


def bad_cell(
    table: Any, place: tuple[int, int], value: float, count: int, rule: str, advice: str
) -> InputError:
    shown = "no value (NaN)" if np.isnan(value) else f"{value:g}"
    return InputError(
        f"{rule}, but row {table.index[place[0]]} has {shown} in column {table.columns[place[1]]} "
        f"({counted(count, 'such cell')} in all). {advice}"
    )


def _refuse_rounded_integers(column: pd.Series) -> None:
    if column.dtype.kind in "iu":
        low, high = int(column.min()), int(column.max())
        if 0 < (high - low) * _LEAST_RELATIVE_RANGE < max(-low, high):
            raise InputError(
                f"Column {column.name} holds integers from {low} to {high}, whose differences a "
                f"float would round. Subtract {low} from it first."
            )


def _numbers(column: pd.Series, advice: str) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    values = np.full(len(column), np.nan)
    cells = column.to_numpy(dtype=object)
    for position in np.flatnonzero(column.notna()):
        try:
            values[position] = float(cells[position])
        except (TypeError, ValueError, OverflowError) as error:
            where = (
                f"Column {column.name} has {cells[position]!r:.60} in row {column.index[position]}"
            )
            if isinstance(error, TypeError):
                raise CellTypeError(f"{where}: {error}. {advice}") from error
            if isinstance(cells[position], str) and "," in cells[position]:
                marks = " or ".join(map(spell, ["decimal=','", "decimal='.'"]))
                advice = f"Say which mark the file's decimals have: {marks}"
            raise InputError(f"{where}, which is not a number. {advice}") from error
    return values


@dataclass(frozen=True, eq=False)
class Moments:
    """The means and standard deviations of columns.

    Each mean is origin + offset, since one float cannot always hold it finely enough.
    """

    origins: np.ndarray
    offsets: np.ndarray
    # The standard deviations, with missing cells at the mean. A constant or empty column has
    # exactly 0.
    deviations: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, masses: np.ndarray) -> "Moments":
        """Compute the moments of columns that have NaN where missing.

        `masses` has the shape (n_rows, 1) or that of `values`, and adds up to 1 down the rows.
        """
        if (
            masses.shape[1] == 1
            and values.shape[1] > 1
            and len(values) >= _LONG_COLUMN
            and np.isfortran(values)
        ):
            # One column's temporary arrays stay in the cache.
            each = list(
                map_in_order(lambda column: cls.of(column[:, None], masses), list(values.T))
            )
            return cls(
                *(np.concatenate([getattr(one, name.name) for one in each]) for name in fields(cls))
            )
        masses = np.broadcast_to(masses, values.shape)
        counts = ~np.isnan(values) & (masses > 0)
        first = np.take_along_axis(values, counts.argmax(axis=0)[None, :], axis=0)[0]
        origins = np.where(counts.any(axis=0), first, 0.0)
        differences = np.subtract(values, origins, out=np.zeros_like(values), where=counts)
        # Work in units of the largest difference, so that no square overflows or vanishes.
        widest = np.maximum(differences.max(axis=0), -differences.min(axis=0))
        differences /= np.where(widest > 0, widest, 1.0)
        observed = masses.sum(axis=0, where=counts)
        offsets = np.einsum("ij,ij->j", masses, differences) / np.where(observed > 0, observed, 1.0)
        np.subtract(differences, offsets, out=differences, where=counts)
        deviations = widest * np.sqrt(np.einsum("ij,ij,ij->j", masses, differences, differences))
        return cls(origins, widest * offsets, deviations * (widest > _ROUNDING * np.abs(origins)))

    @property
    def means(self) -> np.ndarray:
        return self.origins + self.offsets

    def centre(self, values: np.ndarray) -> None:
        """Subtract the means in place. A missing cell becomes zero."""
        values -= self.origins
        values -= self.offsets
        values[np.isnan(values)] = 0

    def take(self, chosen: np.ndarray) -> "Moments":
        return Moments(self.origins[chosen], self.offsets[chosen], self.deviations[chosen])


def ratio(numerators: np.ndarray, denominators: np.ndarray | float) -> np.ndarray:
    """Return the quotients, and 0 where the denominator is not positive."""
    if (positive := np.greater(denominators, 0)).all():  # several times quicker
        return np.divide(numerators, denominators, out=np.empty_like(numerators))
    return np.divide(numerators, denominators, out=np.zeros_like(numerators), where=positive)


def least_of_leading(values: np.ndarray, count: int) -> float:
    """Return a value that the `count` largest reach, or 0 if there are no more than that.

    It comes from some of the values, and so rules out most of a genome without sorting it.
    """
    some = values[:: max(1, len(values) // (64 * count))]
    return float(np.partition(some, -count)[-count]) if len(some) > count else 0.0


def share(parts: np.ndarray, wholes: np.ndarray) -> np.ndarray:
    return np.minimum(ratio(parts, wholes), 1.0)


def best_sharpness(scores: np.ndarray, members: np.ndarray, candidates: np.ndarray) -> float:
    """Return the candidate β for which softmax(β · scores) has the least log loss."""
    scores = scores - scores.max(axis=1, keepdims=True)
    own = scores[np.arange(len(members)), members]
    losses = [(np.log(np.exp(beta * scores).sum(axis=1)) - beta * own).sum() for beta in candidates]
    return float(candidates[np.argmin(losses)])
