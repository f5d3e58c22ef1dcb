"""How often an axis of noise in a table is called structure, and how often a weak axis is found.

python -m benchmarks.table_study [number of seeds]
"""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import smca_accel as smca
from smca_accel import FAMD, MCA, PCA, SparseMCA

_CUTS = {"even": [-0.8, 0, 0.8], "rare": [-2, 0, 1.9], "binary": [0.3]}


class Setting(NamedTuple):
    n_rows: int
    kind: Any = MCA
    parameters: tuple[tuple[str, Any], ...] = ()
    # Strong axes that come before the one that is judged.
    n_real: int = 0
    cuts: str | None = "even"
    gaps: float = 0.0
    is_weighted: bool = False

    def verdict(self, seed: int, has_weak_axis: bool) -> str:
        """Judge the axis after the strong ones. A weak one lies in the last 4 of 16 questions."""
        rng = np.random.default_rng((seed, self.n_rows))
        scores = rng.normal(size=(self.n_rows, 16))
        for axis in range(self.n_real):
            scores[:, 6 * axis : 6 * axis + 6] += 1.5 * rng.normal(size=(self.n_rows, 1))
        # Its correlations are four standard errors, so it is about as hard to find at any size.
        share = has_weak_axis * 4 / np.sqrt(self.n_rows)
        scores[:, -4:] += np.sqrt(share / (1 - share)) * rng.normal(size=(self.n_rows, 1))
        table = pd.DataFrame(scores / scores.std(axis=0))
        if self.cuts:
            labels = np.array(list("abcd"))[np.digitize(table, _CUTS[self.cuts])]
            table = pd.DataFrame(labels)
        if self.kind is FAMD:
            table[list(range(0, 16, 2))] = scores[:, ::2]
        weights = rng.lognormal(0, 0.7, self.n_rows) if self.is_weighted else None
        model = self.kind(
            self.n_real + 1, noise_floor=True, random_state=seed, **dict(self.parameters)
        )
        model.fit(table.mask(rng.random(table.shape) < self.gaps), sample_weight=weights)
        return model.assessment_["verdict"].iloc[-1]


_SPARSE, _RIDGE = (("n_variables", 4),), (("ridge", 0.2),)
SETTINGS = {
    "50 rows": Setting(50),
    "500 rows": Setting(500),
    "20,000 rows": Setting(20_000),
    "200 rows, rare levels": Setting(200, cuts="rare"),
    "200 rows, 20% of gaps": Setting(200, gaps=0.2),
    "200 rows, 10% imputed": Setting(200, parameters=(("missing", "impute"),), gaps=0.1),
    "50 rows, weights": Setting(50, is_weighted=True),
    "500 rows, weights": Setting(500, is_weighted=True),
    "200 rows, a ridge": Setting(200, parameters=_RIDGE),
    "50 rows, 4 variables selected": Setting(50, SparseMCA, _SPARSE),
    "500 rows, the same with a ridge": Setting(500, SparseMCA, _SPARSE + _RIDGE),
    "50 rows, yes or no, after a real axis": Setting(50, n_real=1, cuts="binary"),
    "500 rows, yes or no, after two": Setting(500, n_real=2, cuts="binary"),
    "2,000 rows, the same with gaps and weights": Setting(
        2_000, n_real=2, cuts="binary", gaps=0.1, is_weighted=True
    ),
    "500 rows, yes or no, 6 selected, after one": Setting(
        500, SparseMCA, (("n_variables", 6),), 1, "binary"
    ),
    "100 rows, PCA, after two": Setting(100, PCA, n_real=2, cuts=None),
    "20,000 rows, PCA, after two": Setting(20_000, PCA, n_real=2, cuts=None),
    "200 rows, FAMD": Setting(200, FAMD),
}


def main(n_seeds: int) -> None:
    warnings.simplefilter("ignore", smca.Notice)
    print("| table | noise called `structure` | weak axis found |\n|---|---|---|")
    totals = np.zeros(2)
    for name, setting in SETTINGS.items():
        counts = [
            sum(setting.verdict(seed, is_real) == "structure" for seed in range(n_seeds))
            for is_real in (False, True)
        ]
        totals += counts
        print(f"| {name} | {counts[0]} of {n_seeds} | {counts[1]} of {n_seeds} |", flush=True)
    print("| all | {:.1%} | {:.0%} |".format(*totals / (n_seeds * len(SETTINGS))))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
