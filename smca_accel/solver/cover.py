"""Groups that overlap, and the latent group norm (Jacob, Obozinski and Vert 2009).

Entries come in disjoint *atoms*, and a group is any set of atoms. The norm, and shrinking by it,
both come down to one multiplier η ≥ 0 per group, which minimise

    Σ_atoms energy / (offset + s) + Σ_groups limit² η,    s = the sum of η over an atom's groups.

With offset 1, an atom shrinks by s / (1 + s). With offset 0, Σ limit² η is the norm.
"""

from dataclasses import dataclass
from functools import cached_property

from smca_accel.backend import Array, backend_of, namespace
from smca_accel.data.partition import Partition
from smca_accel.operators.base import reindex
from smca_accel.solver.vectors import divide, positive_part

_TOLERANCE = 1e-14
_MAX_NEWTON_STEPS = 60
_MAX_BACKTRACKS = 30
# One group can be the union of others, which makes the Hessian singular.
_RIDGE = 1e-11
_BLOCK_EXCHANGES = 4
_LARGEST_KEPT_MATRIX = 1 << 22


@dataclass(frozen=True, eq=False)
class Cover:
    """Pairs of a group and one of its atoms, in increasing order. Every atom has a group."""

    groups: Partition
    atoms: Partition

    def per_group(self, of_atoms: Array) -> Array:
        return self.groups.sum(self.atoms.spread(of_atoms))

    def per_atom(self, of_groups: Array) -> Array:
        return self.atoms.sum(self.groups.spread(of_groups))

    def select(self, chosen: Array) -> tuple[Array, "Cover"]:
        """A mask of the atoms of the groups marked in `chosen`, and the cover that they make."""
        xp = namespace(chosen)
        pairs, groups = self.groups.select(chosen)
        kept = self.per_atom(xp.astype(chosen, xp.float64)) > 0
        numbers = xp.cumulative_sum(xp.astype(kept, xp.int64)) - 1
        return kept, Cover(groups, Partition(xp.take(numbers, xp.take(self.atoms.labels, pairs))))

    def multipliers(
        self, energies: Array, limits: Array, offset: float, guess: Array | None = None
    ) -> Array:
        """η, of the shape of `limits`: (n_groups,). It is exactly zero for an unused group."""
        xp = namespace(energies)
        alone = positive_part(xp.sqrt(self.per_group(energies)) / limits - offset)
        tangled = (alone > 0) & self._overlapping
        if not xp.any(tangled):
            return alone
        groups, atoms, matrix = self._block(tangled, energies > 0)
        start = xp.take(alone if guess is None else xp.minimum(alone, guess), groups)
        found = _minimise(matrix, xp.take(energies, atoms), xp.take(limits, groups), offset, start)
        return xp.where(tangled, self.scattered(found, groups), alone)

    def inverse_form(self, used: Array, stiffness: Array, vectors: Array) -> Array:
        """vectors H⁻¹ vectorsᵀ on the `used` groups. H sums `stiffness` over shared atoms."""
        xp = namespace(vectors)
        tangled = used & self._overlapping
        lone = xp.where(used & ~tangled, vectors, 0.0)
        form = divide(lone, self.per_group(stiffness)) @ lone.T
        if xp.any(tangled):
            groups, atoms, matrix = self._block(tangled, stiffness > 0)
            hessian, scales = _scaled_hessian(matrix, xp.take(stiffness, atoms))
            scaled = xp.take(vectors, groups, axis=1) / scales
            form = form + scaled @ xp.linalg.solve(hessian, scaled.T)
        return form

    def few_covering(self, atoms: Array, merits: Array, count: int) -> Array | None:
        """A mask of at most `count` groups that hold the marked atoms, if a greedy search finds it.

        Groups go one at a time, by rising merit, where others hold their atoms too.
        """
        xp, numbers = namespace(atoms), self.groups.backend.arange(self.groups.n_groups)
        sizes = self.per_group(xp.astype(atoms, xp.float64))
        for kept, order in (merits > 0, merits), (sizes > 0, sizes):
            while int(xp.count_nonzero(kept)) > count:
                alone = atoms & (self.per_atom(xp.astype(kept, xp.float64)) == 1)
                spare = kept & (self.per_group(xp.astype(alone, xp.float64)) == 0)
                if not xp.any(spare):
                    break
                kept = kept & (numbers != xp.argmin(xp.where(spare, order, xp.inf)))
            else:
                return kept
        return None

    @cached_property
    def _overlapping(self) -> Array:
        xp = self.groups.backend.xp
        degrees = self.atoms.sum(xp.ones_like(self.atoms.labels, dtype=xp.float64))
        return self.per_group(degrees - 1) > 0

    def _block(self, groups: Array, atoms: Array) -> tuple[Array, Array, Array]:
        """The positions of the marked groups, those of their marked atoms, and their incidence."""
        xp = namespace(groups)
        atoms = atoms & (self.per_atom(xp.astype(groups, xp.float64)) > 0)
        rows, columns = xp.nonzero(groups)[0], xp.nonzero(atoms)[0]
        if self.groups.n_groups * self.atoms.n_groups > _LARGEST_KEPT_MATRIX:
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


