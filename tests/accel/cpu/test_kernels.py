"""Each Numba kernel against its portable twin."""

from functools import partial

import numpy as np
import pytest
from support import survey

import smca_accel as smca
from smca_accel import thread_limit
from smca_accel.accel import cpu, portable
from smca_accel.accel.interface import ANY_GAIN, COARSE, GAIN_AT_FIXED_RADIUS, ONE_BYTE, PLAIN_GAIN
from smca_accel.accel.samples import disagreement, samples_for
from smca_accel.solver.als import assess_iteration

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
    gram = cpu.packed_gram(packed, table, p, common, approximate)
    assert_close(gram, portable.packed_gram(packed, table, p, common), approximate)


@pytest.mark.parametrize("shape", [(67, 31), (8197, 40), (70, 4100)])
@pytest.mark.parametrize("n_vectors", [1, 4, 7])
@pytest.mark.parametrize(("approximate", "error"), [(COARSE, 1e-3), (ONE_BYTE, 5e-2)])
def test_each_vector_of_a_rough_product_has_the_stated_error(shape, n_vectors, approximate, error):
    rng, packed, table = packed_case(*shape)
    # Vectors that share a table keep their own scales.
    scales = 1e3 ** np.arange(n_vectors)[:, None]
    q, p = (scales * rng.normal(size=(n_vectors, size)) for size in (3 * shape[1], shape[0]))
    common = rng.integers(4, size=shape[1], dtype=np.uint8)
    for name, *rest in (
        ("packed_product", q, shape[0]),
        ("packed_adjoint", p, common),
        ("packed_gram", p, common),
    ):
        expected = getattr(portable, name)(packed, table, *rest)
        actual = getattr(cpu, name)(packed, table, *rest, approximate)
        errors = np.linalg.norm(actual - expected, axis=1) / np.linalg.norm(expected, axis=1)
        assert 0 < errors.min() <= errors.max() < error


def test_single_bytes_hold_the_largest_values_and_show_a_fault():
    packed, table = np.full((1024, 256), 255, dtype=np.uint8), np.ones((1024, 4, 1))
    vectors = np.ones((4, 1024)) * [[1], [-1], [0], [1]]
    vectors[3, 5] = np.nan
    product = cpu.packed_product(packed, table, vectors, 1024, ONE_BYTE)
    assert_close(product[:3], 1024 * vectors[:3])
    assert np.isnan(product[3]).all()


@pytest.mark.parametrize("scale", [1e-250, 1e250])
def test_packed_products_keep_their_precision_at_any_scale(scale):
    rng, packed, table = packed_case(600, 300)
    p, common = rng.normal(size=(2, 600)), np.zeros(300, dtype=np.uint8)
    actual = cpu.packed_gram(packed, table, scale * p, common) / scale
    assert_close(actual, portable.packed_gram(packed, table, p, common))


def test_the_largest_values_do_not_overflow_a_packed_sum():
    packed, table = np.full((1024, 256), 255, dtype=np.uint8), np.ones((1024, 4, 1))
    table[:, 0] = 0
    for value in (np.nextafter(1, 0), -np.nextafter(1, 0), 1.0, 1 - 2.0**-20):
        vector = np.full((1, 1024), value)
        assert_close(cpu.packed_product(packed, table, vector, 1024), 1024 * vector)
        adjoint = cpu.packed_adjoint(packed, table, vector, np.zeros(1024, dtype=np.uint8))
        assert_close(adjoint, 1024 * vector)


@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_a_packed_product_does_not_hide_a_value_that_is_not_finite(fault):
    rng, packed, table = packed_case(50, 40)
    q = rng.normal(size=(2, 120))
    q[0, 7] = fault
    product = cpu.packed_product(packed, table, q, 50)
    assert not np.isfinite(product[0]).any()
    assert_close(product[1:], portable.packed_product(packed, table, q[1:], 50))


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
    if offsets[-1] < 1024:
        arguments = codes, offsets, rng.random(n_rows), offsets[-1]
        assert_close(cpu.coded_pairs(*arguments), portable.coded_pairs(*arguments))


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


@pytest.mark.parametrize("n_used", [0, 1, 40, 290])
def test_a_product_with_sparse_vectors_equals_its_twin(n_used):
    rng = np.random.default_rng(n_used)
    packed, table = rng.integers(256, size=(300, 9), dtype=np.uint8), rng.normal(size=(300, 4, 3))
    vectors = rng.normal(size=(2, 300, 3))
    for vector in vectors:
        vector[rng.permutation(300)[n_used:]] = 0
    arguments = packed, table, vectors.reshape(2, -1), 35
    expected = portable.packed_product(*arguments)
    np.testing.assert_allclose(cpu.packed_product(*arguments), expected, atol=1e-11)


@pytest.mark.parametrize("momentum", [False, True])
@pytest.mark.parametrize("rule", [PLAIN_GAIN, GAIN_AT_FIXED_RADIUS, ANY_GAIN])
def test_an_iteration_is_assessed_as_by_the_twin(rule, momentum):
    *arguments, _, tol, _ = next(samples_for("assess_iteration")).arguments
    expected = assess_iteration(*arguments, rule, tol, momentum)
    assert 0 < expected.converged.sum() < len(expected.value)
    assert disagreement(cpu.assess_iteration(*arguments, rule, tol, momentum), expected) < 1e-12


def test_many_components_of_a_small_table_use_the_kernels_and_equal_the_twins(monkeypatch):
    table, model, calls = survey(150, 10), smca.SparseMCA(4, n_variables=5), []
    monkeypatch.setattr(cpu, "usual_half_step", partial(_noted, calls, cpu.usual_half_step))
    with monkeypatch.context() as patched:
        patched.setattr("smca_accel.accel.MIN_CELLS_FOR_KERNELS", float("inf"))
        expected = model.fit(table).row_coordinates_
    smca.SparseMCA(3, n_variables=5).fit(table)
    assert not calls
    np.testing.assert_allclose(model.fit(table).row_coordinates_, expected, atol=1e-6)
    assert calls


def _noted(calls, function, *arguments):
    calls.append(function)
    return function(*arguments)
