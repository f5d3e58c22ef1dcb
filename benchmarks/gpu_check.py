"""What `scripts/gpu-check` runs: the kernels' checks, the GPU tests, and times beside the CPU."""

import argparse
import json
import os
import platform
import re
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

import smca_accel as smca
from smca_accel import selftest
from smca_accel.accel.cuda import products
from smca_accel.accel.cuda.device import Gpu
from smca_accel.accel.cuda.dispatch import gpu_of
from smca_accel.selftest import Device, TrialFit
from smca_accel.threads import thread_count

ROOT = Path(__file__).resolve().parents[1]
TESTS = ["-m", "gpu", *map(str, sorted(ROOT.glob("tests/accel/cuda/test_cuda_[fkt]*.py")))]
NO_GPU, FAILED = 2, 1
_TIMED_CALLS, _MOST_TEST_SECONDS = 5, 300

Record = dict[str, Any]


class Sizes(NamedTuple):
    """The cohorts, as samples by variants."""

    products: tuple[int, int]
    beside_the_cpu: tuple[int, int]
    # A CPU would take too long over this one.
    large: tuple[int, int]
    n_components: int


SIZES = Sizes((100_000, 200_000), (5_000, 200_000), (100_000, 100_000), 10)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("scripts/gpu-check", description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "out" / "gpu-check")
    folder, started = parser.parse_args(arguments).out, perf_counter()
    host, *others = selftest.devices()
    # Each library's first GPU.
    gpus = [d for d in others if d.backend and d.name.endswith("cuda:0")]
    if not gpus:
        print(
            "There is no GPU to check.",
            *(f"{d.name}: {d.status}" for d in others if not d.backend),
            sep="\n",
        )
        return NO_GPU

    folder.mkdir(parents=True, exist_ok=True)
    results: Record = {"machine": machine(gpus)}
    steps: dict[str, Callable[[], Any]] = {
        "kernels": lambda: [line for device in gpus for line in kernel_checks(device)],
        "tests": partial(run_tests, folder),
        "products": lambda: [line for device in gpus for line in product_times(device)],
        "fits": partial(fit_times, host, gpus),
    }
    for name, step in steps.items():
        print(f"After {perf_counter() - started:.0f} s: {name}", file=sys.stderr, flush=True)
        try:
            results[name] = step()
        except Exception as error:  # the other steps still belong in the report
            results[name] = [{"failure": f"{type(error).__name__}: {error}"}]
        results["seconds"] = round(perf_counter() - started)
        (folder / "results.json").write_text(json.dumps(results, indent=1), encoding="utf-8")
    (folder / "table.md").write_text(text := table(results), encoding="utf-8")
    print(text)
    return FAILED if any(line.get("failure") for name in steps for line in results[name]) else 0


def machine(gpus: list[Device]) -> Record:
    driver = "unknown"
    if shutil.which("nvidia-smi"):
        query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
        driver = subprocess.run(query, capture_output=True, text=True).stdout.split("\n")[0]
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    cpu = names[0] if names else platform.machine()
    return {
        "devices": {device.name: device.status for device in gpus},
        "driver": driver,
        "cpu": f"{cpu}, {thread_count()} threads",
        "versions": selftest.versions(),
    }


def kernel_checks(device: Device) -> Iterator[Record]:
    """Yield the worst of each kernel's comparisons with its twin, and of the small fits."""
    trials = selftest.check_device(device, scale=4).trials
    for name in dict.fromkeys(trial.operation for trial in trials):
        own = [trial for trial in trials if trial.operation == name]
        yield {
            "backend": device.name,
            "name": name,
            "error": max(trial.error or 0 for trial in own),
            "seconds": max(trial.seconds or 0 for trial in own),
            "failure": "; ".join(f"{t.sample}: {t.failure}" for t in own if t.failure),
        }


