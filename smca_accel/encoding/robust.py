"""The options of a robust fit, and what they find in the data. docs/robust.md says why."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.chromosomes import AUTOSOME, chromosome_kinds, has_places, placed_variants
from smca_accel.data.genotypes import Genotypes
from smca_accel.encoding.dataset import Dataset, Screening
from smca_accel.errors import InputError, Rank, counted, name_some, notify, spell
from smca_accel.qc.kinship import (
    SECOND_DEGREE,
    Kinship,
    common_variants,
    family_weights,
    relationship,
    to_set_aside,
)
from smca_accel.qc.linkage import linkage_weights, order_shows_linkage

USUAL_VALUES = {"ridge": 0.2, "max_kinship": SECOND_DEGREE}
IDENTICAL = 0.5
# If more of the samples than this would be set aside, the cohort is one of families.
_MOST_SET_ASIDE = 0.2
# That many are always set aside, since a few relatives are a large share of a small cohort.
_A_FEW = 5


@dataclass(frozen=True)
class RobustOptions:
    """The parts of a robust fit. One that is None follows `robust`, if it applies to the data."""

    robust: Any = False
    ridge: Any = None
    linkage_weights: Any = None
    autosomes_only: Any = None
    max_kinship: Any = None
    balance_row_groups: Any = None
    # This takes fits, so the pipeline applies it.
    outlier_sd: Any = None
    # A PCA takes a ridge only if it scales genotypes.
    takes_ridge: bool = True

    def screen(self, dataset: Dataset, has_row_groups: bool) -> Screening:
        """Apply each part that is on, and say in one notice what they did."""
        cohort = dataset.table if isinstance(dataset.table, Genotypes) else None
        placed = cohort is not None and has_places(cohort.variants)
        ridge = self._value("ridge", self.takes_ridge, "an MCA, or a scaled PCA of genotypes")
        linkage = self._value("linkage_weights", cohort is not None, "genotypes")
        autosomes = self._value("autosomes_only", placed, "genotypes with positions")
        limit = self._value("max_kinship", cohort is not None, "genotypes")
        balanced = self._value("balance_row_groups", has_row_groups, "a fit with row groups")

        done = [f"Rare levels count for less, by a ridge of {ridge:g}."] if ridge else []
        found, samples = Screening(), np.flatnonzero(dataset.weights)
        has_limit = limit is not None and limit < IDENTICAL
        if cohort is not None:
            factors = linkage_weights(cohort, samples) if linkage or has_limit else None
            weights = _autosomal(cohort, done) if autosomes else None
            if linkage and factors is not None:
                weights = _weighted_for_linkage(cohort, samples, weights, factors, done)
            if has_limit:
                kinship = Kinship(cohort, samples, common_variants(cohort, samples, None, factors))
                found = _relatives(kinship, cohort.samples.index, samples, limit, done)
            found = replace(found, variant_weights=weights)
        if balanced:
            done.append("Each row group weighs the root of its mass.")
        if done:
            notify(" ".join(done), rank=Rank.ROUTINE)
        elif self.robust:
            notify(f"None of the weights of {spell('robust')} applies here.", rank=Rank.ROUTINE)
        return replace(found, ridge=float(ridge or 0), balances_row_groups=bool(balanced))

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


def _weighted_for_linkage(
    cohort: Genotypes,
    samples: np.ndarray,
    weights: np.ndarray | None,
    factors: np.ndarray,
    done: list[str],
) -> np.ndarray:
    weights = np.ones(len(factors)) if weights is None else weights
    done.append(
        f"Weighted for linkage, {counted(int(weights.sum()), 'variant')} count as "
        f"{weights @ factors:,.0f}."
    )
    if placed_variants(cohort.variants).any():
        return weights * factors
    done.append("They have no positions, so their order is taken for that of the genome.")
    if not order_shows_linkage(cohort, samples):
        notify(
            "The variants have no positions, and neighbours in the file are no more alike than "
            "other pairs. Unless they are unlinked, their order means nothing, and a linked block "
            "can pass for structure or for kinship. Sort them, or give their positions."
        )
    return weights * factors


def _relatives(
    kinship: Kinship, everyone: pd.Index, samples: np.ndarray, limit: float, done: list[str]
) -> Screening:
    """Set relatives aside or, if that would lose much of the cohort, give them less weight."""
    names, aside, weights = everyone[samples], {}, None
    above = f"a kinship above {limit:g}"
    shared = None
    if kinship.is_inbred:
        message = (
            "Kinship cannot be estimated, because the samples have almost no heterozygous calls, "
            "as in inbred lines and haploids. None is set aside."
        )
        if (pairs := kinship.identical_lines()) is not None and len(pairs.later):
            shared, alike = pairs, names[np.union1d(pairs.later, pairs.earlier)]
            message += (
                f" {len(alike):,} are nearly identical to another, and share their weight: "
                f"{name_some(alike, 4)}."
            )
        notify(message)
    elif (pairs := kinship.related_pairs(limit)) is None:
        notify(
            f"Most samples are related by {above}, so none is set aside, and the components may "
            f"show families. To set aside the closest, raise {spell('max_kinship')}."
        )
    else:
        if (least := kinship.least_detectable()) > limit:
            above = f"a kinship above {least:.2g}, the least that these variants can show"
        aside = to_set_aside(pairs, kinship.n_calls)
        if len(aside) > max(_MOST_SET_ASIDE * len(samples), min(_A_FEW, len(samples) - 3)):
            done.append(
                f"{len(aside):,} of {len(samples):,} samples would be set aside for {above}. "
                f"Instead all stay, and relatives share their weight."
            )
            aside, shared = {}, pairs
        elif aside:
            done.append(
                f"Set aside and then projected {counted(len(aside), 'sample')} with {above}: "
                f"{name_some(names[list(aside)], 3)}."
            )
        else:
            done.append(f"No two samples have {above}.")
    if shared is not None:
        weights = np.ones(len(everyone))
        weights[samples] = family_weights(shared, len(samples))
    values = np.array([value for _, value in aside.values()], dtype=float)
    columns = {
        "relative": names[[other for other, _ in aside.values()]],
        "kinship": values,
        "relationship": np.array(list(map(relationship, values)), dtype=object),
    }
    relatives = pd.DataFrame(columns, names[list(aside)].rename("row"))
    return Screening(relatives=relatives, row_weights=weights)
