"""One run of `smca project`."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.cli.command_options import ProjectOptions
from smca_accel.cli.inputs import Data, Source, protect_inputs
from smca_accel.cli.runner import Run, refuse_other_results
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import case_key
from smca_accel.data.memberships import Nested
from smca_accel.data.tables import EXPANDED
from smca_accel.encoding.coding import Labels
from smca_accel.encoding.measurements import MeasurementCoding
from smca_accel.errors import InputError, counted, name_some, notify, silenced
from smca_accel.fit.matching import Matching, match_variants
from smca_accel.io.model_file import load
from smca_accel.io.plink_files import plink_files, write_for_plink
from smca_accel.io.read_options import Hints
from smca_accel.io.reading import read_data
from smca_accel.io.staging import SUMMARY_FILE
from smca_accel.models.analyses.base import Analysis, traits_of
from smca_accel.models.analyses.pls import BasePLS, side_of
from smca_accel.models.fitted import parameters_of, solution_of, title_of
from smca_accel.models.grouping.assignment import additions_of, analysis_in, assign
from smca_accel.models.panels.marker_panel import MarkerPanel
from smca_accel.models.result_tables import ANCESTRY, EIGENVALUES, MARKERS, ROWS, Results, row_table

_FILES = [ROWS, SUMMARY_FILE]


def run_projection(options: ProjectOptions, notices: list[str]) -> list[str]:
    """Place the rows and write the files. Return the lines that say what was done."""
    protect_inputs(options.inputs, options.output, _FILES)
    refuse_other_results(
        options.output, {EIGENVALUES: "a fit", MARKERS: "a panel", ANCESTRY: "ancestries"}
    )
    run = Run(options, notices)
    run.claim(_FILES)
    placing = {
        "least_squares": options.least_squares,
        "correct_shrinkage": options.correct_shrinkage,
        "min_overlap": options.min_overlap,
        "shrink": options.shrink,
        "match_by": options.match_by,
        "absent_as_reference": options.absent_as_reference,
    }
    with run.started():
        with progress.task("Reading"):
            model = _load_model(options.model, options.unseen)
            is_panel = isinstance(model, MarkerPanel)
            if is_panel and (options.correct_shrinkage or options.covariates or options.weights):
                raise InputError(
                    "A panel takes no --correct-shrinkage, --covariates or --weights. Leave them "
                    "out."
                )
            is_pls = isinstance(model, BasePLS)
            analysis = side_of(model, "x") if is_pls else analysis_in(model)
            adjustment = solution_of(analysis).adjustment
            named = [*options.per_row, *([] if adjustment is None else adjustment.names)]
            known = solution_of(model).inputs.append(pd.Index(named))
            traits, reading = traits_of(analysis), run.reading
            hints = Hints(
                known,
                complete=True,
                numeric=not (traits.is_categorical or traits.is_mixed),
                mixed=traits.is_mixed or is_pls,
                yes_or_no=solution_of(analysis).tick_boxes,
                levels=_levels_of(analysis),
                counts_alleles=isinstance(solution_of(analysis).coding, MeasurementCoding),
            )
            reading = replace(reading, keep_case=reading.keep_case or _minds_case(analysis))
            source = Source(read_data(options.sources, reading, hints), reading.encoding)
            groups = source.groups("--row-groups", options.row_groups)
            subgroups = source.groups("--row-subgroups", options.row_subgroups)
            nested = groups if groups is None or subgroups is None else Nested(groups, subgroups)
            weights = source.per_row("--weights", options.weights, "weight")
            covariates = source.covariates(options.covariates)
        with progress.task("Projecting"):
            data = _with_unchosen_answers(source.data, model)
            fitted = solution_of(analysis)
            selected = solution_of(model).markers if is_panel else np.flatnonzero(fitted.selected)
            is_cohort = isinstance(data, Genotypes) and fitted.labels.loci is not None
            run.claim(plink_files(data, is_cohort and len(selected) > 0))
            predicted = cos2 = None
            if is_panel:
                coordinates = model.transform(
                    data, **{name: placing[name] for name in Matching._fields}
                )
            elif is_pls:
                coordinates = model.transform(data, covariates=covariates)
                predicted = model.predict(data, covariates=covariates).add_prefix("predicted_")
            else:
                coordinates = model.transform(
                    data, row_groups=nested, sample_weight=weights, covariates=covariates, **placing
                )
                predicted, cos2 = _more_about_rows(model, data, covariates)
            if additions_of(model):
                given = {"row_groups": nested, "sample_weight": weights, "covariates": covariates}
                predicted = _with_groups(model, data, placing | given, predicted)
            matches, found = {}, None
            if is_cohort:
                outcomes = (analysis if is_pls else model).match_variants(
                    data, match_by=options.match_by
                )
                matches = outcomes.value_counts(sort=False).to_dict()
                found = _found(fitted.labels, selected, data, options.match_by)
        write_for_plink(data, coordinates, found, run.folder)
        summary = {
            "model_file": str(options.model),
            "row_groups": options.row_groups,
            "row_subgroups": options.row_subgroups,
            "weights": options.weights,
            "covariates": options.covariates or [],
            **placing,
            "n_rows": len(coordinates),
            **({"variants": matches} if matches else {}),
        }
        rows = row_table(groups, [coordinates, cos2], predicted)
        run.write(Results(model, tables={ROWS: rows}), summary)

    lines = [
        f"Placed {counted(len(coordinates), 'row')} on {counted(coordinates.shape[1], 'component')}"
        f" of the {title_of(type(model))} in {options.model}"
    ]
    if predicted is not None and "assigned" in predicted:
        counts = (f"{name} {n:,}" for name, n in predicted["assigned"].value_counts().items())
        strangers = int(predicted["assigned"].isna().sum())
        lines.append(f"Assigned: {name_some([*counts, f'no group {strangers:,}'], 30)}")
    if matches:
        counts = (f"{count:,} {name.replace('_', '-')}" for name, count in matches.items())
        lines.append(f"The model's variants: {', '.join(counts)}")
    if options.least_squares and not (is_panel or is_pls) and fitted.coding.has_missing_cells:
        lines.append(
            "Rows with gaps were placed by least squares on their observed values; "
            "--no-least-squares treats gaps as the fit did"
        )
    return [*lines, run.last_line]


def _load_model(path: Path, unseen: str | None) -> Any:
    model: Any = load(path)
    if not isinstance(model, Analysis | MarkerPanel | BasePLS):
        raise InputError(
            f"{path.name} holds an imputer, which has no axes. Give a fit's model.smca."
        )
    if unseen is not None and "unseen" not in parameters_of(model):
        raise InputError(f"--unseen does not apply to {title_of(type(model))}. Leave it out.")
    return model if unseen is None else cast(Any, model).set_params(unseen=unseen)


def _levels_of(model: Any) -> dict[str, set[Any]]:
    """Return the levels that each variable of labels had before any pooling."""
    solution = solution_of(model)
    variables, levels = solution.labels.variables, solution.coding.table_levels
    if solution.labels.loci is not None or not levels:
        return {}
    return dict(zip(variables, map(set, levels), strict=True))


def _minds_case(model: Any) -> bool:
    """Return whether the fit had levels that differ only in case, which reading would merge."""
    levels = solution_of(model).coding.table_levels
    return any(
        len({case_key(str(level)) for level in variable_levels}) < len(variable_levels)
        for variable_levels in levels
    )


def _with_unchosen_answers(data: Data, model: Any) -> Data:
    """Add the fit's variables for the split answers, or the alleles, that no new row has."""
    if isinstance(data, Genotypes):
        return data
    others, added = data.attrs.get(EXPANDED, {}), {}
    for name in solution_of(model).inputs.difference(data.columns):
        question = next((one for one in others if str(name).startswith(f"{one}: ")), None)
        if question is not None:
            added[name] = others[question]
    return pd.concat([data, pd.DataFrame(added, data.index)], axis=1) if added else data


