"""Whole processes: `smca fit` beside plink2, at other sizes, and in unfavourable conditions.

plink2 computes a PCA of dosages, which is a smaller problem: one column for each variant instead
of three, and no sparsity.
"""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numba.core.codegen import get_host_cpu_features

import smca_accel as smca
from benchmarks.measuring import SMCA, and_repeats
from benchmarks.targets import ROBUST

N_COMPONENTS, N_VARIABLES = 10, 200
FITS = {"smca fit": [], f"smca fit --variables {N_VARIABLES}": ["--variables", N_VARIABLES]}
EACH_FIT = pytest.mark.parametrize("name", FITS, ids=["classical", "sparse"])
_TWENTY = ",".join(f"{count:.0f}" for count in np.geomspace(10, 1000, 20))
OPTIONS = FITS | {
    "smca fit --missing impute": ["--missing", "impute"],
    "smca fit --no-report": ["--no-report"],
    ROBUST: ["--variables", N_VARIABLES, "--robust"],
    "smca tune": ["--variables", "auto", "--try", _TWENTY],
}
_NEEDS_PLINK2 = "needs plink2. On Debian or Ubuntu: apt-get install plink2 libopenblas0"
own_bed = pytest.mark.own_bed


@pytest.fixture
def work(pytestconfig):
    user_bed = pytestconfig.option.bed
    return lambda cohort: f"whole process, {user_bed.name if user_bed else cohort}"


@pytest.fixture
def fit(turn, work, bed, threads, tmp_path):
    def run(cohort, name, rounds, condition="", **options):
        timer, path = turn(work(cohort) + condition, name), bed(cohort)
        command = *SMCA, "fit", path, "-k", N_COMPONENTS, *OPTIONS[name], "--threads", threads
        timer.process([*command, "-o", tmp_path / "fit"], rounds, **options)

        summary = json.loads((tmp_path / "fit" / "summary.json").read_text())
        components = pd.DataFrame(summary["components"])
        assert components["converged"].all()
        sparse = "--variables" in OPTIONS[name]
        assert not sparse or components["n_variables"].max() <= N_VARIABLES or "tuning" in summary
        # p and q; and for a sparse fit Xᵀp, from which the cos² come.
        vectors = summary["n_rows"] + summary["n_levels"] * (2 if sparse else 1)
        timer.record.update(
            shape=[summary["n_rows"], summary["n_variables"]],
            bed_bytes=path.stat().st_size,
            result_bytes=8 * len(components) * vectors,
            report_bytes=sum(page.stat().st_size for page in tmp_path.glob("fit/report.html")),
            eigenvalue_sum=components["eigenvalue"].sum(),
            n_selected=components["n_variables"].tolist(),
        )

    return run


@pytest.mark.parametrize(
    ("cohort", "name"),
    [*(pytest.param("large", name, marks=own_bed) for name in FITS), ("wide", "smca fit")],
)
def test_fit(fit, cohort, name):
    fit(cohort, name, rounds=5)


@pytest.mark.parametrize(("name", "rounds"), [("smca fit --no-report", 5), ("smca tune", 1)])
def test_without_report_and_with_tuning(fit, name, rounds):
    fit("large", name, rounds)


@pytest.mark.parametrize("cohort", and_repeats("large", "base", "tenfold samples"))
def test_robust_fit(fit, cohort):
    fit(cohort, ROBUST, rounds=3 if cohort == "large" else 1, warm_up=cohort == "large")


@pytest.mark.parametrize("cohort", and_repeats("large", "large, fourfold gaps"))
def test_imputing_fit(fit, cohort):
    fit(cohort, "smca fit --missing impute", rounds=3 if cohort == "large" else 1)


@pytest.mark.parametrize(
    ("cohort", "mode"),
    [
        ("wide", ""),
        pytest.param("large", "approx", marks=own_bed),
        pytest.param("large", "", marks=own_bed),
    ],
)
def test_plink2(turn, work, bed, threads, tmp_path, pytestconfig, cohort, mode):
    if not shutil.which("plink2"):
        pytest.skip(_NEEDS_PLINK2)
    timer, path = turn(work(cohort), f"plink2 --pca {mode}".strip()), bed(cohort)
    ours = smca.MCA(N_COMPONENTS).fit(smca.read(path)).row_coordinates_  # also warms the file
    if not mode and len(ours) > 20_000:
        pytest.skip("plink2's exact PCA would take hours")
    command = "plink2", "--bfile", path.with_suffix(""), "--pca", N_COMPONENTS, *mode.split()
    options = "--threads", threads, "--allow-extra-chr", "--out", tmp_path / "pca"
    timer.process([*command, *options], rounds=5 if cohort == "wide" else 1, warm_up=False)

    theirs = pd.read_table(tmp_path / "pca.eigenvec").filter(like="PC")
    correlations = np.linalg.svdvals(np.linalg.qr(ours).Q.T @ np.linalg.qr(theirs).Q)
    # The two analyses find the same populations. On other data they may rightly differ.
    tolerance = np.inf if pytestconfig.option.bed or timer.brief else 0.05
    timer.differs("smca fit (1 − canonical r)", float(1 - np.median(correlations)), tolerance)


def test_pca_equals_plink2s(turn, work, bed, threads, tmp_path):
    """The same problem for both, so the same answer. plink2's exact mode takes too long on more."""
    if not shutil.which("plink2"):
        pytest.skip(_NEEDS_PLINK2)
    timer, path = turn(work("base"), "smca fit --method pca"), bed("base")
    options = "--method", "pca", "--scale", "binomial", "--threads", threads
    timer.process([*SMCA, "fit", path, "-k", N_COMPONENTS, *options, "-o", tmp_path], rounds=3)

    pca = "--pca", N_COMPONENTS, "meanimpute", "--threads", threads, "--out", tmp_path / "pca"
    command = "plink2", "--bfile", path.with_suffix(""), "--mac", 1, *pca
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    ours = smca.load(tmp_path / "model.smca")
    # plink2 divides by the variants where we divide by the samples, and prints six digits.
    eigenvalues = ours.eigenvalues_ * len(ours.row_masses_) / np.count_nonzero(ours.column_masses_)
    timer.differs(
        "plink2 --pca", np.abs(eigenvalues / np.loadtxt(tmp_path / "pca.eigenval") - 1).max(), 1e-5
    )


@EACH_FIT
@pytest.mark.parametrize(
    "cohort", and_repeats("base", "tenfold variants", "tenfold samples", "flat", "huge")
)
def test_other_cohorts(fit, pytestconfig, cohort, name):
    if cohort == "huge" and not pytestconfig.option.huge:
        pytest.skip("needs --huge")
    fit(cohort, name, rounds=3 if cohort == "base" else 1, warm_up=cohort == "base")


@pytest.mark.repeats_code
def test_cold_kernel_cache(fit, tmp_path):
    empty = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    fit("large", "smca fit", 1, ", cold kernel cache", environment=empty, warm_up=False)


@pytest.mark.repeats_code
@EACH_FIT
def test_avx2_only(fit, name):
    if "+avx2" not in get_host_cpu_features().split(","):
        pytest.skip("this CPU has no AVX2")
    haswell = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    fit("large", name, 1, ", AVX2 only", environment=haswell)


def test_help(turn):
    turn("smca --help", "smca").process([*SMCA, "--help"], rounds=10)
