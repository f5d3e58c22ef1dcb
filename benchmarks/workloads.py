"""The data that is timed."""

import shutil
import subprocess
from hashlib import sha256
from io import BytesIO
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd

import smca_accel as smca
from smca_accel.io.genotypes import simulation

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
HAPMAP = SHARED / "data" / "hapmap3" / "hapmap3.bed"
RELEASE = "f0497dd"

# name: (samples, variants, populations, and any further arguments of `simulated`)
COHORTS = {
    "medium": (2_000, 50_000, 12),
    "large": (5_000, 200_000, 12),
    "large, fourfold gaps": (5_000, 200_000, 12, 0.02),
    "graded": (5_000, 200_000, 12, 0.005, True),
    "two populations": (5_000, 200_000, 2),
    "tall": (100_000, 50_000, 12),
    "wide": (400, 656_281, 12),
    "flat": (5_000, 200_000, 1),
    "base": (2_000, 100_000, 12),
    "tenfold variants": (2_000, 1_000_000, 12),
    "tenfold samples": (20_000, 100_000, 12),
    "streamed": (20_000, 200_000, 12),
    "huge": (20_000, 500_000, 12),
}


def simulated(
    n_samples: int, n_variants: int, n_populations: int, gaps: float = 0.005, graded: bool = False
) -> Path:
    """A .bed, kept in build/ until the simulator changes. If `graded`, Fst is 0.15 down to 0.01."""
    version = sha256(Path(simulation.__file__).read_bytes()).hexdigest()[:8]
    name = f"{n_samples}x{n_variants}-{n_populations}{'g' * graded}-{round(1000 * gaps)}"
    if not (bed := ROOT / "build" / "cohorts" / f"{name}-{version}.bed").exists():
        sizes = {"n_samples": n_samples, "n_variants": n_variants, "n_populations": n_populations}
        drift = {"fst": np.geomspace(0.15, 0.01, n_populations)} if graded else {}
        smca.simulate(bed, **sizes, **drift, missing_rate=gaps)
    return bed


def in_page_cache(path: Path) -> Path:
    """Otherwise the first contender alone would wait for the disk."""
    with path.open("rb") as file:
        while file.read(1 << 24):
            pass
    return path


def survey(n_rows: int, n_questions: int = 40, dtype: str | None = None) -> pd.DataFrame:
    """Answers on a scale of five words, driven by five hidden factors."""
    rng = np.random.default_rng(0)
    words = np.array(["never", "rarely", "sometimes", "often", "always"], dtype=object)
    factors = rng.normal(size=(n_rows, 5)) * [1.0, 0.85, 0.7, 0.6, 0.5]
    answers = {}
    for number in range(n_questions):
        score = factors @ rng.normal(size=5) + rng.normal(size=n_rows)
        answers[f"q{number + 1}"] = words[np.digitize(score / score.std(), [-1.1, -0.4, 0.3, 1.0])]
    return pd.DataFrame(answers, dtype=dtype)


def released_source() -> Path | None:
    """The source of release 0.2.0, kept in build/, or None if this is no clone that holds it."""
    if not (folder := ROOT / "build" / f"release-{RELEASE}").exists():
        command = "git", "-C", ROOT, "archive", "--format=zip", RELEASE, "smca_accel", "kernels"
        if (
            not shutil.which("git")
            or (done := subprocess.run(command, capture_output=True)).returncode
        ):
            return None
        ZipFile(BytesIO(done.stdout)).extractall(folder)
    return folder


def hapmap_table(n_variants: int, kind: str) -> pd.DataFrame:
    """A missing call is a fourth value, which is the one treatment that prince shares with us."""
    counts = smca.read(HAPMAP).take_variants(slice(n_variants)).to_frame()
    values = np.nan_to_num(counts.to_numpy(dtype=float, na_value=np.nan), nan=-1).astype(np.int64)
    cells = (
        np.array(["AA", "AB", "BB", "--"], dtype=object)[values] if kind != "integers" else values
    )
    table = pd.DataFrame(cells, counts.index, counts.columns)
    return table.astype("category") if kind == "categories" else table


def mixed_survey(n_rows: int, n_questions: int = 40, n_numbers: int = 20) -> pd.DataFrame:
    """The survey, with its last questions as measurements."""
    table, rng = survey(n_rows, n_questions, "str"), np.random.default_rng(1)
    steps = {"never": 0, "rarely": 1, "sometimes": 2, "often": 3, "always": 4}
    for name in table.columns[n_questions - n_numbers :]:
        table[name] = table[name].map(steps) + rng.normal(0, 0.5, n_rows).round(2)
    return table
