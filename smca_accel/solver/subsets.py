"""The best subset: the largest δ on a given number of column groups, without shrinkage.

On a fixed subset, ALS finds the leading singular pair under the constraints of orthogonality. A
small problem tries every subset. A larger one swaps groups in and out of its best few while δ
rises.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from math import comb, log
from typing import NamedTuple

from smca_accel.backend import Array, to_host
from smca_accel.data.partition import greatest, ranges
from smca_accel.solver.als import Iterate, WorkingSet, alternate
from smca_accel.solver.component import Settings
from smca_accel.solver.constraints import FEASIBILITY_TOLERANCE, ConstraintSet
from smca_accel.solver.half_step import exact_half_step
from smca_accel.solver.vectors import norm, unit

# The increasing positions of some groups, among all of them.
Groups = tuple[int, ...]

# A batch has as many subsets as keep its product within this many operations, within these bounds.
_BATCH_WORK, _LEAST_BATCH, _MOST_BATCH = 1 << 23, 8, 256
# Every subset is tried if that takes at most this many batches.
_EXHAUSTIVE_BATCHES = 8
_SUBSETS_PER_PARENT = 32
_MAX_PARENTS = 200
# Subsets are ranked roughly, since the error of δ is about the square of that of the vectors.
_RANKING_TOLERANCE, _RANKING_ITERATIONS = 1e-3, 24
# Subsets whose δ agree this closely tie, and the one that was found first wins.
_TIE = 1e-7
# A group is idle if its contribution is below the first, and below the second over the count.
_LEAST_CONTRIBUTION, _LEAST_SHARE_OF_MEAN = 2e-6, 2e-4
# A subset with an idle group misses the count, so it wins only with over twice the δ of any other.
_WORTH_IF_IDLE = 0.5


class Solved(NamedTuple):
    """The component on one subset."""

    working: WorkingSet
    state: Iterate
    iterations: int


class _Ranked(NamedTuple):
    groups: Groups
    merit: float
    p: Array


def unshrunk(
    whole: WorkingSet,
    rows: ConstraintSet,
    q: Array,
    starts: Array,
    settings: Settings,
    thorough: bool = True,
) -> tuple[Solved | None, int]:
    """Return the best component found on as many groups as the limit gives q, and that number.

    The component is None if no subset allows one. The search begins with the groups of q, which
    belongs to the first of `starts`, and with the groups that each start correlates with most.
    Unless it is `thorough`, it follows only the best subset, and makes a few swaps.
    """
    constraints, xp = whole.constraints, rows.backend.xp
    used = constraints.parts(q)[0, :] > 0
    count = constraints.count or int(xp.count_nonzero(used))
    if not count or (constraints.is_nested and not xp.any(used)):
        return None, count
    if constraints.is_nested:
        # Only shrinkage selects inside the groups, so its selection stays as it is.
        atoms = WorkingSet.everything(whole.operator, constraints.disjoint)
        atoms = replace(atoms, entries=whole.entries)
        subset = _listed(atoms.groups[atoms.constraints.parts(q)[0, :] > 0])
        return _solve(atoms, rows, [subset], starts[:1, :], settings.tol, settings.max_iter), count
    first = _listed(whole.groups[used]) if int(xp.count_nonzero(used)) <= count else ()
    return _best_subset(whole, rows, first, count, starts, settings, thorough), count


def tries_all(whole: WorkingSet, rows: ConstraintSet, count: int | None = None) -> bool:
    """Return whether the subsets of `count` groups, or of the set's count, are few enough."""
    count, n_groups = count or whole.constraints.count, whole.constraints.n_groups
    if count is None or whole.constraints.is_nested:
        return False
    most = _EXHAUSTIVE_BATCHES * _batch_size(whole, rows, count)
    return n_groups <= most and comb(n_groups, count) <= most


def _best_subset(
    whole: WorkingSet,
    rows: ConstraintSet,
    first: Groups,
    count: int,
    starts: Array,
    settings: Settings,
    thorough: bool,
) -> Solved | None:
    search = _SubsetSearch(whole, rows, count, settings, thorough)
    search.begin(first, starts)
    if thorough and tries_all(whole, rows, count):
        search.try_all(starts[:1, :])
    else:
        search.swap_while_better()
    counted = replace(whole.constraints, radius=None, count=count)
    for groups, _, p in search.ranking[:_LEAST_BATCH]:
        solved = _solve(whole, rows, [groups], p, settings.tol, settings.max_iter)
        q = whole.adopt(solved.state.columns.x, solved.working)
        if (rows.contains(solved.state.rows.x) & counted.contains(q))[0, 0]:
            return solved
    return None


def _listed(groups: Array) -> Groups:
    return tuple(to_host(groups).tolist())


