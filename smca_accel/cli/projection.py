"""One run of `smca project`."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from smca_accel import progress
from smca_accel.cli.inputs import Data, Source, protect_inputs
from smca_accel.cli.options import Computation
from smca_accel.data.genotypes import Genotypes
from smca_accel.data.labels import case_key
from smca_accel.data.memberships import Nested
from smca_accel.errors import InputError, counted, notify, silenced
from smca_accel.io.model_file import load
from smca_accel.io.read_options import ReadOptions
from smca_accel.io.reading import read_data
from smca_accel.io.result_files import MODEL_FILE, write_json, write_rows
from smca_accel.io.staging import staged
from smca_accel.io.tables import Hints
from smca_accel.models.base import Model
from smca_accel.models.ca import BaseCA
from smca_accel.models.fitted import solution_of, title_of

_FILES = ["rows.csv", "summary.json"]


@dataclass(frozen=True)
class Projection:
    model: Path
    sources: list[Path]
    output: Path
    row_groups: str | None
    row_subgroups: str | None
    weights: str | None
    placing: dict[str, Any]  # arguments of `transform`
    unseen: str | None
    reading: ReadOptions
    computation: Computation

    @property
    def _per_row(self) -> list[str | None]:
        return [self.row_groups, self.row_subgroups, self.weights]

    def run(self, notices: list[str]) -> list[str]:
        """Write the files, and say what was done."""
        protect_inputs([self.model, *self.sources, *self._per_row], self.output, _FILES)
        if (self.output / MODEL_FILE).exists() and (self.output / "eigenvalues.csv").exists():
            raise InputError(
                f"{self.output} holds a fit, whose rows.csv would be replaced. Choose another -o."
            )
        with staged(self.output) as scratch, self.computation.running() as computation:
            with progress.task("Reading"):
                model = self._model()
                source = self._source(model)
                groups = source.per_row("--row-groups", self.row_groups, "group")
                subgroups = source.per_row("--row-subgroups", self.row_subgroups, "group")
                nested = (
                    groups if groups is None or subgroups is None else Nested(groups, subgroups)
                )
                weights = source.per_row("--weights", self.weights, "weight")
            with progress.task("Projecting"):
                data = source.data
                coordinates = model.transform(
                    data, row_groups=nested, sample_weight=weights, **self.placing
                )
                details, figures = _more_about_rows(model, data)
                matches = _match_counts(model, data)
            if groups is not None:
                details.insert(0, groups.to_frame("group"))
            write_rows(details, [coordinates, *figures], scratch / "rows.csv")
            run = {
                "inputs": list(map(str, self.sources)),
                "model_file": str(self.model),
                "model": type(model).__name__,
                "row_groups": self.row_groups,
                "row_subgroups": self.row_subgroups,
                "weights": self.weights,
                **self.placing,
                **computation,
                "notices": notices,
                "files": _FILES,
                "n_rows": len(coordinates),
                **({"variants": matches} if matches else {}),
            }
            write_json(run, scratch / "summary.json")
        lines = [
            f"Placed {counted(len(coordinates), 'row')} on "
            f"{counted(coordinates.shape[1], 'component')} "
            f"of the {title_of(type(model))} in {self.model}"
        ]
        if matches:
            counts = (f"{count:,} {name.replace('_', '-')}" for name, count in matches.items())
            lines.append(f"The model's variants: {', '.join(counts)}")
        if self.placing["least_squares"] and not isinstance(model, BaseCA):
            lines.append(
                "Rows with gaps were placed by least squares on their observed values; "
                "--no-least-squares treats gaps as the fit did"
            )
        return lines

    def _model(self) -> Any:
        model = load(self.model)
        if not isinstance(model, Model):
            raise InputError(
                f"{self.model.name} holds an imputer, which has no axes. Give a fit's model.smca."
            )
        if self.unseen is not None:
            if not hasattr(model, "unseen"):
                raise InputError(
                    f"--unseen does not apply to {title_of(type(model))}. Leave it out."
                )
            model.unseen = self.unseen
        return model

    def _source(self, model: Any) -> Source:
        known = solution_of(model).inputs.append(pd.Index(self._per_row))
        reading = replace(self.reading, keep_case=self.reading.keep_case or _minds_case(model))
        data = read_data(self.sources, reading, Hints(known, complete=True))
        return Source(data, reading.encoding)


def _minds_case(model: Any) -> bool:
    """Whether the fit had levels that reading would merge."""
    levels = getattr(solution_of(model).coding, "levels", [])
    return any(len({case_key(str(level)) for level in own}) < len(own) for own in levels)


def _match_counts(model: Any, data: Data) -> dict[str, int]:
    if not isinstance(data, Genotypes) or solution_of(model).labels.loci is None:
        return {}
    return model.match_variants(data).value_counts(sort=False).to_dict()


def _more_about_rows(model: Any, data: Data) -> tuple[list[pd.DataFrame], list[pd.DataFrame]]:
    """A discriminant model's predictions, and the cos² if the data has every variable for them."""
    details, figures = [], []
    with silenced():  # `transform` has given the notices
        if hasattr(model, "predict"):
            details.append(pd.DataFrame({"predicted": model.predict(data)}))
        with suppress(InputError):
            figures.append(model.row_cos2(data).add_prefix("cos2_"))
    if not figures:
        notify("rows.csv has no cos2, which needs all the variables of the fit, selected or not.")
    return details, figures
