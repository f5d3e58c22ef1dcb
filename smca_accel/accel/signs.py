"""The last steps of the two products of `operators.flipped.SignFlipped`, which explains them.

`signs` is (n_groups, n_rows), and `groups` has the columns that each pattern of signs is for.
"""

from smca_accel.accel.cuda.dispatch import with_cuda_kernel
from smca_accel.backend import Array, namespace
from smca_accel.data.partition import Partition, ranges

ENTRIES_AT_ONCE = 1 << 19
# Neighbouring columns with one pattern repay a product of their own if it has this many terms.
_LEAST_STRETCH = 4096


@with_cuda_kernel
def flipped_product(
    masked: Array,
    whole: Array,
    q: Array,
    groups: Partition,
    signs: Array,
    row_vectors: Array,
    loadings: Array,
) -> Array:
    """Combine the products of q with the masked and the whole matrix, and with the loadings."""
    xp, result = namespace(q), 2 * masked - whole
    result += (q @ loadings[:1, :].T) * row_vectors[0, :]
    length = max(1, ENTRIES_AT_ONCE // (loadings.shape[0] * max(signs.shape[1], q.shape[1])))
    for first, stop in ranges(q.shape[0], length):
        sums = groups.sum(q[first:stop, :][:, None, :] * loadings)
        signed = xp.reshape(sums, (-1, signs.shape[0])) @ signs
        terms = xp.reshape(signed, (-1, *row_vectors.shape)) * row_vectors
        result[first:stop, :] -= xp.sum(terms, axis=1)
    return result


@with_cuda_kernel
def flipped_adjoint(
    difference: Array,
    p: Array,
    groups: Partition,
    signs: Array,
    row_vectors: Array,
    loadings: Array,
    scales: Array,
) -> Array:
    """Take the loadings' part from `difference`, which may be overwritten, and scale the rest."""
    xp = namespace(p)
    terms = xp.reshape(p[:, None, :] * row_vectors, (-1, p.shape[1]))
    sums = xp.reshape(terms @ signs.T, (p.shape[0], -1, signs.shape[0]))
    sums[:, 0, :] = sums[:, 0, :] - p @ row_vectors[:1, :].T
    if len(stretches := groups.stretches) * _LEAST_STRETCH <= groups.n_entries * terms.shape[0]:
        by_group = xp.stack([sums[:, :, group] for group in range(signs.shape[0])])
        for group, first, stop in stretches.tolist():
            difference[:, first:stop] -= by_group[group, ...] @ loadings[:, first:stop]
    else:
        for first, stop in ranges(groups.n_entries, max(1, ENTRIES_AT_ONCE // terms.shape[0])):
            spread = xp.take(sums, groups.labels[first:stop], axis=2)
            difference[:, first:stop] -= xp.sum(spread * loadings[:, first:stop], axis=1)
    difference *= scales
    return difference
