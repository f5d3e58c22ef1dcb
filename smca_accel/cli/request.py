"""What `smca fit` was asked for, and the estimator that it means."""

import inspect
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from smca_accel.cli.flags import FLAGS
from smca_accel.cli.options import ColumnGroups, Computation, Filters
from smca_accel.errors import InputError, notify, one_of
from smca_accel.io import result_files as files
from smca_accel.io.read_options import ReadOptions
from smca_accel.models.ca import CA, SparseCA
from smca_accel.models.fitted import title_of
from smca_accel.models.mca import MCA
from smca_accel.models.pca import PCA, SparsePCA
from smca_accel.models.sparse_mca import SparseMCA

_METHODS = {"mca": (MCA, SparseMCA), "ca": (CA, SparseCA), "pca": (PCA, SparsePCA)}


@dataclass(frozen=True)
class Request:
    sources: list[Path]
    output: Path
    parameters: dict[str, Any]  # of the estimator
    method: str = "mca"
    row_groups: str | None = None
    row_subgroups: str | None = None
    groups: ColumnGroups = field(default_factory=ColumnGroups)
    # The arguments of `tune`, if it is to run; and the resamples of `stability`.
    tuning: dict[str, Any] | None = None
    resamples: int | None = None
    report: bool = True
    checkpoint: bool = False
    weights: str | None = None
    variable_weights: str | None = None
    supplementary: list[str] = field(default_factory=list)
    supplementary_categorical: list[str] = field(default_factory=list)
    supplementary_quantitative: list[str] = field(default_factory=list)
    supplementary_rows: list[str] = field(default_factory=list)
    ignore: list[str] = field(default_factory=list)
    passive: list[str] = field(default_factory=list)
    bins: list[str] = field(default_factory=list)
    reading: ReadOptions = field(default_factory=ReadOptions)
    filters: Filters = field(default_factory=Filters)
    computation: Computation = field(default_factory=Computation)
    everything: bool = False

    @property
    def per_row(self) -> list[str]:
        """The columns or files that hold something about each row."""
        names = [self.row_groups, self.row_subgroups, self.weights, *self.supplementary]
        names += self.supplementary_categorical + self.supplementary_quantitative
        return [name for name in names if name]

    @property
    def inputs(self) -> list[Any]:
        """Everything that can name a file to read."""
        groups = [self.groups.column_groups, self.groups.genes, self.groups.gene_sets]
        return [*self.sources, *groups, self.variable_weights, *self.per_row, *self.filters.lists]

    @property
    def files(self) -> list[str]:
        """Those that will be written."""
        groups, placed = (
            self.groups,
            self.supplementary_categorical + self.supplementary_quantitative,
        )
        optional = {
            files.SUPPLEMENTARY_FILE: self.supplementary + placed,
            files.GROUPS_FILE: groups.column_groups not in (None, "levels")
            or groups.genes
            or groups.gene_sets,
            files.TUNING_FILE: self.tuning is not None,
            files.STABILITY_FILE: self.resamples is not None,
            files.REPORT_FILE: self.report,
        }
        return [*files.FILE_NAMES, *(name for name, wanted in optional.items() if wanted)]

    def estimator(self) -> Any:
        one_of("--method", self.method, _METHODS)
        given = {*self.parameters, *["passive_levels"] * bool(self.passive)}
        limits_columns = bool(given & {"n_variables", "column_radius"})
        sparse = limits_columns or "row_radius" in given
        if self.groups.column_groups and not limits_columns:
            raise InputError(
                "--column-groups needs --variables or --column-radius to select by. To only sum "
                "results by group, give --genes."
            )
        if self.resamples is not None and not limits_columns:
            raise InputError("--stability needs --variables or --column-radius to select by.")
        if self.row_subgroups and not (self.row_groups and "row_radius" in given):
            raise InputError("--row-subgroups needs --row-groups and --row-radius.")
        if given & {"solver", "n_starts"} and not sparse:
            raise InputError(
                "--solver and --starts need --variables, --column-radius or --row-radius."
            )
        kind: Any = _METHODS[self.method][sparse]
        accepted = {*inspect.signature(kind).parameters, *inspect.signature(kind.fit).parameters}
        given |= {"variable_weights"} if self.variable_weights else set()
        if others := sorted(given - accepted):
            raise InputError(
                f"{FLAGS.get(others[0], f'--{others[0]}')} does not apply to {title_of(kind)}. "
                "Leave it out, or change --method or the sparsity."
            )
        if self.bins and self.method != "mca":
            raise InputError("--bin makes labels, which only --method mca takes. Leave it out.")
        if self.row_groups and "row_radius" not in given:
            notify("Without --row-radius, --row-groups only labels the rows.")
        return kind(**self.parameters)