def run_tests(folder: Path) -> list[Record]:
    report, log = folder / "tests.xml", folder / "tests.log"
    report.unlink(missing_ok=True)
    n_workers = min(6, thread_count() // 2) if find_spec("xdist") else 0
    options = ["-q", "--tb=short", f"--junitxml={report}", "-p", "no:benchmark"]
    options += ["-n", str(n_workers)] if n_workers > 1 else []
    with log.open("w") as file:
        subprocess.run(
            [sys.executable, "-m", "pytest", *options, *TESTS],
            cwd=ROOT,
            env=os.environ | {"OMP_NUM_THREADS": "1", "CI": "false"},
            stdout=file,
            stderr=subprocess.STDOUT,
            timeout=_MOST_TEST_SECONDS,
        )
    suite = ElementTree.parse(report).getroot()[0].attrib
    n_tests, n_skipped = int(suite["tests"]), int(suite["skipped"])
    n_failed = int(suite["failures"]) + int(suite["errors"])
    n_passed = n_tests - n_skipped - n_failed
    failure = (
        f"{n_failed} failed and {n_passed} passed; see {log.name}"
        if n_failed or not n_passed
        else ""
    )
    return [
        {
            "passed": n_passed,
            "skipped": n_skipped,
            "seconds": float(suite["time"]),
            "failure": failure,
        }
    ]


def product_times(device: Device) -> Iterator[Record]:
    """Time each packed product, and compare the calls that it reads with a plain copy's bytes."""
    backend, gpu = device.backend, gpu_of(device.backend)
    n_samples, n_variants = SIZES.products
    n_bytes = -(-n_samples // 64) * 16
    n_variants = min(n_variants, gpu.memory().free // (4 * n_bytes))
    with backend.activated():
        xp, rng = backend.xp, np.random.default_rng(0)
        some = backend.asarray(
            rng.integers(256, size=(min(n_variants, 1_000), n_bytes), dtype=np.uint8)
        )
        packed = xp.take(some, backend.arange(n_variants) % some.shape[0], axis=0)
        size = n_variants * n_bytes
        # A copy both reads and writes.
        bandwidth = 2 * size / _seconds(gpu, partial(xp.asarray, packed, copy=True))
        table = backend.normal((0,), n_variants, 4, 3)
        for n_vectors, approximate in (1, False), (20, True):
            q, p = (backend.normal((1,), n_vectors, n) for n in (3 * n_variants, n_samples))
            for kernel, arguments in (
                (products.mma_product, (q, n_samples)),
                (products.mma_adjoint, (p, None)),
                (products.packed_product, (q, n_samples)),
                (products.packed_adjoint, (p, None)),
            ):
                if gpu.has_tensor_cores or not kernel.__name__.startswith("mma"):
                    seconds = _seconds(
                        gpu, partial(kernel, gpu, packed, table, *arguments, approximate)
                    )
                    yield {
                        "backend": device.name,
                        "name": kernel.__name__,
                        "size": f"{n_samples:,} x {n_variants:,}",
                        "vectors": f"{n_vectors}, {'float32' if approximate else 'float64'}",
                        "seconds": seconds,
                        "bandwidth": bandwidth,
                        "share": size / seconds / bandwidth,
                    }


def _seconds(gpu: Gpu, function: Callable[[], Any]) -> float:
    """Return the median time of a few calls, after one that compiles."""
    times = []
    for _ in range(1 + _TIMED_CALLS):
        gpu.synchronise()
        started = perf_counter()
        function()
        gpu.synchronise()
        times.append(perf_counter() - started)
    return float(np.median(times[1:]))


def fit_times(host: Device, gpus: list[Device]) -> list[Record]:
    count, lines = SIZES.n_components, []
    for shape, devices in (SIZES.beside_the_cpu, [host, *gpus]), (SIZES.large, gpus):
        cohort, n_variables = selftest.cohort_of(*shape), min(200, shape[1] // 10)
        sparse = partial(smca.SparseMCA, count, n_variables=n_variables)
        fits = [
            TrialFit(f"MCA({count})", partial(smca.MCA, count), cohort),
            TrialFit(f"SparseMCA({count}, n_variables={n_variables})", sparse, cohort),
            TrialFit("the same, robust", partial(sparse, robust=True), cohort),
        ]
        # The first cohort has compiled the kernels.
        for timing in selftest.timings_of(fits, devices, warm_up=host in devices):
            # A sparse fit can end at another local optimum, so only its total is compared.
            error, limit = (
                (timing.total_error, 0.01)
                if timing.fit != fits[0].name
                else (timing.error, selftest.TOLERANCE)
            )
            failure = f"its eigenvalues differ by {error:.0e}" if not error <= limit else ""
            lines.append({**timing._asdict(), "first": devices[0].name, "failure": failure})
    return lines


def table(results: Record) -> str:
    about = results["machine"]
    rows = [("device", name, status, "") for name, status in about["devices"].items()]
    rows += [("driver", "", about["driver"], ""), ("CPU", "numpy", about["cpu"], "")]
    for step in "kernels", "tests", "products", "fits":
        for line in results[step]:
            name, outcome = _described(step, line) if "seconds" in line else (step, "")
            outcome = f"FAILED: {line['failure']}" if line.get("failure") else outcome
            seconds = f"{line['seconds']:.3g}" if line.get("seconds") else ""
            rows.append((name, line.get("backend", line.get("device", "")), outcome, seconds))
    rows = [("what", "back end", "result", "seconds"), ("---",) * 4, *rows]
    lines = (" | ".join(" ".join(cell.replace("|", "/").split()) for cell in row) for row in rows)
    return "".join(f"| {line} |\n" for line in lines) + f"\n{about['versions']}\n"


def _described(step: str, line: Record) -> tuple[str, str]:
    if step == "kernels":
        return line["name"], f"ok, error {line['error']:.0e}"
    if step == "tests":
        return "GPU tests", f"{line['passed']} passed, {line['skipped']} skipped"
    if step == "products":
        share = f"{line['share']:.0%} of {line['bandwidth'] / 1e9:,.0f} GB/s"
        return f"{line['name']}, {line['size']}, vectors: {line['vectors']}", share
    beside = f"{line['speed']:.2g} times the speed of {line['first']}, error {line['error']:.0e}"
    return f"{line['fit']}, {line['size']}", "" if line["device"] == line["first"] else beside


if __name__ == "__main__":
    sys.exit(main())
