"""Row vectors from which ALS sets out. The problem is not convex, so they should differ."""

from smca_accel.backend import Array
from smca_accel.operators.base import project_off
from smca_accel.solver.side import Side
from smca_accel.solver.vectors import unit
from smca_accel.solver.working_set import WorkingSet

_PROBES = 16
_LEAST_NOISE_PROBES = 4
# Each probe nominates this many groups, or this share of them, beyond its own selection.
_LEAST_NOMINEES = 1024
_NOMINATED_SHARE = 1 / 128


def start_pool(whole: WorkingSet, leading: Array, seed: tuple[int, ...]) -> WorkingSet:
    """The groups from which starts make their first selection.

    On a whole genome that saves a full pass for each component. The pool holds the groups that
    follow the leading vectors or noise, which favours large blocks of linked variants. The
    better starts get a full pass soon after, so they can leave it.
    """
    backend, n_groups = whole.side.backend, whole.side.n_groups
    if n_groups <= 2 * _PROBES * _LEAST_NOMINEES:
        return whole
    noise = backend.normal(
        seed, max(_LEAST_NOISE_PROBES, _PROBES - leading.shape[0]), leading.shape[1]
    )
    levels = whole.levels(unit(backend.xp.concat([leading, noise], axis=0)))
    nominees = max(_LEAST_NOMINEES, int(_NOMINATED_SHARE * n_groups))
    return whole.narrow(whole.contenders(levels, reserve=3, least=nominees))


def mixed_starts(
    leading: Array, rows: Side, count: int, seed: tuple[int, ...], first: Array | None = None
) -> Array:
    """A third each of singular vectors, random mixtures of them, and noise: (count, n_rows).

    `leading` holds the leading row singular vectors of X, each times its value. What the earlier
    components leave of them stands in for the singular vectors of the deflated matrix. `first`
    replaces the first start.
    """
    backend = rows.backend
    xp = backend.xp
    _, values, directions = xp.linalg.svd(project_off(leading, rows.basis), full_matrices=False)
    n_left = int(xp.count_nonzero(values > 1e-6 * xp.linalg.vector_norm(leading[0, :])))
    directions = directions[:n_left, :]
    # The sign of a singular vector is the library's choice; the mixtures must not depend on it.
    noise = backend.normal(seed, count, leading.shape[1])
    n_singular = min(-(-count // 3), n_left)
    n_mixed = count // 3 if n_left > 1 else 0
    mixtures = (noise[:n_mixed, :] @ directions.T * values[:n_left]) @ directions
    starts = xp.concat([directions[:n_singular, :], mixtures, noise[n_mixed:, :]], axis=0)
    if first is not None:
        starts = xp.concat([first, starts], axis=0)
    return unit(project_off(starts[:count, :], rows.basis))
