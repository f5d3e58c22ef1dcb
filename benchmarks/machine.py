"""What a timing depends on besides the code: hardware and versions."""

import os
import platform
import shutil
import subprocess
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_info

from benchmarks.contenders import CONTENDERS
from smca_accel.accel.cpu.lookups import ROW

_PACKAGES = "smca-accel numpy numba pandas torch cupy-cuda12x cupy-cuda13x prince scikit-learn"


def describe_machine(n_threads: int) -> dict[str, Any]:
    """To add to what pytest-benchmark records: the CPU, the system and the commit."""
    versions = {"Python": platform.python_version()}
    for package in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    for pool in threadpool_info():
        if pool["user_api"] == "blas":
            versions.setdefault(pool["internal_api"], pool["version"])
    if shutil.which("plink2"):
        versions["plink2"] = subprocess.check_output(["plink2", "--version"], text=True).strip()
        # Debian's plink2 uses this one, and is several times slower on the reference BLAS.
        for library in Path("/usr/lib").glob("*/libblas.so.3"):
            versions["system BLAS"] = library.resolve().parent.name
    return {
        "threads": n_threads,
        "memory_bytes": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        "kernel_vector_bits": 8 * ROW,
        "devices": {contender.name: contender.hardware() for contender in CONTENDERS},
        "versions": versions,
    }
