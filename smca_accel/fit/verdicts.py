"""The table of verdicts. docs/real-cohorts.md gives the rules and their error rates."""

from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.chromosomes import chromosome_kinds
from smca_accel.data.genotypes import Genotypes
from smca_accel.encoding.counts import CountCoding
from smca_accel.encoding.problem import Problem
from smca_accel.errors import Rank, name_some, notify, spell
from smca_accel.fit.checks import Concentration, Genome, SampleChecks
from smca_accel.fit.evidence import (
    ARTEFACTS,
    CALL_RATE,
    FEW_ROWS,
    HETEROZYGOSITY,
    NOISE,
    ONE_REGION,
    SEX,
    STRUCTURE,
    UNCHECKED,
    Axis,
    CohortEvidence,
    Finding,
)
from smca_accel.fit.noise import CLEAR_RATIO, LEAST_RATIO, NoiseFloor
from smca_accel.fit.solution import Solution
from smca_accel.operators.dosage import dosage_moments

# Above this `ancestry_share`, a sparse component is structure whatever the floor.
_PLAINLY_ANCESTRY = 0.7
_UNCHECKED = Finding(UNCHECKED, "No artefact was found, and the noise floor was not measured.")
_CURED_BY_ROBUST = FEW_ROWS, ONE_REGION, SEX


def judged(solution: Solution, problem: Problem, floor: NoiseFloor | None) -> dict[str, Any]:
    """Return the fields of a solution that hold its verdicts and the figures of its calls."""
    table, masses = problem.dataset.table, solution.margins.row_masses
    if problem.calls is None or not isinstance(table, Genotypes):
        return {"assessment": verdicts(solution, None, floor)}
    cohort = CohortEvidence(table, problem.calls, masses)
    variant_qc = cohort.variant_qc
    if table.dosages is not None:
        means = dosage_moments(table, masses).means
        frequencies = np.where(variant_qc["call_rate"] > 0, means / table.ploidy, np.nan)
        variant_qc = variant_qc.assign(allele_frequency=frequencies)
    assessment = verdicts(solution, cohort, floor)
    return {"assessment": assessment, "sample_qc": cohort.sample_qc, "variant_qc": variant_qc}


def verdicts(
    solution: Solution, cohort: CohortEvidence | None = None, floor: NoiseFloor | None = None
) -> pd.DataFrame:
    """Return a line for each component, with its verdict and the evidence."""
    genome, loci = Genome.of(solution.labels), solution.labels.loci
    kinds = cohort.kinds if cohort else None if loci is None else chromosome_kinds(loci)
    numbers = range(len(solution.values))
    # Each axis is made anew when needed, since it holds a figure for every variable.
    checked = [_check(Axis(solution, number, cohort), genome, kinds) for number in numbers]
    findings, ratios = [finding for finding, _ in checked], np.full(len(numbers), np.nan)
    if floor is None:
        findings = [f if f and f.verdict in ARTEFACTS else _UNCHECKED for f in findings]
    else:
        findings = [f or _plain_ancestry(Axis(solution, n, cohort)) for n, f in enumerate(findings)]
        # Ancestry would raise the floor from within each block, so it is taken out first.
        removed = [n for n, f in enumerate(findings) if f and f.verdict == STRUCTURE]
        for number, finding in enumerate(findings):
            ratios[number] = floor.ratio(number, removed, _needed(finding))
            findings[number] = judged = _against_the_floor(finding, ratios[number])
            if judged.verdict != NOISE:
                removed = sorted({*removed, number})
    lines = [
        {"verdict": finding.verdict, "cause": finding.cause, **evidence, "noise_ratio": ratio}
        for finding, (_, evidence), ratio in zip(
            filter(None, findings), checked, ratios, strict=True
        )
    ]
    return pd.DataFrame(lines, solution.dimensions)


def _check(
    axis: Axis, genome: Genome | None, kinds: np.ndarray | None
) -> tuple[Finding | None, dict[str, Any]]:
    """Return the first artefact that accounts for a component, and the evidence of every check."""
    rows, samples = Concentration(axis), SampleChecks(axis, genome, kinds)
    region = genome and genome.region(axis.contributions)
    of_rows = rows.finding()
    finding = (
        (of_rows if of_rows and of_rows.verdict in ARTEFACTS else None)
        or samples.sex()
        or samples.call_rate()
        or (genome and region and genome.finding(axis, region))
        or samples.sex_chromosomes()
        or samples.heterozygosity()
        or of_rows
    )
    return finding, {
        "rows_for_half": rows.n_rows,
        "region": genome.name(region) if genome and region else "",
        "region_share": region.share if region else np.nan,
        "sex_chromosome_share": samples.sex_chromosome_share,
        "sex_r2": samples.r2_with(SEX),
        "call_rate_r2": samples.r2_with(CALL_RATE),
        "heterozygosity_r2": samples.r2_with(HETEROZYGOSITY),
    }


def _plain_ancestry(axis: Axis) -> Finding | None:
    if axis.selected.any() and axis.is_ancestry(least=_PLAINLY_ANCESTRY):
        return Finding(STRUCTURE, "The variants that it does not select show the same axis.")
    return None


def _needed(finding: Finding | None) -> float | None:
    """Return the ratio below which a component is noise, or None if its finding stands anyway."""
    if finding is None:
        return LEAST_RATIO
    # The floor of a concentrated component varies more, so that needs a wider margin.
    return CLEAR_RATIO if finding.is_slight else None


def _against_the_floor(finding: Finding | None, ratio: float) -> Finding:
    needed = _needed(finding) or LEAST_RATIO
    if ratio > needed and (finding is None or finding.verdict == STRUCTURE):
        return Finding(STRUCTURE, f"Its eigenvalue is {ratio:.3g} times the noise floor.")
    if finding is not None and (ratio > needed or not finding.is_slight):
        return finding
    return Finding(
        NOISE, f"Its eigenvalue is {ratio:.2f} times the noise floor, and {needed:g} is needed."
    )


def assessment_of(solution: Solution) -> pd.DataFrame:
    """Return the verdicts with their remedies, which name parameters as the user writes them."""
    table = verdicts(solution) if solution.assessment is None else solution.assessment.copy()
    table.insert(2, "remedy", [_remedy(v, solution) for v in table["verdict"]])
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


def _remedy(verdict: str, solution: Solution) -> str:
    screening, is_cohort = solution.screening, solution.labels.loci is not None
    has_levels = solution.labels.has_levels
    tried = {
        FEW_ROWS: screening.relatives is not None
        if is_cohort
        else screening.ridge or not has_levels,
        ONE_REGION: screening.variant_weights is not None,
        SEX: screening.variant_weights is not None,
    }
    if verdict in _CURED_BY_ROBUST and not tried[verdict]:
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
