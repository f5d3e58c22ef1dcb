"""Whole fits through the CUDA kernels, and what the user sees when a GPU lets them down."""

import array_api_strict
import emulation
import numpy as np
import pytest
from emulation import EmulatedGpu
from scipy.sparse import csr_array
from support import (
    all_results,
    assert_constraints,
    contingency,
    dense_matrix,
    genotypes,
    measurements,
    random_counts,
    survey,
)
from typer.testing import CliRunner

import smca_accel as smca
from smca_accel import MCA, BackendError, Notice, SparseMCA, selftest
from smca_accel.accel.cuda import device, dispatch, launchers, products
from smca_accel.accel.cuda.device import Program
from smca_accel.backend import to_host
from smca_accel.cli import app
from smca_accel.data.packing import CODE_OF_COUNT
from smca_accel.operators.calls import packed_mca
from smca_accel.operators.flipped import SignFlipped
from smca_accel.solver import multistart

SITES = np.arange(120) % 5
INCIDENTAL = {"add_slices", "planes_of"}


def assert_equals_numpy(gpu, model, data, used, **groups):
    with smca.backend_context("numpy"):
        expected, selected = all_results(model.fit(data, **groups)), model.selected_variables_
    if isinstance(gpu, EmulatedGpu):  # so that only the fit's launches are counted
        gpu.trusted = dict.fromkeys(dispatch.LAUNCHERS, True)

    model.fit(data, **groups)

    assert model.kernels_.endswith("cuda")
    assert all(gpu.trusted.values())
    assert not isinstance(gpu, EmulatedGpu) or set(gpu.launches) - INCIDENTAL == set(used)
    assert_constraints(model)
    for dimension, names in selected.items():
        assert list(model.selected_variables_[dimension]) == list(names)
    for name, result in all_results(model).items():
        np.testing.assert_allclose(result, expected[name], atol=1e-6, err_msg=name)


PACKED = ["mma_product", "mma_adjoint"]
WITHOUT_TENSOR_CORES = ["code_values", "packed_product", "packed_code_sums", "level_sums"]
CODED = ["coded_lookup", "coded_sums"]
FUSED = ["project", "sparse_step", "assess_iteration"]


def test_a_sparse_fit_of_hapmap_equals_numpys(gpu, hapmap):
    if isinstance(gpu, EmulatedGpu):  # where tensor cores would take a minute
        gpu.has_tensor_cores = False
    model, snps = SparseMCA(3, n_variables=25, n_starts=4), hapmap.take_variants(slice(600))
    used = PACKED if gpu.has_tensor_cores else WITHOUT_TENSOR_CORES
    assert_equals_numpy(gpu, model, snps, used + FUSED)


def test_a_gpu_without_tensor_cores_has_kernels_of_its_own(gpu, monkeypatch):
    monkeypatch.setattr(gpu, "has_tensor_cores", False)
    model, cohort = SparseMCA(2, n_variables=8, n_starts=2), genotypes(random_counts(90, 120))
    assert_equals_numpy(gpu, model, cohort, WITHOUT_TENSOR_CORES + FUSED)


@pytest.mark.parametrize(
    ("model", "groups", "used"),
    [
        (MCA(3), {}, []),
        (
            SparseMCA(2, column_radius=2, row_radius=1.5, n_starts=2),
            {"row_groups": SITES},
            FUSED[1:],
        ),
        (
            SparseMCA(1, column_radius=2, solver="pocs", tol=1e-7),
            {},
            ["shrink", "assess_iteration"],
        ),
    ],
    ids=["classical", "both sides sparse", "pocs"],
)
def test_a_fit_of_a_table_equals_numpys(gpu, model, groups, used):
    assert_equals_numpy(gpu, model, survey(missing=0.05), CODED + used, **groups)


