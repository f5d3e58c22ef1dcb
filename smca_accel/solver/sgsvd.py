"""The sparse generalised SVD: Algorithm 1 of Guillemot et al. (2020).

The paper finds R components one after another, each orthogonal to those before it::

    for ℓ = 1, …, R:
        choose a starting point
        repeat until convergence:
            p ← proj(X q, B₁,₂(c₁) ∩ B₂(1) ∩ P⊥)
            q ← proj(Xᵀp, B₁,₂(c₂) ∩ B₂(1) ∩ Q⊥)
            δ ← pᵀX q
        append p to P and q to Q

===========================  =================================================================
in the paper                 here
===========================  =================================================================
X, with masses and weights   `operator`. The caller applies the weights, and removes them.
R, and c₁ and c₂ for each ℓ  `plan`, which holds one `Limits` for each component
P and Q                      `rows.basis` and `columns.basis`
B₁,₂(c) ∩ B₂(1) ∩ P⊥         a `ConstraintSet`: `row_set` for p, and `column_set` for q
the starting point           `starts.Starts` makes several, and `multistart` keeps the best
the inner loop, and ε        `als.alternate`, and `settings.tol`
proj                         `half_step.exact_half_step`, or `pocs_half_step`
p, q and δ                   a `Triplet`
===========================  =================================================================

docs/developers/method.md lists where the solver departs from the paper.

References
----------
Guillemot, V., Le Borgne, J., Gloaguen, A., Tenenhaus, A., Saporta, G., Chollet, S., Beaton, D. and
Abdi, H. (2020). Sparse multiple correspondence analysis. 52èmes Journées de Statistique, 830-835.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import takewhile
from typing import NamedTuple

from smca_accel import progress
from smca_accel.backend import Array, to_host
from smca_accel.operators.base import CountingOperator, Deflated, Operator
from smca_accel.solver.component import (
    Component,
    Entry,
    Limits,
    Settings,
    Triplet,
    VectorDiagnostics,
    current_checkpoint,
    largest_overlaps,
)
from smca_accel.solver.constraints import ConstraintSet
from smca_accel.solver.multistart import find_component
from smca_accel.solver.starts import Starts
from smca_accel.solver.svd import RANK_TOLERANCE, RowSpace, truncated_svd
from smca_accel.solver.vectors import Store

# A δ must be this many times another to be a better optimum, and not the same one.
_BETTER = 1 + 1e-6


class Decomposition(NamedTuple):
    components: list[Component]
    # The approximate singular vectors that sparse components started from, if there were any.
    leading: Array | None


class Infeasible(Exception):
    """No start led to vectors that meet the constraints of one component."""

    def __init__(self, index: int, axis: int, radius_needed: float) -> None:
        super().__init__(index, axis, radius_needed)
        # The axis is 0 if the limit on the rows is too tight, and 1 if that on the columns is.
        # The radius is that of the nearest vector found, or 0 under a count.
        self.index, self.axis, self.radius_needed = index, axis, radius_needed


def sgsvd(
    operator: Operator,
    rows: ConstraintSet,
    columns: ConstraintSet,
    plan: Sequence[Limits],
    settings: Settings,
    guess: Array | None = None,
    leading: Array | None = None,
) -> Decomposition:
    """Find one component for each entry of `plan`, or fewer if the rank of X runs out.

    `rows` and `columns` hold the groups, and have no limit yet. Their bases hold the trivial
    vectors of X, if it has any. `guess` holds row vectors near the leading singular ones.
    Sparse components start from `leading` if it is given, instead of from singular vectors of X.
    """
    checkpoint = current_checkpoint()
    checkpoint.begin(operator, rows, columns, plan, settings)
    search = _Extraction(CountingOperator(operator), len(plan), settings, guess)
    search.starts.leading = leading
    components, bases = search.components, _Bases(rows, columns, min(len(plan), *operator.shape))

    with progress.task("Components", len(plan)) as advance:
        while (index := len(components)) < len(plan):  # for ℓ = 1, …, R
            sets = [bases.constraint_sets(limits) for limits in plan[index:]]
            # Components with no limit are singular triplets, and one SVD gives a run of them.
            n_plain = len(list(takewhile(lambda pair: not any(s.is_sparse for s in pair), sets)))

            if (entry := checkpoint.recall(index)) is None:
                entry = search.next_triplets(*sets[0], n_plain)
                checkpoint.record(index, entry)
            triplets, passes, search.starts.leading = entry
            if not triplets:
                break

            overlaps = bases.largest_overlaps(triplets)
            # A last SVD needs no copy: nothing follows it, and its vectors are together already.
            if not n_plain or index + len(triplets) < len(plan):
                triplets = [bases.append(triplet) for triplet in triplets]
            for i, triplet in enumerate(triplets):
                row_set, column_set = sets[i][0], _limit_met(sets[i][1], triplet)
                p = VectorDiagnostics.of(triplet.p, row_set)
                q = VectorDiagnostics.of(triplet.q, column_set)
                components.append(Component(triplet, p, q, passes, overlaps[i]))
            advance(len(triplets))
    return Decomposition(components, search.starts.leading)


def _limit_met(columns: ConstraintSet, triplet: Triplet) -> ConstraintSet:
    """Return the set that q must lie in. A radius does not hold for a q that is not shrunk."""
    if triplet.subset_size is None:
        return columns
    return replace(columns, radius=None, count=triplet.subset_size)


class _Bases:
    """P and Q: the vectors to which the next component must be orthogonal."""

    def __init__(self, rows: ConstraintSet, columns: ConstraintSet, room: int) -> None:
        self._rows, self._columns, self._room = rows, columns, room

    def constraint_sets(self, limits: Limits) -> tuple[ConstraintSet, ConstraintSet]:
        return self._rows.limited(*limits.rows), self._columns.limited(*limits.columns)

    def largest_overlaps(self, triplets: list[Triplet]) -> list[float]:
        """Return each new triplet's largest inner product with a vector that came before it."""
        of_rows = largest_overlaps(self._rows.basis, [triplet.p for triplet in triplets])
        of_columns = largest_overlaps(self._columns.basis, [triplet.q for triplet in triplets])
        return list(map(max, of_rows, of_columns))

    def append(self, triplet: Triplet) -> Triplet:
        """Append p to P and q to Q. The triplet that is returned refers to those copies."""
        rows, columns, gradients = self._stores
        p, q = rows.append(triplet.p), columns.append(triplet.q)
        self._rows = replace(self._rows, basis=rows.filled)
        self._columns = replace(self._columns, basis=columns.filled)
        gradient = None if triplet.gradient is None else gradients.append(triplet.gradient)
        return triplet._replace(p=p, q=q, gradient=gradient)

    @cached_property
    def _stores(self) -> list[Store]:
        """Room for every p, q and Xᵀp, since a genome's vectors are too long to copy often."""
        first_vectors = self._rows.basis, self._columns.basis, self._columns.basis[:0, :]
        return [Store(vectors, self._room) for vectors in first_vectors]


