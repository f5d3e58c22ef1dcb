"""Each CUDA kernel against its twin on NumPy: on the emulator, and on a GPU if there is one."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from emulation import ORDERS, SANITISED, EmulatedGpu, library, run
from half_step_cases import KINDS, Case
from support import ROOT

from smca_accel.accel.cuda import launchers, products
from smca_accel.accel.cuda.dispatch import LAUNCHERS
from smca_accel.accel.interface import COARSE
from smca_accel.accel.samples import Sample, disagreement, samples_for
from smca_accel.backend import to_host
from smca_accel.data.partition import Partition
from smca_accel.selftest import TWINS


def leaves(result):
    if isinstance(result, tuple):
        return [leaf for part in result for leaf in leaves(part)]
    return [to_host(result)]


def compare(gpu, name, *arguments, tolerance):
    """The kernel's answer and the twin's. The emulator's is the same in any order of threads."""
    on_device = Sample("", arguments, tolerance, 0).on(gpu.backend)
    upcast = (a.astype(float) if getattr(a, "dtype", None) == np.float32 else a for a in arguments)
    expected, actual = TWINS[name](*upcast), LAUNCHERS[name](gpu, *on_device)
    assert disagreement(actual, expected) <= tolerance
    for gpu.order in ORDERS[1 + SANITISED :]:
        again = LAUNCHERS[name](gpu, *on_device)
        for first, second in zip(leaves(actual), leaves(again), strict=True):
            np.testing.assert_array_equal(first, second)
    return actual, expected


def assert_launched(gpu, kernel, launched=True):
    assert not isinstance(gpu, EmulatedGpu) or (gpu.launches[kernel] > 0) == launched


@pytest.fixture(params=["sliced", "one slice"])
def slicing(request, monkeypatch):
    if request.param == "one slice":  # as for data so large that its output alone fills the GPU
        monkeypatch.setattr(products, "_ENOUGH_BLOCKS", 1)
    return request.param


MODES = [(1, False), (1, True), (9, False), (9, True)]