def test_a_subset_of_variants_is_gathered_on_the_device(gpu):
    cohort, columns = genotypes(random_counts(61, 300)), np.array([0, 1, 2, 400, 897, 899])
    operator, _ = packed_mca(cohort.packed, CODE_OF_COUNT, np.ones(61), gpu.backend)
    subset = operator.restrict(gpu.backend.asarray(columns))
    expected = dense_matrix(cohort.to_frame()).to_numpy()[:, columns]
    product = subset.apply(gpu.backend.asarray(np.eye(6)))
    adjoint = subset.apply_adjoint(gpu.backend.asarray(np.eye(61)))
    np.testing.assert_allclose(to_host(product).T, expected, atol=1e-14)
    np.testing.assert_allclose(to_host(adjoint), expected, atol=1e-14)


def test_vectors_too_long_for_one_block_use_many(gpu, monkeypatch):
    monkeypatch.setattr(launchers, "MAX_ENTRIES_FOR_ONE_BLOCK", 10)
    model, cohort = SparseMCA(1, column_radius=2, n_starts=1), genotypes(random_counts(60, 20))
    assert_equals_numpy(gpu, model, cohort, [*PACKED, "long_shrink", "project", "assess_iteration"])


@pytest.fixture
def host_reads():
    with emulation.host_reads() as reads:
        yield reads


@pytest.mark.parametrize(
    "sparsity", [{"n_variables": 8}, {"column_radius": 3, "row_radius": 7}], ids=["count", "radii"]
)
def test_four_iterations_read_the_device_once(emulated, host_reads, monkeypatch, sparsity):
    emulated.trusted = dict.fromkeys(dispatch.LAUNCHERS, True)
    alternate, extra = multistart.alternate, []

    def five_more(*arguments, **keywords):
        """What iterations 5 to 12 add, once the race has done its own."""
        state, used = alternate(*arguments, **keywords)
        totals = []
        for max_iter in (4, 12):
            host_reads.clear()
            alternate(*arguments[:4], state, **{**keywords, "tol": -1, "max_iter": max_iter})
            totals.append(host_reads.total())
        extra.append(totals[1] - totals[0])
        return state, used

    monkeypatch.setattr(multistart, "alternate", five_more)
    SparseMCA(2, n_starts=2, **sparsity).fit(genotypes(random_counts(90, 120)))
    assert set(extra) == {2}


def test_a_start_that_is_marked_hard_gets_careful_half_steps(emulated, monkeypatch):
    alternate, calls, cares = multistart.alternate, [], []

    def recorded(*arguments, **keywords):
        calls.append((arguments, keywords))
        return alternate(*arguments, **keywords)

    monkeypatch.setattr(multistart, "alternate", recorded)
    SparseMCA(1, n_variables=3, n_starts=1).fit(survey())
    (*problem, half_step, start), keywords = calls[0]
    start = start._replace(columns=start.columns._replace(hard=~start.columns.hard))

    def noted(*arguments):
        cares.append(arguments[-1])
        return half_step(*arguments)

    assert alternate(*problem, noted, start, **keywords | {"max_iter": 1})[1] == 1
    assert cares == [False, False, True, True]


def test_an_iteration_takes_the_same_launches_at_any_size(emulated, host_reads, monkeypatch):
    """With these limits, 300 samples are to the kernels what 500,000 are without them."""
    emulated.trusted = dict.fromkeys(dispatch.LAUNCHERS, True)
    cohort, alternate, calls = genotypes(random_counts(300, 20)), multistart.alternate, {}

    def recorded(operator, *arguments, **keywords):
        result = alternate(operator, *arguments, **keywords)
        kind = type(getattr(operator, "whole", operator)), type(operator)
        calls[SignFlipped in kind] = (operator, *arguments[:3], result[0]), keywords
        return result

    def costs(arguments, keywords):
        emulated.launches.clear()
        host_reads.clear()
        alternate(*arguments, **keywords | {"tol": -1, "max_iter": 4})
        return emulated.launches.total() / 4, host_reads.total()

    monkeypatch.setattr(multistart, "alternate", recorded)
    monkeypatch.setattr("smca_accel.fit.noise._DRAWS_IF_SMALL", 1)
    SparseMCA(1, n_variables=4, n_starts=1, noise_floor=True).fit(cohort)
    small = [costs(*calls[in_the_floor]) for in_the_floor in (False, True)]
    monkeypatch.setattr(launchers, "MAX_ENTRIES_FOR_ONE_BLOCK", 100)
    monkeypatch.setattr(launchers, "_ENTRIES_PER_PIECE", 50)
    monkeypatch.setattr(products, "_LONGEST_SLICE", 256)

    assert [costs(*calls[in_the_floor]) for in_the_floor in (False, True)] == small
    assert small == [(5, 1), (9, 1)]


