"""CuPy's own code, with its rules on types and devices, on host memory."""

import real_cupy
from device_cases import CASES

from smca_accel.accel.cuda.dispatch import LAUNCHERS
from smca_accel.models.estimators import ESTIMATORS

WITHOUT_TENSOR_CORES = {"packed_product", "packed_adjoint"}


def test_every_estimator_equals_numpys(compiler):
    assert set(ESTIMATORS) <= set(CASES)
    result = real_cupy.run("differences")
    wrong = {
        name: error
        for name, error in result["cases"].items()
        if isinstance(error, str) or not error < 1e-5
    }
    assert not wrong, "\n".join(f"{name}: {error}" for name, error in wrong.items())
    assert result["kernels"] == dict.fromkeys(set(LAUNCHERS) - WITHOUT_TENSOR_CORES, True)
