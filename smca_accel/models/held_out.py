"""Two corrections for rows that took no part in a fit. Both undo a pull towards the origin."""

from typing import cast

import numpy as np
import pandas as pd

from smca_accel.backend import to_host
from smca_accel.data.ranges import ranges
from smca_accel.errors import counted, name_some, notify, silenced
from smca_accel.models.imputing.completion import free_columns
from smca_accel.models.imputing.filling import Incomplete, LowRank
from smca_accel.models.posing.counts import CountCoding
from smca_accel.models.posing.problem import NewRows
from smca_accel.models.solution import Solution
from smca_accel.operators.base import GappedOperator
from smca_accel.operators.calls import CallOperator
from smca_accel.solver.low_rank import shortest_solution

# Listing the gaps takes 16 bytes each.
_CELLS_AT_ONCE = 1 << 24
_LITTLE_INFORMATION = 0.1


def least_squares(solution: Solution, new: NewRows, rows: pd.Index) -> np.ndarray | None:
    """The coordinates, (n_components, n_rows), that best fit each row's observed cells.

    None if the model has no notion of a single missing cell.
    """
    if isinstance(solution.coding, CountCoding):
        return None
    if getattr(solution.coding, "root", None) is not None:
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

    owners, starts, n_variables = (
        margins.variable_of_column,
        margins.first_columns,
        new.chosen.sum(),
    )
    step = _CELLS_AT_ONCE // len(rows) if isinstance(operator, CallOperator) else n_variables
    systems = np.tile(model.axes @ model.axes.T, (len(rows), 1, 1))
    targets = np.zeros((len(rows), len(q)))
    for first, stop in ranges(n_variables, max(1, step)):
        part, columns = cast(GappedOperator, operator), slice(starts[first], starts[stop])
        if isinstance(operator, CallOperator):
            part = operator.take_variables(first + new.backend.arange(stop - first))
        incomplete = Incomplete(part, owners[columns] - first, new.masses)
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
    """By how much each component's held-out scores are smaller than its fitted ones.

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
    # The fitted components have taken their share of the noise too.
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
