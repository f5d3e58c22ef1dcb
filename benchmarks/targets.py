"""What the package promises, as ratios between measurements of one run."""

from collections.abc import Iterator
from itertools import product
from statistics import mean
from typing import Any, NamedTuple

CLASSICAL, SPARSE = "smca fit", "smca fit --variables 200"
IMPUTING = "smca fit --missing impute"
ROBUST, VERDICTS = f"{SPARSE} --robust", "a plain fit with its verdicts, large"
RELEASED, BESIDE_RELEASE = "release 0.2.0", "whole process, beside release 0.2.0"
# name: (the data, the options beside -k 10, and how many times faster than the release it should
# be)
AGAINST_RELEASE = {
    **{
        f"{data}, {name}": (data, f"--variables 200 {flag}", bound)
        for data in ("large", "graded", "two populations")
        for name, flag, bound in (("sparse", "", 1.7), ("robust", "--robust", 3))
    },
    "large, classical": ("large", "", 1.4),
    "large, streamed": ("large", "--variables 200 --memory-limit 62500000", 2),
    "tall, classical": ("tall", "", 2),
    "tall, PCA": ("tall", "--method pca", 3),
    "wide": ("wide", "", 2),
    "HapMap3, robust": ("HapMap3", "--variables 200 --robust", 2),
    "tea": ("tea", "--variables 4", 5),
}
TABLE_BESIDE_RELEASE = "MCA(10).fit, HapMap3 as categories"
FIRST_RUN = "compiling, on the first robust fit"
KINSHIP_COHORTS = "tenfold samples", "tall"
PANEL_COST, PANEL_SIZES = "a robust fit of 5 components, large", (50, 200)
_PLINK2 = "plink2 --pca", "plink2 --pca approx"
_SPARE_MEMORY = 600e6

# By work and contender: "seconds", and whatever else its benchmark recorded.
Results = dict[tuple[str, str], dict[str, Any]]


class Outcome(NamedTuple):
    target: str
    measured: float | None  # None if one of its benchmarks did not run
    bound: float
    at_least: bool = True

    @property
    def met(self) -> bool | None:
        if self.measured is None:
            return None
        return self.measured >= self.bound if self.at_least else self.measured <= self.bound


def outcomes(results: Results) -> Iterator[Outcome]:
    def ratio(
        tops: list[tuple[str, str]], bottom: tuple[str, str], of: str = "seconds"
    ) -> float | None:
        values = [results.get(key, {}).get(of) for key in (bottom, *tops)]
        return None if None in values else min(values[1:]) / values[0]

    def lead(work: str, ours: str, *peers: str, of: str = "seconds") -> float | None:
        return ratio([(work, peer) for peer in peers], (work, ours), of)

    large, wide = "whole process, large", "whole process, wide"
    for name, bound in (CLASSICAL, 20), (SPARSE, 10):
        yield Outcome(f"{name}, large: speed over plink2", lead(large, name, *_PLINK2), bound)
    yield Outcome(f"{CLASSICAL}, wide: speed over plink2", lead(wide, CLASSICAL, _PLINK2[0]), 1)
    cost = lead(large, CLASSICAL, IMPUTING)
    yield Outcome(f"{IMPUTING}, large: time over the default", cost, 4, at_least=False)
    cost = lead(large, SPARSE, "smca tune")
    yield Outcome("smca tune, 20 settings, large: time over one fit", cost, 5, at_least=False)
    for noun, figure, bound in ("time", "seconds", 2), ("memory", "peak_bytes", 1.25):
        cost = lead(large, SPARSE, ROBUST, of=figure)
        yield Outcome(f"{ROBUST}, large: {noun} over the plain fit", cost, bound, at_least=False)
    for name in "classical", "sparse":
        cost = results.get((VERDICTS, name), {}).get("added_by_verdicts")
        yield Outcome(f"verdicts, {name}, large: share of time added", cost, 0.05, at_least=False)
    whole, bare = (results.get((large, name)) for name in (CLASSICAL, f"{CLASSICAL} --no-report"))
    added = whole["seconds"] - bare["seconds"] if whole and bare else None
    yield Outcome("report.html, large: seconds added", added, 1, at_least=False)
    size = whole["report_bytes"] / 1e6 if whole else None
    yield Outcome("report.html, large: megabytes", size, 10, at_least=False)
    yield from _large_cohorts(results)
    yield from _against_release(results)
    yield from _panels(results)
    cost = lead(PANEL_COST, "MCA", "MarkerPanel")
    yield Outcome("a panel of 200, large: time over the robust fit", cost, 1.5, at_least=False)

    survey = "MCA(5).fit, survey"
    for work in "MCA(10).fit, HapMap3 as integers", "MCA(10).fit, HapMap3 as text", survey:
        yield Outcome(f"{work}: speed over prince", lead(work, "smca", "prince"), 30)
    for work in "MCA(10).fit, HapMap3 as categories", f"{survey} as categories":
        yield Outcome(f"{work}: speed over prince", lead(work, "smca", "prince"), 40)
    for work in "FAMD(5).fit, mixed survey", "MFA(5).fit, mixed survey":
        yield Outcome(f"{work}: speed over prince", lead(work, "smca", "prince"), 20)
    memory = lead(survey, "smca", "prince", of="peak_bytes")
    yield Outcome(f"{survey}: prince's memory over ours", memory, 10)
    work = "SparseMCA(5, column_radius=12).fit, HapMap3"
    speed = lead(work, "smca", "published, dense NumPy")
    yield Outcome("SparseMCA, HapMap3: speed over the published algorithm", speed, 5)

    reading, rough = ("reading the packed calls", "NumPy"), "smca, float32's error"
    for direction in "X q", "Xᵀ p":
        one, many = f"{direction}, one vector", f"{direction}, 16 vectors"
        yield Outcome(f"{one}: speed over reading", ratio([reading], (one, rough)), 0.25)
        yield Outcome(f"{many}: speed over float32 BLAS", lead(many, rough, "float32 BLAS"), 12)

    for name, side in [*product((CLASSICAL, SPARSE), ("variants", "samples")), (ROBUST, "samples")]:
        tenfold, base = (f"whole process, tenfold {side}", name), ("whole process, base", name)
        subject = f"{name}, tenfold {side}"
        yield Outcome(f"{subject}: time over base", ratio([tenfold], base), 12, at_least=False)
        used = _share_of_memory(results[tenfold]) if tenfold in results else None
        yield Outcome(f"{subject}: memory over allowance", used, 1, at_least=False)


