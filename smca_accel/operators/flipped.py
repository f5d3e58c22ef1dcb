"""X with the signs of some cells flipped, which keeps their sizes and destroys their structure."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from smca_accel.accel.signs import ENTRIES_AT_ONCE, flipped_adjoint, flipped_product
from smca_accel.backend import Array, to_host
from smca_accel.data.partition import Partition, ranges
from smca_accel.operators.base import Operator, Wrapper
from smca_accel.operators.calls import CallOperator, masked_calls
from smca_accel.operators.coded import CodedOperator
from smca_accel.operators.dosage import DosageOperator
from smca_accel.operators.joined import JoinedOperator
from smca_accel.operators.matrices import DenseOperator
from smca_accel.operators.packed import PackedOperator


@dataclass(frozen=True, eq=False)
class SignFlipped(Wrapper):
    """X[i, j] = signs[patterns[j], i] * (whole − row_vectorsᵀ loadings)[i, j] * scales[j].

    Flipping the sign of a cell is the same as taking twice the data without it, less all the data.
    So two ordinary products give this one, and the kernels need to know nothing of signs. `masked`
    holds zero in the flipped cells or, since packed calls may have no code for zero, the entry of
    code 3. The first row vector is √r, and its loadings take that entry out again.
    """

    whole: Operator
    masked: Operator
    signs: Array
    patterns: np.ndarray
    row_vectors: Array
    loadings: Array
    scales: Array

    @classmethod
    def of(
        cls,
        whole: Operator,
        flips: np.ndarray,
        pattern_of_variable: np.ndarray,
        variable_of_column: np.ndarray,
        row_vectors: np.ndarray,
        scales: np.ndarray,
        known: np.ndarray | None = None,
    ) -> "SignFlipped":
        """Flip the rows that `flips`, (n_patterns, n_rows), marks for each variable.

        `row_vectors` are orthonormal and start with √r. X is first projected off them.
        `scales` has a factor for each variable. `known` holds Xᵀ times the last few row vectors.
        """
        backend, patterns = whole.backend, pattern_of_variable[variable_of_column]
        vectors = backend.asarray(row_vectors)
        masked, fill = _masked(whole, flips, pattern_of_variable, patterns)
        loadings, stop = backend.zeros(len(row_vectors), whole.shape[1]), len(row_vectors)
        loadings[0, :] = -fill
        if known is not None and len(known):
            stop -= len(known)
            loadings[stop:, :] = backend.asarray(known)
        if stop > 1:
            loadings[1:stop, :] = whole.apply_adjoint(vectors[1:stop, :])
        signs, factors = map(backend.asarray, (1.0 - 2.0 * flips, scales[variable_of_column]))
        return cls(whole, masked, signs, patterns, vectors, loadings, factors)

    def apply(self, q: Array, approximate: int = False) -> Array:
        q = q * self.scales
        masked, whole = self.masked.apply(q, approximate), self.whole.apply(q, approximate)
        return flipped_product(masked, whole, q, *self._by_pattern, self.row_vectors, self.loadings)

    def apply_adjoint(self, p: Array, approximate: int = False) -> Array:
        difference = self.masked.apply_adjoint(2 * p, approximate)
        # A few vectors at a time, since a second result for a whole genome would add to the peak.
        for first, stop in ranges(p.shape[0], max(4, 4 * ENTRIES_AT_ONCE // self.shape[1])):
            difference[first:stop, :] -= self.whole.apply_adjoint(p[first:stop, :], approximate)
        terms = self.row_vectors, self.loadings
        return flipped_adjoint(difference, p, *self._by_pattern, *terms, self.scales)

    def restrict(self, columns: Array) -> Operator:
        return replace(
            self,
            whole=self.whole.restrict(columns),
            masked=self.masked.restrict(columns),
            patterns=self.patterns[to_host(columns)],
            loadings=self.backend.xp.take(self.loadings, columns, axis=1),
            scales=self.backend.xp.take(self.scales, columns),
        )

    @cached_property
    def _by_pattern(self) -> tuple[Partition, Array]:
        """The columns of each pattern in use, and its signs."""
        used = np.bincount(self.patterns) > 0
        labels, positions = (used.cumsum() - 1)[self.patterns], np.flatnonzero(used)
        signs = self.signs
        if len(positions) < signs.shape[0]:
            signs = self.backend.xp.take(signs, self.backend.asarray(positions), axis=0)
        return Partition(labels, self.backend), signs


def _masked(
    whole: Operator, flips: np.ndarray, of_variables: np.ndarray, of_columns: np.ndarray
) -> tuple[Operator, Array]:
    """Return X with one entry for each column in the flipped cells, and those entries."""
    backend = whole.backend
    xp, zeros = backend.xp, backend.zeros(whole.shape[1])
    if isinstance(whole, DenseOperator):
        flipped = xp.take(backend.asarray(flips.T), backend.asarray(of_columns), axis=1)
        matrix = xp.where(flipped, 0.0, whole.matrix)
        return replace(whole, matrix=matrix), zeros
    if isinstance(whole, CodedOperator):
        flipped = xp.take(backend.asarray(flips), backend.asarray(of_variables), axis=0)
        return replace(whole, codes=xp.where(flipped, 0, whole.codes)), zeros
    if isinstance(whole, JoinedOperator):
        each = [
            _masked(part, flips, of_variables[variables], of_columns[columns])
            for part, variables, columns in zip(
                whole.parts, whole.variables, whole.positions, strict=True
            )
        ]
        fill = whole.joined([fill[None, :] for _, fill in each])[0, :]
        return replace(whole, parts=[part for part, _ in each]), fill
    if isinstance(whole, DosageOperator):
        of_digits = of_variables.repeat(whole.n_digits)
        calls, fill = _masked(whole.calls, flips, of_variables, of_columns)
        digits, fills = _masked(whole.digits, flips, of_digits, of_digits)
        fill = fill + xp.sum(xp.reshape(fills, (-1, whole.n_digits)), axis=1)
        return replace(whole, calls=calls, digits=digits), fill
    packed = cast(CallOperator, whole)
    table = (packed if isinstance(packed, PackedOperator) else packed.whole).table
    return masked_calls(packed, flips, of_variables), xp.reshape(table[:, 3, :], (-1,))
