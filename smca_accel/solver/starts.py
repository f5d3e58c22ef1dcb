"""The row vectors from which ALS starts. The problem is not convex, so they should differ.

A weak signal in a few variables is lost in the singular vectors, and no mixture of them is near it.
But any one of its variables correlates with the others, and their sum is near it.
"""

from math import ceil

from smca_accel.backend import Array, namespace, to_host
from smca_accel.data.partition import greatest, ranges
from smca_accel.operators.base import CountingOperator, project_off
from smca_accel.solver.als import WorkingSet
from smca_accel.solver.component import Limit, Settings
from smca_accel.solver.constraints import ConstraintSet
from smca_accel.solver.svd import RowSpace, rough_row_vectors
from smca_accel.solver.vectors import best_distinct, divide, first_maximum, norm, unit

# As many variables are tried as keep one pass within this many operations, and their vectors within
# this many entries. If those are too few, they would seldom include a weak signal, so none is.
_WORK, _ENTRIES, _LEAST_TRIED, _MOST_TRIED = 1 << 35, 1 << 22, 64, 512
# A batch has at least this many vectors, and more if their products have this few entries.
_LEAST_BATCH, _BATCH_ENTRIES = 16, 1 << 19
# The number of starts that go into each step of summing.
_KEPT = 128, 48, 24, 16
_SAME_START = 0.9
_MOST_WITHOUT_POOL = 1 << 15
_PROBES = 16
_LEAST_NOISE_PROBES = 4
# Each probe adds its own selection to the pool, and this many more groups or this share of all.
_LEAST_NOMINEES = 512
_NOMINATED_SHARE = 1 / 200
# The share of the groups that the pool takes for lying in the span of the leading vectors.
# With the nominees, it fits in the memory of a cohort that is streamed in a quarter of its size.
_POOLED_SHARE = 1 / 32
# The singular vectors only have to point roughly the right way. Any rougher, they miss a weak
# signal whose eigenvalue is at the edge of the noise.
_SVD_TOLERANCE, _SVD_ITERATIONS, _SVD_VECTORS = 1e-2, 8, 12
SMALL_MATRIX = 1 << 21


