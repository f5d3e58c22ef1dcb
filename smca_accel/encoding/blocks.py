"""The blocks of a multiple factor analysis: their first eigenvalues, and how alike they are."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.backend import to_host
from smca_accel.data.memberships import Memberships
from smca_accel.data.partition import ranges
from smca_accel.encoding.coding import Blocks
from smca_accel.encoding.mixed import reweighted
from smca_accel.encoding.problem import Problem
from smca_accel.errors import InputError, counted, name_some, spell
from smca_accel.operators.base import Operator
from smca_accel.solver.svd import truncated_svd

_TOLERANCE, _MAX_ITERATIONS, _ENTRIES_AT_ONCE = 1e-10, 500, 1 << 22


def block_of_each(
    blocks: Any, variables: pd.Index, inputs: pd.Index
) -> tuple[pd.Index, np.ndarray]:
    """Return the blocks' names, and the block of each variable."""
    if not hasattr(blocks, "items") or not len(blocks):
        raise InputError(
            f"An MFA needs {spell('blocks')}, which gives the columns of each block by its name. "
            f"Without blocks, use {spell('the FAMD estimator')}."
        )
    listed = Memberships.of(blocks, inputs, "blocks")
    if len(names := inputs[listed.members].difference(variables, sort=False)):
        raise InputError(
            f"{spell('blocks')} lists {name_some(names)}, which are supplementary or covariates. "
            "List only the columns that are analysed."
        )
    listed = Memberships.of(blocks, variables, "blocks")
    uses = np.bincount(listed.members, minlength=len(variables))
    if len(names := variables[uses == 0]):
        raise InputError(
            f"{spell('blocks')} leaves out {counted(len(names), 'column')}: {name_some(names)}. "
            "Put each in a block, make it supplementary, or leave it out "
            f"({spell('DataFrame.drop')})."
        )
    if len(names := variables[uses > 1]):
        raise InputError(
            f"{spell('blocks')} lists {name_some(names)} in several blocks. Keep each in one."
        )
    return listed.names.rename("block"), listed.groups[np.argsort(listed.members)]


def balanced(problem: Problem, names: pd.Index, of_variable: np.ndarray) -> Problem:
    """Divide each block by its first eigenvalue. This can be repeated, once gaps are filled."""
    if len(idle := names[np.bincount(of_variable, problem.margins.informative) == 0]):
        raise InputError(
            f"No variable with weight varies in these blocks: {name_some(idle)}. Leave them out."
        )
    inertias = _BlockInertias(problem.adjusted(), of_variable)
    eigenvalues = inertias.first_eigenvalues()
    before = np.bincount(
        of_variable[problem.margins.variable_of_column], problem.margins.column_inertias
    )
    if len(idle := names[eigenvalues <= 1e-10 * before]):
        raise InputError(
            f"The {spell('covariates')} explain all of these blocks: {name_some(idle)}. Leave "
            "them out."
        )
    overall = eigenvalues if problem.blocks is None else eigenvalues * problem.blocks.eigenvalues
    blocks = Blocks(names, of_variable, overall, inertias.rv_coefficients(), partial=np.zeros(0))
    return replace(reweighted(problem, 1 / eigenvalues[of_variable]), blocks=blocks)


class _BlockInertias:
    """The inertias within and between the blocks of a problem."""

    def __init__(self, problem: Problem, of_variable: np.ndarray) -> None:
        self._operator = problem.operator
        of_column = of_variable[problem.margins.variable_of_column]
        self._inside = of_column == np.arange(of_variable.max() + 1)[:, None]
        self._is_tall = self._operator.shape[0] > self._operator.shape[1]
        gram = self._operator.column_gram() if self._is_tall else None
        self._gram = None if gram is None else to_host(gram)

    def first_eigenvalues(self) -> np.ndarray:
        if self._gram is not None:
            return np.array(
                [np.linalg.eigvalsh(self._gram[inside][:, inside])[-1] for inside in self._inside]
            )
        limits: dict[str, Any] = {"tol": _TOLERANCE, "max_iter": _MAX_ITERATIONS, "seed": 0}
        return np.array(
            [
                (to_host(truncated_svd(part, 1, **limits).values) ** 2).sum()
                for part in self._parts()
            ]
        )

    def rv_coefficients(self) -> np.ndarray:
        """Return ‖X_aᵀ X_b‖² for each pair of blocks, over the same for each with itself."""
        inside = 1.0 * self._inside
        links = self._by_products() if self._gram is None else inside @ self._gram**2 @ inside.T
        norms = np.sqrt(np.diag(links))
        return np.minimum(links / np.outer(norms, norms), 1)

    def _parts(self) -> list[Operator]:
        on = self._operator.backend.asarray
        return [self._operator.restrict(on(np.flatnonzero(inside))) for inside in self._inside]

    def _by_products(self) -> np.ndarray:
        """Add up the same squares from a few unit vectors of the short side at a time."""
        operator, inside = self._operator, 1.0 * self._inside
        (short, long), links = sorted(operator.shape), np.zeros((len(inside), len(inside)))
        parts = [] if self._is_tall else self._parts()
        for first, stop in ranges(short, max(1, _ENTRIES_AT_ONCE // long)):
            units = operator.backend.asarray(np.eye(stop - first, short, first))
            if self._is_tall:
                lines = to_host(operator.apply_adjoint(operator.apply(units)))
                links += inside[:, first:stop] @ lines**2 @ inside.T
            else:
                lines = np.array([to_host(part.row_gram(units)).ravel() for part in parts])
                links += lines @ lines.T
        return links


def partial_coordinates(problem: Problem, of_variable: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Place the rows by each block alone. The mean over the blocks is X q / √r."""
    operator, count = problem.operator, of_variable.max() + 1
    partial = np.empty((count, len(q), operator.shape[0]))
    for block in range(count):
        columns = np.flatnonzero(of_variable[problem.margins.variable_of_column] == block)
        part = operator.restrict(operator.backend.asarray(columns))
        partial[block] = to_host(part.project_rows(operator.backend.asarray(count * q[:, columns])))
    return partial
