"""Components one after another, each orthogonal to those before it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

from smca_accel import progress
from smca_accel.backend import Array
from smca_accel.operators.base import Counted, Deflated, Operator
from smca_accel.solver import journal
from smca_accel.solver.component import Found, Settings, find_component
from smca_accel.solver.residuals import Component, checked, largest_overlaps
from smca_accel.solver.side import Side
from smca_accel.solver.starts import mixed_starts, start_pool
from smca_accel.solver.svd import RANK_TOLERANCE, rough_row_vectors, truncated_svd
from smca_accel.solver.vectors import Store
from smca_accel.solver.working_set import WorkingSet

# Starts need only point the right way.
_START_TOLERANCE = 1e-2
_START_ITERATIONS = 8
_START_VECTORS = 12


class Sparsity(NamedTuple):
    """What one component is asked for. None is no constraint."""

    row_radius: float | None = None
    column_radius: float | None = None
    column_count: int | None = None


class Decomposition(NamedTuple):
    components: list[Component]
    # The rough leading row singular vectors that sparse components started from, if any did.
    leading: Array | None


class Infeasible(Exception):
    """No start led to a vector that meets the constraints of one component."""

    def __init__(self, index: int, option: str, reached: float) -> None:
        super().__init__(index, option, reached)
        # The component's place in the extraction, the field of `Sparsity` at fault, and the value
        # that the nearest vector found would need.
        self.index, self.option, self.reached = index, option, reached


def decompose(
    operator: Operator,
    rows: Side,
    columns: Side,
    plan: Sequence[Sparsity],
    settings: Settings,
    guess: Array | None = None,
) -> Decomposition:
    """One component for each entry of `plan`, in that order; fewer if the rank runs out.

    `rows` and `columns` hold the groups, and as their bases the trivial vectors of X, if any.
    `guess` holds row vectors near the leading singular ones.
    """
    extraction = _Extraction(operator, rows, columns, plan, settings, guess)
    with progress.task("Components", len(plan)) as advance:
        while len(extraction.components) < len(plan) and (added := extraction.extend()):
            advance(added)
    return Decomposition(extraction.components, extraction.leading)


class _Extraction:
    def __init__(
        self,
        operator: Operator,
        rows: Side,
        columns: Side,
        plan: Sequence[Sparsity],
        settings: Settings,
        guess: Array | None,
    ) -> None:
        self.operator, self.guess = Counted(operator), guess
        self.rows, self.columns, self.plan, self.settings = rows, columns, plan, settings
        self.components: list[Component] = []
        self.leading: Array | None = None
        self._pools: dict[tuple[float | None, int | None], WorkingSet] = {}

    def extend(self) -> int:
        """Add the next sparse component, or the next run of unconstrained ones. Say how many."""
        self.operator.passes = 0
        waiting = self.plan[len(self.components) :]
        free = list(takewhile(lambda s: not any(x.is_sparse for x in self._sides(s)), waiting))
        batch = self._journalled(
            lambda: self._singular_triplets(len(free)) if free else self._sparse(waiting[0])
        )
        if not batch:
            return 0
        overlaps = [
            largest_overlaps(self.rows.basis, [found.p for found in batch]),
            largest_overlaps(self.columns.basis, [found.q for found in batch]),
        ]
        if not free or len(batch) < len(waiting):  # an SVD leaves its vectors together already
            batch = [self._stored(found) for found in batch]
        for found, sparsity, *own in zip(batch, waiting, *overlaps, strict=False):
            sides = self._sides(sparsity)
            self.components.append(checked(found, *sides, self.operator.passes, max(own)))
        return len(batch)

    def _journalled(self, compute: Callable[[], list[Found]]) -> list[Found]:
        if (kept := journal.current.get()) is None:
            return compute()
        if not (index := len(self.components)):
            kept.begin(self.operator.whole, self.rows, self.columns, (self.plan, self.settings))
        if (entry := kept.recall(index)) is None:
            entry = journal.Entry(compute(), self.operator.passes, self.leading)
            kept.record(index, entry)
        batch, self.operator.passes, self.leading = entry
        return batch

    @cached_property
    def _stores(self) -> tuple[Store, Store, Store]:
        """For p, q and Xᵀp. A genome's vectors are too long to copy for each component."""
        most, columns = min(len(self.plan), *self.operator.shape), self.columns.basis
        return Store(self.rows.basis, most), Store(columns, most), Store(columns[:0, :], most)

    def _stored(self, found: Found) -> Found:
        """`found`, held in the stores. Later components will be orthogonal to it."""
        rows, columns, pulls = self._stores
        p, q = rows.append(found.p), columns.append(found.q)
        self.rows = replace(self.rows, basis=rows.filled)
        self.columns = replace(self.columns, basis=columns.filled)
        pull = None if found.pull is None else pulls.append(found.pull)
        return found._replace(p=p, q=q, pull=pull)

    def _sides(self, sparsity: Sparsity) -> tuple[Side, Side]:
        columns = self.columns.limited(sparsity.column_radius, sparsity.column_count)
        return self.rows.limited(sparsity.row_radius), columns

    def _singular_triplets(self, count: int) -> list[Found]:
        settings = self.settings
        operator: Operator = self.operator
        if self.components:
            operator = Deflated(operator, self.rows.basis, self.columns.basis)
        svd = truncated_svd(
            operator,
            count,
            tol=settings.tol,
            max_iter=settings.max_iter,
            seed=settings.seed,
            guess=None if self.components else self.guess,
        )
        p, q = svd.row_vectors, svd.column_vectors
        pulls = self.operator.apply_adjoint(p) if self.components and p.shape[0] else None
        triplets = []
        for i in range(p.shape[0]):
            pull = None if pulls is None else pulls[i : i + 1, :]
            work = svd.iterations, svd.converged
            triplets.append(
                Found(p[i : i + 1, :], q[i : i + 1, :], float(svd.values[i]), *work, pull)
            )
        return [found for found in triplets if self._is_real(found)]

    def _sparse(self, sparsity: Sparsity) -> list[Found]:
        index, settings = len(self.components), self.settings
        leading = self._leading_vectors()
        if index >= leading.shape[0]:
            return []
        rows, columns = self._sides(sparsity)
        # The papers start each component from the singular vector of the same rank.
        first = None if settings.exact else leading[index : index + 1, :]
        starts = mixed_starts(leading, rows, settings.n_starts, (settings.seed, index), first)
        found = find_component(self.operator, rows, columns, starts, self._pool(columns), settings)

        # POCS meets a radius only roughly; its residual is reported instead.
        rows_ok, columns_ok = (
            bool((side.admits if settings.exact else side.is_orthonormal)(x)[0, 0])
            for side, x in ((rows, found.p), (columns, found.q))
        )
        if rows_ok and columns_ok and self._is_real(found):
            return [found]
        # Asking for more than the rank is asking for as many as there are.
        if 0 < index < leading.shape[0] < len(self.plan) or not self._singular_triplets(1):
            return []
        if not columns.is_sparse or (rows.is_sparse and columns_ok):
            raise Infeasible(index, "row_radius", float(rows.group_norm(found.p)[0, 0]))
        if columns.count is not None:
            raise Infeasible(index, "column_count", 0)
        raise Infeasible(index, "column_radius", float(columns.group_norm(found.q)[0, 0]))

    def _leading_vectors(self) -> Array:
        """The leading row singular vectors of X, each times its value."""
        if self.leading is None:
            settings, count = self.settings, len(self.plan)
            tol, max_iter = settings.tol, settings.max_iter
            if settings.exact:
                count, tol, max_iter = (
                    max(count, _START_VECTORS),
                    _START_TOLERANCE,
                    _START_ITERATIONS,
                )
            values, vectors = rough_row_vectors(
                self.operator,
                count,
                tol=tol,
                max_iter=max_iter,
                seed=settings.seed,
                guess=self.guess,
            )
            self.leading = values[:, None] * vectors
        return self.leading

    def _pool(self, columns: Side) -> WorkingSet | None:
        # A lone start has no race, and so no full pass until it has converged.
        if not (self.settings.exact and columns.is_sparse and self.settings.n_starts > 1):
            return None
        if (key := (columns.radius, columns.count)) not in self._pools:
            whole, seed = WorkingSet.everything(self.operator, columns), (self.settings.seed, 0, 1)
            self._pools[key] = start_pool(whole, self._leading_vectors(), seed)
        return self._pools[key].under(columns.basis)

    def _is_real(self, found: Found) -> bool:
        greatest = max((component.found.value for component in self.components), default=0.0)
        return found.value > RANK_TOLERANCE**0.5 * greatest
