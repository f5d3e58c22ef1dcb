"""The noise floor: the eigenvalue that the same fit reaches in data without structure."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from smca_accel import progress
from smca_accel.backend import Array, to_host
from smca_accel.data.chromosomes import genome_order
from smca_accel.data.numbers import ratio
from smca_accel.data.partition import evenly_spaced
from smca_accel.encoding.counts import CountCoding
from smca_accel.encoding.problem import Problem
from smca_accel.errors import silenced
from smca_accel.fit.solution import Solution
from smca_accel.fit.sparsity import Sparsity
from smca_accel.operators.base import Deflated, MatrixLike, Operator, Scaled
from smca_accel.operators.flipped import SignFlipped
from smca_accel.solver.als import ascent
from smca_accel.solver.component import Limits, Settings, saving_to
from smca_accel.solver.sgsvd import Infeasible, sgsvd
from smca_accel.solver.svd import rough_row_vectors
from smca_accel.solver.vectors import unit

# A component is structure if its eigenvalue is more than the first of these times the floor.
LEAST_RATIO, CLEAR_RATIO = 1.1, 1.25
# Given the components to take out first, this draws the operator of data without structure.
Null = Callable[[list[int], np.random.Generator], Operator]

_BLOCK, _LEAST_BLOCKS, _MOST_PATTERNS = 100, 10, 256
_LARGEST_LEVERAGE = 0.9
# The floor of small data varies more, and costs less. It is the largest of up to this many draws.
_LARGE_CELLS, _DRAWS_IF_LARGE, _DRAWS_IF_SMALL = 10**5, 2, 12
_CLEAR_SPREADS = 10
# Above this size a floor is first measured roughly, from a few starts and in a few passes.
_ROUGH_CELLS, _ROUGH_STARTS, _ROUGH_PASSES, _MOST_ROUGH_PASSES = 10**6, 4, 3, 8
# A converged floor is at most about the first times the rough one. See Method in the manual.
_ROUGH_SHORTFALL, _STILL_RISING = 1.25, 1.005
_ROUGH_TOLERANCE = 1e-3
_TOLERANCE, _SVD_TOLERANCE, _SVD_ITERATIONS = 1e-4, 1e-2, 30
_START_VECTORS, _START_VARIABLES, _START_ITERATIONS = 8, 2_000, 2
_MOST_CELLS_DRAWN = 10**7


@dataclass(eq=False)
class _Floor:
    """What is known of the floor of one sparsity, in the data less the `removed` components."""

    removed: list[int]
    # The rising eigenvalues of a rough search on the first draw, and each draw's converged one.
    bounds: list[float] = field(default_factory=list)
    draws: list[float] = field(default_factory=list)
    # The draw that is being worked on.
    null: Operator | None = None
    ascent: Iterator[float] | None = None
    # The generator of the first draw, as it was before that, and the best row vector on the draw.
    # A floor of the same data less more components begins from them.
    first_rng: np.random.Generator | None = None
    first_p: Array | None = None

    @property
    def estimate(self) -> float:
        """The floor or, before any draw has converged, a value that it is unlikely to exceed."""
        return max([*self.bounds, *self.draws]) * (1 if self.draws else _ROUGH_SHORTFALL)


class NullFits:
    """A fit, and the means to repeat it on data without structure."""

    def __init__(
        self,
        problem: Problem,
        solution: Solution,
        count: int,
        sparsity: Sparsity,
        settings: Settings,
    ) -> None:
        self._problem, self._solution, self._settings = problem, solution, settings
        with silenced():
            self._rows, self._columns = sparsity.groupings(problem)
        self._plan = sparsity.plan(max(count, len(solution.values)), self._rows, self._columns)
        self._rng = np.random.default_rng((settings.seed, 1))
        self._eigenvalues = solution.values**2
        if (
            problem.imputation is not None
            and problem.observed is not None
            and not problem.ungrouped
        ):
            # Imputed cells agree with the axes by construction, so they are no evidence for them.
            images = to_host(problem.observed.apply(problem.observed.backend.asarray(solution.q)))
            self._eigenvalues = (images * solution.p).sum(axis=1) ** 2

    def _limits_of(self, number: int) -> Limits:
        return self._plan[self._solution.diagnostics["order"].iloc[number] - 1]

    def _leading_of_some(self, null: Operator) -> Array:
        """Noise has no leading vectors worth many passes, so some variables give the starts."""
        margins, seed = self._problem.margins, self._settings.seed
        some = evenly_spaced(np.flatnonzero(margins.informative), _START_VARIABLES)
        entries = np.flatnonzero(np.isin(margins.variable_of_column, some))
        values, vectors = rough_row_vectors(
            null.restrict(null.backend.asarray(entries)),
            _START_VECTORS,
            tol=_SVD_TOLERANCE,
            max_iter=_START_ITERATIONS,
            seed=seed,
        )
        return values[:, None] * vectors

    def _first_component(
        self, null: Operator, limits: Limits, is_centred: bool = True, tol: float = _SVD_TOLERANCE
    ) -> tuple[float, Array | None]:
        """Return the first eigenvalue of `null` and, if that is sparse, its row vector."""
        settings = replace(self._settings, tol=max(_TOLERANCE, self._settings.tol))
        rows, columns = self._rows.constraints, self._columns.constraints
        rows = replace(rows, basis=rows.basis[: int(is_centred), :])
        if limits != Limits():
            try:
                found = sgsvd(
                    null, rows, columns, [limits], settings, None, self._leading_of_some(null)
                ).components
                return (found[0].triplet.value ** 2, found[0].triplet.p) if found else (0.0, None)
            except Infeasible:
                pass  # the eigenvalue without limits is an upper bound
        values, _ = rough_row_vectors(
            Deflated(null, rows.basis, columns.basis),
            1,
            tol=tol,
            max_iter=_SVD_ITERATIONS,
            seed=settings.seed,
        )
        return float(values[0]) ** 2 if values.shape[0] else 0.0, None


class NoiseFloor(NullFits):
    """The floors of a fit of genotypes or of a wide table, each measured when it is needed."""

    def __init__(self, problem: Problem, solution: Solution, *others: Any) -> None:
        super().__init__(problem, solution, *others)
        self._null, settings = null_of(problem, solution), self._settings
        self._floors: dict[Limits, _Floor] = {}
        n_cells = len(problem.labels.rows) * len(problem.labels.variables)
        self._most_draws = _DRAWS_IF_LARGE if n_cells > _LARGE_CELLS else _DRAWS_IF_SMALL
        self._is_rough = n_cells > _ROUGH_CELLS and settings.exact and not settings.refit
        if self._is_rough:
            self._settings = replace(settings, tol=max(_ROUGH_TOLERANCE, settings.tol))

    def ratio(self, number: int, removed: list[int], needed: float | None) -> float:
        """Return a component's eigenvalue over the floor of the data less the `removed` ones.

        The floor is measured only as well as it takes to compare the result with `needed`, which is
        None if the verdict does not depend on it.
        """
        limits = self._limits_of(number)
        eigenvalue, floor = float(self._eigenvalues[number]), self._floors.get(limits)
        # Taking out more only lowers the floor, so an earlier one that is cleared will do.
        if floor is None or (
            floor.removed != removed and not self._settles(eigenvalue, floor, needed)
        ):
            last, floor = floor, _Floor(removed)
            if self._is_rough and last is not None and last.first_p is not None:
                floor.first_rng, floor.first_p = last.first_rng, last.first_p
                # A draw that is cleared need not be repeated, even if another is still wanted.
                if needed and eigenvalue > needed * last.estimate:
                    floor.bounds, floor.draws = last.bounds, last.draws
            self._floors[limits] = floor
        with progress.task("Noise floor"), saving_to(None):
            while not self._settles(eigenvalue, floor, needed):
                reached = max([*floor.bounds, *floor.draws], default=0)
                least = needed if self._is_rough and needed else LEAST_RATIO
                if reached and eigenvalue <= least * reached:
                    return eigenvalue / reached
                if len(floor.draws) == self._most_draws:
                    break
                self._measure(floor, limits)
        return eigenvalue / max(floor.estimate, 1e-12 * eigenvalue, 1e-300)

    def _settles(self, eigenvalue: float, floor: _Floor, needed: float | None) -> bool:
        """Return whether no more work on the floor could count against the component."""
        draws = floor.draws
        if not draws and len(floor.bounds) < _ROUGH_PASSES:
            return False
        if self._is_rough and needed is None:
            return True
        if self._is_rough and needed and len(draws) == self._most_draws:
            return eigenvalue > needed * floor.estimate
        if eigenvalue <= CLEAR_RATIO * floor.estimate:
            return False
        if self._most_draws == _DRAWS_IF_LARGE:
            return True
        return len(draws) > 2 and bool(eigenvalue > np.mean(draws) + _CLEAR_SPREADS * np.std(draws))

    def _measure(self, floor: _Floor, limits: Limits) -> None:
        """Raise the rough floor by one pass or, once that gains little, converge on a draw."""
        if floor.null is None:
            rows = self._rows.constraints.limited(*limits.rows)
            columns = self._columns.constraints.limited(*limits.columns)
            rng = self._rng
            if not floor.draws and floor.first_rng is not None:
                rng = deepcopy(floor.first_rng)
            elif not floor.draws:
                floor.first_rng = deepcopy(rng)
            floor.null = self._null(floor.removed, rng)
            is_plain = columns.is_sparse and not (rows.is_sparse or columns.may_overlap)
            if self._is_rough and is_plain and not floor.draws:
                rows = replace(rows, basis=rows.basis[:1, :])
                starts = self._starts(floor.null, floor.removed)
                if floor.first_p is not None:
                    starts[-1:, :] = floor.first_p
                floor.ascent = ascent(floor.null, rows, columns, starts)
        bounds = floor.bounds
        is_rising = len(bounds) < _ROUGH_PASSES or bounds[-1] > _STILL_RISING * bounds[-2]
        if floor.ascent is not None and is_rising and len(bounds) < _MOST_ROUGH_PASSES:
            bounds.append(next(floor.ascent))
            return
        eigenvalue, p = self._first_component(floor.null, limits)
        if not floor.draws:
            floor.first_p = p
        floor.draws.append(eigenvalue)
        floor.null = floor.ascent = None

    def _starts(self, null: Operator, removed: list[int]) -> Array:
        """Return the leading vectors of some variables, and that of the fit's strongest selection.

        A block of linked variants keeps its strength, and random starts can miss it.
        """
        backend, q = null.backend, np.delete(self._solution.q, removed, axis=0)
        starts = self._rng.standard_normal((_ROUGH_STARTS, null.shape[0]))
        leading = to_host(self._leading_of_some(null))[: _ROUGH_STARTS - 1]
        starts[1 : 1 + len(leading)] = leading
        q = q[np.count_nonzero(q, axis=1) < q.shape[1] / 2]
        if len(columns := np.flatnonzero(q.any(axis=0))):
            part = null.restrict(backend.asarray(columns))
            images = to_host(part.apply(backend.asarray(q[:, columns]), True))
            starts[0] = images[np.linalg.norm(images, axis=1).argmax()]
        return unit(backend.asarray(starts))


def null_of(problem: Problem, solution: Solution) -> Null:
    """Choose the data without structure: shuffled groups, independent counts or random signs."""
    if problem.ungrouped is not None:
        return partial(_shuffled, *problem.ungrouped, len(problem.labels.rows))
    if isinstance(problem.coding, CountCoding):
        return _independent_counts(solution, problem)
    return partial(_sign_flipped, problem, solution)


def _shuffled(
    problem: Problem, members: np.ndarray, n_groups: int, _: list[int], rng: np.random.Generator
) -> Operator:
    """Return the operator of groups whose labels are shuffled among the rows with weight."""
    held, members = problem.margins.row_masses > 0, members.copy()
    members[held] = rng.permutation(members[held])
    return problem.between(members, n_groups)


def _independent_counts(solution: Solution, problem: Problem) -> Null:
    """Return the null of a CA: counts with the same expected margins, and no association."""
    rows, columns = solution.margins.row_masses, solution.margins.column_masses
    total, backend = min(solution.weighting.total, 1e15), problem.operator.backend

    def draw(removed: list[int], rng: np.random.Generator) -> Operator:
        if len(rows) * len(columns) <= _MOST_CELLS_DRAWN:
            counts, size = rng.poisson(total * np.outer(rows, columns)), total
        else:
            from scipy.sparse import coo_array

            size = int(np.clip(total, 1, _MOST_CELLS_DRAWN))
            cells = tuple(rng.choice(len(masses), size, p=masses) for masses in (rows, columns))
            counts = coo_array((np.ones(size), cells), (len(rows), len(columns))).tocsr()
        roots = np.sqrt(rows), np.sqrt(columns)
        scales = (
            backend.asarray(ratio(np.ones_like(r), r * (size * total) ** 0.25)) for r in roots
        )
        trivial = (backend.asarray(root[None]) for root in roots)
        return Deflated(Scaled(MatrixLike(counts, backend), *scales), *trivial)

    return draw


def _sign_flipped(
    problem: Problem, solution: Solution, removed: list[int], rng: np.random.Generator
) -> Operator:
    """Take some components out of X, and give each row a random sign in each block of variables.

    A block of neighbouring variants keeps its linkage. In a table each variable is a block.
    """
    operator = problem.observed or problem.operator
    margins = problem.margins
    loci = problem.labels.loci
    blocks = np.arange(len(margins.informative))
    if loci is not None:
        order = genome_order(loci)
        length = np.clip(margins.informative.sum() // _LEAST_BLOCKS, 1, _BLOCK)
        blocks[order] = np.maximum(margins.informative[order].cumsum() - 1, 0) // length
    patterns, roots = blocks % _MOST_PATTERNS, np.sqrt(margins.row_masses)
    held = np.flatnonzero(roots)
    flips = np.zeros((patterns.max() + 1, len(roots)), dtype=bool)
    flips[:, held] = rng.integers(2, size=(len(flips), len(held)), dtype=np.uint8)
    vectors = np.vstack([roots, problem.covariate_vectors, solution.p[removed]])

    # The residuals fill fewer dimensions than the signs spread them over. These scales restore
    # the variance in each dimension, among the rows and within each variable.
    of_rows = ((len(held) - 1) / max(1, len(held) - len(vectors))) ** 0.5
    n_columns = np.bincount(margins.variable_of_column, margins.column_masses > 0)
    freedom = np.maximum(n_columns - solution.labels.has_levels, 1)
    leverages = solution.squares_by_variable(solution.q[removed]).sum(axis=0) / freedom
    scales = of_rows / np.sqrt(1 - np.minimum(leverages, _LARGEST_LEVERAGE))
    known = None
    if operator is problem.operator and solution.gradients is not None:
        known = solution.gradients[removed]
    return SignFlipped.of(
        operator, flips, patterns, margins.variable_of_column, vectors, scales, known
    )
