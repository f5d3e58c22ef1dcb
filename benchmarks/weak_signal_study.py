"""How often a sparse fit finds a weak planted signal, beside release 0.2.0.

    python -m benchmarks.weak_signal_study [number of seeds]

Each effect is near the least that either version finds.
"""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import smca_accel as smca
from benchmarks.workloads import RELEASE, released_source
from smca_accel.io.genotypes.simulation import Simulation

# (samples, variants, populations, planted variants), and the effects on their frequencies
DESIGNS = {
    (500, 10_000, 1, 30): (0.34, 0.36),
    (1_000, 60_000, 1, 50): (0.30, 0.32),
    (2_000, 100_000, 3, 100): (0.23, 0.25),
}
FIT = """
import sys, warnings, smca_accel as smca
warnings.simplefilter("ignore")
bed, n_components, *planted = sys.argv[1:]
model = smca.SparseMCA(int(n_components), n_variables=len(planted)).fit(smca.read(bed))
print(max(names.isin(planted).mean() for names in model.selected_variables_.values()))
"""


def is_found(truth: Simulation, n_components: int, source: Path) -> bool:
    """Return whether one component selects at least half of the planted variants."""
    command = [sys.executable, "-P", "-c", FIT, truth.bed, str(n_components), *truth.planted.index]
    share = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(source)})
    return float(share) >= 0.5


def main(n_seeds: int) -> None:
    if (released := released_source()) is None:
        sys.exit(f"This needs a clone that holds commit {RELEASE}.")
    sources = Path(smca.__file__).parents[1], released
    print("| people x SNPs | planted | effect | found | by 0.2.0 |\n|---|---|---|---|---|")
    for (n_samples, n_variants, n_populations, n_planted), effects in DESIGNS.items():
        design = {"n_samples": n_samples, "n_variants": n_variants, "n_planted": n_planted}
        design |= {"n_populations": n_populations, "fst": 0.005, "linkage": 0}
        for effect in effects:
            found = []
            for seed in range(n_seeds):
                with TemporaryDirectory() as folder:
                    truth = smca.simulate(f"{folder}/c", **design, effect=effect, random_state=seed)
                    found.append([is_found(truth, n_populations, source) for source in sources])
            counts = " | ".join(f"{sum(each)} of {n_seeds}" for each in zip(*found, strict=True))
            size = f"{n_samples:,} x {n_variants:,}"
            print(f"| {size} | {n_planted} | {effect} | {counts} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 10)
