"""The table of verdicts. docs/developers/method.md gives the rules."""

from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.chromosomes import chromosome_kinds
from smca_accel.data.genotypes import Genotypes
from smca_accel.encoding.counts import CountCoding
from smca_accel.encoding.problem import Problem
from smca_accel.errors import Rank, name_some, notify, spell
from smca_accel.fit.axis_test import AxisTest
from smca_accel.fit.checks import Genome
from smca_accel.fit.evidence import (
    ARTEFACTS,
    BATCH,
    CALL_RATE,
    FEW_ROWS,
    HETEROZYGOSITY,
    MOST,
    NOISE,
    NON_RESPONSE,
    ONE_REGION,
    SEX,
    STRUCTURE,
    UNCHECKED,
    Axis,
    CohortEvidence,
    Finding,
)
from smca_accel.fit.noise import CLEAR_RATIO, LEAST_RATIO, NoiseFloor
from smca_accel.fit.rules import Case
from smca_accel.fit.solution import Solution
from smca_accel.operators.base import Operator
from smca_accel.operators.dosage import dosage_moments

# Above this `ancestry_share`, a sparse component is structure whatever the floor.
_PLAINLY_ANCESTRY = 0.7
_UNCHECKED = Finding(UNCHECKED, "No artefact was found, and the noise floor was not measured.")
_CURED_BY_ROBUST = FEW_ROWS, ONE_REGION, SEX


def judged(
    solution: Solution, problem: Problem, floor: NoiseFloor | AxisTest | None
) -> dict[str, Any]:
    """Return the fields of a solution that hold its verdicts and the figures of its calls."""
    table, masses = problem.dataset.table, solution.margins.row_masses
    if problem.calls is None or not isinstance(table, Genotypes):
        return {"assessment": verdicts(solution, None, floor, problem.observed or problem.operator)}
    cohort = CohortEvidence(table, problem.calls, masses)
    variant_qc = cohort.variant_qc
    if table.dosages is not None:
        means = dosage_moments(table, masses).means
        frequencies = np.where(variant_qc["call_rate"] > 0, means / table.ploidy, np.nan)
        variant_qc = variant_qc.assign(allele_frequency=frequencies)
    assessment = verdicts(solution, cohort, floor)
    return {"assessment": assessment, "sample_qc": cohort.sample_qc, "variant_qc": variant_qc}


def verdicts(
    solution: Solution,
    cohort: CohortEvidence | None = None,
    floor: NoiseFloor | AxisTest | None = None,
    operator: Operator | None = None,
) -> pd.DataFrame:
    """Return a line for each component, with its verdict and the evidence."""
    loci = solution.labels.loci
    genome = None if loci is None else Genome(loci.set_axis(solution.labels.variables))
    kinds = cohort.kinds if cohort else None if loci is None else chromosome_kinds(loci)

    # Each holds a figure for every variable, so they are kept only if the floor needs them again.
    axes = (Axis(solution, number, cohort, operator) for number in range(len(solution.values)))
    findings, lines, cases = [], [], []
    for case in (Case(axis, genome, kinds) for axis in axes):
        if floor:
            cases.append(case)
        findings.append(found := case.finding() or (_plain_ancestry(case.axis) if floor else None))
        finding = found if found and found.verdict in ARTEFACTS else _UNCHECKED
        note = "" if floor else case.note(finding.verdict, np.nan)
        lines.append(
            _line(finding, np.nan, note, _evidence(case))
            | {"ambiguous_share": case.ambiguous_share}
        )
    if floor is None:
        return pd.DataFrame(lines, solution.dimensions)

    # Ancestry would raise the floor from within each block, so it is taken out first.
    removed = [number for number, f in enumerate(findings) if f and f.verdict == STRUCTURE]
    for number, (case, found) in enumerate(zip(cases, findings, strict=True)):
        ratio, finding = _against_the_floor(floor, number, removed, found)
        if found and finding.verdict == NOISE and case.follows_a_dense_axis:
            # The wider margin is for concentrated noise, and both halves of the genome show this.
            ratio, finding = _against_the_floor(floor, number, removed, None)
        if finding.verdict != NOISE:
            removed = sorted({*removed, number})
        note = case.note(finding.verdict, ratio)
        lines[number] |= _line(finding, ratio, note, {})
    return pd.DataFrame(lines, solution.dimensions)


