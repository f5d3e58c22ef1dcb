"""Groups that overlap, and the latent group norm (Jacob, Obozinski and Vert 2009).

The entries are divided into disjoint *atoms*, and a group is any set of atoms. The norm and its
soft-thresholding both come down to one multiplier η ≥ 0 for each group. These minimise

    Σ_atoms squared norm / (offset + s) + Σ_groups limit² η,

where s is the sum of η over the groups of an atom. With offset 1, soft-thresholding multiplies an
atom by s / (1 + s). With offset 0, Σ limit² η is the norm.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

from smca_accel.backend import Array, backend_of, namespace, to_host
from smca_accel.data.partition import Partition
from smca_accel.operators.base import reindex
from smca_accel.solver.constraints import ConstraintSet
from smca_accel.solver.vectors import divide, positive_part

_TOLERANCE = 1e-14
_MAX_NEWTON_STEPS = 60
_MAX_BACKTRACKS = 30
# One group can be the union of others, which makes the Hessian singular.
_RIDGE = 1e-11
_BLOCK_EXCHANGES = 4
_LARGEST_CACHED_MATRIX = 1 << 22
_BREAKPOINT_TOLERANCE = 1e-9
_MAX_BREAKPOINT_STEPS = 50
# A group's part of a unit vector below this is the rounding of the split.
_LEAST_PART = 1e-11


@dataclass(frozen=True, eq=False)
class OverlappingGroups:
    """Pairs of a group and one of its atoms, in increasing order. Every atom has a group."""

    groups: Partition
    atoms: Partition

    def per_group(self, of_atoms: Array) -> Array:
        return self.groups.sum(self.atoms.spread(of_atoms))

    def per_atom(self, of_groups: Array) -> Array:
        return self.atoms.sum(self.groups.spread(of_groups))

    def select(self, chosen: Array) -> tuple[Array, "OverlappingGroups"]:
        """Mark the atoms of the groups in `chosen`, and return those groups alone."""
        xp = namespace(chosen)
        pairs, groups = self.groups.select(chosen)
        in_chosen = self.per_atom(xp.astype(chosen, xp.float64)) > 0
        numbers = xp.cumulative_sum(xp.astype(in_chosen, xp.int64)) - 1
        return in_chosen, OverlappingGroups(
            groups, Partition(xp.take(numbers, xp.take(self.atoms.labels, pairs)))
        )

    def multipliers(
        self, squared_norms: Array, limits: Array, offset: float, guess: Array | None = None
    ) -> Array:
        """Return η, of shape (n_groups,). It is exactly zero for a group that is not used."""
        xp = namespace(squared_norms)
        alone = positive_part(xp.sqrt(self.per_group(squared_norms)) / limits - offset)
        overlapping_active = (alone > 0) & self._overlapping
        if not xp.any(overlapping_active):
            return alone
        groups, atoms, matrix = self._block(overlapping_active, squared_norms > 0)
        start = xp.take(alone if guess is None else xp.minimum(alone, guess), groups)
        solved = _minimise(
            matrix, xp.take(squared_norms, atoms), xp.take(limits, groups), offset, start
        )
        return xp.where(overlapping_active, self.scattered(solved, groups), alone)

    def inverse_form(self, used: Array, curvatures: Array, vectors: Array) -> Array:
        """Return vectors H⁻¹ vectorsᵀ on the `used` groups. H adds `curvatures` by shared atom."""
        xp = namespace(vectors)
        overlapping_active = used & self._overlapping
        lone = xp.where(used & ~overlapping_active, vectors, 0.0)
        form = divide(lone, self.per_group(curvatures)) @ lone.T
        if xp.any(overlapping_active):
            groups, atoms, matrix = self._block(overlapping_active, curvatures > 0)
            hessian, scales = _scaled_hessian(matrix, xp.take(curvatures, atoms))
            scaled = xp.take(vectors, groups, axis=1) / scales
            form = form + scaled @ xp.linalg.solve(hessian, scaled.T)
        return form

    def fewest_holding(self, atoms: Array, merits: Array, count: int) -> Array | None:
        """Mark at most `count` groups that hold the marked atoms, or return None if none are found.

        The search is greedy. It removes one group at a time, the one with the least merit among
        those whose atoms are all in other groups too.
        """
        xp, numbers = namespace(atoms), self.groups.backend.arange(self.groups.n_groups)
        sizes = self.per_group(xp.astype(atoms, xp.float64))
        for chosen, order in (merits > 0, merits), (sizes > 0, sizes):
            while int(xp.count_nonzero(chosen)) > count:
                alone = atoms & (self.per_atom(xp.astype(chosen, xp.float64)) == 1)
                spare = chosen & (self.per_group(xp.astype(alone, xp.float64)) == 0)
                if not xp.any(spare):
                    break
                chosen = chosen & (numbers != xp.argmin(xp.where(spare, order, xp.inf)))
            else:
                return chosen
        return None

    @cached_property
    def _overlapping(self) -> Array:
        xp = self.groups.backend.xp
        degrees = self.atoms.sum(xp.ones_like(self.atoms.labels, dtype=xp.float64))
        return self.per_group(degrees - 1) > 0

    def _block(self, groups: Array, atoms: Array) -> tuple[Array, Array, Array]:
        """Return the positions of the marked groups and atoms, and their incidence matrix."""
        xp = namespace(groups)
        atoms = atoms & (self.per_atom(xp.astype(groups, xp.float64)) > 0)
        rows, columns = xp.nonzero(groups)[0], xp.nonzero(atoms)[0]
        if self.groups.n_groups * self.atoms.n_groups > _LARGEST_CACHED_MATRIX:
            return rows, columns, self._incidence(rows, columns)
        return rows, columns, xp.take(xp.take(self._matrix, rows, axis=0), columns, axis=1)

    @cached_property
    def _matrix(self) -> Array:
        arange = self.groups.backend.arange
        return self._incidence(arange(self.groups.n_groups), arange(self.atoms.n_groups))

    def _incidence(self, groups: Array, atoms: Array) -> Array:
        backend, width = self.groups.backend, self.atoms.n_groups
        xp, pairs = backend.xp, self.groups.labels * width + self.atoms.labels
        wanted = groups[:, None] * width + atoms
        ones = xp.ones_like(pairs[None, :], dtype=xp.float64)
        return xp.reshape(reindex(ones, pairs, xp.reshape(wanted, (-1,)), backend), wanted.shape)

    def scattered(self, values: Array, groups: Array) -> Array:
        backend = self.groups.backend
        return reindex(values[None, :], groups, backend.arange(self.groups.n_groups), backend)[0, :]


def _minimise(
    matrix: Array, squared_norms: Array, limits: Array, offset: float, eta: Array
) -> Array:
    """Minimise the module's objective by Newton's method, with each step kept within η ≥ 0."""
    xp, costs = namespace(eta), limits * limits
    for _ in range(_MAX_NEWTON_STEPS):
        totals = offset + eta @ matrix
        squares = matrix @ (squared_norms / totals**2)
        excess = xp.sqrt(squares) / limits - 1
        if xp.max(xp.where(eta > 0, xp.abs(excess), excess)) <= _TOLERANCE:
            break
        hessian, scales = _scaled_hessian(matrix, squared_norms / totals**3)
        slopes = squares - costs
        # The first form is exact for groups that do not overlap, but need not descend.
        for descent in (squares * excess, slopes / 2):
            step = _bounded_step(hessian, descent / scales, eta * scales) / scales
            if (promised := float(slopes @ step)) > 0:
                break
        value, length = float(xp.sum(squared_norms / totals) + costs @ eta), 1.0
        for _ in range(_MAX_BACKTRACKS):
            trial = eta + length * step
            trial = xp.where(trial > 1e-15 * eta, trial, 0.0)
            totals = offset + trial @ matrix
            allowed = value * (1 + 1e-14) - 1e-4 * length * promised
            if xp.all(totals > 0) and xp.sum(squared_norms / totals) + costs @ trial <= allowed:
                break
            length /= 2
        else:
            break
        eta = trial
    return eta


def _scaled_hessian(matrix: Array, curvatures: Array) -> tuple[Array, Array]:
    """Return the Hessian scaled to a diagonal of ones, and the square roots of its diagonal."""
    backend = backend_of(matrix)
    hessian = (matrix * curvatures) @ matrix.T
    scales = backend.xp.sqrt(matrix @ curvatures)
    identity = backend.xp.eye(scales.shape[0], dtype=scales.dtype, device=backend.device)
    return hessian / (scales * scales[:, None]) + _RIDGE * identity, scales


def _bounded_step(hessian: Array, descent: Array, room: Array) -> Array:
    """Minimise ½ dᵀ hessian d − descentᵀ d over d ≥ −room, by block principal pivoting."""
    backend, size = backend_of(descent), descent.shape[0]
    xp, positions = backend.xp, backend.arange(size)
    free, fewest, patience = (room > 0) | (descent > 0), size + 1, 0
    for _ in range(10 * size + 10):
        step, unbounded = xp.where(free, 0.0, -room), xp.nonzero(free)[0]
        if unbounded.shape[0]:
            system = xp.take(xp.take(hessian, unbounded, axis=0), unbounded, axis=1)
            solved = xp.linalg.solve(system, xp.take(descent - hessian @ step, unbounded))
            step = step + reindex(solved[None, :], unbounded, positions, backend)[0, :]
        wrong = xp.where(
            free, step < -room, descent - hessian @ step > 1e-12 * xp.max(xp.abs(descent))
        )
        if not (n_wrong := int(xp.count_nonzero(wrong))):
            break
        patience = _BLOCK_EXCHANGES if n_wrong < fewest else patience - 1
        fewest = min(fewest, n_wrong)
        # Exchanging one at a time cannot cycle.
        free = free ^ (wrong if patience > 0 else positions == xp.nonzero(wrong)[0][-1])
    return xp.maximum(step, -room)


@dataclass(frozen=True, eq=False, kw_only=True)
class LatentNormSet(ConstraintSet):
    """A set whose group norm is (1 − s) · the latent group norm + s · Σ ‖x_atom‖.

    s is `inner_share`. Here `groups` holds the atoms. The weights, breakpoints and counts refer to
    the groups of `overlap`.
    """

    overlap: OverlappingGroups
    inner_share: float = 0.0

    may_overlap: ClassVar[bool] = True

    @property
    def is_nested(self) -> bool:
        return self.inner_share > 0

    @cached_property
    def disjoint(self) -> ConstraintSet:
        """The set in which each atom is a group, and weighs the norm of a unit vector on it."""
        xp, overlap = self.backend.xp, self.overlap
        weights = overlap.groups.spread(self.weights)
        by_weight = xp.argsort(weights)
        atoms = xp.take(overlap.atoms.labels, by_weight)
        order = xp.take(by_weight, xp.argsort(atoms, stable=True))
        lightest = xp.take(weights, xp.take(order, overlap.atoms.runs[1][:-1]))
        return ConstraintSet(
            self.groups, self.inner_share + (1 - self.inner_share) * lightest, self.basis
        )

    @cached_property
    def least_radius(self) -> float:
        return self.inner_share + (1 - self.inner_share) * float(self.backend.xp.min(self.weights))

    @cached_property
    def full_radius(self) -> float:
        outer = float(self.backend.xp.linalg.vector_norm(self.weights))
        return self.inner_share * self.groups.n_groups**0.5 + (1 - self.inner_share) * outer

    @property
    def takes_one_group(self) -> bool:
        return False

    def select(self, chosen: Array) -> tuple[Array, Self]:
        in_chosen, overlap = self.overlap.select(chosen := self.backend.asarray(chosen))
        entries, atoms = self.groups.select(in_chosen)
        basis = self.backend.xp.take(self.basis, entries, axis=1)
        weights = self.weights[chosen]
        return entries, replace(self, groups=atoms, weights=weights, basis=basis, overlap=overlap)

    def entries_in(self, chosen: Array) -> Array:
        xp = self.backend.xp
        return super().entries_in(self.overlap.per_atom(xp.astype(chosen, xp.float64)) > 0)

    def breakpoints(self, vectors: Array) -> Array:
        """Return the threshold above which each group is dropped, even if no other overlaps it."""
        xp, pairs = self.backend.xp, self.overlap.groups
        norms = self.overlap.atoms.spread(self.groups.norms(vectors))
        limits = (1 - self.inner_share) * self.weights
        if not self.inner_share:
            return pairs.norms(norms) / limits
        breakpoints = self.backend.zeros(vectors.shape[0], self.n_groups)
        for _ in range(_MAX_BREAKPOINT_STEPS):
            left = positive_part(norms - self.inner_share * pairs.spread(breakpoints))
            length = pairs.norms(left)
            slope = limits + self.inner_share * divide(pairs.sum(left), length)
            step = (length - limits * breakpoints) / slope
            breakpoints = breakpoints + step
            if xp.all(step <= _BREAKPOINT_TOLERANCE * breakpoints):
                break
        return breakpoints

    def parts(self, vectors: Array) -> Array:
        if not self.backend.shares_host_memory:  # the search is too fine-grained for a GPU
            return self.backend.asarray(self.on_host.parts(to_host(vectors)))
        squared_norms = self.groups.sum(vectors * vectors)
        return self.backend.xp.stack(
            [self._split(squared_norms[n, :]) for n in range(vectors.shape[0])]
        )

    def _more_on_host(self) -> dict[str, Any]:
        return {
            "overlap": OverlappingGroups(self.overlap.groups.on_host, self.overlap.atoms.on_host)
        }

    def _split(self, squared_norms: Array) -> Array:
        """Split a vector among the groups with the least norm, or among fewer to meet the count."""
        xp = self.backend.xp
        parts = self.weights * self.overlap.multipliers(squared_norms, self.weights, 0.0)
        parts = xp.where(parts > _LEAST_PART * xp.max(parts), parts, 0.0)
        if self.count is None or int(xp.count_nonzero(parts)) <= self.count:
            return parts
        chosen = self.overlap.fewest_holding(squared_norms > 0, parts, self.count)
        if chosen is None:
            return parts
        atoms, overlap = self.overlap.select(chosen)
        weights = self.weights[chosen]
        fewer_parts = weights * overlap.multipliers(squared_norms[atoms], weights, 0.0)
        return self.overlap.scattered(fewer_parts, xp.nonzero(chosen)[0])

    def group_norm(self, vectors: Array, parts: Array | None = None) -> Array:
        atoms = self.backend.xp.sum(self.groups.norms(vectors), axis=1, keepdims=True)
        return self.inner_share * atoms + (1 - self.inner_share) * super().group_norm(
            vectors, parts
        )
