"""Marker panels: how well they assign held-out people, and what choosing one costs."""

import numpy as np
import pandas as pd
import pytest

import smca_accel as smca
from benchmarks import workloads
from benchmarks.measuring import and_repeats
from benchmarks.targets import PANEL_COST, PANEL_SIZES
from smca_accel.data.partition import assign_folds
from smca_accel.models.panels.validation import assigned

N_COMPONENTS, N_FOLDS = 5, 5


def in_turn(strengths, count):
    """The variables that each axis ranks best, with the axes taking turns."""
    return pd.Index(
        pd.unique(strengths.index.to_numpy()[np.argsort(-strengths.to_numpy(), axis=0)].ravel())[
            :count
        ]
    )


def by_loadings(cohort, groups, count):
    pruned = smca.filter_genotypes(cohort, min_maf=0.05, ld_r2=0.2)
    return in_turn(
        smca.PCA(N_COMPONENTS, scale="binomial").fit(pruned).column_contributions_, count
    )


def by_fst(cohort, groups, count):
    dosages = cohort.to_frame()
    means = dosages.groupby(groups).mean() / 2
    return (means.var(ddof=0) / (means.mean() * (1 - means.mean()))).nlargest(count).index


def at_random(cohort, groups, count):
    return cohort.variants.sample(count, random_state=len(groups)).index


def by_panel(cohort, groups, count):
    return smca.MarkerPanel(N_COMPONENTS, n_variables=count).fit(cohort, groups).markers_.index


METHODS = {
    "MarkerPanel": lambda cohort, _, count: by_panel(cohort, None, count),
    "top PCA loadings after pruning": by_loadings,
    "random": at_random,
    "MarkerPanel, with labels": by_panel,
    "top F_ST, with labels": by_fst,
}


def accuracies(choose, cohort, groups, repeats):
    """The share of held-out people that panels of each size assign right."""
    right = []
    for seed in range(repeats):
        folds = assign_folds(N_FOLDS, np.ones(len(groups)), groups, np.random.default_rng(seed))
        for training in folds != np.arange(N_FOLDS)[:, None]:
            names = choose(cohort.take_samples(training), groups[training], max(PANEL_SIZES))
            markers = cohort.take_variants(cohort.variants.index.get_indexer(names))
            right.append(
                (assigned(markers, groups, 1.0 * training, PANEL_SIZES) == groups)[:, ~training]
            )
    return np.hstack(right).mean(axis=1)


@pytest.mark.skipif(not workloads.SHARED.exists(), reason="needs ../shared")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", and_repeats("sequenced", "hapmap3"))
def test_assignment(turn, name, method):
    folder, timer = workloads.SHARED / "data" / name, turn(f"panels, {name}", method)
    cohort = smca.read(folder / ("chr*.vcf.gz" if name == "sequenced" else f"{name}.bed"))
    populations = pd.read_csv(folder / "populations.csv", index_col="IID")["population"]
    groups = pd.factorize(populations[cohort.samples.index])[0]
    if timer.brief:
        cohort = cohort.take_variants(slice(None, None, cohort.shape[1] // 600))
    shares = timer.time(
        lambda: accuracies(METHODS[method], cohort, groups, 1 if timer.brief else 3), 1
    )
    timer.record["accuracies"] = shares.tolist()


@pytest.mark.parametrize("name", ["MCA", "MarkerPanel"])
def test_cost(turn, bed, name):
    model, cohort = getattr(smca, name)(N_COMPONENTS, robust=True), smca.read(bed("large"))
    turn(PANEL_COST, name).call(lambda: model.fit(cohort))
