"""A program written against the releases. It uses public names only.

`data/release-*/results.json` holds what it gave under each release, and is never rewritten.
To record a later release and its model files, run this file with that release installed:

    python tests/release_program.py tests/data/release-X.Y.Z
"""

import csv
import inspect
import json
import sys
import warnings
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import typer
from commands import smca as run
from stored_models import CELLS, GROUPS, LABELS, NUMBERS, OF_RELEASE_0_2, case
from support import contingency, measurements, survey

import smca_accel as smca
from smca_accel.cli import app

# These describe the work done, which may change, and not the answer.
_NOT_RESULTS = {"n_iter_", "iterations", "full_passes", "n_passes_", "kernels_"}
_LINES_KEPT = 3
_INCOMPLETE = NUMBERS.mask(CELLS == 4)

ESTIMATORS = {
    **OF_RELEASE_0_2,
    "plain_mca": case(smca.MCA(3), LABELS, sample_weight=1 + CELLS[:, 0] % 4),
    "greenacre": case(smca.MCA("auto", correction="greenacre"), survey(30, 6)),
    "count": case(smca.SparseMCA(2, n_variables=2), LABELS),
    "levels": case(smca.SparseMCA(1, n_variables=3), LABELS, column_groups="levels"),
    "pocs": case(smca.SparseMCA(2, column_radius=1.5, solver="pocs"), LABELS),
    "nested": case(
        smca.SparsePCA(2, column_radius=1.6),
        NUMBERS,
        column_groups=smca.Nested({"g": ["v0", "v1", "v2"], "h": ["v3", "v4"]}),
    ),
    **{
        method: case(smca.PCAImputer(1, method=method, tol=1e-10), _INCOMPLETE)
        for method in ("em", "gem", "ppca", "als", "nipals")
    },
}

# Between them, they write every kind of file, column and key. The first word names the folder.
COMMANDS = [
    "sparse tune c.bed -k 1 --try 5,10 --stability 2 --column-groups g.csv --min-maf 0.05",
    "mca fit survey.csv -k 1 --row-groups q0 --supplementary q1 --missing impute "
    "--supplementary-quantitative q2",
    "ca fit counts.csv -k 1 --method ca",
    "pca fit counts.csv -k 1 --method pca",
    "projected project sparse/model.smca c.bed",
    "genotypes fit c.bed -k 2 --variables none,5 --genes g.csv --no-report",
    "sparse_ca fit counts.csv -k 2 --method ca --variables 3 --supplementary c8 --no-report",
    "sparse_pca fit c.bed -k 2 --method pca --column-radius 2 --no-report",
    "by_group fit survey.csv -k 2 --row-groups q0 --row-radius 1 --no-report",
    "projected_by_group project by_group/model.smca survey.csv --row-groups q0",
    "imputed/filled.csv impute gaps.csv -k 1",
    "robust fit c.bed -k 2 --variables 5 --robust --covariates family --no-report",
    "scored fit c.bed -k 2 --method pca --score --no-report",
    "famd fit survey.csv -k 2 --method famd --variables 3 --refit --no-report",
    "mfa fit survey.csv -k 2 --method mfa --blocks a=q0:q4 --blocks b=q5:q9",
    "panel panel c.bed -k 2 --variables 5 --row-groups family --splits 1",
    "typed project panel/model.smca c.bed",
]


def plain(value):
    """Any result as JSON's types. A table keeps its labels."""
    if isinstance(value, pd.Index):
        return list(map(str, value))
    if isinstance(value, pd.DataFrame):
        value = {"index": value.index, **dict(value.items())}
    if isinstance(value, smca.MCA):  # a panel's analysis
        value = {name: getattr(value, name) for name in ("row_coordinates_", "diagnostics_")}
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {str(key): plain(part) for key, part in value.items() if key not in _NOT_RESULTS}
    if hasattr(value, "toarray"):
        value = value.toarray()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    return float(f"{value:.9g}") if isinstance(value, float) else value


def estimator_results(name):
    return results_of_model(*ESTIMATORS[name]())


def results_of_model(model, data, arguments):
    names = [name for name in dir(model) if name.endswith("_") and not name.startswith("_")]
    results = {name: getattr(model, name) for name in names if hasattr(model, name)}
    return plain(results | {"transform": model.transform(data, **arguments)})


def function_results():
    table, sparse = measurements(40, 6), smca.SparsePCA(1, n_variables=3)
    tuning = smca.tune(smca.SparsePCA(1), table, n_variables=[2, 3, 5])
    gsvd = smca.sparse_gsvd(CELLS, 2, column_radius=1.5, row_groups=GROUPS, row_radius=1.5)
    discriminant = smca.DiscriminantMCA().fit(LABELS, GROUPS)
    return plain(
        {
            "tune": tuning.curve,
            "stability": smca.stability(sparse, table, n_resamples=4).frequencies,
            "sparse_gsvd": [gsvd.values, gsvd.row_vectors, gsvd.generalised_column_vectors],
            "burt_table": smca.burt_table(LABELS.iloc[:, :2]),
            "rv_coefficient": smca.rv_coefficient(NUMBERS, NUMBERS % 7),
            "predict": discriminant.predict(LABELS),
            "multiple_imputation": smca.PCAImputer(1).multiple_imputation(_INCOMPLETE, 3).cells,
            "least_squares": smca.PCA(2).fit(NUMBERS).transform(_INCOMPLETE, least_squares=True),
        }
    )


