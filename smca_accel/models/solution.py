"""The solver's components, brought to the host in their final order and sign."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from smca_accel.backend import to_host
from smca_accel.data.partition import Partition
from smca_accel.data.ranges import ranges
from smca_accel.models.problem import Labels, Problem
from smca_accel.operators.margins import Margins
from smca_accel.solver.decomposition import Component
from smca_accel.solver.vectors import first_maximum

# Wide enough that the sign of a balanced binary variable survives the solver's tolerance.
_SIGN_TOLERANCE = 1e-4
# The SVD and POCS leave rounding where the exact half-step leaves zeros.
_LEAST_CONTRIBUTION = 1e-22
_TIE_DIGITS = 9
_MOVED_AT_ONCE = 1 << 14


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
        return self._variables.sum(per_level)

    @cached_property
    def contributions(self) -> np.ndarray:
        """Of each variable. One that is not selected has exactly zero."""
        shares = np.empty((len(self.q), len(self.labels.variables)))
        for own, q in zip(shares, self.q, strict=True):
            own[:] = self.by_variable(q * q)
            own[own <= _LEAST_CONTRIBUTION] = 0
        return shares

    def ranking(self, component: int, limit: int | None = None) -> np.ndarray:
        """The positions of a component's variables, by decreasing contribution, up to `limit`."""
        shares = self.contributions[component]
        top, least = shares.max(), 0.0
        if limit is not None and limit < np.count_nonzero(shares):
            least = max(0.0, np.partition(shares, -limit)[-limit] - 2 * top * 10**-_TIE_DIGITS)
        used = np.flatnonzero(shares > least)
        # Rounded, so that ties keep the data's order on every back end.
        return used[np.argsort(-(shares[used] / top).round(_TIE_DIGITS), kind="stable")][:limit]

    def take_variables(self, chosen: np.ndarray) -> "Solution":
        """The part about the variables marked in `chosen`."""
        labels, columns = self.labels, chosen[self.margins.variable_of_level]
        levels = columns[labels.columns]
        positions = np.searchsorted(np.flatnonzero(columns), labels.columns[levels])
        inertias = self.inertias_along_p
        return replace(
            self,
            labels=Labels(labels.rows, labels.variables[chosen], labels.levels[levels], positions),
            margins=self.margins.take_variables(chosen),
            q=self.q.compress(columns, axis=1),
            inertias_along_p=None if inertias is None else inertias.compress(columns, axis=1),
        )

    @cached_property
    def _variables(self) -> Partition:
        return Partition(self.margins.variable_of_level)


def collect(problem: Problem, components: list[Component]) -> Solution:
    """Sort by eigenvalue, and make each component's first largest loading positive.

    The components' long vectors may be overwritten: a genome's are too large to hold twice.
    """
    operator = problem.operator
    order = np.argsort([-component.found.value for component in components], kind="stable")
    ordered = [components[position] for position in order]
    found = [component.found for component in ordered]
    p, q = np.vstack([to_host(f.p) for f in found]), _stacked([to_host(f.q) for f in found])
    for own_p, own_q in zip(p, q, strict=True):
        if own_q[first_maximum(np.abs(own_q)[None, :], _SIGN_TOLERANCE)[0, 0]] < 0:
            own_p *= -1
            own_q *= -1
        own_p += 0.0  # turns -0.0 into 0.0
        own_q += 0.0

    values, masses = np.array([f.value for f in found]), problem.margins.row_masses
    inertias, only_svd = None, all(f.pull is None for f in found)
    if only_svd and masses.all():
        projections = values[:, None] * p / np.sqrt(masses)
    else:
        projections = _project_rows(problem, q)
    if not only_svd:
        pairs = zip(found, q[:, None, :], strict=True)
        pulls = [f.value * own if f.pull is None else to_host(f.pull) for f, own in pairs]
        inertias = _stacked(pulls)
        inertias **= 2
    return Solution(
        labels=problem.labels,
        margins=problem.margins,
        values=values,
        p=p,
        q=q,
        row_projections=projections,
        inertias_along_p=inertias,
        squared_distances=to_host(operator.squared_distances()),
        diagnostics=_diagnostics(ordered, order),
        kernels=operator.description,
    )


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
