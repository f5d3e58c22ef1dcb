"""The commands that analyse data. Each imports its work when it runs, so that help is instant."""

from typing import Any

from smca_accel.cli.command_options import (
    AncestryOptions,
    CodebookOptions,
    ImputeOptions,
    PanelOptions,
    PLSOptions,
    ProjectOptions,
)
from smca_accel.cli.fit_options import FitOptions
from smca_accel.cli.terminal import print_line, print_table, reporting
from smca_accel.errors import InputError, counted


def fit(options: FitOptions) -> None:
    """Analyse genotypes or a table. The analysis is sparse if a sparsity option is given.

    A count or a radius is one value, or one for each component, as in --variables none,none,200.
    The value auto is chosen as smca tune chooses it.
    Separate several COLUMNS or NAMES by commas, or repeat the option.

    Example: smca fit cohort.bed -k 5 --variables 200 -o results
    """
    with reporting() as notices:
        from smca_accel.cli.fit import run_fit

        outcome = run_fit(options, notices)
    outcome.show()


def tune(options: FitOptions) -> None:
    """Choose the sparsity, and fit with it. This is smca fit with --variables auto.

    To tune a radius instead, give auto to --column-radius or --row-radius. The score of each
    value that was tried goes to tuning.csv.

    Example: smca tune cohort.bed -k 3 --variables none,none,auto -o results
    """
    fit(options.for_tuning())


def panel(options: PanelOptions) -> None:
    """Choose the few variants or questions that together reproduce the axes of all of them.

    The panel is tested on held-out rows. To place people who were typed on it, use smca project.

    Example: smca panel cohort.bed -k 5 --variables 200 -o panel
    """
    with reporting() as notices:
        from smca_accel.cli.panel import run_panel

        summary, last_line = run_panel(options, notices)
    print_line(summary.title)
    print_line(summary.lead)
    if (table := summary.curve) is not None:
        print_line()
        print_line(table.caption)
        print_table(table.numeric, table.headers, table.lines)
        print_line()
    if summary.accuracy:
        print_line(summary.accuracy)
    print_line(last_line)


def ancestry(options: AncestryOptions) -> None:
    """Estimate each sample's ancestry proportions, and each ancestry's allele frequencies.

    It writes ADMIXTURE's .Q and .P files. For new samples, give its model to smca project.

    Example: smca ancestry cohort.bed --ancestries 3 -o ancestry
    """
    with reporting() as notices:
        from smca_accel.cli.ancestry import run_ancestry

        summary, last_line = run_ancestry(options, notices)
    print_line(summary.title)
    for table in summary.tables.values():
        print_line()
        print_table(table.numeric, table.headers, table.lines)
    print_line()
    print_line(last_line)


def pls(options: PLSOptions) -> None:
    """Find the variants or variables that go with some traits, and test that they do.

    For genotypes it uses dosages, whitens the traits, and takes out ten axes of ancestry.

    Example: smca pls cohort.bed --traits traits.txt --variables 20 -o traits
    """
    with reporting() as notices:
        from smca_accel.cli.pls import run_pls

        summary, last_line = run_pls(options, notices)
    print_line(summary.title)
    print_line()
    table = summary.components
    print_table(table.numeric, table.headers, table.lines)
    print_line()
    print_line(last_line)


def project(options: ProjectOptions) -> None:
    """Place new rows or samples on the axes of a saved model.

    Example: smca project results/model.smca newcomers.bed -o projected
    """
    with reporting() as notices:
        from smca_accel.cli.project import run_projection

        lines = run_projection(options, notices)
    for line in lines:
        print_line(line)


def impute(options: ImputeOptions) -> None:
    """Fill the gaps of a table. Its rows, columns, order and observed cells stay as they are.

    Example: smca impute survey.csv -o filled.csv
    """
    with reporting(), options.computation.running():
        from smca_accel.cli.impute import fill_table

        outcome, output = fill_table(options), options.output
    if outcome is not None:
        print_line(outcome.text)
        if outcome.curve is not None:
            lines = [
                [str(row.Index), f"{row.error:.4g}", f"{row.standard_error:.2g}"]
                for row in outcome.curve.itertuples()
            ]
            headers = ["components", "error on hidden cells", "standard error"]
            print_table(headers, headers, lines)
            print_line()
    print_line(f"The table is in {output}" if outcome else f"Nothing to fill. Copied to {output}")


def codebook(options: CodebookOptions) -> None:
    """Write a first codebook of a table, to edit and then give to --codebook.

    It has a line for each code. Fill in labels and names, reorder the lines, and write yes under
    missing or ordered. Codes that get the same name are merged.

    Example: smca codebook survey.csv -o codebook.csv
    """
    with reporting():
        from smca_accel.cli.inputs import protect_inputs
        from smca_accel.io.read_options import Hints
        from smca_accel.io.reading import is_genotype_file, read_data
        from smca_accel.io.staging import write_new_file
        from smca_accel.io.tables.codebook import first_codebook

        if is_genotype_file(options.source, options.reading.header):
            raise InputError("A codebook describes a table, and these are genotypes.")
        protect_inputs([options.source], options.output.parent, [options.output.name])
        table: Any = read_data([options.source], options.reading.options(), Hints())
        write_new_file(options.output, first_codebook(table), options.force)
    print_line(f"The codebook of {counted(table.shape[1], 'variable')} is in {options.output}")
