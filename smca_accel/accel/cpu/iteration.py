"""The Numba kernel that ends an iteration of ALS. Its twin is `solver.als.assess_iteration`."""

import numpy as np

from smca_accel.accel.cpu.compiling import kernel
from smca_accel.accel.cpu.half_step import Groups, layout_of, on_host, usual_half_step
from smca_accel.accel.interface import (
    ANY_GAIN,
    GAIN_AT_FIXED_RADIUS,
    ITERATIONS_PER_READ,
    Progress,
)
from smca_accel.backend import Array, backend_of
from smca_accel.data.partition import Partition

_FLAGS_KEPT = 4**ITERATIONS_PER_READ


@kernel
def store_progress(
    vectors: tuple[np.ndarray, ...],
    groups: Groups,
    figures: tuple[np.ndarray, ...],
    hard: np.ndarray,
    gain_rule: int,
    tol: float,
    momentum: bool,
    progress: Progress,
) -> None:
    """Fill the arrays of `progress`. `vectors` and `figures` are the twin's arguments, in order."""
    gradient, p, last_p, lead, q, last_q = vectors
    threshold, last_value, streak, flags = figures
    members, bounds, weights = groups
    for start in range(np.uint64(len(p))):
        value = p_move = p_surprise = agreement = q_move = growth = 0.0
        for row in range(np.uint64(p.shape[1])):
            move, surprise = p[start, row] - last_p[start, row], p[start, row] - lead[start, row]
            value, agreement = (
                value + p[start, row] * gradient[start, row],
                agreement + move * surprise,
            )
            p_move, p_surprise = p_move + move * move, p_surprise + surprise * surprise
        for group in range(np.uint64(len(weights))):
            new = old = 0.0
            for at in range(bounds[group], bounds[group + np.uint64(1)]):
                x, last = q[start, members[at]], last_q[start, members[at]]
                new, old, q_move = new + x * x, old + last * last, q_move + (x - last) * (x - last)
            if new != old:  # most groups are zero in both
                growth += weights[group] * (np.sqrt(new) - np.sqrt(old))

        is_done = (p_move <= tol * tol) & (p_surprise <= tol * tol) & (q_move <= tol * tol)
        gain = (value - last_value[start, 0]) * (gain_rule != ANY_GAIN)
        gain -= threshold[start, 0] * growth * (gain_rule == GAIN_AT_FIXED_RADIUS)
        length = (streak[start, 0] + 1) * ((gain >= -1e-13 * value) & (agreement >= 0))
        share = (length - 1) / (length + 2) * ((length > 1) & momentum)
        for row in range(np.uint64(p.shape[1])):
            progress.lead[start, row] = p[start, row] + share * (p[start, row] - last_p[start, row])
        progress.value[start, 0], progress.streak[start, 0] = value, length
        progress.converged[start, 0] = is_done
        earlier = np.intp(flags[start, 0]) % _FLAGS_KEPT
        progress.flags[start, 0] = 4 * earlier + 2 * hard[start, 0] + 1 - is_done


def assess_iteration(*arguments: Array) -> Progress:
    *vectors, groups, weights = arguments[:8]
    *figures, p_hard, q_hard, gain_rule, tol, momentum = arguments[8:]
    value, streak, flags = np.empty((3, *p_hard.shape))
    converged, lead = np.empty(p_hard.shape, dtype=bool), np.empty(vectors[0].shape)
    store_progress(
        tuple(map(on_host, vectors)),
        layout_of(groups, weights),
        tuple(map(on_host, figures)),
        on_host(p_hard | q_hard),
        gain_rule,
        float(tol),
        bool(momentum),
        progress := Progress(value, converged, streak, lead, flags),
    )
    return Progress(*map(backend_of(weights).asarray, progress))


def compile_iteration() -> None:
    """Take a tiny half-step and assess it, which compiles the kernels of both."""
    x, last, scalar = np.array([[3.0, 2.0, 1.0]]), np.zeros((1, 3)), np.zeros((1, 1))
    groups, hard = (Partition(np.arange(3)), np.ones(3)), scalar > 0
    for count in 2, None:
        step = last, last[:, :0], scalar, last, hard
        usual_half_step(x, *groups, last[:0], None, count, 0.0, 0.0, *step)
    assess_iteration(*[x] * 6, *groups, *[scalar] * 4, hard, hard, ANY_GAIN, 0.0, True)
