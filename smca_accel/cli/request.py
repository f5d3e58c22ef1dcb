"""What `smca fit` was asked for, and the estimator that it means."""

import inspect
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from smca_accel.cli.options import FLAGS, Computation, Filters
from smca_accel.errors import InputError, notify, one_of
from smca_accel.io.read_options import ReadOptions
from smca_accel.models.ca import CA, SparseCA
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
    column_groups: str | None = None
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
        names = [self.row_groups, self.weights, *self.supplementary]
        names += self.supplementary_categorical + self.supplementary_quantitative
        return [name for name in names if name]

    def estimator(self) -> Any:
        one_of("--method", self.method, _METHODS)
        given = {*self.parameters, *["passive_levels"] * bool(self.passive)}
        limits_columns = bool(given & {"n_variables", "column_radius"})
        sparse = limits_columns or "row_radius" in given
        if self.column_groups and not limits_columns:
            raise InputError("--column-groups needs --variables or --column-radius to select by.")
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


def title_of(kind: type) -> str:
    return kind.__name__.replace("Sparse", "Sparse ").replace("Discriminant", "Discriminant ")