class Correlates:
    """Promising starts for components that select among `whole`.

    `leading` holds the leading row singular vectors, which say what variables are strong.
    """

    def __init__(self, whole: WorkingSet, leading: Array) -> None:
        self._whole, columns, (n_rows, n_columns) = whole, whole.constraints, whole.operator.shape
        size = columns.count or ceil(((columns.radius or 1) / columns.least_radius) ** 2)
        self._batch = max(_LEAST_BATCH, _BATCH_ENTRIES // max(n_rows, n_columns))
        self._size = min(size, columns.n_groups)
        n_tried = min(_WORK // (n_rows * n_columns), _ENTRIES // n_rows, _MOST_TRIED)
        # Each is X q, for a q on `size` groups. So its norm is a δ.
        self._images = leading[:0, :]
        if n_tried >= _LEAST_TRIED:
            images = self._of_strong_groups(leading, n_tried)
            scores = self._strength_of_correlates(images)
            for count in _KEPT:
                best = _by_decreasing(scores, count)
                images = self._summed(columns.backend.xp.take(images, best, axis=0))
                scores = norm(images)[:, 0]
            self._images = images

    def starts(self, rows: ConstraintSet, count: int, rival: Array | None = None) -> Array:
        """Return up to `count` different starts: the largest that the earlier components leave.

        With `rival`, the best p so far, they are only those that promise more than it does.
        """
        xp, left = rows.backend.xp, project_off(self._images, rows.basis)
        if not left.shape[0]:
            return left
        scores, starts = norm(left).T, unit(left)
        least = 1e-3 * xp.max(norm(self._images))
        if rival is not None:
            least = xp.maximum(least, norm(project_off(self._summed(rival), rows.basis)))
            scores = xp.where(xp.abs(rival @ starts.T) > _SAME_START, 0.0, scores)
        alike = to_host(xp.abs(starts @ starts.T) > _SAME_START)
        chosen = best_distinct(to_host(scores), alike, count, float(xp.max(least)), 1e-4)
        return xp.take(starts, rows.backend.asarray(chosen, xp.int64), axis=0)

    def _of_strong_groups(self, leading: Array, count: int) -> Array:
        """Return a row vector for each strong group: its part of the axis that it follows most."""
        whole, xp = self._whole, namespace(leading)
        gradients = whole.operator.apply_adjoint(leading, True)
        strengths = whole.breakpoints_of(gradients)
        strong = xp.sort(_by_decreasing(xp.sum(strengths**2, axis=0), count))
        axes = first_maximum(xp.take(strengths, strong, axis=1).T, 1e-4)[:, 0]
        places = xp.searchsorted(strong, whole.groups)
        few = whole.only(places < xp.searchsorted(strong, whole.groups, side="right"))
        gradients, images = xp.take(gradients, few.entries, axis=1), []
        for first, stop in ranges(strong.shape[0], 4 * self._batch):
            inside = few.constraints.entries_in(strong[first:stop][:, None] == few.groups)
            q = inside * xp.take(gradients, axes[first:stop], axis=0)
            images.append(few.operator.apply(unit(q)))
        return unit(xp.concat(images))

    def _strength_of_correlates(self, p: Array) -> Array:
        """Add up the squared correlations of each p with its best groups, except the very best."""
        xp, sums = namespace(p), []
        for first, stop in ranges(p.shape[0], self._batch):
            best = greatest(self._whole.breakpoints(p[first:stop, :]), self._size)
            sums.append(xp.sum(best[:, :-1] ** 2, axis=1))
        return xp.concat(sums)

    def _summed(self, p: Array) -> Array:
        """Return X q for a q with equal norms on the groups that correlate most with each p.

        If the norms followed the correlations, a start would stay on the group that it came from.
        """
        xp, whole, images = namespace(p), self._whole, []
        for first, stop in ranges(p.shape[0], self._batch):
            gradients = whole.operator.apply_adjoint(unit(p[first:stop, :]), True)
            breakpoints = whole.breakpoints_of(gradients)
            cut = greatest(breakpoints, self._size)[:, :1]
            few, chosen = whole, breakpoints >= cut * (1 - 1e-4)
            if self._batch * self._size < whole.constraints.n_groups:
                few = whole.narrow(xp.any(chosen, axis=0))
                gradients = xp.take(gradients, few.entries, axis=1)
                chosen = xp.take(chosen, few.groups, axis=1)
            groups, inside = few.constraints.groups, few.constraints.entries_in(chosen)
            q = inside * divide(gradients, groups.spread(groups.norms(gradients)))
            images.append(few.operator.apply(unit(q), True))
        return xp.concat(images)


def _by_decreasing(scores: Array, count: int) -> Array:
    """Return the positions of the highest scores. The error of a product does not decide ties."""
    xp = namespace(scores)
    rounded = xp.round(divide(1e4 * scores, xp.max(scores)))
    return xp.argsort(-rounded, stable=True)[: min(count, scores.shape[0])]


class Starts:
    """The starting points of the sparse components of one decomposition."""

    def __init__(
        self, operator: CountingOperator, n_components: int, settings: Settings, guess: Array | None
    ) -> None:
        self._operator, self._n_components = operator, n_components
        self._settings, self._guess = settings, guess
        self._pools: dict[Limit, WorkingSet] = {}
        self._correlates: dict[Limit, Correlates] = {}
        self._space: RowSpace | None = None
        # What `singular_vectors` returns, once it has been computed or read from a checkpoint.
        self.leading: Array | None = None

    def singular_vectors(self) -> Array:
        """Return the leading row singular vectors of X, each times its singular value."""
        if self.leading is None:
            settings, count = self._settings, self._n_components
            tol, max_iter = settings.tol, settings.max_iter
            if settings.exact:
                count, tol, max_iter = max(count, _SVD_VECTORS), _SVD_TOLERANCE, _SVD_ITERATIONS
            values, vectors = rough_row_vectors(
                self._operator,
                count,
                tol=tol,
                max_iter=max_iter,
                seed=settings.seed,
                guess=self._guess,
                in_bytes=settings.exact,
            )
            self.leading = values[:, None] * vectors
        return self.leading

    def row_vectors(self, index: int, rows: ConstraintSet) -> Array:
        """Return the starts of the component with this index, as (n_starts, n_rows)."""
        settings, leading = self._settings, self.singular_vectors()
        # POCS starts from the singular vector of the same rank. The papers start at random.
        first = None if settings.exact else leading[index : index + 1, :]
        return mixed_starts(leading, rows, self._noise(settings.n_starts, index), first)

    def within(self, space: RowSpace) -> "Starts":
        """Return the same starts, as row vectors of the small factor of X."""
        starts = Starts(CountingOperator(space.factor), self._n_components, self._settings, None)
        starts.leading, starts._space = space.coordinates(self.singular_vectors()), space
        return starts

    def _noise(self, count: int, *key: int) -> Array:
        space, backend, seed = self._space, self._operator.backend, (self._settings.seed, *key)
        if space is None:
            return backend.row_noise(seed, count, self._operator.shape[0])
        return space.coordinates(backend.row_noise(seed, count, space.whole.shape[0]))

    def second(
        self, rows: ConstraintSet, columns: ConstraintSet, rival: Array | None = None
    ) -> Array:
        """Return further starts, if there are any that may beat the row vector `rival`."""
        settings, (n_rows, n_columns) = self._settings, self._operator.shape
        starts = rows.basis[:0, :]
        if not (settings.has_second_starts and settings.exact and settings.n_starts > 1):
            return starts
        if columns.is_sparse:
            if (limit := Limit(columns.radius, columns.count)) not in self._correlates:
                whole = WorkingSet.everything(self._operator.whole, columns)
                self._correlates[limit] = Correlates(whole, self.singular_vectors())
            starts = self._correlates[limit].starts(rows, settings.n_starts // 2, rival)
        # Each choice of row groups has optima of its own, and some are reached from few starts.
        by_group = rows.is_sparse and not (
            rows.keep_ties or rows.may_overlap or rows.takes_one_group
        )
        if by_group and n_rows * n_columns <= SMALL_MATRIX:
            noise = self._noise(3 * settings.n_starts, rows.basis.shape[0], 2)
            more = mixed_starts(self.singular_vectors(), rows, noise)
            starts = rows.backend.xp.concat([starts, more])
        return starts

    def pool(self, columns: ConstraintSet) -> WorkingSet | None:
        """Return the column groups among which the starts first select, or None for all."""
        # A single start has no rounds, and so no full pass until it has converged.
        if not (self._settings.exact and columns.is_sparse and self._settings.n_starts > 1):
            return None
        if (limit := Limit(columns.radius, columns.count)) not in self._pools:
            whole = WorkingSet.everything(self._operator, columns)
            seed = (self._settings.seed, 0, 1)
            self._pools[limit] = start_pool(whole, self.singular_vectors(), seed)
        return self._pools[limit].with_basis(columns.basis)


def start_pool(whole: WorkingSet, leading: Array, seed: tuple[int, ...]) -> WorkingSet:
    """Return the groups among which the starts of every component select.

    The pool holds the groups that lie most in the span of the leading singular vectors, since a
    sparse axis of structure is near some mixture of those. It also holds the groups that are most
    correlated with one of them or with noise, which favours large blocks of linked variants.
    """
    backend, n_groups = whole.constraints.backend, whole.constraints.n_groups
    if n_groups <= _MOST_WITHOUT_POOL:
        return whole
    xp, n_leading = backend.xp, leading.shape[0]
    noise = backend.row_noise(seed, max(_LEAST_NOISE_PROBES, _PROBES - n_leading), leading.shape[1])
    breakpoints = whole.breakpoints(unit(xp.concat([leading, noise], axis=0)))
    nominees = max(_LEAST_NOMINEES, int(_NOMINATED_SHARE * n_groups))
    # Each axis counts equally, or the weak ones would have no say.
    in_span = xp.sum(unit(breakpoints[:n_leading, :]) ** 2, axis=0, keepdims=True)
    chosen = whole.candidates(in_span**0.5, reserve=0, least=int(_POOLED_SHARE * n_groups))
    return whole.narrow(chosen | whole.candidates(breakpoints, reserve=1, least=nominees))


def mixed_starts(
    leading: Array,
    rows: ConstraintSet,
    noise: Array,
    first: Array | None = None,
) -> Array:
    """Return singular vectors, random mixtures of them, and noise: a third as many as `noise` each.

    `leading` holds the leading row singular vectors of X, each times its value. What the earlier
    components leave of them stands in for the singular vectors of the deflated matrix. `first`
    replaces the first start.
    """
    xp, count = rows.backend.xp, noise.shape[0]
    _, values, directions = xp.linalg.svd(project_off(leading, rows.basis), full_matrices=False)
    n_left = int(xp.count_nonzero(values > 1e-6 * xp.linalg.vector_norm(leading[0, :])))
    directions = directions[:n_left, :]
    n_singular = min(-(-count // 3), n_left)
    n_mixed = count // 3 if n_left > 1 else 0
    # The sign of a singular vector is the library's choice; the mixtures must not depend on it.
    mixtures = (noise[:n_mixed, :] @ directions.T * values[:n_left]) @ directions
    starts = xp.concat([directions[:n_singular, :], mixtures, noise[n_mixed:, :]], axis=0)
    if first is not None:
        starts = xp.concat([first, starts], axis=0)
    return unit(project_off(starts[:count, :], rows.basis))
