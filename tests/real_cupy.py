"""Real CuPy on host memory, through ../shared/tools/cupy_on_host.

That tool replaces the CUDA driver for good, so `run` does each job in a process of its own.
"""

import json
import os
import subprocess
import sys
import traceback
import warnings
from collections import Counter
from pathlib import Path

import pytest

TOOL = Path(__file__).resolve().parents[2] / "shared" / "tools" / "cupy_on_host"


def run(job, *arguments):
    """Return what the function `job` of this file returns."""
    from importlib.util import find_spec

    if not (TOOL.is_dir() and find_spec("cupy")):
        (pytest.fail if os.getenv("CI") == "true" else pytest.skip)("needs CuPy and ../shared")
    done = subprocess.run(
        [sys.executable, __file__, job, *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return json.loads(done.stdout.splitlines()[-1])


def counted(function):
    """Count the operations that a call gives the device, and the bytes that it moves."""
    import cupy_on_host

    counts = Counter()

    def count(kind, _, size):
        counts["device operations"] += kind != "jit"
        counts["host synchronisations"] += kind == "d2h"
        counts["bytes transferred"] += size if kind in ("h2d", "d2h") else 0

    cupy_on_host.hooks.append(count)
    function()
    cupy_on_host.hooks.remove(count)
    return counts


def costs(*unfused):
    """The costs of one whole fit, and of its later iterations, without the `unfused` kernels."""
    from support import genotypes, random_counts

    import smca_accel as smca
    from smca_accel.accel.cuda import dispatch
    from smca_accel.solver import multistart

    smca.set_backend("cupy")
    trusted = {name: name not in unfused for name in dispatch.LAUNCHERS}
    dispatch.gpu_of(smca.get_backend()).trusted = trusted
    model = smca.SparseMCA(2, n_variables=20, n_starts=4)
    cohort, alternate, calls = genotypes(random_counts(120, 400)), multistart.alternate, []

    def recorded(*arguments, **keywords):
        result = alternate(*arguments, **keywords)
        calls.append(((*arguments[:4], result[0]), keywords))
        return result

    multistart.alternate = recorded
    counts, (arguments, keywords) = counted(lambda: model.fit(cohort)), calls[-1]
    more = counted(lambda: alternate(*arguments, **keywords | {"tol": -1, "max_iter": 16}))
    return {**counts, "operations per iteration": more["device operations"] / 16}


def robust_costs():
    """The costs of a robust sparse fit, once it is shown to equal NumPy's.

    It uses nothing that release 0.2.0 lacks, so that it can measure that release too.
    """
    import cupy_on_host
    import numpy as np
    from device_cases import related_cohort

    import smca_accel as smca
    from smca_accel.accel.cuda import dispatch

    def results():
        model.fit(cohort)
        figures = model.column_vectors_.to_numpy().ravel(), model.assessment_["noise_ratio"]
        return np.concatenate([*figures, model.relatives_["kinship"]])

    cohort, model = related_cohort(300), smca.SparseMCA(2, n_variables=20, robust=True)
    expected, actual, sizes = results(), [], []
    smca.set_backend("cupy")
    dispatch.gpu_of(smca.get_backend()).trusted = dict.fromkeys(dispatch.LAUNCHERS, True)
    cupy_on_host.hooks.append(lambda kind, _, size: sizes.append((kind, size)))
    counts = counted(lambda: actual.append(results()))
    np.testing.assert_allclose(actual[0], expected, atol=1e-4)
    return {**counts, "uploads of the calls": sizes.count(("h2d", cohort.packed.nbytes))}


def differences(*names):
    """For each of `device_cases.CASES`, its largest difference from NumPy, or its traceback."""
    import numpy as np
    from device_cases import CASES

    import smca_accel as smca
    from smca_accel.accel.cuda import dispatch

    results = {}
    for name in names or CASES:
        try:
            expected = np.asarray(CASES[name](), dtype=float)
            with smca.backend_context("cupy") as backend:
                actual = np.asarray(CASES[name](), dtype=float)
            results[name] = float(np.abs(actual - expected).max() / np.abs(expected).max())
        except Exception:
            results[name] = traceback.format_exc()
    return {"cases": results, "kernels": dispatch.gpu_of(backend).trusted}


if __name__ == "__main__":
    sys.path.insert(0, str(TOOL))
    import cupy_on_host  # noqa: F401

    warnings.simplefilter("ignore", UserWarning)
    status = 0
    try:
        print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])), flush=True)
    except Exception:
        traceback.print_exc()
        status = 1
    os._exit(status)  # CuPy's teardown would call the driver
