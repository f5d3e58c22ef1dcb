"""The solver's components, brought to the host in their final order and sign."""

from typing import cast

import numpy as np
import pandas as pd

from smca_accel.backend import Array, namespace, to_host
from smca_accel.data.ranges import ranges
from smca_accel.errors import InputError
from smca_accel.models.groups import Grouping
from smca_accel.models.posing.problem import Problem
from smca_accel.models.posing.study import Study
from smca_accel.models.row_rule import fit_rule
from smca_accel.models.solution import Solution, Weighting, ratio
from smca_accel.operators.base import DataOperator
from smca_accel.solver.residuals import Component
from smca_accel.solver.vectors import first_maximum

# Wide enough that the sign of a balanced binary variable survives the solver's tolerance.
_SIGN_TOLERANCE = 1e-4
_MOVED_AT_ONCE = 1 << 14


def collect(
    problem: Problem, study: Study, components: list[Component], rows: Grouping
) -> Solution:
    """The components' long vectors may be overwritten: a genome's are too large to hold twice."""
    order = by_value(components)
    ordered = [components[position] for position in order]
    found = [component.found for component in ordered]
    p, q = np.vstack([to_host(f.p) for f in found]), _stacked([to_host(f.q) for f in found])
    values, masses = np.array([f.value for f in found]), problem.margins.row_masses
    pulls, rule, only_svd = None, None, all(f.pull is None for f in found)
    if not only_svd:
        pairs = zip(found, q[:, None, :], strict=True)
        pulls = _stacked([f.value * own if f.pull is None else to_host(f.pull) for f, own in pairs])
    signs = np.array([sign_of(own[None, :]) for own in q])
    for vectors in (p, q) if pulls is None else (p, q, pulls):
        for flipped in np.flatnonzero(signs < 0):
            vectors[flipped] *= -1
        vectors += 0.0  # turns -0.0 into 0.0

    coordinates = ratio(values[:, None] * p, np.sqrt(masses))
    projections = coordinates if only_svd and masses.all() else project(problem, q)
    placed = projections
    if not only_svd:
        rule, standard = fit_rule(ordered, np.argsort(order), signs, p, projections, masses, rows)
        placed = np.zeros_like(standard)
        placed[rule.order] = (values[:, None] * standard)[rule.order]
    coordinates[:, masses == 0] = placed[:, masses == 0]
    mean_weight = float(study.weights.mean(where=study.weights > 0))
    return Solution(
        inputs=study.inputs,
        labels=problem.labels,
        margins=problem.margins,
        coding=problem.coding,
        weighting=Weighting(
            mean_weight * study.largest_weight,
            mean_weight / float((study.weights * problem.sizes).sum()),
        ),
        values=values,
        p=p,
        q=q,
        row_coordinates=coordinates,
        row_projections=projections,
        pulls=pulls,
        squared_distances=to_host(problem.operator.squared_distances()),
        row_rule=rule,
        diagnostics=diagnostics(ordered, order),
        kernels=problem.operator.description,
        imputation=problem.imputation,
    )


def by_value(components: list[Component]) -> np.ndarray:
    """Their places in the extraction, by decreasing eigenvalue."""
    if not components:
        raise InputError(
            "The rows that carry weight do not differ measurably, so there is no component. "
            "Check the data, and that its weight is not concentrated on one row."
        )
    return np.argsort([-component.found.value for component in components], kind="stable")


def sign_of(q: Array) -> float:
    """The sign that makes the first largest loading of `q`, (1, n_columns), positive."""
    leader = int(first_maximum(namespace(q).abs(q), _SIGN_TOLERANCE)[0, 0])
    return -1.0 if q[0, leader] < 0 else 1.0


def project(problem: Problem, q: np.ndarray) -> np.ndarray:
    """X q / √r, from the variables in use alone."""
    operator, owners = problem.operator, problem.margins.variable_of_column
    used = problem.margins.used_by(q)
    if used.mean() < 0.5:
        columns = np.flatnonzero(used[owners])
        operator = cast(DataOperator, operator.restrict(operator.backend.asarray(columns)))
        q = q[:, columns]
    return to_host(operator.project_rows(operator.backend.asarray(q)))


def _stacked(rows: list[np.ndarray]) -> np.ndarray:
    """Rows of one matrix, as the solver usually leaves them, are put in order within it."""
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
            "sparse_rows": component.sparse_rows,
            "sparse_columns": component.sparse_columns,
            "row_radius": component.row_radius,
            "column_radius": component.column_radius,
            "n_row_groups": component.n_row_groups,
            "n_column_groups": component.n_column_groups,
            "n_tied": component.n_tied,
            "iterations": component.found.iterations,
            "full_passes": component.full_passes,
            "converged": component.found.converged,
            "norm_residual": component.norm_residual,
            "radius_residual": component.radius_residual,
            "orthogonality_residual": component.orthogonality_residual,
        }
        for position, component in zip(order, components, strict=True)
    ]
    names = [f"dim{number}" for number in range(1, len(records) + 1)]
    return pd.DataFrame(records, index=pd.Index(names, name="dimension"))
