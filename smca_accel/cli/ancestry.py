"""One run of `smca ancestry`."""

import re
from dataclasses import asdict
from pathlib import Path

from smca_accel import progress
from smca_accel.cli.command_options import AncestryOptions
from smca_accel.cli.inputs import Source, colourings_of, filtered, names_in
from smca_accel.cli.options import without_none
from smca_accel.cli.runner import Run, refuse_other_results
from smca_accel.errors import InputError, name_some
from smca_accel.io.plink_files import ADMIXTURE_SUFFIXES, write_admixture
from smca_accel.io.read_options import Hints
from smca_accel.io.reading import read_data
from smca_accel.io.result_files import MODEL_FILE, REPORT_FILE
from smca_accel.io.staging import SUMMARY_FILE
from smca_accel.models.grouping.ancestry import Ancestry, ancestry
from smca_accel.models.grouping.assignment import additions_of
from smca_accel.models.result_tables import ANCESTRY, EIGENVALUES, MARKERS, Results, row_table
from smca_accel.reporting.ancestry_report import AncestrySummary, write_ancestry_report


def run_ancestry(options: AncestryOptions, notices: list[str]) -> tuple[AncestrySummary, str]:
    """Estimate the proportions and write the files. Return what to print."""
    counts = _counts(options.ancestries)
    if counts is None and options.reference_groups is None:
        raise InputError("Give --ancestries, such as 3, or --reference-groups.")
    refuse_other_results(options.output, {EIGENVALUES: "a fit", MARKERS: "a panel"})
    run, stem = Run(options, notices), Path(options.sources[0].name.removesuffix(".gz")).stem
    run.claim([ANCESTRY, SUMMARY_FILE, MODEL_FILE, *[REPORT_FILE] * options.report])
    run.check([f"{stem}.{count}{end}" for count in counts or () for end in ADMIXTURE_SUFFIXES])
    with run.started():
        with progress.task("Reading"):
            encoding, named = run.reading.encoding, [options.row_groups, options.reference_groups]
            data = read_data(
                options.sources, run.reading, Hints(names_in(named), counts_alleles=True)
            )
            source = Source(filtered(data, options.filters, encoding), encoding)
            groups = source.groups("--row-groups", options.row_groups)
            known = source.reference_groups(options.reference_groups)
        found = ancestry(source.data, counts, reference_groups=known, random_state=options.seed)
        results = {found.proportions.shape[1]: found} if isinstance(found, Ancestry) else found
        for count, result in results.items():
            run.claim(f"{stem}.{count}{end}" for end in ADMIXTURE_SUFFIXES)
            write_admixture(result.proportions, result.frequencies, run.folder / f"{stem}.{count}")
        model = result.model
        pairs = zip(results.values(), additions_of(model).values(), strict=True)
        shares = [result.proportions.add_prefix(vertices.prefix) for result, vertices in pairs]
        colourings = colourings_of(source.data, [groups, known])
        text = AncestrySummary(results, next(iter(colourings.values()), None))

        def report(path: Path, notices: list[str]) -> None:
            facts = {"Data": name_some([source.name for source in options.sources])}
            write_ancestry_report(path, text, notices, facts)

        summary = {
            "n_ancestries": list(results),
            **{name: getattr(options, name) for name in ("row_groups", "reference_groups", "seed")},
            "filters": without_none(asdict(options.filters)),
            "n_rows": len(shares[0]),
            "verdicts": model.assessment_["verdict"].to_dict(),
        }
        run.write(Results(model, tables={ANCESTRY: row_table(groups, shares)}), summary, report)
    return text, run.last_line


def _counts(text: str | None) -> list[int] | None:
    if text is None:
        return None
    parts = [re.fullmatch(r"(\d{1,3})(?:[-:](\d{1,3}))?", part.strip()) for part in text.split(",")]
    if not all(parts):
        raise InputError(f"--ancestries takes a number, or a range such as 2-6. It got {text!r}.")
    return [k for part in parts if part for k in range(int(part[1]), int(part[2] or part[1]) + 1)]
