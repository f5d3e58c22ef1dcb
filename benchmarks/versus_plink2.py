"""Time a sparse fit beside `plink2 --pca approx`, as whole processes on one simulated cohort.

    python benchmarks/versus_plink2.py

It exits with 1 if the fit is too slow, takes too much memory, or selects another number of
variables than it was asked for. It needs Linux or macOS, and plink2 with a tuned BLAS: on Debian,
`apt-get install plink2 libopenblas0`. On the reference BLAS plink2 is several times slower.
plink2 computes a PCA of dosages: one column per SNP instead of three, and no sparsity.
"""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

LEAST_SPEED_UP = 4
SPARE_MEMORY = 600e6
SMCA = [sys.executable, "-m", "smca_accel"]


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int


def run(*command: object) -> Cost:
    started = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"Exit code {process.returncode} from: {' '.join(map(str, command))}")
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(time.perf_counter() - started, usage.ru_maxrss * unit)


def compare(options: argparse.Namespace, folder: Path) -> dict[str, object]:
    cohort, small, threads = folder / "cohort", folder / "small", ["--threads", options.threads]
    size = ["--samples", options.samples, "--variants", options.variants]
    run(*SMCA, "simulate", "-o", cohort, *size, "--populations", options.populations)
    sparsity = ["-k", options.components, "--variables", options.variables]
    # Compiles the kernels, as a user's first fit does once.
    run(*SMCA, "simulate", "-o", small, "--samples", 2_000, "--variants", 4_000)
    run(*SMCA, "fit", small, "-k", 2, "--variables", 20, "-o", folder / "warm")

    ours = run(*SMCA, "fit", cohort, *sparsity, *threads, "-o", folder / "fit")
    pca = ["--pca", options.components, "approx", "--out", folder / "pca"]
    theirs = run("plink2", "--bfile", cohort, *pca, *threads)

    components = json.loads((folder / "fit" / "summary.json").read_text())["components"]
    memory_limit = 2 * cohort.with_suffix(".bed").stat().st_size + SPARE_MEMORY
    speed_up = theirs.seconds / ours.seconds
    return {
        "options": vars(options),
        "machine": f"{platform.platform()}, {os.cpu_count()} cores",
        "plink2_version": subprocess.check_output(["plink2", "--version"], text=True).strip(),
        "system_blas": [str(path.resolve()) for path in Path("/usr/lib").glob("*/libblas.so.3")],
        "smca": ours._asdict(),
        "plink2": theirs._asdict(),
        "speed_up": speed_up,
        "memory_limit_bytes": memory_limit,
        "checks": {
            "fast_enough": speed_up >= LEAST_SPEED_UP,
            "small_enough": ours.peak_bytes < memory_limit,
            "converged": all(component["converged"] for component in components),
            "selected_as_asked": [component["n_variables"] for component in components]
            == [options.variables] * options.components,
        },
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    defaults = {
        "samples": 5_000,
        "variants": 200_000,
        "populations": 12,
        "components": 10,
        "variables": 200,
        "threads": 2,
    }
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default {default:,}")
    options = parser.parse_args()
    if not shutil.which("plink2"):
        sys.exit(
            "plink2 is not on the PATH. On Debian or Ubuntu: apt-get install plink2 libopenblas0"
        )
    with tempfile.TemporaryDirectory() as folder:
        result = compare(options, Path(folder))
    print(json.dumps(result, indent=2))
    sys.exit(not all(result["checks"].values()))


if __name__ == "__main__":
    main()