def _large_cohorts(results: Results) -> Iterator[Outcome]:
    for name in "classical", "sparse":
        held, streamed = (
            results.get((f"streaming, {name}", mode)) for mode in ("held", "streamed")
        )
        time = streamed["seconds"] / held["seconds"] if held and streamed else None
        yield Outcome(f"streamed, {name}: time over held", time, 2, at_least=False)
        used = streamed["peak_bytes"] / streamed["allowed_bytes"] if streamed else None
        yield Outcome(f"streamed, {name}: memory over allowance", used, 1, at_least=False)
        one, two = (
            results.get((f"cluster, {name}", workers)) for workers in ("1 worker", "2 workers")
        )
        gain = one["seconds"] / two["seconds"] if one and two else None
        yield Outcome(
            f"cluster, {name}: speed of two workers over one",
            gain,
            1.7 if name == "sparse" else 1.5,
        )


def _against_release(results: Results) -> Iterator[Outcome]:
    for name, (_, _, bound) in AGAINST_RELEASE.items():
        result = results.get((BESIDE_RELEASE, name))
        gain = result["released_seconds"] / result["seconds"] if result else None
        yield Outcome(f"{name}: speed over release 0.2.0", gain, bound)
        if name == "wide":
            used = result["peak_bytes"] / result["released_bytes"] if result else None
            yield Outcome(f"{name}: memory over release 0.2.0", used, 0.5, at_least=False)
    released, now = (results.get((TABLE_BESIDE_RELEASE, name)) for name in (RELEASED, "smca"))
    gain = released["seconds"] / now["seconds"] if released and now else None
    yield Outcome(f"{TABLE_BESIDE_RELEASE}: speed over release 0.2.0", gain, 2)
    first = results.get((FIRST_RUN, "smca"))
    gain = first["released_compiling"] / first["compiling"] if first else None
    yield Outcome(f"{FIRST_RUN}: speed over release 0.2.0", gain, 2)
    for name in KINSHIP_COHORTS:
        share = results.get((f"{ROBUST}, {name}", "smca"), {}).get("share_of_kinship")
        yield Outcome(f"{ROBUST}, {name}: share of kinship", share, 0.25, at_least=False)


def _panels(results: Results) -> Iterator[Outcome]:
    gains = [
        ours - theirs
        for work in ("panels, hapmap3", "panels, sequenced")
        for ours, theirs in zip(
            *(
                results.get((work, method), {}).get("accuracies", ())
                for method in ("MarkerPanel", "top PCA loadings after pruning")
            ),
            strict=False,
        )
    ]
    for noun, gain, bound in ("mean", mean, 0.0), ("least", min, -0.02):
        measured = gain(gains) if len(gains) == 2 * len(PANEL_SIZES) else None
        yield Outcome(f"panels: {noun} gain in accuracy over top loadings", measured, bound)


def _share_of_memory(result: dict[str, Any]) -> float:
    """The allowance is twice the .bed plus 600 MB, results aside."""
    used = result["peak_bytes"] - result["result_bytes"]
    return used / (2 * result["bed_bytes"] + _SPARE_MEMORY)
