"""Varimax and promax rotation of a fitted model's axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.numbers import ratio
from smca_accel.data.partition import Partition
from smca_accel.docstrings import documented_by
from smca_accel.encoding.coding import Shapes
from smca_accel.errors import InputError, notify, one_of, spell
from smca_accel.fit.solution import Solution
from smca_accel.models.analyses.base import Analysis, like_input
from smca_accel.models.fitted import dimension_numbers, solution_of
from smca_accel.models.grouping.assignment import coordinates_by, fitted_analysis, with_addition

METHODS = "varimax", "promax"
_TOLERANCE, _MOST_STEPS, _PROMAX_POWER = 1e-12, 5_000, 4
# The axes as they are can be a saddle point, so a small table gets further starts.
_N_STARTS, _MOST_FOR_STARTS = 5, 10_000


@dataclass(frozen=True, eq=False)
class RotatedAxes:
    axes: np.ndarray
    # It takes the rows' coordinates on those axes to their rotated scores.
    weights: np.ndarray

    def scores(self, coordinates: pd.DataFrame) -> pd.DataFrame:
        values = coordinates.to_numpy()[:, self.axes] @ self.weights
        return pd.DataFrame(
            values, coordinates.index, [f"rc{n + 1}" for n in range(len(self.axes))]
        )

    def for_rows(self, model: Any, X: Any, arguments: dict[str, Any]) -> pd.DataFrame:
        return self.scores(coordinates_by(model, X, arguments))

    def expected_shapes(self, solution: Solution) -> Shapes:
        return [(2 * solution.values[self.axes].shape, [self.weights])]


@dataclass(frozen=True, eq=False, repr=False)
class Rotation:
    """The results of `rotate`. The axes are rc1, rc2 and so on, by decreasing variance.

    Attributes
    ----------
    loadings : DataFrame of shape (n_columns, n_axes)
        The rotated coordinates of the columns. After varimax of a scaled PCA they are correlations.
        After promax they are the coefficients of a regression on the scores.
    scores : DataFrame of shape (n_rows, n_axes)
        The rows' rotated scores, which have a variance of 1.
    variances : Series
        Each axis' sum of squared loadings, weighted by the columns' masses.
    matrix : DataFrame of shape (n_axes, n_axes)
        The matrix that takes the loadings of the components to `loadings`.
    correlations : DataFrame of shape (n_axes, n_axes)
        The correlations between the scores. After varimax there are none.
    model : fitted estimator
        The model together with the rotation, for `save` and `assign`.
    """

    loadings: pd.DataFrame
    scores: pd.DataFrame
    variances: pd.Series
    matrix: pd.DataFrame
    correlations: pd.DataFrame
    model: Any

    @documented_by(Analysis.transform)
    def transform(self, X: Any, **arguments: Any) -> Any:
        """Compute the rotated scores of new rows. The fitted rows get their `scores`.

        Parameters
        ----------
        **arguments : dict
            Further arguments of the model's `transform`.

        Returns
        -------
        DataFrame of shape (n_rows, n_axes)
            The scores. They are an array if `X` has no labels.
        """
        axes = solution_of(self.model).additions["rotation"]
        return like_input(X, axes.for_rows(self.model, X, arguments))

    def __repr__(self) -> str:
        return f"Rotation({len(self.variances)} axes)"


@documented_by()
def rotate(
    model: Any,
    method: str = "varimax",
    *,
    normalise: bool = True,
    dimensions: Sequence[int | str] | None = None,
) -> Rotation:
    """Rotate the axes, so that each variable follows few of them.

    A categorical variable counts as a whole, by its η², as in Kiers (1991).

    Parameters
    ----------
    model : fitted estimator
        Any analysis with at least two components.
    method : {"varimax", "promax"}
        Varimax keeps the axes uncorrelated. Promax then lets them correlate, with the power 4.
    normalise : bool
        Whether every variable counts equally in varimax, however well the axes show it. This is
        Kaiser's normalisation, and R's default.
    dimensions : list of int or str
        The components to rotate, as 1 or "dim1". The default is all of them.

    Returns
    -------
    Rotation
        The rotated `loadings` and `scores`.

    References
    ----------
    Kiers (1991). Simple structure in component analysis techniques for mixtures of qualitative and
    quantitative variables. Psychometrika 56(2), 197-212.

    Examples
    --------
    >>> import numpy as np, smca_accel as smca
    >>> rng = np.random.default_rng(0)
    >>> table = rng.normal(size=(200, 2))[:, [0, 0, 0, 1, 1]] + 0.3 * rng.normal(size=(200, 5))
    >>> smca.rotate(smca.PCA(2).fit(table)).loadings.idxmax(axis=1).tolist()
    ['rc1', 'rc1', 'rc1', 'rc2', 'rc2']
    """
    solution = solution_of(fitted_analysis(model, "rotate"))
    one_of("method", method, METHODS)
    if len(axes := dimension_numbers(model, dimensions)) < 2:
        raise InputError(f"A rotation needs two components or more. Raise {spell('n_components')}.")
    names, positions = solution.active_columns
    loadings = solution.column_gradients()[axes][:, positions]
    variables = Partition(pd.factorize(solution.margins.variable_of_column[positions])[0])
    matrix = _varimax(loadings, variables, normalise)
    if method == "promax":
        matrix = matrix @ _promax(matrix.T @ loadings, variables)
    rotated = matrix.T @ loadings
    variances = (rotated**2).sum(axis=1)
    order = np.argsort(-variances, kind="stable")
    # The levels of a variable would cancel in a sum, and their cubes do not.
    signs = np.where((rotated ** (3 if solution.labels.has_levels else 1)).sum(axis=1) < 0, -1, 1)
    matrix = (matrix * signs)[:, order]
    inverse = np.linalg.inv(matrix).T
    rule = RotatedAxes(axes, inverse / solution.values[axes, None])
    scores = rule.scores(model.row_coordinates_)
    roots, titles = np.sqrt(solution.margins.column_masses[positions]), scores.columns
    return Rotation(
        pd.DataFrame(ratio(matrix.T @ loadings, roots).T, names, titles),
        scores,
        pd.Series(variances[order], titles, name="variance"),
        pd.DataFrame(matrix, solution.dimensions[axes], titles),
        pd.DataFrame(inverse.T @ inverse, titles, titles),
        with_addition(model, "rotation", rule),
    )


def _varimax(loadings: np.ndarray, variables: Partition, normalise: bool) -> np.ndarray:
    """Maximise the variance of the variables' squared loadings, within each axis."""
    count, lengths = len(loadings), np.sqrt(variables.sum((loadings**2).sum(axis=0)))
    is_shown = lengths > 1e-8 * lengths.max()
    loadings = (
        ratio(loadings, variables.spread(lengths * is_shown))
        if normalise
        else loadings / lengths.max()
    )

    def centred_squares(matrix: np.ndarray) -> np.ndarray:
        squares = variables.sum((matrix.T @ loadings) ** 2)
        return (squares - squares[:, is_shown].mean(axis=1, keepdims=True)) * is_shown

    def climb(matrix: np.ndarray) -> tuple[float, bool, np.ndarray]:
        for _ in range(_MOST_STEPS):
            gradient = (
                loadings @ (matrix.T @ loadings * variables.spread(centred_squares(matrix))).T
            )
            # Without the damping, the steps can swing between two rotations for ever.
            left, _, right = np.linalg.svd(
                gradient + 0.3 * np.linalg.norm(gradient, 2) * matrix + 1e-9 * matrix
            )
            last, matrix = matrix, left @ right
            if converged := bool(np.abs(matrix - last).max() < _TOLERANCE):
                break
        return float((centred_squares(matrix) ** 2).sum()), converged, matrix

    n_starts, rng = _N_STARTS if len(lengths) <= _MOST_FOR_STARTS else 1, np.random.default_rng(0)
    starts = [np.eye(count), *np.linalg.qr(rng.normal(size=(n_starts - 1, count, count)))[0]]
    _, converged, matrix = max(map(climb, starts), key=lambda found: round(found[0], 9))
    if not converged:
        notify(
            "The rotation did not settle, because no simple structure stands out. Do not read "
            "much into it."
        )
    return matrix


def _promax(loadings: np.ndarray, variables: Partition) -> np.ndarray:
    """Regress on the loadings a target in which the small ones are smaller still."""
    target = loadings * variables.spread(variables.norms(loadings)) ** (_PROMAX_POWER - 1)
    matrix = np.linalg.lstsq(loadings.T, target.T)[0]
    return matrix * np.sqrt(np.diag(np.linalg.inv(matrix.T @ matrix)))
