"""One run of `smca impute`."""

from typing import NamedTuple

import pandas as pd

from smca_accel import progress
from smca_accel.cli.impute.options import ImputeOptions
from smca_accel.cli.inputs import Source, protect_inputs
from smca_accel.cli.options import without_none
from smca_accel.errors import InputError, counted, name_some, notify, one_of
from smca_accel.io.ownership import refuse_to_replace
from smca_accel.io.reading import is_genotype_file
from smca_accel.io.staging import staged
from smca_accel.io.tables.completed import delimiter_for, is_completed, write_completed
from smca_accel.io.tables.hints import Hints
from smca_accel.io.tables.parsing import parse_table
from smca_accel.models.encoding.level_options import is_measurement, many_levels
from smca_accel.models.imputers.mca_imputer import MCAImputer
from smca_accel.models.imputers.pca_imputer import PCAImputer

_IMPUTERS = {"mca": MCAImputer, "pca": PCAImputer}


class Outcome(NamedTuple):
    text: str
    curve: pd.DataFrame | None


def fill_table(options: ImputeOptions) -> list[Outcome]:
    """Write the filled table, and say what each imputer did."""
    path, output, reading, weights = (
        options.source,
        options.output,
        options.reading,
        options.weights,
    )
    method, count = options.method.lower(), options.components
    parameters = without_none({"tol": options.tol, "max_iter": options.max_iter})
    parameters |= {
        "n_components": int(count) if count.isdecimal() else count,
        "random_state": options.seed,
    }
    one_of("--method", method, ("auto", *_IMPUTERS))
    delimiter_for(output)
    protect_inputs([path, weights], output.parent, [output.name])
    if is_genotype_file(path, reading.header):
        raise InputError(
            "smca impute takes tables. For genotypes, add --missing impute to smca fit, or use "
            "MCAImputer in Python."
        )
    with staged(output.parent) as scratch:
        with progress.task("Reading"):
            hints = Hints({weights} if weights else (), numeric=method != "mca", every_row=True)
            table = parse_table(path, reading.options(), hints)
        if not (options.force or is_completed(output, table)):
            refuse_to_replace(output.parent, [output.name], ours=[])
        source = Source(table.frame, reading.encoding)
        row_weights = source.per_row("--weights", weights, "weight")
        source.ignore(options.ignore)
        filled, outcomes = dict.fromkeys(_IMPUTERS, pd.DataFrame()), []
        for name, part in _by_method(source.rest(), method).items():
            if n_gaps := int(part.isna().to_numpy().sum()):
                model = _IMPUTERS[name](**parameters)
                filled[name] = model.fit_transform(part, sample_weight=row_weights)
                n_gaps -= int(filled[name].isna().to_numpy().sum())
                text = (
                    f"Filled {counted(n_gaps, 'cell')} by regularised iterative {name.upper()} "
                    f"with {counted(model.n_components_, 'component')}, among "
                    f"{counted(part.shape[1], 'column')}: {name_some(part.columns)}"
                )
                outcomes.append(Outcome(text, model.cv_curve_))
        write_completed(table, filled["mca"], filled["pca"], scratch / output.name)
    return outcomes


def _by_method(frame: pd.DataFrame, method: str) -> dict[str, pd.DataFrame]:
    if method != "auto":
        return {method: frame}
    measured = pd.Series(
        [is_measurement(column) for _, column in frame.items()], frame.columns, bool
    )
    free_text = ~measured & (frame.nunique() > many_levels(len(frame)))
    if free_text.any():
        notify(
            f"Copied as they are, because their values look like IDs or free text: "
            f"{name_some(frame.columns[free_text])}. To impute them, give --method mca."
        )
    return {"mca": frame.loc[:, ~measured & ~free_text], "pca": frame.loc[:, measured]}
