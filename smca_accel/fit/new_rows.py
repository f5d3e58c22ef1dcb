"""New rows, placed on the axes of a solution."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smca_accel.backend import Backend, to_host
from smca_accel.data.coded_table import MISSING_LEVEL
from smca_accel.data.genotypes import Genotypes, allele_counts
from smca_accel.data.labels import positions_among
from smca_accel.data.numbers import as_numbers, ratio, refuse_cells
from smca_accel.data.packing import MISSING_CODE
from smca_accel.data.partition import evenly_spaced, ranges
from smca_accel.data.tables import SparseTable, Table, as_table, frame_of, rows_of
from smca_accel.encoding.coding import NewRows
from smca_accel.encoding.dataset import covariates_of, fields_of, weights_of
from smca_accel.encoding.imputation import free_columns
from smca_accel.encoding.incomplete import IncompleteRows, LowRank
from smca_accel.encoding.measurements import MeasurementCoding
from smca_accel.encoding.problem import on_device
from smca_accel.errors import InputError, Notice, counted, name_some, notify, silenced, spell
from smca_accel.fit.groups import row_atoms
from smca_accel.fit.matching import Matching, matched
from smca_accel.fit.solution import Solution
from smca_accel.operators.base import Operator
from smca_accel.operators.calls import Calls
from smca_accel.solver.imputation import shortest_solution

# Listing the gaps takes 16 bytes each.
_CELLS_AT_ONCE = 1 << 24
_LITTLE_INFORMATION = 0.1
_NOTICEABLE, _MANY_GAPS, _VARIANTS_TO_COUNT_GAPS = 0.02, 0.1, 500


def least_squares(solution: Solution, new: NewRows, rows: pd.Index) -> np.ndarray | None:
    """Return the coordinates, (n_components, n_rows), that best fit each row's observed cells.

    The result is None if single cells of this kind of data cannot be treated as missing.

    None if the model has no notion of a single missing cell.
    """
    if not solution.coding.has_missing_cells:
        return None
    if solution.coding.mixes_columns:
        notify("A metric mixes the columns, so least squares does not apply. Gaps take the mean.")
        return None
    q, imputation = solution.q, solution.imputation
    source, model = imputation or solution, LowRank(np.zeros(q.shape[1]), np.ones(q.shape[1]), q)
    if imputation is not None:
        model = LowRank(imputation.shifts, imputation.factors, q)
    margins = source.margins.take_variables(new.chosen)
    with silenced():
        operator, _ = source.coding.encode(new._replace(margins=margins, imputed=True))
    model = model.take_columns(new.chosen[solution.margins.variable_of_column])

    variable_of, starts = margins.variable_of_column, margins.first_columns
    tiles = ranges(new.chosen.sum(), max(1, _CELLS_AT_ONCE // len(rows)))
    systems = np.tile(model.axes @ model.axes.T, (len(rows), 1, 1))
    targets = np.zeros((len(rows), len(q)))
    for (first, stop), part in operator.pieces(tiles):
        columns = slice(starts[first], starts[stop])
        incomplete = IncompleteRows(part, variable_of[columns] - first, new.masses)
        unobserved, projections = incomplete.normal_equations(model.take_columns(columns))
        systems -= unobserved
        targets += to_host(projections)

    if len(vague := rows[np.linalg.eigvalsh(systems)[:, 0] < _LITTLE_INFORMATION]):
        notify(
            f"What is observed of {counted(len(vague), 'row')} holds under "
            f"{_LITTLE_INFORMATION:.0%} of some component, so least squares places them only "
            f"roughly, or at 0: {name_some(vague)}."
        )
    return shortest_solution(systems, targets[..., None])[..., 0].T


class ShrunkRows(Notice):
    """Rows of weight 0 have so many gaps that they lie near the origin."""


def rows_with_many_gaps(table: Table, positions: np.ndarray) -> np.ndarray:
    """Return those of some rows that lack over a tenth of their cells."""
    if isinstance(table, SparseTable) or not len(positions):
        return positions[:0]
    if isinstance(table, Genotypes):
        some = evenly_spaced(np.arange(table.shape[1]), _VARIANTS_TO_COUNT_GAPS)
        gaps = np.isnan(
            allele_counts(table.take_variants(some).take_samples(positions), np.arange(len(some)))
        ).T
    else:
        gaps = table.iloc[positions].isna().to_numpy()
    return positions[gaps.mean(axis=1) > _MANY_GAPS]


def report_shrunk_rows(table: Table, weights: np.ndarray) -> None:
    if len(rows := rows_of(table)[rows_with_many_gaps(table, np.flatnonzero(weights == 0))]):
        notify(
            f"Gaps draw {counted(len(rows), 'row')} of weight 0 towards the origin: "
            f"{name_some(rows, 4)}. To place them by their observed cells, call transform with "
            "least_squares=True.",
            ShrunkRows,
        )


def shrinkage_factors(solution: Solution) -> np.ndarray:
    """Return, for each component, the size of held-out scores relative to fitted ones.

    This is the spiked covariance model's limit (Lee, Zou and Wright 2010), with the noise taken
    from the inertia that the components leave. It is 1 where the model does not hold.
    """
    margins, eigenvalues = solution.margins, solution.values**2
    n_rows, n_columns = 1 / (margins.row_masses**2).sum() - 1, free_columns(margins)
    leading = eigenvalues if solution.baseline is None else solution.baseline.eigenvalues
    rest, count = margins.column_inertias.sum() - leading.sum(), len(leading)
    factors = np.ones(count)
    if min(n_rows, n_columns) <= count or rest <= 1e-12 * leading.sum():
        return factors
    # The fitted components hold part of the noise too, which this allows for.
    noise = rest / (n_columns - count) * n_rows / (n_rows - count)
    aspect, sizes = n_columns / n_rows, eigenvalues / noise
    sparse = solution.diagnostics["sparse_columns"].to_numpy() | solution.sparse_rows
    clear = ~sparse & (sizes > (1 + np.sqrt(aspect)) ** 2)
    half = (sizes[clear] + 1 - aspect) / 2
    factors[clear] = (half + np.sqrt(half**2 - sizes[clear])) / sizes[clear]
    for left, cause in (
        (sparse, "it is known only for components that are not sparse"),
        (~sparse & ~clear, "they do not stand out from the noise"),
    ):
        if left.any():
            names = name_some(solution.dimensions[left])
            notify(f"The shrinkage of {names} is not corrected: {cause}.")
    return factors


class Projected(NamedTuple):
    rows: pd.Index
    projections: np.ndarray  # (n_components, n_rows)
    # The factor by which each row's content scales its mass.
    sizes: np.ndarray
    squared_distances: np.ndarray | None
    # The rows' standardised covariates, (n_scores, n_rows), if the fit had any.
    covariates: np.ndarray | None = None
    # If gaps were counted: marks the variables that the rows have, and each row's observed share.
    present: Any = None
    observed: Any = None


class Placement(NamedTuple):
    refuse_missing: bool
    refuse_unseen: bool
    # Whether to compute the rows' distances, which need every variable, selected or not.
    distances: bool = False
    least_squares: bool = False
    matching: Matching = Matching()
    covariates: pd.DataFrame | None = None
    # Whether the caller corrects for gaps, and so needs them counted.
    counts_gaps: bool = False


def new_covariates(solution: Solution, table: Table, covariates: Any) -> pd.DataFrame | None:
    """Return the covariates of new rows: those given, or else the fields of the same names."""
    if (adjustment := solution.adjustment) is None:
        if covariates is not None:
            raise InputError(f"The fit had no {spell('covariates')}. Leave them out.")
        return None
    # An array's columns are numbered as unnamed covariates are, but are other variables.
    names = adjustment.names
    if (
        covariates is None
        and names.isin(fields_of(table).difference(solution.labels.variables)).all()
    ):
        covariates = names
    if covariates is None or (frame := covariates_of(covariates, table)) is None:
        raise InputError(
            f"The fit took out the effects of {name_some(names)}, so the new rows need "
            f"their values too. Give {spell('covariates')}."
        )
    return frame


def project_rows(solution: Solution, table: Table, backend: Backend, how: Placement) -> Projected:
    """Compute X q / √r for the rows of `table`."""
    labels, margins, q = solution.labels, solution.margins, solution.q
    imputation, adjustment = solution.imputation, solution.adjustment
    if adjustment is not None:
        assert how.covariates is not None
        adjustment = adjustment.for_rows(how.covariates)
    joint = solution.coding.joint_columns(labels)
    if joint is None:
        needed = margins.informative & (margins.used_by(q) | how.distances)
        table, chosen, flipped = matched(
            table,
            labels.variables,
            needed,
            labels.loci,
            how.matching,
            only_needed=not imputation,
        )
    else:
        everything = np.ones(len(joint), dtype=bool)
        table, _, flipped = matched(table, joint, everything, labels.loci, Matching(min_overlap=1))
        chosen = np.ones(len(labels.variables), dtype=bool)
    if not chosen.all():
        q = q[:, chosen[margins.variable_of_column]]
    new = NewRows(
        table,
        chosen,
        margins.take_variables(chosen),
        flipped,
        backend,
        how.refuse_missing,
        how.refuse_unseen,
        imputed=how.least_squares,
    )
    with on_device(table, backend, len(q)):
        operator: Operator
        if imputation is None:
            (operator, sizes), of_absent = solution.coding.encode(new), np.zeros(1)
        else:
            (operator, of_absent), sizes = imputation.encode(new, solution.q), 1.0
        projections = to_host(operator.project_rows(backend.asarray(q))) + of_absent
        if adjustment is not None:
            of_chosen = replace(
                adjustment, slopes=adjustment.slopes[:, chosen[margins.variable_of_column]]
            )
            operator = of_chosen.applied_to(operator, new.masses)
        squares = to_host(operator.squared_distances()) if how.distances else None
        if (
            how.least_squares
            and (fitted := least_squares(solution, new, rows_of(table))) is not None
        ):
            projections = fitted
    if adjustment is not None:
        # Least squares and imputation also estimate the part of the variables that are absent.
        axes, slopes = (
            (solution.q, adjustment.slopes)
            if how.least_squares or imputation
            else (q, of_chosen.slopes)
        )
        projections = projections - (axes @ slopes.T) @ adjustment.scores
    absent = 1 - np.einsum("ij,ij->i", q, q).min(initial=1)
    if absent > _NOTICEABLE and not (how.least_squares or imputation or how.counts_gaps):
        notify(
            f"The absent variants hold up to {absent:.0%} of a component, which draws the rows "
            f"towards the origin. To correct for that, give {spell('least_squares=True')}."
        )
    return Projected(
        rows_of(table),
        projections + 0.0,
        sizes * new.masses,
        squares,
        None if adjustment is None else adjustment.scores,
        *(_gaps_counted(solution, table, chosen, backend) if how.counts_gaps else (None, None)),
    )


def _gaps_counted(
    solution: Solution, table: Table, chosen: np.ndarray, backend: Backend
) -> tuple[np.ndarray, np.ndarray]:
    if solution.imputation is not None:
        return np.ones_like(chosen), np.ones(table.shape[0])
    if isinstance(table, Genotypes):
        calls = Calls.of(table.packed, np.ones(table.shape[0]), backend)
        return chosen, 1 - calls.row_counts([MISSING_CODE])[0] / table.shape[1]
    has_level = [MISSING_LEVEL in levels for levels in solution.coding.table_levels]
    counts = np.array(has_level or [False] * len(chosen))[chosen]
    return chosen, (frame_of(table).notna().to_numpy() | counts).mean(axis=1)


def shrunk(solution: Solution, new: Projected, row_groups: Any, sample_weight: Any) -> np.ndarray:
    """Return the coordinates that the fit would have given the rows: (n_components, n_rows)."""
    rule, weighting = solution.row_rule, solution.weighting
    if rule is None:
        return new.projections
    masses = new.sizes * weighting.unit_mass
    if sample_weight is not None:
        masses = masses * (weights_of(sample_weight, new.rows) / weighting.mean_weight)
    members = np.zeros(len(new.rows), dtype=int)
    if rule.groups is not None and solution.sparse_rows[rule.order].any():
        members = _members(row_groups, new.rows, rule.groups)
    coordinates = new.projections.copy()
    covariates = np.zeros((0, len(masses))) if new.covariates is None else new.covariates
    standard = rule.replay(new.projections, members, masses, covariates)
    coordinates[rule.order] = (solution.values[:, None] * standard)[rule.order]
    if len(others := solution.dimensions.delete(rule.order)):
        notify(
            f"No function of a row alone gives the fitted sparse rows of {name_some(others)}, as "
            "happens with solver='pocs', row weights in the radius, or a radius near the least. "
            "These are unshrunk projections, which differ from row_coordinates_."
        )
    return coordinates


def _members(row_groups: Any, rows: pd.Index, known: pd.Index) -> np.ndarray:
    unshrunk = f"pass {spell('shrink=False')} for the unshrunk projection"
    if row_groups is None:
        raise InputError(
            "This model keeps or drops rows by group, so each new row needs its group "
            f"({name_some(known)}). Give {spell('row_groups')}, or {unshrunk}."
        )
    try:
        members, names, _ = row_atoms(row_groups, rows)
    except InputError as error:
        raise InputError(f"{error} Or {unshrunk}.") from None
    positions = np.array(positions_among(known.tolist(), names.tolist()))
    if len(unseen := names[positions < 0]):
        raise InputError(
            f"The fit never saw {counted(len(unseen), 'row group')}: {name_some(unseen)}. Its "
            f"groups are {name_some(known)}. Use one of those, or {unshrunk}."
        )
    return positions[members]


def linear_weights(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes and the means for which the coordinates are slopes @ (row − means).

    This holds without covariates, imputation, a full metric or sparse rows.
    """
    coding, count = solution.coding, len(solution.values)
    assert isinstance(coding, MeasurementCoding)
    # A sparse fit mixes the projections, to make the rows' coordinates orthogonal.
    units = Projected(pd.RangeIndex(count), np.eye(count), np.ones(count), None)
    slopes = shrunk(solution, units, None, None) @ solution.q
    return slopes * solution.margins.column_scales / coding.scales, coding.moments.means


def coordinates_of(solution: Solution, X: Any) -> tuple[np.ndarray, pd.Index]:
    """Check the argument of `inverse_transform`. Return its values, and its rows' names."""
    frame, dimensions = frame_of(as_table(X)), solution.dimensions
    values = as_numbers(frame)
    refuse_cells(np.isnan(values), values, frame, "Coordinates must be numbers", "Fill it.")
    positions = dimensions.get_indexer(frame.columns)
    if isinstance(frame.columns, pd.RangeIndex):
        positions = np.arange(frame.shape[1])
    if (positions < 0).any() or len(positions) > len(dimensions):
        raise InputError(
            f"Give the coordinates on some or all of {name_some(dimensions)}, not on "
            f"{name_some(frame.columns)}."
        )
    coordinates = np.zeros((len(frame), len(dimensions)))
    coordinates[:, positions] = values
    return coordinates, frame.index


def reconstituted(solution: Solution, coordinates: np.ndarray) -> np.ndarray:
    """Return the values y (see `Margins`) with these coordinates, and none on other axes."""
    margins = solution.margins
    return margins.centres + coordinates @ ratio(solution.q, margins.column_scales)
