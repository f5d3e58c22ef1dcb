"""Group soft-thresholding at λ*: the half-step when nothing has to be orthogonal."""

from smca_accel.accel.outputs import Shrunk
from smca_accel.accel.twins import with_kernel
from smca_accel.backend import Array, namespace
from smca_accel.data.partition import Partition
from smca_accel.solver.root_search import find_root
from smca_accel.solver.vectors import divide


@with_kernel
def shrink(
    z: Array, groups: Partition, weights: Array, radius: Array, floor: Array | float = 0.0
) -> Shrunk:
    """Maximise zᵀx subject to ‖x‖₂ ≤ 1 and Σ weight_g ‖x_g‖ ≤ radius, for each row of z.

    A positive `floor` rewards staying inside the unit ball. That makes x a continuous function of
    z, and leaves it unchanged wherever it still reaches the sphere.
    """
    xp = namespace(z)
    levels = groups.norms(z) / weights
    root = find_root(levels, weights, radius, floor)
    squared_weights = weights * weights
    shrunk_norm = xp.sqrt(root.shrunk**2 @ squared_weights)[:, None]
    length = xp.where(shrunk_norm > floor, shrunk_norm, floor)

    scale = xp.sqrt(root.direction**2 @ squared_weights)[:, None]
    reach = xp.where(shrunk_norm >= floor, 1.0, divide(shrunk_norm, length))
    # A top group heavier than the radius can take only part of the unit norm.
    group_norm = divide((root.direction @ squared_weights)[:, None], scale)
    reach = xp.where(reach * group_norm > radius * (1 + 1e-12), divide(radius, group_norm), reach)
    x = z * groups.spread(divide(root.direction * divide(reach, scale), levels))

    value = radius * root.threshold + (length + divide(shrunk_norm**2, length)) / 2
    return Shrunk(x, levels, root.threshold, length, value)
