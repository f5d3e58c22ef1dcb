"""The options of `smca fit` and `smca tune`. Help is instant, so this imports no mathematics."""

from dataclasses import asdict, dataclass, field, replace
from typing import Annotated, Any

import typer

from smca_accel.cli.options import (
    COMPUTATION,
    DATA,
    LARGE_COHORTS,
    Cohort,
    Computation,
    Force,
    HelpSection,
    Inputs,
    Output,
    Reading,
    without_none,
)
from smca_accel.errors import InputError, one_of, whole_number

AUTO = "auto"
WHERE = (
    "Keep only these rows, as in city=Lyon,Nice or 'age>=18'. It also takes !=, <, <= and >. "
    "Repeat it for several conditions."
)
REFERENCE_GROUPS = (
    "Known groups, to which smca project then assigns new rows. Give a column, a .fam field, or a "
    "file of IDs with the group last. Rows without a group are assigned too."
)

_WORDS = {"none": None, AUTO: AUTO}
_SCALES = {"sd": True, "none": False, "binomial": "binomial"}
_SPARSITY, _CHOOSING = HelpSection("Sparsity"), HelpSection("Choosing and trusting the sparsity")
_FILTERS, _GROUPS = (
    HelpSection("Filters for genotypes"),
    HelpSection("Genes and other groups of variables"),
)
_PLACED, _METHOD = (
    HelpSection("Placed on the axes without shaping them"),
    HelpSection("One method only"),
)
_AFTER = HelpSection("After the axes")
_REAL_DATA = HelpSection("Real data: artefacts and noise")


@dataclass(frozen=True)
class Robustness:
    """The parameters of a robust fit and of its assessment."""

    robust: bool = _REAL_DATA.switch(
        "--robust",
        "Keep rare levels, linkage, sex chromosomes, relatives and large row groups from "
        "dominating the components. It turns on the options below. Use it for cohorts.",
    )
    ridge: float | None = _REAL_DATA.option(
        "R", "Scale a level of frequency f by 1/sqrt(f + R). With --robust it is 0.2."
    )
    linkage_weights: bool | None = _REAL_DATA.option(
        None,
        "Weigh variants so that a block of linked ones counts about once.",
        "--linkage-weights/--no-linkage",
    )
    autosomes_only: bool | None = _REAL_DATA.option(
        None, "Give no weight to sex chromosomes and organelles."
    )
    max_kinship: float | None = _REAL_DATA.option(
        "K",
        "Set aside and then project closer relatives. With --robust it is 0.0884; 0.5 keeps all.",
    )
    outlier_sd: float | None = _REAL_DATA.option(
        "N", "Set aside and then project rows that lie over N standard deviations out, such as 6."
    )
    balance_row_groups: bool | None = _REAL_DATA.option(
        None,
        "Keep a row group from being selected for its size.",
        "--balance-row-groups/--no-balance",
    )
    noise_floor: bool | None = _REAL_DATA.option(
        None, "Test each component against noise. By default only a robust sparse fit does."
    )


@dataclass(frozen=True)
class Filters:
    """The arguments of `filter_genotypes`."""

    keep_samples: list[str] | None = _FILTERS.option(
        "NAMES|FILE", "Keep only these samples. Each line of a file holds an ID, or FID and IID."
    )
    drop_samples: list[str] | None = _FILTERS.option(
        "NAMES|FILE", "Remove these samples, given as for --keep-samples."
    )
    keep_variants: list[str] | None = _FILTERS.option(
        "NAMES|FILE", "Keep only these variants. Each line of a file holds an ID."
    )
    drop_variants: list[str] | None = _FILTERS.option(
        "NAMES|FILE", "Remove these variants, given as for --keep-variants."
    )
    chromosomes: list[str] | None = _FILTERS.option(
        "NAMES|FILE", "Keep only these chromosomes, as in 1-22,X."
    )
    exclude_regions: list[str] | None = _FILTERS.option(
        "REGIONS|FILE",
        "Remove regions such as 6:25000000-35000000. Each line of a file holds a chromosome, "
        "a start and an end.",
    )
    drop_ambiguous: bool | None = _FILTERS.option(
        None, "Leave out A/T and C/G variants, whose strand cannot be checked.", "--drop-ambiguous"
    )
    min_sample_call_rate: float | None = _FILTERS.option(
        "SHARE", "Remove samples with calls at less than this share of the variants."
    )
    min_call_rate: float | None = _FILTERS.option(
        "SHARE", "Remove variants with calls in less than this share of the samples."
    )
    min_maf: float | None = _FILTERS.option(
        "SHARE", "Remove variants with a lower minor allele frequency."
    )
    min_hwe_p: float | None = _FILTERS.option(
        "P", "Remove autosomal variants with a lower Hardy-Weinberg p-value, such as 1e-6."
    )
    ld_r2: float | None = _FILTERS.option(
        "R2", "Prune variants whose squared correlation is above this, such as 0.2."
    )
    ld_window: int | None = _FILTERS.option(
        "N", "The number of variants in a window of --ld-r2. The default is 50."
    )

    @property
    def lists(self) -> list[Any]:
        """The texts that can name a file."""
        return [
            text for value in asdict(self).values() if isinstance(value, list) for text in value
        ]


