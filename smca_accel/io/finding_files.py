"""The files about groups of variables, tuning and stability."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.memberships import Memberships
from smca_accel.io.csv_writer import write_csv
from smca_accel.io.result_files import GROUPS_FILE, STABILITY_FILE, TUNING_FILE
from smca_accel.models.categorical import CategoricalModel
from smca_accel.models.choosing.stability import Stability
from smca_accel.models.choosing.tuning import Tuning
from smca_accel.models.fitted import solution_of
from smca_accel.models.results import Results


def write_groups(model: Results, sums: Mapping[str, Memberships], directory: Path) -> None:
    """A line for each of the fit's column groups and of `sums`, if there are any."""
    solution = solution_of(model)
    sums = solution.groupings(sums)
    if not sums:
        return
    tables = [model.variable_contributions_.add_prefix("contribution_")]
    if isinstance(model, CategoricalModel):
        tables.append(model.eta2_.add_prefix("eta2_"))
    per_variable, labels, figures = pd.concat(tables, axis=1), [], []
    for kind, groups in sums.items():
        selected = {
            dimension: solution.selection_among(groups, number)
            for number, dimension in enumerate(solution.dimensions)
            if solution.diagnostics["sparse_columns"][dimension]
        }
        listed = [
            " ".join(name for name, own in selected.items() if own[group])
            for group in range(len(groups.names))
        ]
        columns = {"kind": kind, "group": groups.names, "n_variables": np.bincount(groups.groups)}
        labels.append(pd.DataFrame(columns | {"selected_in": listed}))
        figures.append(
            pd.DataFrame(groups.total(per_variable.to_numpy().T).T, columns=per_variable.columns)
        )
    write_csv(pd.concat(labels), pd.concat(figures), directory / GROUPS_FILE)


def write_tuning(tuning: Tuning, directory: Path) -> dict[str, Any]:
    """Also gives its entry in the summary."""
    tuning.curve.to_csv(directory / TUNING_FILE, index=False, lineterminator="\n")
    return {"best": tuning.best, "rule": tuning.rule, "reason": tuning.reason}


def write_stability(stability: Stability, directory: Path) -> dict[str, Any]:
    """What was ever selected, the most frequent first. Also gives its entry in the summary."""
    labels, figures = [], []
    for kind, table in (
        ("variable", stability.frequencies),
        ("column group", stability.group_frequencies),
    ):
        if table is not None:
            top = table.max(axis=1).to_numpy()
            own = table.iloc[np.argsort(-top, kind="stable")[: np.count_nonzero(top)]]
            labels.append(pd.DataFrame({"kind": kind, "name": own.index}))
            figures.append(own.add_prefix("frequency_"))
    write_csv(pd.concat(labels), pd.concat(figures), directory / STABILITY_FILE)
    return {"n_resamples": stability.n_resamples, "agreement": stability.agreement.to_dict()}
