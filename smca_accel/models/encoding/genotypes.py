"""The MCA of genotypes, whose levels 0, 1 and 2 count copies of the first allele."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from smca_accel.data.coded_table import MISSING_LEVEL
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.packing import CODE_IF_FLIPPED, CODE_OF_COUNT, MISSING_CODE
from smca_accel.data.pooling import merge_genotypes
from smca_accel.errors import Rank, counted, name_some, notify
from smca_accel.models.encoding.coding import Coding, Labels, NewRows, loci_of
from smca_accel.models.encoding.dataset import Dataset
from smca_accel.models.encoding.level_options import LevelOptions, refuse_missing
from smca_accel.models.encoding.levels import LevelCoding, encode_table, report_unseen
from smca_accel.models.encoding.problem import Problem
from smca_accel.operators.base import DataOperator
from smca_accel.operators.calls import Calls

_CODES = (*CODE_OF_COUNT, MISSING_CODE)
_LEVELS = (0, 1, 2, MISSING_LEVEL)


@dataclass(frozen=True, eq=False)
class GenotypeCoding(Coding):
    # 4 if a missing call is a level, else 3.
    n_levels: int
    # The code that each variant's codes are read as; None if no genotypes were merged.
    recoding: np.ndarray | None

    def encode(self, new: NewRows) -> tuple[DataOperator, float]:
        codes, cohort, margins = _CODES[: self.n_levels], new.table, new.margins
        recoding = np.tile(np.arange(4, dtype=np.uint8), (cohort.shape[1], 1))
        if self.recoding is not None:
            recoding = self.recoding[new.chosen]
        if not isinstance(cohort, Genotypes):
            return self._as_levels(recoding).encode(new._replace(chosen=new.chosen[new.chosen]))

        calls = Calls.of(cohort.packed, new.masses, new.backend)
        if new.refuse_missing:
            refuse_missing(calls.counts[:, MISSING_CODE], cohort.variants.index)
        recoding[new.flipped] = recoding[new.flipped][:, CODE_IF_FLIPPED]
        held = np.zeros(recoding.shape, dtype=bool)
        held[:, codes] = margins.centres.reshape(len(held), -1) > 0
        unseen = ~np.take_along_axis(held, recoding, axis=1) & margins.informative[:, None]
        recoding[unseen] = MISSING_CODE
        variants, counts = np.nonzero((unseen & (calls.counts > 0))[:, CODE_OF_COUNT])
        pairs = zip(cohort.variants.index[variants], counts, strict=True)
        report_unseen([f"{variant}={count}" for variant, count in pairs], new.refuse_unseen)
        return calls.mca_operator(margins, codes, new.masses, recoding), 1.0

    def _as_levels(self, recoding: np.ndarray) -> LevelCoding:
        """Return the same coding for a table that holds the counts 0, 1 and 2."""
        targets = 1 + np.argsort(_CODES)[recoding[:, CODE_OF_COUNT]]
        return LevelCoding(
            [[0, 1, 2]] * len(recoding),
            [[0, *variant_codes] for variant_codes in targets.tolist()],
            np.full(len(recoding), 4 * (self.n_levels == 4)),
        )


def encode_genotypes(cohort: Genotypes, dataset: Dataset, options: LevelOptions) -> Problem:
    variables, width = cohort.variants.index, 3 + (options.missing == "level")
    codes, names = _CODES[:width], list(_LEVELS[:width])
    make_margins = options.margins(variables, lambda _: names, dataset.screening)
    calls = Calls.of(cohort.packed, dataset.weights, dataset.backend)
    n_missing, sums, recoding = calls.counts[:, MISSING_CODE], calls.sums, None
    if options.missing == "error":
        refuse_missing(n_missing, variables)
    if options.min_frequency:
        recoding, sums = merge_genotypes(sums, options.min_frequency, width == 4)
        _report_merged(variables[(sums > calls.sums).any(axis=1)], options.min_frequency)
    n_levels = np.full(len(variables), width)
    margins = make_margins(dataset.weights, sums.take(codes, axis=1).ravel(), n_levels)
    operator = calls.mca_operator(margins, codes, margins.row_masses, recoding)

    shown = np.ones((len(variables), width), dtype=bool)
    shown[:, 3:] = n_missing[:, None] > 0
    grid = np.indices(shown.shape, dtype=np.int32).reshape(2, -1)
    places = grid if shown.all() else grid[:, shown.ravel()]
    levels = pd.MultiIndex(
        [variables, names], list(places), names=["variable", "level"], verify_integrity=False
    )
    labels = Labels(cohort.samples.index, variables, levels, np.flatnonzero(shown), loci_of(cohort))
    coding = GenotypeCoding(width, recoding)
    return Problem(operator, margins, labels, coding, calls=calls)


def encode_polyploids(cohort: Genotypes, dataset: Dataset, options: LevelOptions) -> Problem:
    """Two bits cannot hold their genotypes, so they are coded as a table of counts."""
    problem = encode_table(dataset, options)
    calls = Calls.of(cohort.packed, dataset.weights, dataset.backend)
    return replace(problem, labels=replace(problem.labels, loci=loci_of(cohort)), calls=calls)


def _report_merged(variants: pd.Index, min_frequency: float) -> None:
    if len(variants):
        notify(
            f"Merged genotypes rarer than {min_frequency:g} into their neighbour in "
            f"{counted(len(variants), 'variant')}: {name_some(variants)}.",
            rank=Rank.ROUTINE,
        )
