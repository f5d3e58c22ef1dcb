"""The options of `smca project`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import typer

from smca_accel.cli.option_groups import Panel
from smca_accel.cli.options import DATA, Cohort, Computation, Force, Inputs, Output, Reading

_GAPS, _ROWS = Panel("Gaps"), Panel("Sparse rows")


@dataclass(frozen=True, kw_only=True)
class ProjectOptions:
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="The model.smca of a fit.")]
    sources: Inputs
    output: Output
    force: Force = False
    least_squares: bool = _GAPS.option(
        None,
        "Fit each row's observed cells, so that gaps do not draw it towards the origin.",
        default=True,
    )
    correct_shrinkage: bool = DATA.switch(
        "--correct-shrinkage",
        "Undo the shrinkage of new samples where variants far outnumber the fitted ones.",
    )
    min_overlap: float = DATA.option(
        "SHARE", "The least share of the model's variants that the input must have.", default=0.5
    )
    match_by: str = DATA.option(
        "HOW",
        "How variants are found: by position or, for another genome build, by id.",
        default="position",
    )
    absent_as_reference: bool = DATA.switch(
        "--absent-as-reference", "Take the variants that the input lacks as reference calls."
    )
    covariates: list[str] | None = DATA.option(
        "COLUMNS|FILE",
        "The rows' covariates, if the fit had any. By default they are the columns of those names.",
    )
    row_groups: str | None = _ROWS.option(
        "COLUMN|FILE", "Each row's group, if the fit selected by group."
    )
    row_subgroups: str | None = _ROWS.option(
        "COLUMN|FILE", "Each row's subgroup, if the fit had subgroups."
    )
    weights: str | None = _ROWS.option(
        "COLUMN|FILE", "Each row's weight, if the fit selected single rows."
    )
    shrink: bool = _ROWS.option(
        None, "Shrink the rows as the fit did, or give their plain projections.", default=True
    )
    unseen: str | None = DATA.option(
        "HOW", "What a level that the fit never saw becomes: missing or error."
    )
    reading: Reading = field(default_factory=Reading)
    cohort: Cohort = field(default_factory=Cohort)
    computation: Computation = field(default_factory=Computation)
