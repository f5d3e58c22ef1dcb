"""The packed kernels as other CPUs compile them. Numba fixes its target once in a process."""

import os
import subprocess
import sys

import pytest
from numba.core.codegen import get_host_cpu_features

from smca_accel.accel.cpu import lookups

pytestmark = [
    pytest.mark.compilation("cpu"),
    pytest.mark.skipif(
        "+avx2" not in get_host_cpu_features().split(","), reason="needs an x86 CPU with AVX2"
    ),
]

COMPARE = """
from smca_accel.accel import cpu, portable
from smca_accel.accel.samples import disagreement, samples_for

for sample in samples_for("packed_adjoint", scale=9):
    calls, *others = sample.arguments
    calls[::2] &= 0b10101010  # so that some rows of missing calls are empty
    calls[1::2, ::3] = 0
    error = disagreement(cpu.packed_gram(calls, *others), portable.packed_gram(calls, *others))
    assert error < sample.tolerance, error
print(cpu.lookups.ROW)
"""
# The 64-byte layout, with LLVM's own look-up in place of the one instruction that it needs.
AS_IF_AVX512 = """
import numba
numba.njit(lambda: 0)()
numba.config.CPU_FEATURES = "+avx512bw"
from smca_accel.accel.cpu import lookups
numba.config.CPU_FEATURES = lookups._INSTRUCTION = None
"""
ONLY_COMPILE = """
import numba, numpy as np
from smca_accel.accel.cpu import packed

calls, table, vectors = np.zeros((1, 1), np.uint8), np.zeros((1, 4, 3)), np.zeros((1, 3))
for kernel, arguments in (
    (packed.add_product, (calls, table, vectors, (0, 1), 0, 1, packed.empty_sums(1, 1))),
    (packed.store_adjoint, (calls, table, calls[0], (0, 1), calls, *vectors[[0, 0]], 1, vectors)),
):
    signature = tuple(map(numba.typeof, arguments))
    kernel.compile(signature)
    lines = kernel.inspect_asm(signature).splitlines()
    print(sum("vpshufb" in line and "zmm" in line for line in lines))
"""


def run(program, cache, **target):
    environment = os.environ | target | {"NUMBA_CACHE_DIR": str(cache)}
    output = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    return [int(word) for word in output.split()]


@pytest.mark.parametrize(("features", "row"), [("+sse2", 16), ("+ssse3", 16), ("+avx2", 32)])
def test_older_cpus_get_the_twins_answer(tmp_path, features, row):
    if row == lookups.ROW:
        pytest.skip("this CPU's own form, which the other tests run")
    assert run(COMPARE, tmp_path, NUMBA_CPU_NAME="x86-64", NUMBA_CPU_FEATURES=features) == [row]


def test_the_layout_for_avx512_gets_the_twins_answer(tmp_path):
    assert run(AS_IF_AVX512 + COMPARE, tmp_path) == [64]


def test_the_kernels_compile_to_avx512(tmp_path):
    target = {"NUMBA_CPU_NAME": "skylake-avx512", "NUMBA_CPU_FEATURES": "+avx512f,+avx512bw"}
    assert min(run(ONLY_COMPILE, tmp_path, **target)) >= 8
