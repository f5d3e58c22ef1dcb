"""The options of the commands other than `smca fit`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import typer

from smca_accel.cli.fit_options import REFERENCE_GROUPS, WHERE, ColumnGroups, Filters
from smca_accel.cli.options import (
    COMPUTATION,
    DATA,
    Cohort,
    Computation,
    Force,
    HelpSection,
    Inputs,
    Output,
    Reading,
)

_MARKERS, _TESTING = HelpSection("Markers"), HelpSection("Testing on held-out rows")
_BOTH, _GENOTYPES = HelpSection("The two tables"), HelpSection("Genotypes")
_GAPS, _ROWS = HelpSection("Gaps"), HelpSection("Sparse rows")


@dataclass(frozen=True, kw_only=True)
class PanelOptions:
    sources: Inputs
    output: Output
    force: Force = False
    components: Annotated[
        int,
        typer.Option("--components", "-k", metavar="N", help="The number of axes to reproduce."),
    ] = 5
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True
    variables: int = _MARKERS.option("N", "The number of markers.", default=200)
    include: list[str] | None = _MARKERS.option("NAMES|FILE", "Markers that must be in the panel.")
    exclude: list[str] | None = _MARKERS.option(
        "NAMES|FILE", "Markers that may not be in the panel. They still shape the axes."
    )
    min_distance: int | None = _MARKERS.option("BASES", "The least distance between two markers.")
    separate: bool = _MARKERS.switch(
        "--separate",
        "Choose the markers that separate --row-groups, instead of those for the axes.",
    )
    robust: bool | None = _MARKERS.option(
        None, "Whether the axes are those of a robust fit. By default they are for genotypes."
    )
    row_groups: str | None = _TESTING.option(
        "COLUMN|FILE",
        "The groups to assign held-out rows to. Give a column, a .fam field, or a file of IDs with "
        "the group last.",
    )
    reference_groups: str | None = _TESTING.option("COLUMN|FILE", REFERENCE_GROUPS)
    splits: int | None = _TESTING.option(
        "N",
        "How many fifths of the rows are held out in turn, or 0 for no test. By default they are "
        "as many as hold 1,000 rows.",
    )
    columns: list[str] | None = DATA.option("COLUMNS", "The only columns to analyse.")
    ignore: list[str] | None = DATA.option("COLUMNS", "Columns to leave out.")
    where: list[str] | None = DATA.option("COLUMN=VALUE", WHERE)
    weights: str | None = DATA.option("COLUMN|FILE", "Each row's weight, given like --row-groups.")
    reading: Reading = field(default_factory=Reading)
    cohort: Cohort = field(default_factory=Cohort)
    filters: Filters = field(default_factory=Filters)
    computation: Computation = field(default_factory=Computation)
    seed: int = COMPUTATION.option("N", "The seed of the folds.", default=0)

    @property
    def inputs(self) -> list[Any]:
        """Every value that can name a file to read."""
        lists = self.columns, self.ignore, self.cohort.split, self.include, self.exclude
        named = [text for texts in lists for text in texts or []]
        return [
            *self.sources,
            self.row_groups,
            self.reference_groups,
            self.weights,
            *named,
            *self.filters.lists,
        ]


@dataclass(frozen=True, kw_only=True)
class AncestryOptions:
    sources: Inputs
    output: Output
    force: Force = False
    ancestries: Annotated[
        str | None,
        typer.Option(
            "--ancestries",
            "-K",
            metavar="K",
            help="The number of ancestries, or a range such as 2-6.",
        ),
    ] = None
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True
    reference_groups: str | None = DATA.option(
        "COLUMN|FILE",
        "In place of --ancestries, the group of each unmixed sample. Give a .fam field, or a file "
        "of IDs with the group last.",
    )
    row_groups: str | None = DATA.option(
        "COLUMN|FILE", "The groups by which the bar plot is sorted, given like --reference-groups."
    )
    reading: Reading = field(default_factory=Reading)
    cohort: Cohort = field(default_factory=Cohort)
    filters: Filters = field(default_factory=Filters)
    computation: Computation = field(default_factory=Computation)
    seed: int = COMPUTATION.option("N", "The seed of the random numbers.", default=0)

    @property
    def inputs(self) -> list[Any]:
        """Every value that can name a file to read."""
        return [*self.sources, self.row_groups, self.reference_groups, *self.filters.lists]


@dataclass(frozen=True, kw_only=True)
class PLSOptions:
    sources: Inputs
    output: Output
    traits: Annotated[
        list[str],
        typer.Option(
            metavar="FILE|COLUMNS",
            help="A file of IDs and traits, as plink2's --pheno takes, or columns of the input.",
        ),
    ]
    force: Force = False
    components: Annotated[
        int, typer.Option("--components", "-k", metavar="N", help="The number of components.")
    ] = 2
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True
    variables: str | None = _BOTH.option(
        "N", "The number of variables or column groups in each component, or auto."
    )
    n_traits: str | None = _BOTH.option("N", "The number of traits in each component.")
    whiten: bool | None = _BOTH.option(
        None, "Make the traits uncorrelated first. By default this is done for genotypes."
    )
    permutations: int = _BOTH.option(
        "N", "The number of permutations in each component's test, or 0 for none.", default=99
    )
    genotypes: str = _GENOTYPES.option(
        "HOW", "Code them as dosages, or as three levels.", default="dosages"
    )
    ancestry_axes: int | None = _GENOTYPES.option(
        "N", "The axes of ancestry to take out. The default is 10, and 0 also keeps relatives."
    )
    autosomes_only: bool = _GENOTYPES.option(
        None, "Give no weight to sex chromosomes and organelles.", default=True
    )
    groups: ColumnGroups = field(default_factory=ColumnGroups)
    covariates: list[str] | None = DATA.option(
        "COLUMNS|FILE", "What to take out of both tables, such as age and sex, given like --traits."
    )
    columns: list[str] | None = DATA.option("COLUMNS", "The only columns to relate to the traits.")
    ignore: list[str] | None = DATA.option("COLUMNS", "Columns to leave out.")
    categorical: list[str] | None = DATA.option("COLUMNS", "Columns of numbers to take as labels.")
    where: list[str] | None = DATA.option("COLUMN=VALUE", WHERE)
    weights: str | None = DATA.option("COLUMN|FILE", "Each row's weight.")
    reading: Reading = field(default_factory=Reading)
    cohort: Cohort = field(default_factory=Cohort)
    filters: Filters = field(default_factory=Filters)
    computation: Computation = field(default_factory=Computation)
    seed: int = COMPUTATION.option("N", "The seed of the permutations and folds.", default=0)

    @property
    def inputs(self) -> list[Any]:
        """Every value that can name a file to read."""
        lists = self.traits, self.covariates, self.columns, self.ignore, self.categorical
        named = [text for texts in lists for text in texts or []]
        groups = self.groups.column_groups, self.groups.genes, self.groups.gene_sets
        return [*self.sources, self.weights, *named, *groups, *self.filters.lists]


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

    @property
    def per_row(self) -> list[str | None]:
        """The columns or files that hold something about each row."""
        return [self.row_groups, self.row_subgroups, self.weights, *(self.covariates or [])]

    @property
    def inputs(self) -> list[Any]:
        """Every value that can name a file to read."""
        return [self.model, *self.sources, *self.per_row]


@dataclass(frozen=True, kw_only=True)
class ImputeOptions:
    source: Annotated[
        Path, typer.Argument(metavar="INPUT", help="A CSV, TSV, Excel or Parquet table.")
    ]
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The .csv or .tsv to write.")
    ]
    force: Force = False
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="mca for labels, pca for measurements, or famd for both together. auto "
            "takes numbers with fractions or over 10 values as measurements, and the other columns "
            "as labels.",
        ),
    ] = "auto"
    components: Annotated[
        str,
        typer.Option(
            "--components",
            "-k",
            metavar="N",
            help="The number of components, or auto to choose it by cross-validation.",
        ),
    ] = "auto"
    bounds: str | None = DATA.option(
        "observed", "Keep each filled number within the range that is observed in its column."
    )
    ignore: list[str] | None = DATA.option("COLUMNS", "Columns to copy as they are.")
    weights: str | None = DATA.option("COLUMN|FILE", "Each row's weight in the model.")
    reading: Reading = field(default_factory=Reading)
    computation: Computation = field(default_factory=Computation)
    seed: int = COMPUTATION.option("N", "The seed of the folds.", default=0)
    tol: float | None = COMPUTATION.option("T", "The convergence tolerance.")
    max_iter: int | None = COMPUTATION.option("N", "The largest number of iterations.")


@dataclass(frozen=True, kw_only=True)
class CodebookOptions:
    source: Annotated[Path, typer.Argument(metavar="INPUT", help="A table.")]
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The .csv to write.")
    ]
    force: Force = False
    reading: Reading = field(default_factory=Reading)
