"""Each Numba kernel against its portable twin."""

import numpy as np
import pytest

from smca_accel import thread_limit
from smca_accel.accel import cpu, portable

# Around a byte, a tile, a strip of samples and a task of variants.
PACKED_SHAPES = [(1, 1), (3, 5), (4, 33), (67, 31), (130, 257), (8197, 40), (70, 4100)]


def packed_case(n_samples, n_variants, width=3):
    rng = np.random.default_rng(n_samples)
    # Random bytes: the padding after the last sample must be ignored, whatever it holds.
    packed = rng.integers(256, size=(n_variants, (n_samples + 3) // 4), dtype=np.uint8)
    return rng, packed, rng.normal(size=(n_variants, 4, width))


def assert_close(actual, expected, approximate=False):
    tolerance = (1e-5 if approximate else 1e-13) * max(1, np.abs(expected).max())
    assert actual.dtype == np.float64
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("shape", PACKED_SHAPES)
@pytest.mark.parametrize("n_vectors", [1, 2, 9, 17])
@pytest.mark.parametrize("approximate", [False, True])
def test_packed_kernels_match_their_twins(shape, n_vectors, approximate):
    n_samples, n_variants = shape
    rng, packed, table = packed_case(*shape, width=3 + n_vectors % 2)
    q = rng.normal(size=(n_vectors, n_variants * table.shape[2]))
    p = rng.normal(size=(n_vectors, n_samples))
    common = rng.integers(4, size=n_variants, dtype=np.uint8)

    product = cpu.packed_product(packed, table, q, n_samples, approximate)
    adjoint = cpu.packed_adjoint(packed, table, p, common, approximate)

    assert_close(product, portable.packed_product(packed, table, q, n_samples), approximate)
    assert_close(adjoint, portable.packed_adjoint(packed, table, p, common), approximate)


@pytest.mark.parametrize(
    ("n_rows", "n_variables", "most_levels"),
    [(1, 1, 2), (50, 7, 5), (33_000, 3, 4), (40, 150, 300)],
)
@pytest.mark.parametrize("n_vectors", [1, 3, 9])
def test_coded_kernels_match_their_twins(n_rows, n_variables, most_levels, n_vectors):
    rng = np.random.default_rng(n_rows)
    n_slots = rng.integers(2, most_levels + 1, size=n_variables)
    offsets = np.concatenate([[0], n_slots.cumsum()])
    codes = rng.integers(n_slots[:, None], size=(n_variables, n_rows))
    codes = codes.astype(np.uint8 if most_levels < 256 else np.int32)

    for name, length, *more in (("coded_lookup", offsets[-1]), ("coded_sums", n_rows, offsets[-1])):
        arguments = codes, offsets, rng.normal(size=(n_vectors, length)), *more
        assert_close(getattr(cpu, name)(*arguments), getattr(portable, name)(*arguments))


@pytest.mark.parametrize("n_vectors", [1, 5])
def test_products_are_identical_on_any_number_of_threads(n_vectors):
    rng, packed, table = packed_case(2000, 5000)
    q, p = rng.normal(size=(n_vectors, 15_000)), rng.normal(size=(n_vectors, 2000))
    common = np.zeros(5000, dtype=np.uint8)
    results = []
    for n_threads in (1, 2, 3):
        with thread_limit(n_threads):
            product = cpu.packed_product(packed, table, q, 2000)
            results.append(np.hstack([product, cpu.packed_adjoint(packed, table, p, common)]))
    for result in results[1:]:
        np.testing.assert_array_equal(result, results[0])