# Around a byte, a tile, a block, a slice, and the emptying of the running sums.
@pytest.mark.parametrize(
    ("n_samples", "n_variants"), [(1, 1), (5, 3), (128, 64), (131, 257), (2100, 65), (9, 1100)]
)
@pytest.mark.parametrize(("n_vectors", "approximate"), MODES)
def test_packed_products(gpu, slicing, n_samples, n_variants, n_vectors, approximate):
    rng, width = np.random.default_rng(n_samples), 3 + n_samples % 2
    packed = rng.integers(256, size=(n_variants, (n_samples + 3) // 4), dtype=np.uint8)
    table, common = rng.normal(size=(n_variants, 4, width)), np.zeros(n_variants, dtype=np.uint8)
    # Transposed, so not contiguous.
    q, p = (rng.normal(size=(size, n_vectors)).T for size in (n_variants * width, n_samples))
    tolerance = 1e-5 if approximate else 1e-13

    compare(gpu, "packed_product", packed, table, q, n_samples, approximate, tolerance=tolerance)
    compare(gpu, "packed_adjoint", packed, table, p, common, approximate, tolerance=tolerance)

    assert_launched(
        gpu, "add_slices", slicing == "sliced" and (n_variants > 256 or n_samples > 1024)
    )


# Around a word, a warp's run, a step, a block and a slice. The batches take 1, 3 and 5 tiles, and
# several groups of them.
@pytest.mark.parametrize(
    ("n_samples", "n_variants"), [(1, 1), (64, 32), (131, 257), (1100, 33), (9, 600)]
)
@pytest.mark.parametrize(
    ("n_vectors", "approximate"), [(1, False), (2, True), (3, False), (11, COARSE)]
)
def test_products_on_tensor_cores(gpu, slicing, n_samples, n_variants, n_vectors, approximate):
    if not gpu.has_tensor_cores:
        pytest.skip("needs sm_80")
    rng, width = np.random.default_rng(n_samples), 1 + n_variants % 4
    packed = rng.integers(256, size=(n_variants, (n_samples + 3) // 4), dtype=np.uint8)
    table, common = rng.normal(size=(n_variants, 4, width)), np.zeros(n_variants, dtype=np.uint8)
    q, p = (rng.normal(size=(size, n_vectors)).T for size in (n_variants * width, n_samples))
    limits = {False: (1e-14, 1e-14), True: (1e-8, 1e-8), COARSE: (1e-8, 2e-4)}[approximate]

    compare(gpu, "mma_product", packed, table, q, n_samples, approximate, tolerance=limits[0])
    compare(gpu, "mma_adjoint", packed, table, p, common, approximate, tolerance=limits[1])

    assert not to_host(gpu.counters).any()


def test_tensor_cores_count_exactly_in_the_longest_slices(gpu, monkeypatch):
    """Every call has one code, and every digit its largest size, so the sums are the largest."""
    if not gpu.has_tensor_cores:
        pytest.skip("needs sm_80")
    monkeypatch.setattr(products, "_ENOUGH_BLOCKS", 1)
    on, length = gpu.backend.asarray, products._LONGEST_SLICE + 4
    wide, table = np.zeros((1, length // 4), dtype=np.uint8), np.eye(4)[None]
    counts = products.mma_adjoint(gpu, on(wide), on(table), on(np.ones((1, length))), None)
    assert to_host(counts).tolist() == [[length, 0, 0, 0]]
    sums = products.mma_adjoint(gpu, on(wide), on(table), on(-np.ones((1, length))), None, True)
    np.testing.assert_allclose(to_host(sums), [[-length, 0, 0, 0]], rtol=1e-14)
    tall, table = np.zeros((length, 1), dtype=np.uint8), np.tile(np.eye(4, 1), (length, 1, 1))
    sums = products.mma_product(gpu, on(tall), on(table), on(-np.ones((1, length))), 4, True)
    np.testing.assert_allclose(to_host(sums), -length, rtol=1e-14)


@pytest.mark.parametrize("approximate", [False, True])
def test_each_vector_has_its_own_unit_and_keeps_its_faults(gpu, approximate):
    if not gpu.has_tensor_cores:
        pytest.skip("needs sm_80")
    rng, on = np.random.default_rng(0), gpu.backend.asarray
    packed, table = rng.integers(256, size=(40, 10), dtype=np.uint8), rng.normal(size=(40, 4, 1))
    vector, scales = rng.normal(size=(1, 40)), rng.uniform(size=40)
    sizes = np.array([[1e-250], [1e250], [0], [1], [1]])
    vectors = sizes * vector
    vectors[3:, 7] = np.nan, np.inf
    for name, other in ("mma_product", 40), ("mma_adjoint", None):
        arguments = on(packed), on(table), on(vectors), other, approximate
        actual = to_host(LAUNCHERS[name](gpu, *arguments, row_scales=on(scales)))
        expected = TWINS[name](packed, table, vector, other, row_scales=scales)
        np.testing.assert_allclose(actual[:2] / sizes[:2], expected.repeat(2, axis=0), atol=1e-7)
        assert not actual[2].any()
        assert not np.isfinite(actual[3:]).any()


@pytest.mark.parametrize(
    ("n_rows", "n_variables", "most_slots"), [(1, 1, 2), (33, 300, 2), (600, 7, 6), (40, 12, 900)]
)
@pytest.mark.parametrize(("n_vectors", "approximate"), MODES)
def test_coded_products(gpu, slicing, n_rows, n_variables, most_slots, n_vectors, approximate):
    rng = np.random.default_rng(n_rows)
    sizes = rng.integers(2, most_slots + 1, size=n_variables)
    sizes[0] += n_variables > 1  # so that a window starts inside a variable
    offsets, n_slots = np.concatenate([[0], sizes.cumsum()]), int(sizes.sum())
    codes = rng.integers(sizes[:, None], size=(n_variables, n_rows))
    codes = codes.astype(np.uint8 if most_slots < 256 else np.int32)
    values, vectors = (rng.normal(size=(n_vectors, size)) for size in (n_slots, n_rows))
    tolerance = 1e-5 if approximate else 1e-13

    compare(gpu, "coded_lookup", codes, offsets, values, approximate, tolerance=tolerance)
    compare(gpu, "coded_sums", codes, offsets, vectors, n_slots, approximate, tolerance=tolerance)


@pytest.fixture(params=["one block", "many blocks"])
def blocks(request, monkeypatch):
    if request.param == "many blocks":
        monkeypatch.setattr(launchers, "MAX_ENTRIES_FOR_ONE_BLOCK", 0)
        monkeypatch.setattr(launchers, "_SEARCHED_PER_PIECE", 700)
    return request.param


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("n_groups", "size", "dtype"),
    [(1, 1, "f8"), (5, 40, "f8"), (257, 1, "f8"), (600, 3, "f8"), (600, 3, "f4"), (19, 70, "f4")],
)
def test_shrink(gpu, blocks, n_groups, size, dtype, weighted):
    rng = np.random.default_rng(n_groups)
    labels = rng.permutation(np.arange(n_groups * size) % n_groups)
    weights = rng.choice([1.0, 2.0, 2.5], n_groups) if weighted else np.ones(n_groups)
    least, full = weights.min(), np.linalg.norm(weights)
    plain, level = rng.normal(size=len(labels)), weights[labels]
    problems = [
        (plain, least + 0.3 * (full - least), 0),
        (plain, least, 0),  # one group, which may be too heavy
        (plain, 2 * full, 0),  # no constraint
        (plain, least + 0.1 * (full - least), 5),  # a floor that binds
        (plain * (labels % 2), least + 0.2 * (full - least), 1e-3),  # groups of zeros
        (0 * plain, least, 0),
        (level * np.where(labels % 3 == 0, 1, 0.25), 1.3 * least, 0),  # a third tie for the top
        (level * np.where(labels % 3 == 0, 1, 0.25), 1.3 * least, 0.5),
        (level * 2.0 ** -(labels % 4), least + 0.7 * (full - least), 0),  # ties further down
        (plain * 2.0**-100, 1.5 * least, 0),
    ]
    z, radius, floor = (np.array(column, dtype=float) for column in zip(*problems, strict=True))
    arguments = z.astype(dtype), Partition(labels), weights, radius[:, None], floor[:, None]

    actual, expected = compare(
        gpu, "shrink", *arguments, tolerance=1e-7 if dtype == "f4" else 1e-11
    )

    assert to_host(actual.x).dtype == dtype
    # At the least radius, the second group is exactly at the threshold.
    np.testing.assert_array_equal(
        np.delete(to_host(actual.x), 1, 0) == 0, np.delete(expected.x, 1, 0) == 0
    )
    assert_launched(gpu, "long_shrink", blocks == "many blocks")


def test_shrink_tells_nearly_equal_norms_apart(gpu, blocks):
    z = 1 - 1e-9 * np.random.default_rng(0).permutation(900)[None, :]
    arguments = z, Partition(np.arange(900)), np.ones(900), np.array([[5.0]])
    actual, _ = compare(gpu, "shrink", *arguments, tolerance=1e-12)
    assert to_host(actual.x).sum() == pytest.approx(5, abs=1e-12)


@pytest.mark.skipif(SANITISED, reason="slow, and no new memory access")
def test_shrink_on_a_million_groups(gpu):
    z = np.random.default_rng(0).normal(size=(1, 1_000_003))
    arguments = z, Partition(np.arange(z.size)), np.ones(z.size), np.array([[30.0]])
    actual, expected = compare(gpu, "shrink", *arguments, tolerance=1e-12)
    np.testing.assert_array_equal(to_host(actual.x) == 0, expected.x == 0)
    assert_launched(gpu, "long_shrink")


@pytest.mark.parametrize("max_steps", [0, 1, 3, 40])
@pytest.mark.parametrize("kind", KINDS)
def test_newton_steps(gpu, kind, max_steps):
    case = Case(kind, 3)
    gradient = np.vstack(
        [case.gradient, case.gradient[::-1], case.gradient, case.gradient]
    ) / np.linalg.norm(case.gradient)
    floor, slack = np.array([[0.02], [0.1], [0.02], [0.02]]), np.array([[0], [0], [1e-2], [0]])
    wanted, start = np.array([[True], [True], [True], [False]]), np.zeros((4, len(case.basis)))
    problem = (
        gradient,
        Partition(case.labels),
        case.weights,
        case.basis,
        np.full((4, 1), case.radius),
    )

    actual, _ = compare(
        gpu, "minimise_dual", *problem, floor, slack, wanted, start, max_steps, tolerance=1e-8
    )

    assert not to_host(actual.multipliers)[3].any()
    if max_steps == 40:
        assert to_host(actual.orthogonal)[:3].all()


@pytest.mark.parametrize(
    ("n_constraints", "size", "dtype"), [(0, 3, "f8"), (32, 3, "f8"), (4, 50, "f8"), (4, 3, "f4")]
)
def test_newton_steps_with_any_number_of_constraints(gpu, n_constraints, size, dtype):
    rng, zeros = np.random.default_rng(0), np.zeros((1, 1))
    gradient = (rng.normal(size=(1, 600)) / 25).astype(dtype)
    basis = np.linalg.qr(rng.normal(size=(600, n_constraints)))[0].T.astype(dtype)
    groups = Partition(np.arange(600) // size)
    options = zeros + 0.6 * groups.n_groups**0.5, zeros, zeros, zeros == 0
    arguments = (
        gradient,
        groups,
        np.ones(groups.n_groups),
        basis,
        *options,
        np.zeros((1, n_constraints)),
        20,
    )
    actual, _ = compare(gpu, "minimise_dual", *arguments, tolerance=1e-10)
    assert to_host(actual.orthogonal).all()


@pytest.mark.parametrize(("n_constraints", "size"), [(0, 1), (1, 3), (32, 3), (4, 50)])
@pytest.mark.parametrize("limit", ["none", "radius", "count", "rows", "too small"])
def test_the_usual_half_step(gpu, n_constraints, size, limit):
    rng, groups = np.random.default_rng(size), Partition(np.arange(600) // size)
    gradient = rng.normal(size=(3, 600)) * [[1.0], [1e-80], [0]]
    basis = np.linalg.qr(rng.normal(size=(600, n_constraints)))[0].T
    radius = 0.6 * groups.n_groups**0.5
    limits = {
        "none": (None, None, 0.0),
        "radius": (radius, None, 0.0),
        "count": (None, groups.n_groups // 2, 0.0),
        "rows": (radius, None, 1e-9),
        "too small": (1.01, None, 0.0),
    }
    zeros = np.zeros((3, 1))
    last = 0 * gradient, zeros.repeat(n_constraints, axis=1), zeros, 0 * gradient, zeros > 0
    arguments = gradient, groups, np.ones(groups.n_groups), basis, *limits[limit], 0.0, *last
    if limit == "too small" and n_constraints == 32:
        # A step that fails leaves x as it was, and its multipliers mean nothing.
        actual = LAUNCHERS["usual_half_step"](gpu, *Sample("", arguments, 0, 0).on(gpu.backend))
        assert to_host(actual.hard)[:, 0].tolist() == [True, True, False]
        assert not to_host(actual.x).any()
        return
    actual, expected = compare(gpu, "usual_half_step", *arguments, tolerance=1e-8)
    np.testing.assert_array_equal(to_host(actual.x) == 0, expected.x == 0)


@pytest.mark.parametrize("name", ["usual_half_step", "assess_iteration"])
@pytest.mark.parametrize("length", [7, 10**6])
def test_vectors_are_cut_into_any_number_of_pieces(gpu, monkeypatch, name, length):
    monkeypatch.setattr(launchers, "_ENTRIES_PER_PIECE", length)
    monkeypatch.setattr(launchers, "_MOST_PIECES", 41)  # which leaves the last ones empty
    sample = next(samples_for(name))
    compare(gpu, name, *sample.arguments, tolerance=1e-12)


@pytest.mark.parametrize(
    ("n_rows", "n_columns", "n_groups", "n_terms"),
    [(1, 1, 1, 1), (513, 600, 256, 2), (30, 90, 2, 17)],
)
def test_the_terms_of_flipped_signs(gpu, n_rows, n_columns, n_groups, n_terms):
    rng = np.random.default_rng(0)
    groups = Partition(rng.permutation(n_columns) % n_groups)
    vectors = (rng.normal(size=(n_terms, size)) for size in (n_rows, n_columns))
    terms = groups, rng.choice([-1.0, 1.0], (n_groups, n_rows)), *vectors
    (p, *results), (q, difference) = (
        rng.normal(size=(k, 2, n)) for k, n in [(3, n_rows), (2, n_columns)]
    )
    compare(gpu, "flipped_product", *results, q, *terms, tolerance=1e-13)
    compare(gpu, "flipped_adjoint", difference, p, *terms, q[0], tolerance=1e-13)


@pytest.mark.parametrize("by_sample", [False, True])
@pytest.mark.parametrize("count", [1, 64, 65])
def test_planes_are_gathered(gpu, by_sample, count):
    rng = np.random.default_rng(0)
    packed = rng.integers(256, size=(80, 20), dtype=np.uint8)
    variants, samples = rng.permutation(80)[:count], rng.permutation(80)[:count]
    compare(gpu, "planes_of", packed, variants, samples, by_sample, tolerance=0)


@pytest.mark.parametrize(("n_lines", "n_words"), [(1, 1), (3, 2), (300, 5)])
def test_counts_over_pairs(gpu, n_lines, n_words):
    bits = np.random.default_rng(0).integers(-(2**63), 2**63, size=(3, n_lines, n_words))
    bits[:, -1], bits[0, 1:2] = bits[:, 0], 0  # a duplicate, and a line with no calls
    planes = np.stack(list(np.bitwise_and.accumulate(bits)), axis=1)
    compare(gpu, "band_r2", planes, 7, tolerance=1e-13)
    actual, _ = compare(gpu, "candidates", planes, n_lines // 2, n_lines, 0.3, tolerance=0)
    assert to_host(actual)[-1, 0] == (n_lines > 1)


@pytest.mark.skipif(SANITISED, reason="its 4 GB would be shadowed")
def test_offsets_pass_32_bits(emulated, monkeypatch):
    """Only the blocks that hold the last variants run, and only their pages are ever touched."""
    n_variants, n_samples, rng = 2**20 + 256, 2**14, np.random.default_rng(0)
    packed = np.zeros((n_variants, n_samples // 4), dtype=np.uint8)
    packed[-256:] = rng.integers(256, size=(256, n_samples // 4))
    assert packed[:-256].size >= 2**32
    table, q = rng.normal(size=(n_variants, 4, 1)), np.zeros((1, n_variants))
    q[:, -256:], p = rng.normal(size=256), rng.normal(size=(1, n_samples))
    last = {
        "packed_product": lambda x, y, z: (x - 1, y - 1, 0),
        "packed_code_sums": lambda x, y, z: (x - 1, 0, 0),
    }
    emulated.first_block = lambda name, grid: last[name](*grid) if name in last else (0, 0, 0)
    emulated.empty = lambda *shape, dtype="float64": emulated.backend.asarray(
        np.zeros(shape, dtype)
    )
    calls, tables, on = *map(emulated.backend.asarray, (packed, table)), emulated.backend.asarray

    product = products.packed_product(emulated, calls, tables, on(q), n_samples)
    adjoint = products.packed_adjoint(emulated, calls, tables, on(p), None)

    expected = TWINS["packed_product"](packed[-256:], table[-256:], q[:, -256:], n_samples)
    assert disagreement(product[:, -1024:], expected[:, -1024:]) < 1e-13
    expected = TWINS["packed_adjoint"](packed[-256:], table[-256:], p, None)
    assert disagreement(adjoint[:, -256:], expected) < 1e-13


def test_tensor_cores_read_past_32_bits(gpu):
    if isinstance(gpu, EmulatedGpu) or not gpu.has_tensor_cores or gpu.memory().free < 6e9:
        pytest.skip("needs a real device with sm_80 and 6 GB")
    n_variants, n_samples, rng, on = (
        2**18 + 256,
        2**16,
        np.random.default_rng(0),
        gpu.backend.asarray,
    )
    last = rng.integers(256, size=(256, n_samples // 4), dtype=np.uint8)
    calls = gpu.backend.zeros(n_variants, n_samples // 4, dtype=gpu.backend.xp.uint8)
    calls[-256:, :] = on(last)
    table, q = rng.normal(size=(n_variants, 4, 1)), np.zeros((1, n_variants))
    q[:, -256:], p = rng.normal(size=256), rng.normal(size=(1, n_samples))

    product = products.mma_product(gpu, calls, on(table), on(q), n_samples)
    adjoint = products.mma_adjoint(gpu, calls, on(table), on(p), None)

    expected = TWINS["packed_product"](last, table[-256:], q[:, -256:], n_samples)
    assert disagreement(product, expected) < 1e-13
    expected = TWINS["packed_adjoint"](last, table[-256:], p, None)
    assert disagreement(adjoint[:, -256:], expected) < 1e-13


@pytest.mark.parametrize("name", LAUNCHERS)
def test_the_samples_of_the_self_check(gpu, name):
    if name.startswith("mma") and not gpu.has_tensor_cores:
        pytest.skip("needs sm_80")
    for sample in samples_for(name):
        compare(gpu, name, *sample.arguments, tolerance=sample.tolerance)


# The emulator has to be able to fail.
FAULTY = """
extern "C" void racy(double* out) {
  __shared__ double shared[64];
  shared[threadIdx.x] = out[threadIdx.x];
  out[threadIdx.x] = shared[63 - threadIdx.x];
}
extern "C" void divergent(double* out) { if (threadIdx.x < 40) __syncthreads(); }
"""


def faulty(name, values, order="forward"):
    run(
        getattr(library(FAULTY, ("racy", "divergent")), f"launch_{name}"),
        (1, 1, 1),
        64,
        [values],
        order,
    )
    return values


def test_the_emulator_exposes_faults(compiler):
    with pytest.raises(RuntimeError, match="disagree on a barrier"):
        faulty("divergent", np.zeros(64))
    with pytest.raises(RuntimeError, match="do not match the signature"):
        faulty("racy", np.zeros(64, dtype=np.int64))
    assert (faulty("racy", np.ones(64)) != faulty("racy", np.ones(64) * 2, "backward") / 2).any()


def sanitised(*arguments):
    runtime = subprocess.check_output(["g++", "-print-file-name=libasan.so"], text=True).strip()
    environment = {
        **os.environ,
        "LD_PRELOAD": f"{runtime} libstdc++.so.6",
        "ASAN_OPTIONS": "detect_leaks=0",
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
    }
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, env=environment, cwd=Path(__file__).parent, capture_output=True, text=True
    )


@pytest.mark.compilation("cuda")
@pytest.mark.skipif(SANITISED, reason="this is that run")
def test_under_address_sanitizer(compiler):
    overrun = sanitised("-c", "from test_cuda_kernels import *; faulty('racy', np.zeros(63))")
    assert "heap-buffer-overflow" in overrun.stderr

    result = sanitised("-m", "pytest", __file__, "-x", "-q", "-s", "-m", "not gpu")
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
