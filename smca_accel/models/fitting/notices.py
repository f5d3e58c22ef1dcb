"""The notices about a finished fit."""

import numpy as np
import pandas as pd

from smca_accel.backend import to_host
from smca_accel.data.chromosomes import UNPLACED, genome_places, has_places
from smca_accel.errors import counted, name_some, notify, spell, warn_unconverged
from smca_accel.models.fitting.groups import Grouping
from smca_accel.models.fitting.solution import Solution
from smca_accel.solver.component import Component
from smca_accel.solver.settings import Limits
from smca_accel.solver.svd import RANK_TOLERANCE

_HANDFUL = 5
_ROWS_FOR_A_HANDFUL_TO_MATTER = 100
# The MHC and the known inversions are shorter.
_REGION_BASES = 10**7
# A region with more than this share of the variants gets no notice, as in a study of one locus.
_MOST_OF_THE_VARIANTS = 0.1


def report_fit(solution: Solution, n_components: int, max_iter: int) -> None:
    report_solver(solution.diagnostics, n_components, max_iter)
    empty = solution.labels.rows[
        (solution.squared_distances == 0) & (solution.margins.row_masses > 0)
    ]
    if len(empty) and solution.imputation is None:  # an imputation names them itself
        notify(
            f"No informative value in {counted(len(empty), 'row')}, left at the origin: "
            f"{name_some(empty)}."
        )
    if solution.labels.has_levels and solution.imputation and solution.values[0] > 1 + 1e-6:
        notify(
            "An eigenvalue is above 1, which no complete table gives: the imputed shares of rare "
            f"levels lie far outside 0 to 1. Pool those levels with {spell('min_frequency')}, or "
            f"lower {spell('impute_components')}."
        )
    _report_handfuls(solution)
    _report_regions(solution)


def report_solver(diagnostics: pd.DataFrame, n_components: int, max_iter: int) -> None:
    if len(diagnostics) < n_components:
        notify(
            f"The data has room for only {counted(len(diagnostics), 'component')} of the "
            f"{n_components:,} asked for: any further eigenvalue is zero, or under "
            f"{RANK_TOLERANCE:g} of the first."
        )
    unfinished = diagnostics.index[~diagnostics["converged"]]
    if len(unfinished):
        warn_unconverged(name_some(unfinished), max_iter)


def report_selection(
    diagnostics: pd.DataFrame, components: list[Component], plan: list[Limits], columns: Grouping
) -> None:
    """Name tied groups, and say where a count could not be met."""
    for dimension, order in diagnostics["order"].items():
        component, count = components[order - 1], plan[order - 1].columns.n_groups
        remarks = []
        if count is not None and component.columns.n_groups != count:
            selected = counted(component.columns.n_groups, columns.noun)
            cause = "" if component.n_tied else ": no radius was found that selects that many"
            remarks.append(f"has {selected} instead of {count:,}{cause}")
        if component.n_tied:
            names = columns.names[to_host(component.triplet.tied)]
            remarks.append(f"cannot rank {len(names):,} tied {columns.noun}s: {name_some(names)}")
        if remarks:
            notify(f"{dimension} {', as it '.join(remarks)}.")


def _report_handfuls(solution: Solution) -> None:
    if np.count_nonzero(solution.margins.row_masses) < _ROWS_FOR_A_HANDFUL_TO_MATTER:
        return
    contributions = np.partition(solution.p**2, -_HANDFUL, axis=1)[:, -_HANDFUL:]
    narrow = (contributions.sum(axis=1) > 0.5) & ~solution.sparse_rows
    if narrow.any():
        notify(
            f"At most {_HANDFUL} rows carry over half of {name_some(solution.dimensions[narrow])}. "
            "Such an axis shows rare levels, outliers or near-duplicate rows rather than broad "
            "structure; to see past it, drop those rows or, in an MCA, pool rare levels with "
            f"{spell('min_frequency')}."
        )
    if solution.labels.has_levels:
        handful = (_HANDFUL + 0.5) * solution.weighting.unit_mass
        rare = np.flatnonzero(solution.margins.centres < handful)
        shares = np.array([(q[rare] ** 2).sum() for q in solution.q])
        if len(names := solution.dimensions[(shares > 0.5) & ~narrow]):
            notify(
                f"Levels held by at most {_HANDFUL} rows carry over half of {name_some(names)}. To "
                f"see past them, pool them with {spell('min_frequency')}, or for genotypes give "
                f"{spell('min_maf')}."
            )


def _report_regions(solution: Solution) -> None:
    loci = solution.labels.loci
    if loci is None or not has_places(loci):
        return
    codes, keys = solution.labels.chromosomes
    # A region lies on one chromosome, and most components are spread over many.
    runs = np.flatnonzero(np.diff(codes, prepend=-1))
    by_run = (np.add.reduceat(q * q, solution.margins.first_columns[runs]) for q in solution.q)
    narrow = [np.bincount(codes[runs], squares).max() > 0.5 for squares in by_run]
    if not any(narrow):
        return
    places = genome_places(codes, loci["position"].to_numpy())
    order = np.argsort(places, kind="stable")
    stops = np.searchsorted(places[order], places[order] + _REGION_BASES)
    small = stops - np.arange(len(order)) <= _MOST_OF_THE_VARIANTS * len(order)
    small &= (keys != UNPLACED)[codes[order]]
    regions = []
    for component in np.flatnonzero(narrow):
        dimension, shares = solution.dimensions[component], solution.contributions[component]
        sums = np.append(0, shares[order].cumsum())
        within = (sums[stops] - sums[:-1]) * small
        first = int(within.argmax())
        # One variant that carries a component is not a region.
        if within[first] > 0.5 > shares.max():
            core = np.searchsorted(sums, sums[first] + within[first] * np.array([0.01, 0.99])) - 1
            ends = loci.iloc[order[core]]
            place = "{}:{}-{}".format(ends["chromosome"].iloc[0], *ends["position"])
            regions.append(f"{dimension} ({within[first]:.0%} in {place})")
    if regions:
        notify(
            f"One genomic region carries over half of {name_some(regions)}. Such an axis shows "
            "local linkage, as in the MHC or an inversion. To see past it, filter with "
            f"{spell('exclude_regions')} or {spell('ld_r2')}."
        )