def _minimise(matrix: Array, energies: Array, limits: Array, offset: float, eta: Array) -> Array:
    """Newton's method, with each step kept within η ≥ 0."""
    xp, costs = namespace(eta), limits * limits
    for _ in range(_MAX_NEWTON_STEPS):
        totals = offset + eta @ matrix
        squares = matrix @ (energies / totals**2)
        excess = xp.sqrt(squares) / limits - 1
        if xp.max(xp.where(eta > 0, xp.abs(excess), excess)) <= _TOLERANCE:
            break
        hessian, scales = _scaled_hessian(matrix, energies / totals**3)
        slopes = squares - costs
        # The first form is exact for groups that do not overlap, but need not descend.
        for force in (squares * excess, slopes / 2):
            step = _bounded_step(hessian, force / scales, eta * scales) / scales
            if (promised := float(slopes @ step)) > 0:
                break
        value, length = float(xp.sum(energies / totals) + costs @ eta), 1.0
        for _ in range(_MAX_BACKTRACKS):
            trial = eta + length * step
            trial = xp.where(trial > 1e-15 * eta, trial, 0.0)
            totals = offset + trial @ matrix
            allowed = value * (1 + 1e-14) - 1e-4 * length * promised
            if xp.all(totals > 0) and xp.sum(energies / totals) + costs @ trial <= allowed:
                break
            length /= 2
        else:
            break
        eta = trial
    return eta


def _scaled_hessian(matrix: Array, stiffness: Array) -> tuple[Array, Array]:
    """With a diagonal of ones; and the roots of the true diagonal."""
    backend = backend_of(matrix)
    hessian = (matrix * stiffness) @ matrix.T
    scales = backend.xp.sqrt(matrix @ stiffness)
    identity = backend.xp.eye(scales.shape[0], dtype=scales.dtype, device=backend.device)
    return hessian / (scales * scales[:, None]) + _RIDGE * identity, scales


def _bounded_step(hessian: Array, force: Array, room: Array) -> Array:
    """Minimise ½ dᵀ hessian d − forceᵀ d over d ≥ −room, by block principal pivoting."""
    backend, size = backend_of(force), force.shape[0]
    xp, positions = backend.xp, backend.arange(size)
    free, fewest, patience = (room > 0) | (force > 0), size + 1, 0
    for _ in range(10 * size + 10):
        step, kept = xp.where(free, 0.0, -room), xp.nonzero(free)[0]
        if kept.shape[0]:
            system = xp.take(xp.take(hessian, kept, axis=0), kept, axis=1)
            found = xp.linalg.solve(system, xp.take(force - hessian @ step, kept))
            step = step + reindex(found[None, :], kept, positions, backend)[0, :]
        wrong = xp.where(free, step < -room, force - hessian @ step > 1e-12 * xp.max(xp.abs(force)))
        if not (n_wrong := int(xp.count_nonzero(wrong))):
            break
        patience = _BLOCK_EXCHANGES if n_wrong < fewest else patience - 1
        fewest = min(fewest, n_wrong)
        # Exchanging one at a time cannot cycle.
        free = free ^ (wrong if patience > 0 else positions == xp.nonzero(wrong)[0][-1])
    return xp.maximum(step, -room)