def _found(labels: Labels, selected: np.ndarray, cohort: Any, match_by: str) -> np.ndarray | None:
    """Return where the new cohort has the selected variants, or None if the model selects none."""
    if not len(selected) or labels.loci is None:
        return None
    names, loci = labels.variables[selected], labels.loci.iloc[selected]
    positions = match_variants(names, loci, cohort.variants, match_by).positions
    return positions[positions >= 0]


def _more_about_rows(model: Any, data: Data, covariates: pd.DataFrame | None) -> tuple[Any, Any]:
    """Return the model's predictions, and the cos² if the data has every variable for them."""
    predicted = cos2 = None
    with silenced():  # `transform` has given the notices
        if hasattr(model, "predict"):
            predicted = pd.DataFrame({"predicted": model.predict(data, covariates=covariates)})
        with suppress(InputError):
            cos2 = model.row_cos2(data, covariates=covariates).add_prefix("cos2_")
    if cos2 is None:
        notify("rows.csv has no cos2, which needs all the variables of the fit, selected or not.")
    return predicted, cos2


def _with_groups(model: Any, data: Data, arguments: dict[str, Any], predicted: Any) -> pd.DataFrame:
    """Add the rows' clusters, groups or proportions. `transform` has given most notices already."""
    try:
        return pd.concat([predicted, assign(model, data, **arguments)], axis=1)
    except InputError as error:
        raise InputError(
            f"{error} Reference groups need all the variables of the fit, selected or not."
        ) from error
