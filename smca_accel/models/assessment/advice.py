"""The verdicts in words: for each artefact, its cause and what to do about it."""

import pandas as pd

from smca_accel.errors import Rank, name_some, notify, spell
from smca_accel.models.assessment.finding import (
    ARTEFACTS,
    CALL_RATE,
    FEW_ROWS,
    HETEROZYGOSITY,
    NOISE,
    ONE_REGION,
    SEX,
)
from smca_accel.models.assessment.verdicts import verdicts
from smca_accel.models.encoding.counts import CountCoding
from smca_accel.models.fitting.solution import Solution

_CURED_BY_ROBUST = FEW_ROWS, ONE_REGION, SEX


def assessment_of(solution: Solution, takes_robust: bool) -> pd.DataFrame:
    """Return the verdicts with their remedies, which name parameters as the user writes them."""
    table = verdicts(solution) if solution.assessment is None else solution.assessment.copy()
    table.insert(2, "remedy", [_remedy(v, solution, takes_robust) for v in table["verdict"]])
    return table


def warning_of(assessment: pd.DataFrame) -> str:
    """Say in one paragraph which components are not to be trusted, why, and what to do."""
    flagged, parts = assessment[assessment["verdict"].isin(ARTEFACTS)], []
    for remedy, with_remedy in flagged.groupby("remedy", sort=False):
        for verdict, lines in with_remedy.groupby("verdict", sort=False):
            first, cause = lines.index[0], lines["cause"].iloc[0]
            subject = f"{first} is an artefact ({verdict}):"
            if len(lines) > 1:
                subject = f"{name_some(lines.index)} are artefacts ({verdict}). For {first},"
            parts.append(f"{subject} {cause[0].lower()}{cause[1:]}")
        parts.append(remedy)
    if len(noise := assessment.index[assessment["verdict"] == NOISE]):
        parts.append(f"{name_some(noise)} cannot be told from noise.")
    return " ".join(parts)


def report_verdicts(assessment: pd.DataFrame) -> None:
    if warning := warning_of(assessment):
        notify(warning, rank=Rank.VERDICT)


def _remedy(verdict: str, solution: Solution, takes_robust: bool) -> str:
    screening, is_cohort = solution.screening, solution.labels.loci is not None
    has_levels = solution.labels.has_levels
    tried = {
        FEW_ROWS: screening.relatives is not None
        if is_cohort
        else screening.ridge or not has_levels,
        ONE_REGION: screening.variant_weights is not None,
        SEX: screening.variant_weights is not None,
    }
    if verdict in _CURED_BY_ROBUST and takes_robust and not tried[verdict]:
        return f"Fit again with {spell('robust=True')}."
    if verdict == FEW_ROWS:
        rare = spell("min_maf") if is_cohort else spell("min_frequency")
        also = f", or remove rare levels with {rare}" if is_cohort or has_levels else ""
        if isinstance(solution.coding, CountCoding):
            also = ", or merge them with others"
        return f"Check those rows. To see past them, give them a weight of 0{also}."
    if verdict == CALL_RATE and not is_cohort:
        return f"To see past the missing values, leave {spell('missing')} at its default."
    return {
        ONE_REGION: f"To see past the region, leave it out with {spell('exclude_regions')}.",
        SEX: (
            f"Leave out the sex chromosomes with {spell('chromosomes')}, or give sex in "
            f"{spell('covariates')}."
        ),
        CALL_RATE: (
            f"Filter with {spell('min_call_rate')} and {spell('min_sample_call_rate')}, or give "
            f"the batch in {spell('covariates')}."
        ),
        HETEROZYGOSITY: (
            "Check those samples for contamination, inbreeding or low coverage. A PCA is less "
            "sensitive to heterozygosity than an MCA."
        ),
        NOISE: "Do not interpret it or its variables.",
    }.get(verdict, "")
