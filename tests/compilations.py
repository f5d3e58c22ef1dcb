"""The slow tests that only compile kernels in other ways, and when they need to run.

`data/compilations.json` holds a digest of everything that each kind depends on, from the last time
that they passed. While it matches, they are skipped. `scripts/test-compilations` runs them in any
case, and then records the digests by running this file.
"""

import json
import shutil
import subprocess
from functools import cache
from hashlib import sha256
from importlib.metadata import distributions
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RECORD = ROOT / "tests" / "data" / "compilations.json"
_SHARED = ["smca_accel/accel/*.py"]
# For each kind: its files, and the beginnings of the names of its compilers' packages.
_INPUTS = {
    "cpu": (
        ["smca_accel/accel/cpu/*.py", "tests/accel/cpu/test_other_cpus.py"],
        ("numba", "llvmlite"),
    ),
    "cuda": (
        [
            "kernels/*",
            "smca_accel/accel/cuda/*.py",
            "tests/accel/cuda/test_cuda_[bk]*.py",
            "tests/emulator/*",
            "tests/emulation.py",
        ],
        ("cuda-core", "nvidia-cuda-nvrtc"),
    ),
}


@cache
def digest(kind):
    patterns, compilers = _INPUTS[kind]
    files = sorted(path for pattern in [*patterns, *_SHARED] for path in ROOT.glob(pattern))
    packages = {(item.name.replace("_", "-"), item.version) for item in distributions()}
    versions = sorted(package for package in packages if package[0].startswith(compilers))
    if kind == "cuda" and shutil.which("g++"):
        versions.append(subprocess.check_output(["g++", "-dumpfullversion"]))
    return sha256(repr([versions, *(path.read_bytes() for path in files)]).encode()).hexdigest()


def is_unchanged(kind):
    return json.loads(RECORD.read_text()).get(kind) == digest(kind)


if __name__ == "__main__":
    RECORD.write_text(json.dumps({kind: digest(kind) for kind in _INPUTS}, indent=2) + "\n")