@dataclass(frozen=True, eq=False, kw_only=True)
class _OnSubsets(ConstraintSet):
    """For each start, the unit vectors that are orthogonal to `basis` and zero outside a subset."""

    inside: Array  # (batch, n_entries); 1 on the subset, else 0
    bases: Array  # (batch, n_constraints, n_entries); orthonormal or zero rows

    @classmethod
    def of(cls, constraints: ConstraintSet, inside: Array) -> "_OnSubsets":
        backend, xp = constraints.backend, constraints.backend.xp
        # The row of zeros keeps the matrices from being empty when there is no constraint.
        basis = xp.concat([constraints.basis, backend.zeros(1, inside.shape[1])])
        _, values, bases = xp.linalg.svd(inside[:, None, :] * basis, full_matrices=False)
        bases = xp.where(values[:, :, None] > FEASIBILITY_TOLERANCE / 10, bases, 0.0)
        fields = constraints.groups, constraints.weights, constraints.basis
        return cls(*fields, inside=inside, bases=bases)

    def projected(self, vectors: Array) -> Array:
        xp, x = self.backend.xp, vectors * self.inside
        for _ in range(2):
            x = (x - (x[:, None, :] @ self.bases.mT @ self.bases)[:, 0, :]) * self.inside
        # Orthogonality can leave nothing but rounding of a group, or of the whole subset.
        length = norm(x)
        kept = self.groups.spread(self.groups.norms(x) > FEASIBILITY_TOLERANCE / 10 * length)
        return xp.where(kept & (length > 1e-9 * norm(vectors)), x, 0.0)


def _solve(
    pool: WorkingSet,
    rows: ConstraintSet,
    subsets: Sequence[Groups],
    p: Array,
    tol: float,
    max_iter: int,
) -> Solved:
    """Run ALS on each of `subsets`, as one batch. `p` holds one start for each, or one for all."""
    backend = rows.backend
    working = pool.narrow(_marks(pool, [tuple(sorted(set().union(*subsets)))])[0, :])
    inside = working.constraints.entries_in(_marks(working, subsets))
    columns, zeros = _OnSubsets.of(working.constraints, inside), backend.zeros(len(subsets), 1)
    start = Iterate.cold(rows, columns, p + zeros)
    state, iterations = alternate(
        working.operator,
        rows,
        columns,
        exact_half_step,
        start,
        tol=tol,
        max_iter=max_iter,
        momentum=True,
    )
    return Solved(working, state, iterations)


def _marks(working: WorkingSet, subsets: Sequence[Groups]) -> Array:
    """Mark each subset among the groups of `working`: (len(subsets), n_groups)."""
    backend, xp = working.constraints.backend, working.constraints.backend.xp
    # Shifted apart, the subsets form one increasing list that can be searched at once.
    stride = int(working.groups[-1]) + 1
    listed = [n * stride + group for n, groups in enumerate(subsets) for group in groups]
    members = backend.asarray([*listed, len(subsets) * stride], xp.int64)
    wanted = xp.reshape(stride * backend.arange(len(subsets))[:, None] + working.groups, (-1,))
    found = xp.take(members, xp.searchsorted(members, wanted)) == wanted
    return xp.reshape(found, (len(subsets), -1))


