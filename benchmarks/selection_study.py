"""How well the automatic choice finds planted variants, beside the top η² of a classical MCA.

    python -m benchmarks.selection_study

The rival is told the true number of variants, which `tune` has to find.
"""

import argparse
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

import smca_accel as smca

BASE = {"n_samples": 2000, "n_variants": 10_000, "n_traits": 2, "n_planted": 50, "n_populations": 4}
ONE_POPULATION = {"n_populations": 1, "fst": 0}
SIGNALS: dict[str, dict[str, Any]] = {
    "clear, one population": ONE_POPULATION,
    "clear, four populations": {},
    "clear, 150 planted": {"n_planted": 150},
    "clear, 500 people": {"n_samples": 500},
    "15 planted": {"n_planted": 15},
    "weak: effect 0.2": {"effect": 0.2},
    "weak, without linkage": {"effect": 0.2, "linkage": 0, **ONE_POPULATION},
}
NOISES: dict[str, dict[str, Any]] = {
    "pure noise": {"n_planted": 0, "linkage": 0, **ONE_POPULATION},
    "linkage blocks alone": {"n_planted": 0, **ONE_POPULATION},
}


def recovery(truth: Any) -> dict[str, float]:
    cohort, planted, count = smca.read(truth.bed), set(truth.planted.index), BASE["n_traits"]
    tuning = smca.tune(smca.SparseMCA(count), cohort)
    figures = {"chosen count": tuning.best["n_variables"]}
    selections = {"tune": set().union(*tuning.model.selected_variables_.values())}
    # Given the leading axes, and given the best axes after ancestry's.
    n_ancestral = truth.samples["population"].nunique() - 1
    eta2 = smca.MCA(n_ancestral + count).fit(cohort).eta2_
    for name, axes in (
        ("top η²", eta2.iloc[:, :count]),
        ("after ancestry", eta2.iloc[:, n_ancestral:]),
    ):
        selections[name] = set(axes.sum(axis=1).nlargest(len(planted)).index)
    for name, selected in selections.items():
        figures[f"{name}: precision"] = len(selected & planted) / len(selected)
        figures[f"{name}: recall"] = len(selected & planted) / len(planted)
    return figures


def false_stability(truth: Any) -> dict[str, float]:
    found = smca.stability(smca.SparseMCA(2, n_variables=50), smca.read(truth.bed))
    stable = sum(map(len, found.stable_variables().values()))
    return {"stable variants": stable, "top frequency": found.frequencies.max(axis=None)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cohorts", type=int, default=5, help="for each design")
    seeds = range(100, 100 + parser.parse_args().cohorts)
    warnings.simplefilter("ignore", smca.Notice)
    for designs, measure, summary in (SIGNALS, recovery, "mean"), (NOISES, false_stability, "max"):
        lines = {}
        for name, design in designs.items():
            with TemporaryDirectory() as folder:
                cohorts = (
                    smca.simulate(Path(folder, str(n)), **BASE | design, random_state=n)
                    for n in seeds
                )
                lines[name] = pd.DataFrame(map(measure, cohorts)).agg(summary)
        print(
            f"The {summary} over cohorts",
            pd.DataFrame(lines).T.round(2).to_string(),
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