def _line(finding: Finding, ratio: float, note: str, evidence: dict[str, Any]) -> dict[str, Any]:
    verdict = {"verdict": finding.verdict, "cause": finding.cause}
    return {**verdict, **evidence, "noise_ratio": ratio, "note": note}


def _evidence(case: Case) -> dict[str, Any]:
    genome, region = case.genome, case.region
    return {
        "rows_for_half": case.rows.n_rows,
        "region": genome.name(region) if genome and region else "",
        "region_share": region.share if region else np.nan,
        "sex_chromosome_share": case.sex_chromosome_share,
        "sex_r2": case.r2_with(SEX),
        "call_rate_r2": case.r2_with(CALL_RATE),
        "heterozygosity_r2": case.r2_with(HETEROZYGOSITY),
    }


def _plain_ancestry(axis: Axis) -> Finding | None:
    if axis.selected.any() and axis.ancestry_share > _PLAINLY_ANCESTRY:
        return Finding(STRUCTURE, "The variants that it does not select show the same axis.")
    return None


def _needed(finding: Finding | None) -> float | None:
    """Return the ratio below which a component is noise, or None if its finding stands anyway."""
    if finding is None:
        return LEAST_RATIO
    # The floor of a concentrated component varies more, so that needs a wider margin.
    return CLEAR_RATIO if finding.is_slight else None


def _against_the_floor(
    floor: NoiseFloor | AxisTest, number: int, removed: list[int], finding: Finding | None
) -> tuple[float, Finding]:
    """Return a component's `noise_ratio` and its verdict, given what the rules have found."""
    needed = _needed(finding)
    if isinstance(floor, AxisTest):
        ratio, is_above = floor.test(number, removed, needed is not None)
        cause = f"Its eigenvalue is {ratio:.3g} times the noise floor, which is"
        above, below = (f"{cause}{no} significant at 5%." for no in ("", " not"))
    else:
        ratio, needed = floor.ratio(number, removed, needed), needed or LEAST_RATIO
        is_above, above = ratio > needed, f"Its eigenvalue is {ratio:.3g} times the noise floor."
        below = f"Its eigenvalue is {ratio:.2f} times the noise floor, and {needed:g} is needed."
    if is_above and (finding is None or finding.verdict == STRUCTURE):
        return ratio, Finding(STRUCTURE, above)
    if finding is not None and (is_above or not finding.is_slight):
        return ratio, finding
    return ratio, Finding(NOISE, below)


def assessment_of(solution: Solution) -> pd.DataFrame:
    """Return the verdicts with their remedies, which name parameters as the user writes them."""
    table = verdicts(solution) if solution.assessment is None else solution.assessment.copy()
    table.insert(2, "remedy", [_remedy(line, solution) for line in table.to_dict("records")])
    return table if "note" in table else table.assign(note="")  # format 2 has none


def notes_of(assessment: pd.DataFrame) -> list[str]:
    """Return a line for each note, with the components that have it."""
    noted = assessment[assessment["note"] != ""].groupby("note", sort=False).groups
    return [f"{name_some(dimensions)}: {note}" for note, dimensions in noted.items()]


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


def _remedy(line: dict[str, Any], solution: Solution) -> str:
    verdict = line["verdict"]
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
        if screening.outliers is None and not isinstance(solution.coding, CountCoding):
            also += f", or set outliers aside with {spell('outlier_sd')}"
        return f"Check those rows. To see past them, give them a weight of 0{also}."
    if verdict == BATCH and line["ambiguous_share"] > MOST:
        return f"Correct the strands, or leave those variants out with {spell('drop_ambiguous')}."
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
        BATCH: (
            "Compare it with the plates or runs. Leave out its variants, or give the batch in "
            f"{spell('covariates')}."
        ),
        NON_RESPONSE: (
            f"If that is no real answer, read it as a gap with {spell('missing_values')}, or keep "
            f"it off the axes with {spell('passive_levels')}."
        ),
        NOISE: "Do not interpret it or its variables.",
    }.get(verdict, "")