def sabotage(monkeypatch, old, new, file="coded.cu"):
    original = device._with_includes
    assert old in original(file)
    monkeypatch.setattr(device, "_with_includes", lambda name: original(name).replace(old, new))
    original.cache_clear()
    return original.cache_clear


@pytest.mark.parametrize(
    ("new", "cause"),
    [("sums[lane] -= entries", "differs from its twin"), ("not C++ entries", "CalledProcessError")],
    ids=["wrong", "will not compile"],
)
def test_a_failing_kernel_gives_way_to_its_twin(emulated, monkeypatch, request, new, cause):
    with smca.backend_context("numpy"):
        expected = MCA(2).fit(survey()).eigenvalues_
    request.addfinalizer(sabotage(monkeypatch, "sums[lane] += entries", new))

    with pytest.warns(Notice) as notices:
        model = MCA(2).fit(survey())

    (message,) = (str(notice.message) for notice in notices if "coded_sums" in str(notice.message))
    assert cause in message
    assert emulated.trusted["coded_sums"] is False
    assert model.kernels_ == "coded, cuda and portable"
    np.testing.assert_allclose(model.eigenvalues_, expected)


def test_a_wrong_layout_of_the_fragments_is_found_at_first_use(emulated, monkeypatch, request):
    cohort, file = genotypes(random_counts(60, 40)), "packed_mma.cu"
    with smca.backend_context("numpy"):
        expected = MCA(2).fit(cohort).eigenvalues_
    request.addfinalizer(sabotage(monkeypatch, "g + 8 * (i % 2)", "g + 8 * (1 - i % 2)", file))

    with pytest.warns(Notice, match="kernel for mma_.* differs from its twin"):
        model = MCA(2).fit(cohort)

    assert not any(emulated.trusted[name] for name in PACKED)
    assert set(WITHOUT_TENSOR_CORES) <= set(emulated.launches)
    assert model.kernels_ == "packed, cuda"
    np.testing.assert_allclose(model.eigenvalues_, expected)


def test_too_little_memory_is_explained_with_its_figures(emulated, monkeypatch):
    cohort, emulated.free_bytes = survey(1000, 10), 9_999
    with pytest.raises(
        BackendError, match=r"needs 10,000 bytes .* 9,999 of 1,000,000,000 were free"
    ):
        MCA().fit(cohort)
    assert not emulated.launches

    def full(*_, **__):
        raise MemoryError

    emulated.free_bytes = 20_000
    monkeypatch.setattr(emulated, "empty", full)
    with pytest.raises(BackendError, match=r"about [\d,]+ to work in, and 20,000 of"):
        MCA().fit(cohort)


def test_arguments_are_checked_against_the_signature(emulated):
    program, array = Program("packed.cu", "float64"), emulated.empty(4)
    for arguments, message in [
        ((array, 1, 4), "takes 4 arguments, not 3"),
        ((array, 1.0, 4, array), "n_slices of add_slices is one int64"),
        ((emulated.empty(4, dtype="float32"), 1, 4, array), "totals of add_slices is a float64"),
        ((array_api_strict.zeros(4), 1, 4, array), "CPU_DEVICE"),
        ((array, 1, 2, array[::2]), "must be contiguous"),
    ]:
        with pytest.raises(TypeError, match=message):
            emulated.launch(program, "add_slices", (1,), *arguments)
    assert not emulated.launches


