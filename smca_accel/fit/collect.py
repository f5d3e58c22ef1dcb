"""The solver's components, brought to the host in their final order and sign."""

from typing import Any

import numpy as np
import pandas as pd

from smca_accel.backend import Array, namespace, to_host
from smca_accel.data.numbers import ratio
from smca_accel.data.partition import Partition, ranges
from smca_accel.data.tables import TICK_BOXES, columns_of, questions_of
from smca_accel.encoding.dataset import Dataset
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError
from smca_accel.fit.groups import Grouping
from smca_accel.fit.solution import Solution, Weighting, fit_rule
from smca_accel.fit.sparsity import sparsity_reached
from smca_accel.solver.component import Component
from smca_accel.solver.vectors import first_maximum

# Wide enough that the sign of a balanced binary variable survives the solver's tolerance.
_SIGN_TOLERANCE = 1e-4
_EQUAL_VALUES = 1e-14
_MOVED_AT_ONCE = 1 << 14


def collect(problem: Problem, components: list[Component], rows: Grouping) -> Solution:
    """Make the solution. This may overwrite the components, which can be too long to copy."""
    order, values = by_value(components)
    ordered = [components[position] for position in order]
    triplets = [component.triplet for component in ordered]
    p, q = np.vstack([to_host(t.p) for t in triplets]), _stacked([to_host(t.q) for t in triplets])
    masses = problem.margins.row_masses
    gradients, rule, only_svd = None, None, all(t.gradient is None for t in triplets)
    if not only_svd:
        pairs = zip(triplets, q[:, None, :], strict=True)
        gradients = _stacked(
            [t.value * vector if t.gradient is None else to_host(t.gradient) for t, vector in pairs]
        )
    signs = np.array([_sign(problem, *vectors) for vectors in zip(p, q, strict=True)])
    for vectors in (p, q) if gradients is None else (p, q, gradients):
        for flipped in np.flatnonzero(signs < 0):
            vectors[flipped] *= -1
        vectors += 0.0  # turns -0.0 into 0.0

    coordinates = ratio(values[:, None] * p, np.sqrt(masses))
    projections = coordinates if only_svd and masses.all() else project(problem, q)
    placed = projections
    if not only_svd:
        rule, standard = fit_rule(
            ordered,
            np.argsort(order),
            signs,
            p,
            projections,
            masses,
            rows,
            problem.covariate_scores,
        )
        placed = np.zeros_like(standard)
        placed[rule.order] = (values[:, None] * standard)[rule.order]
    coordinates[:, masses == 0] = placed[:, masses == 0]
    return solution_with(
        problem,
        values=values,
        p=p,
        q=q,
        row_coordinates=coordinates,
        row_projections=projections,
        gradients=gradients,
        row_rule=rule,
        diagnostics=diagnostics(ordered, order),
    )


def solution_with(problem: Problem, **components: Any) -> Solution:
    """Join the fields that describe the components to those that the problem gives."""
    dataset = problem.dataset
    mean_weight = float(dataset.weights.mean(where=dataset.weights > 0))
    return Solution(
        inputs=dataset.inputs,
        labels=problem.labels,
        margins=problem.margins,
        coding=problem.coding,
        weighting=Weighting(
            mean_weight * dataset.largest_weight,
            mean_weight / float((dataset.weights * problem.sizes).sum()),
        ),
        squared_distances=to_host(problem.operator.squared_distances()),
        kernels=problem.operator.description,
        imputation=problem.imputation,
        screening=dataset.screening,
        questions=_questions(dataset, problem.labels.variables),
        tick_boxes=list(getattr(dataset.table, "attrs", {}).get(TICK_BOXES, ())),
        adjustment=problem.adjustment,
        ordered=_ordered(dataset),
        **components,
    )


def _ordered(dataset: Dataset) -> pd.Index | None:
    if not isinstance(table := dataset.table, pd.DataFrame):
        return None
    marks = [
        isinstance(dtype, pd.CategoricalDtype) and bool(dtype.ordered) for dtype in table.dtypes
    ]
    return table.columns[marks] if any(marks) else None


