"""The options of `scripts/benchmark` and `scripts/gate`, and what the benchmarks share."""

import os
from functools import partial
from pathlib import Path
from unittest import mock

import pytest

import smca_accel as smca
from benchmarks import report, workloads
from benchmarks.contenders import CONTENDERS
from benchmarks.machine import describe_machine
from benchmarks.measuring import Turn

_SMOKE_DIVISORS = (4, 100)  # of rows and of variants
_REPORT = pytest.StashKey[str]()


def pytest_addoption(parser):
    add = parser.getgroup("smca benchmarks").addoption
    add("--bed", type=Path, help="Time your own PLINK set instead of simulated cohorts.")
    add("--threads", type=int, default=2, help="CPU threads for every contender (default 2).")
    add("--huge", action="store_true", help="Also fit 20,000 x 500,000, a 2.5 GB file.")
    add("--smoke", action="store_true", help="Run everything once on tiny data, to see it work.")
    add("--update-baseline", action="store_true", help="Store the gate's costs as its baseline.")


def pytest_sessionstart(session):
    if bed := session.config.option.bed:
        try:
            if not isinstance(smca.read(bed), smca.Genotypes):
                raise smca.InputError(f"--bed takes a PLINK set, but {bed} is a table.")
        except smca.InputError as error:
            raise pytest.UsageError(str(error)) from None


def pytest_collection_modifyitems(config, items):
    if config.option.smoke:
        for item in items:
            if "repeats_code" in item.keywords:
                item.add_marker(pytest.mark.skip("the same code as another benchmark"))
    if config.option.bed:
        config.hook.pytest_deselected(items=[i for i in items if "own_bed" not in i.keywords])
        items[:] = [item for item in items if "own_bed" in item.keywords]


@pytest.fixture(autouse=True)
def threads(pytestconfig):
    n_threads = pytestconfig.option.threads
    for_children = {f"{name}_NUM_THREADS": str(n_threads) for name in ("OMP", "OPENBLAS", "MKL")}
    # This restores the whole environment. A Dask cluster leaves MALLOC_TRIM_THRESHOLD_ in it,
    # which nearly doubles the time of short fits in every later child process.
    with mock.patch.dict(os.environ, for_children), smca.thread_limit(n_threads):
        yield n_threads


@pytest.fixture(params=CONTENDERS, ids=lambda contender: contender.name)
def contender(request):
    return request.param


@pytest.fixture(scope="session")
def first_answers():
    return {}


@pytest.fixture
def turn(benchmark, first_answers, pytestconfig):
    """Call it with the name of the work and of the contender."""
    return partial(Turn, benchmark, first_answers, brief=pytestconfig.option.smoke)


@pytest.fixture(scope="session")
def divisors(pytestconfig):
    return _SMOKE_DIVISORS if pytestconfig.option.smoke else (1, 1)


@pytest.fixture(scope="session")
def bed(pytestconfig, divisors):
    """Call it with a name from `workloads.COHORTS`."""

    def path(name):
        if path := pytestconfig.option.bed:
            return path.with_name(path.name.removesuffix(".bed") + ".bed")
        n_samples, n_variants, *others = workloads.COHORTS[name]
        sizes = n_samples // divisors[0], n_variants // divisors[1]
        return workloads.in_page_cache(workloads.simulated(*sizes, *others))

    return path


@pytest.fixture(scope="session")
def source():
    """The source of release 0.2.0."""
    if (folder := workloads.released_source()) is None:
        pytest.skip(f"needs a clone that holds commit {workloads.RELEASE}")
    return folder


@pytest.fixture(scope="session")
def hapmap_variants(divisors):
    if not workloads.HAPMAP.exists():
        pytest.skip("needs HapMap3 in ../shared")
    return smca.read(workloads.HAPMAP).shape[1] // min(divisors[1], 30)


def pytest_benchmark_update_machine_info(config, machine_info):
    machine_info["smca"] = describe_machine(config.option.threads)


def pytest_benchmark_update_json(config, output_json):
    if (file := config.option.benchmark_json) and output_json["benchmarks"]:
        # The targets are for the stated sizes.
        judged = not (config.option.bed or config.option.smoke)
        folder = Path(file if isinstance(file, Path) else file.name).parent
        config.stash[_REPORT] = report.write(output_json, folder, judged)


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    if text := config.stash.get(_REPORT, ""):
        terminalreporter.write_line(text)
