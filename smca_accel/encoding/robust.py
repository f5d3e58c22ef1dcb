"""The options of a robust fit, and what they find in the data. docs/real-cohorts.md says why."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.chromosomes import AUTOSOME, chromosome_kinds, has_places
from smca_accel.data.genotypes import Genotypes
from smca_accel.encoding.dataset import Dataset, Screening
from smca_accel.errors import InputError, Rank, counted, name_some, notify, spell
from smca_accel.qc.kinship import (
    DUPLICATE,
    SECOND_DEGREE,
    Kinship,
    TooManyRelatives,
    relationship,
    to_set_aside,
)
from smca_accel.qc.linkage import linkage_weights

USUAL_VALUES = {"ridge": 0.2, "max_kinship": SECOND_DEGREE}
IDENTICAL = 0.5
# If fewer of the samples than this would stay, the cohort is a family study.
_LEAST_UNRELATED_SHARE = 0.2
_MOST_ON_ONE_CHROMOSOME = 1 / 3


@dataclass(frozen=True)
class RobustOptions:
    """The parts of a robust fit. One that is None follows `robust`, if it applies to the data."""

    robust: Any = False
    ridge: Any = None
    linkage_weights: Any = None
    autosomes_only: Any = None
    max_kinship: Any = None
    balance_row_groups: Any = None
    # A PCA takes a ridge only if it scales genotypes.
    takes_ridge: bool = True

    def screen(self, dataset: Dataset, has_row_groups: bool) -> Screening:
        """Apply each part that is on, and say in one notice what they did."""
        cohort = dataset.table if isinstance(dataset.table, Genotypes) else None
        placed = cohort is not None and has_places(cohort.variants)
        ridge = self._value("ridge", self.takes_ridge, "an MCA, or a scaled PCA of genotypes")
        linkage = self._value("linkage_weights", placed, "genotypes with positions")
        autosomes = self._value("autosomes_only", placed, "genotypes with positions")
        limit = self._value("max_kinship", cohort is not None, "genotypes")
        balanced = self._value("balance_row_groups", has_row_groups, "a fit with row groups")

        done = [f"Rare levels count for less, by a ridge of {ridge:g}."] if ridge else []
        weights, relatives, samples = None, None, np.flatnonzero(dataset.weights)
        if cohort is not None and (linkage or autosomes):
            weights = _autosomal(cohort, done) if autosomes else np.ones(cohort.shape[1])
            if linkage:
                n_variants = weights.sum()
                weights *= linkage_weights(cohort, samples)
                done.append(
                    f"Weighted for linkage, {counted(int(n_variants), 'variant')} count as "
                    f"{weights.sum():,.0f}."
                )
        if cohort is not None and limit is not None and limit < IDENTICAL:
            relatives = _relatives(cohort, samples, limit, done)
        if balanced:
            done.append("Each row group weighs the root of its mass.")
        if done:
            notify(" ".join(done), rank=Rank.ROUTINE)
        elif self.robust:
            notify(f"None of the weights of {spell('robust')} applies here.", rank=Rank.ROUTINE)
        return Screening(float(ridge or 0), weights, relatives, bool(balanced))

    def _value(self, name: str, applies: bool, needs: str) -> Any:
        """Return a part's value, or None if it is left off."""
        if (value := getattr(self, name)) is None:
            return USUAL_VALUES.get(name, True) if self.robust and applies else None
        turns_on = value < IDENTICAL if name == "max_kinship" else value
        if turns_on and not applies:
            raise InputError(f"{spell(name)} applies only to {needs}. Leave it out.")
        return value


def _autosomal(cohort: Genotypes, done: list[str]) -> np.ndarray:
    others = chromosome_kinds(cohort.variants) != AUTOSOME
    names = name_some(cohort.variants["chromosome"][others].unique())
    if others.all():
        notify(f"No variant is on an autosome, so those on {names} are analysed after all.")
        return np.ones(len(others))
    done.append(
        f"No weight for the {counted(int(others.sum()), 'variant')} off the autosomes, on {names}."
        if others.any()
        else "Every variant is on an autosome."
    )
    return 1.0 - others


def _relatives(
    cohort: Genotypes, samples: np.ndarray, limit: float, done: list[str]
) -> pd.DataFrame:
    kinship, names = Kinship(cohort, samples), cohort.samples.index[samples]
    try:
        pairs = kinship.related_pairs(limit)
        aside = to_set_aside(pairs, kinship.n_calls)
        if len(aside) > _MOST_ON_ONE_CHROMOSOME * len(samples) and _is_one_chromosome(cohort):
            notify(
                f"On this one chromosome {len(aside):,} samples look closely related, as distant "
                "relatives can. Only duplicates are set aside; to find the others, give more "
                "chromosomes."
            )
            limit = max(limit, DUPLICATE)
            aside = to_set_aside(pairs.above(limit), kinship.n_calls)
        if len(samples) - len(aside) < max(2, _LEAST_UNRELATED_SHARE * len(samples)):
            raise TooManyRelatives
    except TooManyRelatives:
        aside = {}
        notify(
            f"Most samples are related by a kinship above {limit:g}, so none is set aside, and the "
            f"components may show families. To set aside the closest, raise {spell('max_kinship')}."
        )
    else:
        above = f"a kinship above {limit:g}"
        if (least := kinship.least_detectable()) > limit:
            above = f"a kinship above {least:.2g}, the least that these variants can show"
        done.append(
            f"Set aside and then projected {counted(len(aside), 'sample')} with {above}: "
            f"{name_some(names[list(aside)], 3)}."
            if aside
            else f"No two samples have {above}."
        )
    values = np.array([value for _, value in aside.values()], dtype=float)
    columns = {
        "relative": names[[other for other, _ in aside.values()]],
        "kinship": values,
        "relationship": np.array(list(map(relationship, values)), dtype=object),
    }
    return pd.DataFrame(columns, names[list(aside)].rename("row"))


def _is_one_chromosome(cohort: Genotypes) -> bool:
    return has_places(cohort.variants) and cohort.variants["chromosome"].nunique() == 1
