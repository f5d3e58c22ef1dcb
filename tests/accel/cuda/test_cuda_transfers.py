"""Where the calls are during a fit on a GPU, and how often they travel there."""

import numpy as np
import pytest
from device_cases import related_cohort
from support import genotypes, random_counts

import smca_accel as smca
from smca_accel.accel import pairs
from smca_accel.accel.cuda import dispatch
from smca_accel.accel.cuda.device import Memory
from smca_accel.backend import to_host
from smca_accel.data.packing import CODE_OF_COUNT
from smca_accel.operators import calls, transfer
from smca_accel.operators.blocked import MaskedOperator
from smca_accel.qc.kinship import Kinship
from smca_accel.qc.linkage import linked_pairs


@pytest.fixture
def limit(gpu, monkeypatch):
    """Call it with the bytes that the device has free."""
    monkeypatch.setattr(gpu, "trusted", dict.fromkeys(dispatch.LAUNCHERS, True))
    return lambda free: monkeypatch.setattr(gpu, "memory", lambda: Memory(free, 10**9))


@pytest.fixture
def uploads(gpu, monkeypatch):
    """The number of variants in each block that goes through a pinned buffer."""
    sizes, copy_in = [], gpu.copy_in
    monkeypatch.setattr(transfer, "_SMALL_BYTES", 1_000)
    monkeypatch.setattr(transfer, "_BYTES_PER_THREAD", 100)
    monkeypatch.setattr(gpu, "copy_in", lambda *both: sizes.append(len(both[0])) or copy_in(*both))
    return sizes


def on_numpy(function):
    with smca.backend_context("numpy"):
        return function()


@pytest.mark.parametrize("memory_limit", [None, 9_000])
def test_a_robust_fit_copies_the_calls_once_whatever_the_host_holds(
    limit, uploads, tmp_path, memory_limit
):
    limit(10**9)
    smca.simulate(tmp_path / "x", n_samples=61, n_variants=700, n_planted=5)
    cohort = smca.read(tmp_path / "x.bed", memory_limit=memory_limit)
    expected = on_numpy(lambda: smca.MCA(1, robust=True).fit(cohort))
    assert expected.kernels_.endswith("streamed") == bool(memory_limit)

    model = smca.MCA(1, robust=True).fit(cohort)

    assert (sum(uploads), model.kernels_) == (700, "packed, cuda")
    assert len(uploads) > 2
    np.testing.assert_allclose(model.row_coordinates_, expected.row_coordinates_, atol=1e-6)
    ratios = (fit.assessment_["noise_ratio"] for fit in (model, expected))
    np.testing.assert_allclose(*ratios, rtol=1e-5)
    assert transfer._kept.get() is None


def test_a_cohort_larger_than_the_device_is_streamed_through_pinned_buffers(limit, uploads):
    limit(4_000)
    cohort, model = genotypes(random_counts(60, 200)), smca.SparseMCA(1, n_variables=9, n_starts=1)
    expected = on_numpy(lambda: model.fit(cohort).column_vectors_)
    np.testing.assert_allclose(model.fit(cohort).column_vectors_, expected, atol=1e-7)
    assert model.kernels_ == "packed, cuda, streamed"
    assert sum(uploads) > 5 * 200


def test_calls_with_no_room_for_a_copy_are_masked_on_the_device(gpu, limit):
    rng, cohort, on = (
        np.random.default_rng(0),
        genotypes(random_counts(61, 50)),
        gpu.backend.asarray,
    )
    masks, patterns = rng.random((3, 61)) < 0.5, np.arange(50) % 3
    operator, _ = calls.packed_mca(cohort.packed, CODE_OF_COUNT, np.ones(61), gpu.backend)
    copy = calls.masked_calls(operator, masks, patterns)
    limit(cohort.packed.nbytes)
    masked = calls.masked_calls(operator, masks, patterns)

    assert isinstance(masked, MaskedOperator)
    assert not isinstance(copy, MaskedOperator)
    p, q, columns = (
        on(rng.normal(size=(2, 61))),
        on(rng.normal(size=(2, 150))),
        on(np.arange(4, 70)),
    )
    for use in (
        lambda matrix: matrix.apply(q),
        lambda matrix: matrix.apply_adjoint(p),
        lambda matrix: matrix.row_gram(p),
        lambda matrix: matrix.restrict(columns).apply_adjoint(p),
    ):
        np.testing.assert_allclose(to_host(use(masked)), to_host(use(copy)), atol=1e-12)


@pytest.mark.parametrize("is_kept", [True, False])
def test_linkage_and_kinship_equal_the_hosts(gpu, limit, monkeypatch, is_kept):
    cohort = related_cohort().take_samples(np.arange(150) % 50)
    samples = np.delete(np.arange(150), [3, 77])
    monkeypatch.setattr(pairs, "_MARKS_AT_ONCE", 1)
    monkeypatch.setattr("smca_accel.qc.linkage._PAIRS_ON_A_GPU", 5_000)
    monkeypatch.setattr("smca_accel.qc.kinship._VARIANTS_USED", 1_100)

    def find():
        with transfer.keeping(cohort.packed if is_kept else None, smca.get_backend()):
            linked = map(np.concatenate, zip(*linked_pairs(cohort, 10, 0.2, samples), strict=True))
            return *linked, *Kinship(cohort, samples).related_pairs(0.1)

    expected = on_numpy(find)
    if is_kept:
        monkeypatch.delattr(calls.Calls, "map")  # so that nothing can read the calls on the host
    for ours, theirs in zip(find(), expected, strict=True):
        assert len(theirs) > 100
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)