def _batch_size(whole: WorkingSet, rows: ConstraintSet, count: int) -> int:
    n_rows, n_columns = whole.operator.shape
    # Many groups cost much to keep track of, even on few rows.
    work = max(n_rows, 20 * count) * max(count * n_columns // whole.constraints.n_groups, 1)
    # With sparse rows, a half-step can need a search of its own for each subset.
    most = 2 * _LEAST_BATCH if rows.is_sparse else _MOST_BATCH
    return max(_LEAST_BATCH, min(_BATCH_WORK // work, most))


class _SubsetSearch:
    """The subsets that were tried for one component, and the best of them in `ranking`."""

    def __init__(
        self, whole: WorkingSet, rows: ConstraintSet, count: int, settings: Settings, thorough: bool
    ) -> None:
        self.backend, self.xp = rows.backend, rows.backend.xp
        self.whole, self.rows, self.count, self.settings = whole, rows, count, settings
        self.batch = _batch_size(whole, rows, count) if thorough else _LEAST_BATCH
        self.n_parents = max(1, self.batch // _SUBSETS_PER_PARENT)
        self.swaps_left = _MAX_PARENTS if thorough else 3
        self.ranking: list[_Ranked] = []
        self._tried: set[Groups] = set()

    def begin(self, first: Groups, starts: Array) -> None:
        orders = self._by_decreasing(self.whole, self.whole.breakpoints(starts), self.count)
        others = (group for group in orders[0] if group not in first)
        filled = (*first, *others)[: self.count] if len(first) < self.count else first
        subsets = [tuple(sorted(groups)) for groups in (filled, *orders)]
        self._try(self.whole, subsets, self.xp.concat([starts[:1, :], starts]))

    def try_all(self, p: Array) -> None:
        # The noise reaches the subsets that are uncorrelated with p.
        p = p + unit(self.backend.row_noise((0,), 1, p.shape[1])) / 2
        self._try(self.whole, list(combinations(_listed(self.whole.groups), self.count)), p)

    def swap_while_better(self) -> None:
        """Swap within a pool of groups, and renew the pool by a full pass if that helped."""
        xp, whole, best = self.xp, self.whole, None
        while self.swaps_left and self.ranking and self.ranking[0] is not best:
            best, leaders = self.ranking[0], self.ranking[: self.n_parents]
            breakpoints = whole.breakpoints(xp.concat([leader.p for leader in leaders]))
            limit = replace(whole.constraints, radius=None, count=self.count)
            counted = replace(whole, constraints=limit)
            held = xp.any(_marks(whole, [leader.groups for leader in leaders]), axis=0)
            pool = whole.narrow(held | counted.candidates(breakpoints, reserve=1))
            offered, done = set(_listed(pool.groups)), set()
            while self.swaps_left:
                leaders = self.ranking[: self.n_parents]
                waiting = (s for s in leaders if s.groups not in done and offered >= {*s.groups})
                if (parent := next(waiting, None)) is None:
                    break
                done.add(parent.groups)
                self.swaps_left -= 1
                self._try(pool, self._neighbours(pool, parent), parent.p)

    def _neighbours(self, pool: WorkingSet, parent: _Ranked) -> list[Groups]:
        """Swap the weakest groups for the strongest outsiders, singly and several at once."""
        xp, constraints = self.xp, pool.constraints
        gradient, held = pool.operator.apply_adjoint(parent.p), _marks(pool, [parent.groups])
        inside = constraints.entries_in(held)
        strengths = constraints.breakpoints(gradient) * constraints.weights
        promises = constraints.breakpoints(gradient * (1 - inside)) * constraints.weights
        (weakest,) = self._by_decreasing(pool, xp.where(held, -strengths, -xp.inf), self.count)
        n_outside = min(constraints.n_groups - self.count, max(self.count, self.batch))
        (strongest,) = self._by_decreasing(pool, xp.where(held, -xp.inf, promises), n_outside)

        sizes = (2**power for power in range(1, min(self.count, n_outside).bit_length()))
        swaps = [(weakest[:size], strongest[:size]) for size in sizes]
        pairs = product(range(min(self.count, self.batch)), range(min(n_outside, self.batch)))
        ranks = sorted(pairs, key=lambda pair: (pair[0] + 1) * (pair[1] + 1))
        ranks = ranks[: max(self.batch - len(swaps), _LEAST_BATCH // 2)]
        swaps += [([weakest[leaving]], [strongest[entering]]) for leaving, entering in ranks]
        members = set(parent.groups)
        return [tuple(sorted(members.difference(out).union(into))) for out, into in swaps]

    def _by_decreasing(self, pool: WorkingSet, scores: Array, count: int) -> list[list[int]]:
        """List the `count` groups with the highest scores in each row. Ties keep their order."""
        xp, lists = self.xp, []
        finite = xp.where(xp.isfinite(scores), xp.abs(scores), 0.0)
        rounded = xp.round(scores / (_TIE * xp.max(finite) + 1e-300))
        for row in range(scores.shape[0]):
            line = rounded[row, :]
            leading = xp.nonzero(line >= greatest(line[None, :], max(count, 1))[0, 0])[0]
            order = xp.take(leading, xp.argsort(-xp.take(line, leading), stable=True))
            lists.append(to_host(xp.take(pool.groups, order[:count])).tolist())
        return lists

    def _try(self, pool: WorkingSet, subsets: list[Groups], p: Array) -> None:
        """Rank the subsets that are new. `p` holds one start for each, or one for all."""
        xp, places = self.xp, {}
        for place, groups in enumerate(subsets):
            if groups not in self._tried:
                self._tried.add(groups)
                places[groups] = place if p.shape[0] > 1 else 0
        new = list(places)
        for first, stop in ranges(len(new), max(self.batch, 2 * _LEAST_BATCH)):
            batch = new[first:stop]
            starts = xp.take(p, self.backend.asarray([places[s] for s in batch], xp.int64), axis=0)
            solved = _solve(pool, self.rows, batch, starts, _RANKING_TOLERANCE, _RANKING_ITERATIONS)
            x = solved.state.rows.x
            for row, merit in enumerate(self._merits(solved, batch)):
                if merit > 0:
                    self.ranking.append(_Ranked(batch[row], merit, x[row : row + 1, :]))
            self.ranking.sort(key=lambda ranked: -round(log(ranked.merit) / _TIE))
            del self.ranking[max(self.n_parents, _LEAST_BATCH) :]

    def _merits(self, solved: Solved, subsets: list[Groups]) -> list[float]:
        """Return each subset's δ: less if a group is idle, and 0 if it has no feasible vector."""
        xp, (working, state, _) = self.xp, solved
        constraints, q = working.constraints, state.columns.x
        contributions = (constraints.breakpoints(q) * constraints.weights) ** 2
        least = min(_LEAST_CONTRIBUTION, _LEAST_SHARE_OF_MEAN / self.count)
        idle = xp.any(_marks(working, subsets) & (contributions < least), axis=1, keepdims=True)
        feasible = self.rows.contains(state.rows.x) & constraints.is_orthonormal(q)
        merits = xp.where(idle, _WORTH_IF_IDLE * state.value, state.value)
        return to_host(xp.where(feasible, merits, 0.0)[:, 0]).tolist()
