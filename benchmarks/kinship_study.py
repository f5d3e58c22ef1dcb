"""How many of plink2's related pairs the search for relatives finds, on the same variants.

Run it as `python -m benchmarks.kinship_study`. It needs plink2.
"""

import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import smca_accel as smca
from smca_accel.io.genotypes.plink import BED_HEADER
from smca_accel.qc.kinship import SECOND_DEGREE, Kinship, common_variants

N_SAMPLES, N_PAIRS, N_VARIANTS = 6_000, 1_500, 48_000
CLEARLY_ABOVE = 0.11


def cohort_with_relatives(missing: float, seed: int = 0) -> smca.Genotypes:
    """Three populations, with pairs that share one chromosome over 25% to 100% of the genome."""
    rng, populations = np.random.default_rng(seed), np.arange(N_SAMPLES) // 2 % 3
    shares, parts = np.linspace(0.25, 1, N_PAIRS), []
    for _ in range(N_VARIANTS // 1_000):
        ancestral = rng.uniform(0.05, 0.5, (1_000, 1))
        frequencies = rng.beta(19 * ancestral, 19 * (1 - ancestral), (1_000, 3))[:, populations]
        first, second = rng.random((2, 1_000, N_SAMPLES), np.float32) < frequencies
        sharing = 2 * np.flatnonzero(rng.random(N_PAIRS) < shares)
        first[:, sharing + 1] = first[:, sharing]
        counts = first.astype(np.int8) + second
        parts.append(np.where(rng.random(counts.shape, np.float32) < missing, np.int8(-1), counts))
    return smca.Genotypes.from_array(np.vstack(parts).T)


def pairs_of_plink2(packed: np.ndarray) -> pd.Series:
    with TemporaryDirectory() as folder:
        stem = Path(folder) / "cohort"
        stem.with_suffix(".bed").write_bytes(BED_HEADER + packed.tobytes())
        stem.with_suffix(".bim").write_text(
            "".join(f"1 v{n} 0 {n + 1} A G\n" for n in range(len(packed)))
        )
        stem.with_suffix(".fam").write_text("".join(f"f s{n} 0 0 0 -9\n" for n in range(N_SAMPLES)))
        options = "--make-king-table", "--king-table-filter", str(SECOND_DEGREE)
        subprocess.run(
            ["plink2", "--bfile", stem, *options, "--out", stem], check=True, capture_output=True
        )
        table = pd.read_table(stem.with_suffix(".kin0"))
    later, earlier = (table[name].str[1:].astype(int) for name in ("IID1", "IID2"))
    return table["KINSHIP"].set_axis(later * N_SAMPLES + earlier)


def main() -> None:
    print(f"| missing calls | plink2's pairs | found | of those above {CLEARLY_ABOVE} | others |")
    print("|---|---|---|---|---|")
    for missing in 0.005, 0.1:
        cohort, samples = cohort_with_relatives(missing), np.arange(N_SAMPLES)
        variants = common_variants(cohort, samples)
        theirs = pairs_of_plink2(cohort.packed[variants])
        later, earlier, _ = Kinship(cohort, samples, variants).related_pairs(SECOND_DEGREE)
        found, clear = theirs.index.isin(later * N_SAMPLES + earlier), theirs > CLEARLY_ABOVE
        cells = (
            f"{missing:.1%}",
            f"{len(theirs):,}",
            f"{found.sum():,}",
            f"{found[clear].sum():,} of {clear.sum():,}",
            str(len(later) - found.sum()),
        )
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