def cohort_results():
    """Of a cohort that is large enough for the compiled kernels."""
    bed = smca.simulate("large", n_samples=200, n_variants=1500, n_planted=20, effect=0.6).bed
    held, streamed = smca.read(bed), smca.read(bed, memory_limit="30kB")
    sparse = smca.SparseMCA(2, n_variables=20).fit(held)
    return plain(
        {
            "classical": smca.MCA(3).fit(held).eigenvalues_,
            "streamed": smca.MCA(3).fit(streamed).eigenvalues_,
            "binomial": smca.PCA(3, scale="binomial").fit(held).eigenvalues_,
            "sparse": [sparse.eigenvalues_, sparse.selected_variables_],
            "filtered": smca.filter_genotypes(held, min_maf=0.1, ld_r2=0.1).shape,
        }
    )


def robust_results():
    """Of a cohort with three populations and a duplicate, and of the functions that refit."""
    design = {"n_samples": 150, "n_variants": 1500, "n_populations": 3, "n_planted": 20}
    whole = smca.read(smca.simulate("related", **design).bed)
    cohort = whole.take_samples([*range(150), 0])
    cohort.samples.index = [*whole.samples.index, "twin"]
    model, groups = smca.SparseMCA(3, n_variables=30, robust=True), cohort.samples["family"]
    tuning = smca.tune(smca.SparseMCA(1), cohort, n_variables=[10, 30], robust=True)
    floored = smca.DiscriminantMCA(noise_floor=True).fit(cohort, groups)
    return plain(
        {
            "eigenvalues": model.fit(cohort).eigenvalues_,
            "selected": model.selected_variables_,
            "assessment": model.assessment_,
            "relatives": model.relatives_,
            "tune": tuning.curve,
            "stability": smca.stability(tuning.model, cohort, n_resamples=2).agreement,
            "discriminant": floored.assessment_,
            "counts": smca.CA(2, noise_floor=True).fit(contingency()).assessment_,
            "panel": smca.MarkerPanel(2, n_variables=5).cross_validate(cohort, groups).curve,
            "axes": smca.FAMD(1).fit(NUMBERS.assign(site=GROUPS)).describe_axes(),
        }
    )


def write_output_files():
    """Run the commands in the current folder, and list the files that they wrote."""
    smca.simulate("c", n_samples=60, n_variants=100)
    run("simulate", "-o", "simulated/s", "--samples", 8, "--variants", 20, "--planted", 3)
    Path("g.csv").write_text("".join(f"snp{n + 1},g{n // 4}\n" for n in range(100)))
    survey(missing=0.02).assign(q0=["a", "b"] * 60, q2=[1.5, 2, 4] * 40).to_csv("survey.csv")
    contingency().to_csv("counts.csv")
    survey(30, 5, missing=0.2).to_csv("gaps.csv")
    for command in COMMANDS:
        output, *words = command.split()
        run(*words, "-o", output)
    return sorted(Path().glob("*/*"))


def output_results():
    """The header and the first lines of each CSV file, by column."""

    def cell(text):
        try:
            return plain(float(text))
        except ValueError:
            return text

    tables = {}
    for path in write_output_files():
        if path.suffix == ".csv":
            header, *lines = csv.reader(path.read_text("utf-8").splitlines())
            columns = [
                (name, [line[at] for line in lines[:_LINES_KEPT]]) for at, name in enumerate(header)
            ]
            tables[path.as_posix()] = {
                "header": header,
                **{
                    name: list(map(cell, cells))
                    for name, cells in columns
                    if name not in _NOT_RESULTS
                },
            }
    return tables


def interface_results():
    """The order of each function's parameters, and what each option of a command takes."""
    results = {}
    for name in smca.__all__:
        member = getattr(smca, name)
        if callable(member) and not (inspect.isclass(member) and issubclass(member, Exception)):
            parameters = inspect.signature(member).parameters.values()
            results[name] = {item.name: item.kind.description for item in parameters}
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [item for item in command.params if item.param_type_name == "argument"]
        results[f"smca {name}"] = {
            "arguments": [item.nargs for item in arguments],
            **{
                item.opts[0]: [item.required, item.multiple, item.is_flag, str(item.default)]
                for item in command.params
                if item not in arguments
            },
        }
    return results


PARTS = {
    **{name: lambda name=name: estimator_results(name) for name in ESTIMATORS},
    "functions": function_results,
    "cohort": cohort_results,
    "robust_cohort": robust_results,
    "output_files": output_results,
    "interface": interface_results,
}


def results_of(part):
    with TemporaryDirectory() as folder, chdir(folder), warnings.catch_warnings():
        warnings.simplefilter("ignore", smca.Notice)
        return PARTS[part]()


if __name__ == "__main__":
    lines = (f'"{part}":{json.dumps(results_of(part), separators=",:")}' for part in PARTS)
    (folder := Path(sys.argv[1])).mkdir()
    (folder / "results.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name, fit in OF_RELEASE_0_2.items():
        smca.save(fit()[0], folder / f"{name}.smca")
