"""The reader of genotypes, and its count of the passes."""

import json

import numpy as np
import pytest
from commands import smca as run
from support import close, genotypes, random_counts, survey

import smca_accel as smca
from smca_accel.accel import cpu
from smca_accel.data.packing import pack_codes, transpose_packed, unpack_codes
from smca_accel.data.stored_calls import counting_passes
from smca_accel.operators.calls import Calls

COHORT = genotypes(random_counts(61, 150))
HELD = unpack_codes(COHORT.packed, 61)[:, :, None] == np.arange(4)


@pytest.mark.parametrize("weights", [np.ones(61), np.arange(61) % 2 * 1.0, np.linspace(0, 1, 61)])
def test_counts_and_sums_are_those_of_the_codes(weights, backend, kernels):
    calls = Calls.of(COHORT.packed, weights, backend)
    close(calls.counts, HELD.sum(axis=1), 0)
    close(calls.sums, weights @ HELD, 1e-12)
    close(calls.row_counts([1, 2]), HELD.sum(axis=0).T[1:3], 0)
    close(calls.take_variants(np.array([3, 70])).sums, (weights @ HELD)[[3, 70]], 1e-12)


def test_some_variants_count_by_their_share():
    calls, variants = Calls.on_host(COHORT, np.arange(30)), np.arange(0, 150, 2)
    with counting_passes() as counter:
        close(calls.sums_at(variants), HELD[variants, :30].sum(axis=1), 0)
    assert counter.n_bytes(COHORT.packed.shape[1]) == COHORT.packed.nbytes / 2


@pytest.mark.parametrize("shape", [(1, 1), (4, 4), (7, 13), (130, 61)])
def test_packed_calls_are_transposed_as_their_codes_are(shape):
    codes = np.random.default_rng(0).integers(4, size=shape, dtype=np.uint8)
    close(transpose_packed(pack_codes(codes))[: shape[1]], pack_codes(codes.T), 0)


@pytest.mark.parametrize("memory_limit", [None, "1MB"])
def test_a_fit_reports_every_product_of_the_kernels(simulation, memory_limit, monkeypatch):
    cohort, sizes = smca.read(simulation.bed, memory_limit=memory_limit), []

    def watch(name, n_products):
        def watched(packed, *others, kernel=getattr(cpu, name), **keywords):  # noqa: B008
            sizes.append(n_products * len(packed))
            return kernel(packed, *others, **keywords)

        monkeypatch.setattr(cpu, name, watched)

    for name in "packed_product", "packed_adjoint", "packed_gram":
        watch(name, 1 + (name == "packed_gram"))
    model = smca.SparseMCA(3, n_variables=20, robust=True).fit(cohort)
    products = sum(sizes) / cohort.shape[1]
    assert products > 1.5 * model.diagnostics_["full_passes"].sum()
    # The rest is linkage, kinship, and the copies of working sets.
    assert products + 2 < model.n_passes_ < 1.2 * products


def test_the_count_is_saved_and_written_and_a_table_has_none(simulation, tmp_path):
    run("fit", simulation.bed, "-k", 2, "--no-report", "-o", tmp_path)
    written = json.loads((tmp_path / "summary.json").read_text())["n_passes"]
    assert written == smca.load(tmp_path / "model.smca").n_passes_ > 2
    assert smca.MCA(2).fit(survey()).n_passes_ is None