@dataclass(frozen=True)
class ColumnGroups:
    column_groups: str | None = _GROUPS.option(
        "FILE",
        "Select whole groups, which may overlap: gene intervals (BED), gene sets (GMT), or "
        "variables paired with groups. The word 'levels' selects single levels, and 'blocks' "
        "those of mfa.",
    )
    within_groups: float | None = _GROUPS.option(
        "SHARE",
        "Select variables within the groups too. From 0 to 1, a larger share selects fewer.",
    )
    drop_ungrouped: bool = _GROUPS.switch(
        "--drop-ungrouped",
        "Remove the variables that are in no group. By default each is a group by itself.",
    )
    genes: str | None = _GROUPS.option(
        "FILE", "Genes to add up the results by. A GMT file in another option can name them."
    )
    gene_sets: str | None = _GROUPS.option("FILE", "Gene sets to add up the results by.")
    window: int = _GROUPS.option(
        "BASES", "The bases added to each end of a gene's interval.", default=0
    )

    @property
    def selection_file(self) -> str | None:
        """The file of the groups that the fit selects among, if --column-groups names one."""
        return None if self.column_groups in ("levels", "blocks") else self.column_groups


@dataclass(frozen=True)
class Choosing:
    values: str | None = _CHOOSING.option(
        "VALUES", "The values that auto tries, as in 10,20,50,100.", "--try"
    )
    rule: str | None = _CHOOSING.option(
        "NAME",
        "How auto chooses: held_out, or sparsity_index. The second is the default if the rows "
        "are tuned.",
    )
    splits: int | None = _CHOOSING.option(
        "N", "How many fifths of the rows are held out, one after another. The default is 1."
    )
    stability: int | None = _CHOOSING.option(
        "N", "Refit to N halves of the rows, such as 40, and count selections."
    )


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """Everything that `smca fit` was given, in the order of its help."""

    sources: Inputs
    output: Output
    force: Force = False
    method: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="The analysis: mca for labels, ca for counts, pca for measurements, famd "
            "for labels and measurements together, or mfa for blocks of them.",
        ),
    ] = "mca"
    components: Annotated[
        int, typer.Option("--components", "-k", metavar="N", help="The number of components.")
    ] = 5
    everything: Annotated[
        bool,
        typer.Option("--all", help="Write every variable, even if there are over 100,000 levels."),
    ] = False
    report: Annotated[bool, typer.Option(help="Write report.html.")] = True
    variables: str | None = _SPARSITY.option(
        "N", "The number of variables or column groups in each component, or auto."
    )
    column_radius: str | None = _SPARSITY.option(
        "R", "Instead of --variables, a bound on the sum of their norms, from 1 to sqrt(variables)."
    )
    refit: bool = _SPARSITY.switch(
        "--refit", "Find the best variables without shrinking their loadings."
    )
    row_radius: str | None = _SPARSITY.option(
        "R",
        "A bound on the sum of the norms of the rows or row groups, from 1 to the square root "
        "of their number.",
    )
    row_groups: str | None = _SPARSITY.option(
        "COLUMN|FILE",
        "The groups of rows that are selected together. Give a column, which is then not "
        "analysed; a .fam field (family, sex, phenotype); or a file of IDs with the group "
        "last.",
    )
    row_subgroups: str | None = _SPARSITY.option(
        "COLUMN|FILE", "The subgroups that are selected within --row-groups, given like it."
    )
    robustness: Robustness = field(default_factory=Robustness)
    covariates: list[str] | None = DATA.option(
        "COLUMNS|FILE",
        "Keep the components orthogonal to these, such as batch or sex. Give columns, .fam fields, "
        "or a file of IDs and values as plink2's --covar takes.",
    )
    choosing: Choosing = field(default_factory=Choosing)
    fdr: float | None = _AFTER.option(
        "Q",
        "Test every variable against each component, at this false discovery rate, such as 0.05. "
        "Genotypes are also scanned for selection.",
    )
    rotate: str | None = _AFTER.option("NAME", "Rotate the axes too: varimax or promax.")
    clusters: str | None = _AFTER.option(
        "N", "Cluster the rows on the axes into N clusters, or auto, and describe the clusters."
    )
    reference_groups: str | None = _AFTER.option("COLUMN|FILE", REFERENCE_GROUPS)
    groups: ColumnGroups = field(default_factory=ColumnGroups)
    missing: str | None = DATA.option(
        "HOW", "What a missing cell becomes: frequency (for pca, mean), level, impute or error."
    )
    impute_components: int | None = DATA.option(
        "N", "The number of components that impute a cell. The default is -k."
    )
    columns: list[str] | None = DATA.option(
        "COLUMNS",
        "The only columns to analyse: names, ranges such as q1:q9, patterns such as 'q*', or a "
        "file of them.",
    )
    ignore: list[str] | None = DATA.option("COLUMNS", "Columns to leave out, given like --columns.")
    where: list[str] | None = DATA.option("COLUMN=VALUE", WHERE)
    weights: str | None = DATA.option("COLUMN|FILE", "Each row's weight, given like --row-groups.")
    weight_kind: str | None = DATA.option(
        "KIND",
        "What --weights are to the tests: sampling weights, or a frequency of identical rows. By "
        "default, whole numbers are frequencies.",
    )
    variable_weights: str | None = DATA.option(
        "FILE", "A file that pairs variables with weights. The other variables weigh 1."
    )
    bins: list[str] | None = DATA.option(
        "COLUMN[=N]", "Cut a measurement at its quantiles into N bins, or 4.", "--bin"
    )
    reading: Reading = field(default_factory=Reading)
    cohort: Cohort = field(default_factory=Cohort)
    checkpoint: bool = LARGE_COHORTS.switch(
        "--checkpoint", "Keep finished components in the results' folder, and resume from them."
    )
    filters: Filters = field(default_factory=Filters)
    supplementary: list[str] | None = _PLACED.option(
        "COLUMNS",
        "Supplementary variables. Text is read as labels, and numbers as --method reads them. "
        "A file of IDs and values can stand for a column.",
    )
    supplementary_categorical: list[str] | None = _PLACED.option(
        "COLUMNS", "Supplementary variables that are read as labels."
    )
    supplementary_quantitative: list[str] | None = _PLACED.option(
        "COLUMNS", "Supplementary variables that are read as measurements."
    )
    supplementary_rows: list[str] | None = _PLACED.option(
        "NAMES|FILE", "Supplementary rows, by name or number."
    )
    min_frequency: float | None = _METHOD.option(
        "SHARE", "Pool the levels that are rarer than this, such as 0.02."
    )
    max_levels: int | None = _METHOD.option(
        "N", "Refuse a variable with more levels. The default is 1000."
    )
    passive_levels: list[str] | None = _METHOD.option(
        "[COLUMNS=]LEVEL",
        "For mca, a level that does not shape the axes: in some columns, as in q1:q9=Refused, or "
        "in all that have it.",
    )
    correction: str | None = _METHOD.option(
        "NAME", "For mca, correct the eigenvalues: benzecri or greenacre."
    )
    burt: bool = _METHOD.switch("--burt", "For mca, analyse the Burt table.")
    scale: str | None = _METHOD.option(
        "HOW",
        "For pca and mfa, how to scale columns: sd (the default), none, or binomial as PLINK does.",
    )
    categorical: list[str] | None = _METHOD.option(
        "COLUMNS", "For famd and mfa, columns of numbers to take as labels, given like --columns."
    )
    blocks: list[str] | None = _METHOD.option(
        "NAME=COLUMNS|FILE",
        "For mfa, a block such as habits=q1:q9, with the option repeated for each; or a file that "
        "pairs variables with blocks.",
    )
    score: bool = _METHOD.switch(
        "--score", "For pca of genotypes, write weights.tsv for plink2 --score."
    )
    computation: Computation = field(default_factory=Computation)
    seed: int = COMPUTATION.option("N", "The seed of the random starts.", default=0)
    solver: str | None = COMPUTATION.option(
        "NAME", "The solver: exact (the default), or pocs, the papers' alternating projections."
    )
    starts: int | None = COMPUTATION.option(
        "N", "The starting points tried for each sparse component. The default is 16."
    )
    tol: float | None = COMPUTATION.option("T", "The convergence tolerance.")
    max_iter: int | None = COMPUTATION.option(
        "N", "The largest number of iterations for a component."
    )

    @property
    def limits_columns(self) -> bool:
        return bool(self._limits.keys() - {"row_radius"})

    @property
    def limits_rows(self) -> bool:
        return "row_radius" in self._limits

    @property
    def n_clusters(self) -> int | str | None:
        if (text := self.clusters) is None or text.lower() == AUTO:
            return text and AUTO
        if not text.isdecimal():
            raise InputError(f"--clusters takes a whole number, or auto. It got {text!r}.")
        return whole_number("n_clusters", int(text), minimum=2)

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters of the estimator, without those that keep their defaults."""
        if self.scale is not None:
            one_of("--scale", self.scale, _SCALES)
        parameters = {
            "n_components": self.components,
            "missing": self.missing,
            "weight_kind": self.weight_kind,
            "impute_components": self.impute_components,
            "min_frequency": self.min_frequency,
            "max_levels": self.max_levels,
            "correction": self.correction,
            "burt": self.burt or None,
            "scale": None if self.scale is None else _SCALES[self.scale],
            "random_state": self.seed,
            "tol": self.tol,
            "max_iter": self.max_iter,
            "refit": self.refit or None,
            "solver": self.solver,
            "n_starts": self.starts,
            **asdict(self.robustness),
            "robust": self.robustness.robust or None,
        }
        return without_none(parameters) | self._limits

    @property
    def tuning(self) -> dict[str, Any] | None:
        """The arguments of `smca_accel.tune`, or None if no option is auto."""
        choosing = self.choosing
        tuned = [name for name, value in self._limits.items() if AUTO in str(value)]
        arguments = without_none({"rule": choosing.rule, "n_splits": choosing.splits})
        if choosing.values is not None:
            if len(tuned) != 1:
                raise InputError("--try needs one option that is auto, such as --variables auto.")
            values = listed_values(
                "--try", choosing.values, int if tuned == ["n_variables"] else float
            )
            arguments[tuned[0]] = values if isinstance(values, list) else [values]
        if arguments and not tuned:
            raise InputError(
                "--rule and --splits need an option that is auto, as --variables auto."
            )
        return arguments if tuned else None

    @property
    def supplementary_names(self) -> list[str]:
        lists = self.supplementary, self.supplementary_categorical, self.supplementary_quantitative
        return [name for names in lists for name in names or []]

    @property
    def per_row(self) -> list[str]:
        """The columns or files that hold something about each row."""
        names = self.row_groups, self.row_subgroups, self.weights, self.reference_groups
        return [
            name for name in (*names, *self.supplementary_names, *(self.covariates or ())) if name
        ]

    @property
    def inputs(self) -> list[Any]:
        """Every value that can name a file to read."""
        groups = [self.groups.column_groups, self.groups.genes, self.groups.gene_sets]
        lists = (
            self.columns,
            self.ignore,
            self.supplementary_rows,
            self.cohort.split,
            self.passive_levels,
            self.categorical,
            self.blocks,
        )
        groups += [text for texts in lists for text in texts or []]
        return [*self.sources, *groups, self.variable_weights, *self.per_row, *self.filters.lists]

    def for_tuning(self) -> "FitOptions":
        """Return these options with --variables auto, unless an option is auto already."""
        limits = self.variables, self.column_radius, self.row_radius
        if any(AUTO in (text or "").lower() for text in limits):
            return self
        if self.variables or self.column_radius:
            raise typer.BadParameter("Give auto for what is to be tuned, and its values in --try.")
        return replace(self, variables=AUTO)

    @property
    def _limits(self) -> dict[str, Any]:
        limits = {
            "n_variables": listed_values("--variables", self.variables, int),
            "column_radius": listed_values("--column-radius", self.column_radius, float),
            "row_radius": listed_values("--row-radius", self.row_radius, float),
        }
        return without_none(limits)


def listed_values(flag: str, text: str | None, kind: type) -> Any:
    if text is None:
        return None
    try:
        words = (part.strip().lower() for part in text.split(","))
        values = [_WORDS[word] if word in _WORDS else kind(word) for word in words]
    except ValueError as error:
        raise InputError(
            f"{flag} takes {'a whole' if kind is int else 'a'} number, or one for each component "
            f"separated by commas, with 'none' for no constraint. It got {text!r}."
        ) from error
    return values[0] if len(values) == 1 else values
