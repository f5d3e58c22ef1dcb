"""The Burt table, by crossing bundles of variables: a bundle of two quarters the work."""

from math import prod
from typing import NamedTuple

import numpy as np

from smca_accel.accel.cpu.compiling import kernel

# Two bundles' table of sums then fits in the first cache.
_MAX_JOINT_CODES = 64


class Bundle(NamedTuple):
    """Consecutive variables, coded as one."""

    codes: np.ndarray
    slots: slice
    members: np.ndarray  # (n_joint_codes, n_slots): 1 for the slots that a joint code stands for


def bundle(codes: np.ndarray, offsets: np.ndarray) -> list[Bundle]:
    sizes, bundles, first = np.diff(offsets).tolist(), [], 0
    while first < len(sizes):
        joint, stop = codes[first].copy(), first + 1
        while stop < len(sizes) and prod(sizes[first : stop + 1]) <= _MAX_JOINT_CODES:
            joint, stop = joint * sizes[stop] + codes[stop], stop + 1
        bundle_sizes = sizes[first:stop]
        digits = np.indices(bundle_sizes).reshape(len(bundle_sizes), -1)
        members = np.hstack(
            [np.eye(size)[digit] for size, digit in zip(bundle_sizes, digits, strict=True)]
        )
        bundles.append(Bundle(joint, slice(offsets[first], offsets[stop]), members))
        first = stop
    return bundles


def cross(left: Bundle, right: Bundle, weights: np.ndarray) -> np.ndarray:
    """Return the block of the Burt table for the slots of two bundles."""
    sums = np.zeros((len(left.members), len(right.members)))
    _add_pairs(left.codes, right.codes, weights, sums)
    return left.members.T @ sums @ right.members


@kernel
def _add_pairs(left: np.ndarray, right: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(weights)):
        sums[left[row], right[row]] += weights[row]
