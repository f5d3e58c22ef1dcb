"""The products in the Array API alone: the kernels' definition, and their fallback.

The standard has no scatter-add, so these multiply by 0/1 masks, one bounded tile at a time.
Vectors are the rows of float64 arrays. `approximate` allows an error of float32's size.
"""

from collections.abc import Iterator

from smca_accel.accel.interface import scaling_input, scaling_output
from smca_accel.backend import Array, backend_of, namespace
from smca_accel.data.partition import ranges

NAME = "portable"

_TILE_CELLS = 1 << 20


@scaling_output
def packed_product(
    packed: Array, table: Array, vectors: Array, n_samples: int, approximate: int = False
) -> Array:
    """Multiply by the matrix whose entry (i, k * width + l) is table[k, code of call (k, i), l].

    Parameters
    ----------
    packed : uint8 array of shape (n_variants, ceil(n_samples / 4))
    table : array of shape (n_variants, 4, width), with width at most 4
    vectors : array of shape (n_vectors, n_variants * width)

    Returns
    -------
    array of shape (n_vectors, n_samples)
    """
    xp = namespace(vectors)
    by_variant = xp.reshape(vectors, (vectors.shape[0], table.shape[0], table.shape[2]))
    result = backend_of(vectors).zeros(vectors.shape[0], n_samples)
    for variants in _tiles(packed.shape[0], n_samples):
        for code, mask in _code_masks(packed[variants, :], n_samples):
            values = xp.sum(by_variant[:, variants, :] * table[variants, code, :], axis=-1)
            result += values @ mask
    return result


@scaling_input
def packed_adjoint(
    packed: Array, table: Array, vectors: Array, common_codes: Array, approximate: int = False
) -> Array:
    """Apply the adjoint of `packed_product` to vectors of shape (n_vectors, n_samples).

    `common_codes` (uint8, one per variant) does not change the answer. A kernel may get that
    code's sum by subtraction from the total, which loses least for the commonest.
    """
    xp = namespace(vectors)
    n_vectors, n_samples = vectors.shape
    pieces = []
    for variants in _tiles(packed.shape[0], n_samples):
        piece = sum(
            (vectors @ mask.T)[:, :, None] * table[variants, code, :]
            for code, mask in _code_masks(packed[variants, :], n_samples)
        )
        pieces.append(xp.reshape(piece, (n_vectors, -1)))
    return xp.concat(pieces, axis=1)


def packed_gram(
    packed: Array, table: Array, vectors: Array, common_codes: Array, approximate: int = False
) -> Array:
    """Apply `packed_adjoint` and then `packed_product`. A kernel need not store what is between."""
    levels = packed_adjoint(packed, table, vectors, common_codes)
    return packed_product(packed, table, levels, vectors.shape[1])


def coded_lookup(codes: Array, offsets: Array, values: Array, approximate: int = False) -> Array:
    """For each row i, add values[:, offsets[k] + codes[k, i]] over the variables k.

    Parameters
    ----------
    codes : integer array of shape (n_variables, n_rows)
    offsets : int64 array of shape (n_variables + 1,)
        Each variable's first slot, then the number of slots.
    values : array of shape (n_vectors, n_slots)

    Returns
    -------
    array of shape (n_vectors, n_rows)
    """
    result = backend_of(values).zeros(values.shape[0], codes.shape[1])
    for slots, mask in _slot_masks(codes, offsets, values.shape[1]):
        result += values[:, slots] @ mask
    return result


def coded_sums(
    codes: Array, offsets: Array, vectors: Array, n_slots: int, approximate: int = False
) -> Array:
    """Return the adjoint of `coded_lookup`: (n_vectors, n_rows) to (n_vectors, n_slots)."""
    pieces = [vectors @ mask.T for _, mask in _slot_masks(codes, offsets, n_slots)]
    return namespace(vectors).concat(pieces, axis=1)


def coded_pairs(codes: Array, offsets: Array, weights: Array, n_slots: int) -> Array:
    """The total weight of the rows in each pair of slots: the Burt table, (n_slots, n_slots)."""
    xp, result = namespace(weights), backend_of(weights).zeros(n_slots, n_slots)
    for rows in _tiles(codes.shape[1], n_slots):
        mask = xp.concat([mask for _, mask in _slot_masks(codes[:, rows], offsets, n_slots)])
        result += (mask * weights[rows]) @ mask.T
    return result


def _tiles(count: int, cells_each: int) -> Iterator[slice]:
    return (slice(*tile) for tile in ranges(count, max(1, _TILE_CELLS // cells_each)))


def _code_masks(packed: Array, n_samples: int) -> Iterator[tuple[int, Array]]:
    xp = namespace(packed)
    calls = xp.stack([(packed >> shift) & 3 for shift in (0, 2, 4, 6)], axis=-1)
    calls = xp.reshape(calls, (packed.shape[0], -1))[:, :n_samples]
    return ((code, xp.astype(calls == code, xp.float64)) for code in range(4))


def _slot_masks(codes: Array, offsets: Array, n_slots: int) -> Iterator[tuple[slice, Array]]:
    xp = namespace(codes)
    slots = backend_of(codes).arange(n_slots)
    variables = xp.searchsorted(offsets, slots, side="right") - 1
    slot_codes = xp.astype(slots - xp.take(offsets, variables), codes.dtype)
    for tile in _tiles(slots.shape[0], codes.shape[1]):
        mask = xp.take(codes, variables[tile], axis=0) == slot_codes[tile][:, None]
        yield tile, xp.astype(mask, xp.float64)
