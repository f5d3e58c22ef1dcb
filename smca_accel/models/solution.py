"""The solver's components, brought to the host in their final order and sign."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from smca_accel.backend import to_host
from smca_accel.models.problem import Labels, Problem
from smca_accel.operators.margins import Margins
from smca_accel.solver.decomposition import Component
from smca_accel.solver.vectors import first_maximum

# Wide enough that the sign of a balanced binary variable survives the solver's tolerance.
_SIGN_TOLERANCE = 1e-4
# The SVD and POCS leave rounding where the exact half-step leaves zeros.
_LEAST_CONTRIBUTION = 1e-22


@dataclass(frozen=True, eq=False)
class Solution:
    """All that the fitted results derive from. Matrices have one row per component."""

    labels: Labels
    margins: Margins
    values: np.ndarray  # δ
    p: np.ndarray
    q: np.ndarray
    row_projections: np.ndarray  # X q / √r, which also exists for rows without mass
    inertias_along_p: np.ndarray | None  # (Xᵀ p)²; None where that is (δ q)²
    squared_distances: np.ndarray  # ‖X_i‖² / r
    diagnostics: pd.DataFrame
    kernels: str

    @property
    def dimensions(self) -> pd.Index:
        return self.diagnostics.index

    @property
    def sparse_rows(self) -> np.ndarray:
        return self.diagnostics["sparse_rows"].to_numpy()

    def by_variable(self, per_level: np.ndarray) -> np.ndarray:
        """Add up each variable's levels."""
        return np.array([np.bincount(self.margins.variable_of_level, row) for row in per_level])

    @cached_property
    def selections(self) -> list[np.ndarray]:
        """The positions of each component's variables, by decreasing contribution."""
        selections = []
        for contributions in self.by_variable(self.q**2):
            used = np.flatnonzero(contributions > _LEAST_CONTRIBUTION)
            # Rounded, so that ties keep the data's order on every back end.
            relative = (contributions[used] / contributions.max()).round(9)
            selections.append(used[np.argsort(-relative, kind="stable")])
        return selections


def collect(problem: Problem, components: list[Component]) -> Solution:
    """Sort by eigenvalue, and make each component's first largest loading positive."""
    operator = problem.operator
    order = np.argsort([-component.found.value for component in components], kind="stable")
    ordered = [components[position] for position in order]
    found = [component.found for component in ordered]
    p, q = np.vstack([to_host(f.p) for f in found]), np.vstack([to_host(f.q) for f in found])
    for own_p, own_q in zip(p, q, strict=True):
        if own_q[first_maximum(np.abs(own_q)[None, :], _SIGN_TOLERANCE)[0, 0]] < 0:
            own_p *= -1
            own_q *= -1
    for vectors in (p, q):
        vectors += 0.0  # turns -0.0 into 0.0

    inertias = None
    if any(f.pull is not None for f in found):
        inertias = np.vstack([to_host(f.value * f.q if f.pull is None else f.pull) for f in found])
        inertias **= 2
    return Solution(
        labels=problem.labels,
        margins=problem.margins,
        values=np.array([f.value for f in found]),
        p=p,
        q=q,
        row_projections=_project_rows(problem, q),
        inertias_along_p=inertias,
        squared_distances=to_host(operator.squared_distances()),
        diagnostics=_diagnostics(ordered, order),
        kernels=operator.description,
    )


def _project_rows(problem: Problem, q: np.ndarray) -> np.ndarray:
    """X q / √r, from the variables in use alone."""
    operator, owners = problem.operator, problem.margins.variable_of_level
    used = np.bincount(owners, q.any(axis=0)) > 0
    if used.mean() < 0.5:
        operator = operator.take_variables(operator.backend.asarray(np.flatnonzero(used)))
        q = q[:, used[owners]]
    return to_host(operator.project_rows(operator.backend.asarray(q)))


def _diagnostics(components: list[Component], order: np.ndarray) -> pd.DataFrame:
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