class _Extraction:
    """The body of the paper's outer loop: it finds the triplets that come after `components`."""

    def __init__(
        self, operator: CountingOperator, n_wanted: int, settings: Settings, guess: Array | None
    ) -> None:
        self.components: list[Component] = []
        self.starts = Starts(operator, n_wanted, settings, guess)
        self._operator, self._n_wanted = operator, n_wanted
        self._settings, self._guess = settings, guess

    def next_triplets(self, rows: ConstraintSet, columns: ConstraintSet, n_plain: int) -> Entry:
        """Find `n_plain` singular triplets or, if that is 0, one sparse triplet."""
        # A resumed fit forms the small factor again, but an earlier component has counted that.
        used = any(c.columns.is_sparse and not c.rows.is_sparse for c in self.components)
        if used and not n_plain and self._row_space:
            _ = self._starts_in_row_space
        self._operator.passes = 0
        triplets = (
            self._singular(rows, columns, n_plain) if n_plain else self._sparse(rows, columns)
        )
        return Entry(triplets, self._operator.passes, self.starts.leading)

    def _sparse(self, rows: ConstraintSet, columns: ConstraintSet) -> list[Triplet]:
        """Run ALS from several starts. The list is empty if the rank of X has run out."""
        index = len(self.components)
        n_singular_vectors = self.starts.singular_vectors().shape[0]
        if index >= n_singular_vectors:
            return []
        space = None if rows.is_sparse else self._row_space
        if space and (reduced := space.reduced(rows)):
            small = self._best(space.factor, self._starts_in_row_space, reduced, columns)
            triplet = space.lifted(small, rows)
        else:
            triplet = self._best(self._operator, self.starts, rows, columns)

        rows_met, columns_met = self._meets(triplet, rows, columns)
        if rows_met and columns_met and self._is_above_rounding(triplet):
            return [triplet]
        # A request for more components than the rank gets as many as can be found.
        if 0 < index < n_singular_vectors < self._n_wanted or not self._singular(rows, columns, 1):
            return []
        if not columns.is_sparse or (rows.is_sparse and columns_met):
            raise Infeasible(index, 0, float(rows.group_norm(triplet.p)[0, 0]))
        raise Infeasible(
            index, 1, 0 if columns.count else float(columns.group_norm(triplet.q)[0, 0])
        )

    def _singular(self, rows: ConstraintSet, columns: ConstraintSet, count: int) -> list[Triplet]:
        """Compute the leading singular triplets of what the earlier components leave of X."""
        settings, is_first = self._settings, not self.components
        svd = truncated_svd(
            self._operator if is_first else Deflated(self._operator, rows.basis, columns.basis),
            count,
            tol=settings.tol,
            max_iter=settings.max_iter,
            seed=settings.seed,
            guess=self._guess if is_first else None,
        )
        p, q = svd.row_vectors, svd.column_vectors
        gradients = None if is_first or not p.shape[0] else self._operator.apply_adjoint(p)
        triplets = []
        for i in range(p.shape[0]):
            gradient = None if gradients is None else gradients[i : i + 1, :]
            vectors = p[i : i + 1, :], q[i : i + 1, :]
            triplets.append(
                Triplet(*vectors, float(svd.values[i]), svd.iterations, svd.converged, gradient)
            )
        return list(filter(self._is_above_rounding, triplets))

    def _meets(self, triplet: Triplet, rows: ConstraintSet, columns: ConstraintSet) -> list[bool]:
        """Return whether p and q are feasible."""
        # POCS meets a radius only roughly, so its residual is reported instead of refused.
        met = [
            (limit.contains if self._settings.exact else limit.is_orthonormal)(x)[0, :]
            for limit, x in ((rows, triplet.p), (_limit_met(columns, triplet), triplet.q))
        ]
        return to_host(rows.backend.xp.concat(met)).tolist()

    def _best(
        self, operator: Operator, starts: Starts, rows: ConstraintSet, columns: ConstraintSet
    ) -> Triplet:
        """Return the best triplet from the first set of starts, unless the second beats it."""
        settings, pool = self._settings, starts.pool(columns)
        search = partial(find_component, operator, rows, columns, pool=pool, settings=settings)
        first = starts.row_vectors(len(self.components), rows)
        if settings.refit:
            return search(rows.backend.xp.concat([first, starts.second(rows, columns)]))
        triplet = search(first)
        if not all(self._meets(triplet, rows, columns)):
            return triplet
        second = starts.second(rows, columns, rival=triplet.p)
        other = search(second) if second.shape[0] else triplet
        if other.value > _BETTER * triplet.value and all(self._meets(other, rows, columns)):
            return other._replace(from_second_starts=True)
        return triplet

    @cached_property
    def _starts_in_row_space(self) -> Starts:
        assert self._row_space is not None
        return self.starts.within(self._row_space)

    @cached_property
    def _row_space(self) -> RowSpace | None:
        return RowSpace.of(self._operator)

    def _is_above_rounding(self, triplet: Triplet) -> bool:
        greatest = max((component.triplet.value for component in self.components), default=0.0)
        return triplet.value > RANK_TOLERANCE**0.5 * greatest
