"""Two corrections for rows that took no part in a fit, and so land too near the origin."""

from typing import cast

import numpy as np
import pandas as pd

from smca_accel.backend import to_host
from smca_accel.data.ranges import ranges
from smca_accel.errors import counted, name_some, notify, silenced
from smca_accel.models.encoding.coding import NewRows
from smca_accel.models.encoding.incomplete import IncompleteRows, LowRank
from smca_accel.models.fitting.imputation import free_columns
from smca_accel.models.fitting.solution import Solution
from smca_accel.operators.base import GappedOperator
from smca_accel.solver.imputation.low_rank import shortest_solution

# Listing the gaps takes 16 bytes each.
_CELLS_AT_ONCE = 1 << 24
_LITTLE_INFORMATION = 0.1


def least_squares(solution: Solution, new: NewRows, rows: pd.Index) -> np.ndarray | None:
    """Return the coordinates, (n_components, n_rows), that best fit each row's observed cells.

    The result is None if single cells of this kind of data cannot be treated as missing.

    None if the model has no notion of a single missing cell.
    """
    if not solution.coding.has_missing_cells:
        return None
    if solution.coding.mixes_columns:
        notify("A metric mixes the columns, so least squares does not apply. Gaps take the mean.")
        return None
    q, imputation = solution.q, solution.imputation
    source, model = imputation or solution, LowRank(np.zeros(q.shape[1]), np.ones(q.shape[1]), q)
    if imputation is not None:
        model = LowRank(imputation.shifts, imputation.factors, q)
    margins = source.margins.take_variables(new.chosen)
    with silenced():
        operator, _ = source.coding.encode(new._replace(margins=margins, imputed=True))
    model = model.take_columns(new.chosen[solution.margins.variable_of_column])

    variable_of, starts = margins.variable_of_column, margins.first_columns
    tiles = ranges(new.chosen.sum(), max(1, _CELLS_AT_ONCE // len(rows)))
    systems = np.tile(model.axes @ model.axes.T, (len(rows), 1, 1))
    targets = np.zeros((len(rows), len(q)))
    for (first, stop), part in cast(GappedOperator, operator).pieces(tiles):
        columns = slice(starts[first], starts[stop])
        incomplete = IncompleteRows(part, variable_of[columns] - first, new.masses)
        unobserved, projections = incomplete.normal_equations(model.take_columns(columns))
        systems -= unobserved
        targets += to_host(projections)

    if len(vague := rows[np.linalg.eigvalsh(systems)[:, 0] < _LITTLE_INFORMATION]):
        notify(
            f"What is observed of {counted(len(vague), 'row')} holds under "
            f"{_LITTLE_INFORMATION:.0%} of some component, so least squares places them only "
            f"roughly, or at 0: {name_some(vague)}."
        )
    return shortest_solution(systems, targets[..., None])[..., 0].T


def shrinkage_factors(solution: Solution) -> np.ndarray:
    """Return, for each component, the size of held-out scores relative to fitted ones.

    This is the spiked covariance model's limit (Lee, Zou and Wright 2010), with the noise taken
    from the inertia that the components leave. It is 1 where the model does not hold.
    """
    margins, eigenvalues = solution.margins, solution.values**2
    n_rows, n_columns = 1 / (margins.row_masses**2).sum() - 1, free_columns(margins)
    leading = eigenvalues if solution.baseline is None else solution.baseline.eigenvalues
    rest, count = margins.column_inertias.sum() - leading.sum(), len(leading)
    factors = np.ones(count)
    if min(n_rows, n_columns) <= count or rest <= 1e-12 * leading.sum():
        return factors
    # The fitted components hold part of the noise too, which this allows for.
    noise = rest / (n_columns - count) * n_rows / (n_rows - count)
    aspect, sizes = n_columns / n_rows, eigenvalues / noise
    sparse = solution.diagnostics["sparse_columns"].to_numpy() | solution.sparse_rows
    clear = ~sparse & (sizes > (1 + np.sqrt(aspect)) ** 2)
    half = (sizes[clear] + 1 - aspect) / 2
    factors[clear] = (half + np.sqrt(half**2 - sizes[clear])) / sizes[clear]
    for left, cause in (
        (sparse, "it is known only for components that are not sparse"),
        (~sparse & ~clear, "they do not stand out from the noise"),
    ):
        if left.any():
            names = name_some(solution.dimensions[left])
            notify(f"The shrinkage of {names} is not corrected: {cause}.")
    return factors