@pytest.fixture
def doctor(one_emulated_gpu, monkeypatch):
    monkeypatch.setattr(selftest, "_TIMED_CALLS", 1)
    return lambda *more: CliRunner().invoke(
        app, ["doctor", "--scale", "1", *more], catch_exceptions=False
    )


def test_the_doctor_reports_every_kernel(doctor, emulated):
    emulated.trusted = dict.fromkeys(dispatch.LAUNCHERS, True)  # or the fits check them again
    result = doctor()
    cpu, device = result.stdout.split("cupy on cuda:0: CPU emulator")
    assert result.exit_code == 0
    assert f"numpy {np.__version__}" in cpu
    assert "packed_adjoint" in cpu
    assert all(name in device for name in dispatch.LAUNCHERS)
    assert "torch: no GPU" in device
    assert "FAILED" not in result.stdout


def test_the_doctor_names_a_wrong_kernel(doctor, monkeypatch, request):
    some = {name: dispatch.LAUNCHERS[name] for name in CODED}
    monkeypatch.setattr(selftest, "LAUNCHERS", some)
    monkeypatch.setattr(selftest, "small_fits", list)
    request.addfinalizer(sabotage(monkeypatch, "sums[lane] += entries", "sums[lane] -= entries"))
    result = doctor()
    assert result.exit_code == 1
    assert {line.split()[0] for line in result.stdout.splitlines() if "FAILED" in line} == {
        "coded_sums"
    }


def test_the_doctor_finds_a_broken_solver_library(doctor, emulated, monkeypatch):
    emulated.trusted = dict.fromkeys(dispatch.LAUNCHERS, True)

    def broken(*_):
        raise OSError("libcusolver.so: cannot open shared object file")

    monkeypatch.setattr("smca_accel.selftest._kernel_trials", lambda *_: [])
    monkeypatch.setattr(array_api_strict.linalg, "eigh", broken)
    result = doctor()
    cpu, device = result.stdout.split("cupy on cuda:0")
    assert result.exit_code == 1
    assert "FAILED" not in cpu
    assert "libcusolver.so" in device


def test_the_doctor_times_each_device(doctor, monkeypatch):
    for name in "_kernel_trials", "_fit_trials":
        monkeypatch.setattr(f"smca_accel.selftest.{name}", lambda *_: [])
    smallest = selftest.timed_fits(1)[:1]
    monkeypatch.setattr(selftest, "timed_fits", lambda _: smallest)
    lines = [
        line.split(" | ") for line in doctor("--benchmark").stdout.splitlines() if "| MCA" in line
    ]
    assert [lines[0][2], lines[-1][2]] == ["numpy", "cupy on cuda:0"]
    assert all(float(line[3]) > 0 and float(line[5].strip(" |")) < 1e-6 for line in lines)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (smca.SparsePCA(2, n_variables=6, n_starts=2), genotypes(random_counts(61, 40))),
        (smca.SparsePCA(2, column_radius=2, row_radius=5, n_starts=2), measurements()),
        (smca.SparseCA(2, column_radius=2, n_starts=2), csr_array(contingency())),
        (SparseMCA(2, column_radius=2, passive_levels={"q1": "a"}, n_starts=2), survey()),
        (smca.DiscriminantMCA(2, column_radius=2, n_starts=2), survey()),
    ],
    ids=["dosages", "measurements", "counts", "specific", "discriminant"],
)
def test_the_other_analyses_fit_and_place_rows_as_numpy_does(gpu, model, data):
    groups = np.arange(data.shape[0]) % 4
    with smca.backend_context("numpy"):
        expected = model.fit_transform(data, groups)
    placed = model.fit(data, groups).transform(data)
    assert gpu.trusted["usual_half_step"]
    assert all(gpu.trusted.values())
    np.testing.assert_allclose(placed, expected, atol=1e-6)