def _questions(dataset: Dataset, variables: pd.Index) -> pd.DataFrame | None:
    questions = questions_of(dataset.table)
    if questions is None or not columns_of(dataset.table).equals(variables):
        return None
    return pd.DataFrame({"label": questions}, variables)


def by_value(components: list[Component]) -> tuple[np.ndarray, np.ndarray]:
    """Return the components' positions in the extraction, by decreasing δ, and those δ."""
    if not components:
        raise InputError(
            "The rows that carry weight do not differ measurably, so there is no component. "
            "Check the data, and that its weight is not concentrated on one row."
        )
    values = np.array([component.triplet.value for component in components])
    # Values that differ only by rounding keep their order, which is the same on every back end.
    ties = Partition.of_ties(-values, _EQUAL_VALUES * values.max())
    order = np.argsort(ties.labels, kind="stable")
    return order, np.minimum.accumulate(values[order])  # ties, too, must not rise


def sign_of(q: Array) -> float:
    """Return the sign that makes the first largest loading of `q`, (1, n_columns), positive."""
    leader = int(first_maximum(namespace(q).abs(q), _SIGN_TOLERANCE)[0, 0])
    return -1.0 if q[0, leader] < 0 else 1.0


def _sign(problem: Problem, p: np.ndarray, q: np.ndarray) -> float:
    """Return `sign_of`, unless only the order of one variable's levels would decide that.

    Then the rows' coordinates get a positive skew, which no renaming or reordering changes.
    """
    sign = sign_of(q[None, :])
    if problem.labels.has_levels and problem.labels.loci is None:
        leaders = np.flatnonzero(np.abs(q) >= (1 - _SIGN_TOLERANCE) * np.abs(q).max())
        variables = problem.margins.variable_of_column[leaders]
        if (sign * q[leaders[variables == variables[0]]] < 0).any():
            skew = ratio(p**3, np.sqrt(problem.margins.row_masses)).sum()
            return float(np.sign(skew)) if abs(skew) > _SIGN_TOLERANCE else sign
    return sign


def project(problem: Problem, q: np.ndarray) -> np.ndarray:
    """Return X q / √r, computed from the variables that q uses."""
    operator, variable_of = problem.operator, problem.margins.variable_of_column
    used = problem.margins.used_by(q)
    if used.mean() < 0.5:
        columns = np.flatnonzero(used[variable_of])
        operator = operator.restrict(operator.backend.asarray(columns))
        q = q[:, columns]
    return to_host(operator.project_rows(operator.backend.asarray(q)))


def _stacked(rows: list[np.ndarray]) -> np.ndarray:
    """Stack rows. If they are rows of one matrix, as the solver's are, reorder that in place."""
    whole = rows[0].base
    if not isinstance(whole, np.ndarray) or any(row.base is not whole for row in rows):
        return np.vstack(rows)
    if not (whole.flags.c_contiguous and whole.shape[1:] == rows[0].shape[1:]):
        return np.vstack(rows)
    places = [(row.ctypes.data - whole.ctypes.data) // whole.strides[0] for row in rows]
    if places != list(range(len(rows))):
        for start, stop in ranges(whole.shape[1], _MOVED_AT_ONCE):
            whole[: len(rows), start:stop] = whole[places, start:stop]
    return whole[: len(rows)]


def diagnostics(components: list[Component], order: np.ndarray) -> pd.DataFrame:
    records = [
        {
            "order": position + 1,
            **sparsity_reached(component),
            "n_tied": component.n_tied,
            "iterations": component.triplet.iterations,
            "full_passes": component.full_passes,
            "converged": component.triplet.converged,
            "norm_residual": max(component.rows.norm_residual, component.columns.norm_residual),
            "radius_residual": max(
                component.rows.radius_residual, component.columns.radius_residual
            ),
            "orthogonality_residual": component.orthogonality_residual,
        }
        for position, component in zip(order, components, strict=True)
    ]
    names = [f"dim{number}" for number in range(1, len(records) + 1)]
    return pd.DataFrame(records, index=pd.Index(names, name="dimension"))
