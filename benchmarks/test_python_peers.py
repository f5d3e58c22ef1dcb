"""Fits beside prince, and beside the published algorithm."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path

import pytest

import smca_accel as smca
from benchmarks import published, workloads
from benchmarks.measuring import and_repeats
from benchmarks.memory import peak_resident_bytes
from benchmarks.targets import RELEASED, TABLE_BESIDE_RELEASE

LIBRARIES = pytest.mark.parametrize("library", ["smca_accel", "prince"])
_table = None


def load(make_table):
    global _table
    _table = make_table()


def fit(library, method, n_components, n_rows=None):
    table = _table if n_rows is None else _table.iloc[:n_rows, :300]
    model = getattr(import_module(library), method)(n_components=n_components, random_state=0)
    if method != "MFA":
        return model.fit(table).eigenvalues_
    blocks = {f"block{n}": list(table.columns[10 * n : 10 * n + 10]) for n in range(4)}
    return model.fit(table, **{"groups" if library == "prince" else "blocks": blocks}).eigenvalues_


def compare(turn, work, library, make_table, n_components, method="MCA"):
    """In a process of its own, whose peak memory includes the table and the imports."""
    ours = library == "smca_accel"
    timer = turn(work, "smca" if ours else library)
    with ProcessPoolExecutor(1, get_context("spawn"), load, (make_table,)) as worker:
        worker.submit(fit, library, method, n_components, 5_000).result()
        answer = timer.time(
            lambda: worker.submit(fit, library, method, n_components).result(), 7 if ours else 1
        )
        timer.record["peak_bytes"] = worker.submit(peak_resident_bytes).result()
    timer.agrees(answer, 1e-2)  # prince's randomised SVD stops after ten iterations


@LIBRARIES
@pytest.mark.parametrize("cells", and_repeats("integers", "text", "categories"))
def test_hapmap_as_a_table(turn, hapmap_variants, cells, library):
    make_table = partial(workloads.hapmap_table, hapmap_variants, cells)
    compare(turn, f"MCA(10).fit, HapMap3 as {cells}", library, make_table, 10)


@LIBRARIES
@pytest.mark.parametrize("dtype", and_repeats("str", "category"))
def test_survey(turn, divisors, library, dtype):
    work = "MCA(5).fit, survey" + " as categories" * (dtype == "category")
    compare(turn, work, library, partial(workloads.survey, 500_000 // divisors[1], dtype=dtype), 5)


@LIBRARIES
@pytest.mark.parametrize("method", and_repeats("MFA", "FAMD"))
def test_mixed_survey(turn, divisors, library, method):
    make_table = partial(workloads.mixed_survey, 500_000 // divisors[1])
    compare(turn, f"{method}(5).fit, mixed survey", library, make_table, 5, method)


@pytest.mark.parametrize("name", ["smca", "smca, solver='pocs'", "published, dense NumPy"])
def test_published_algorithm(turn, hapmap_variants, name):
    cohort = smca.read(workloads.HAPMAP).take_variants(slice(hapmap_variants))
    timer = turn("SparseMCA(5, column_radius=12).fit, HapMap3", name)
    if name.startswith("published"):
        counts = cohort.to_frame().astype(float)
        eigenvalues = timer.call(lambda: published.sparse_mca(counts, 5, radius=12))
    else:
        model = smca.SparseMCA(5, column_radius=12, solver="exact" if name == "smca" else "pocs")
        eigenvalues = timer.call(lambda: model.fit(cohort)).eigenvalues_
    timer.record["eigenvalue_sum"] = eigenvalues.sum()
    # The default solver finds other, better optima. The report gives each one's sum.
    if name != "smca":
        timer.agrees(eigenvalues, 1e-3)


@pytest.mark.repeats_code
def test_hapmap_as_a_table_in_the_release(turn, source, hapmap_variants, monkeypatch):
    table, timer = (
        workloads.hapmap_table(hapmap_variants, "categories"),
        turn(TABLE_BESIDE_RELEASE, RELEASED),
    )
    monkeypatch.syspath_prepend(source)  # the worker inherits it
    with ProcessPoolExecutor(1, get_context("spawn"), load, (table.copy,)) as worker:
        assert worker.submit(source_of_package).result().is_relative_to(source)
        worker.submit(fit, "smca_accel", "MCA", 10).result()
        answer = timer.time(lambda: worker.submit(fit, "smca_accel", "MCA", 10).result(), 7)
    timer.agrees(answer, 1e-6)


def source_of_package():
    return Path(import_module("smca_accel").__file__)
