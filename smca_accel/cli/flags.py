"""How a command spells the Python parameters that its messages name."""

from collections.abc import Collection

# Those that are not the Python name with hyphens, less any "n_".
_EXCEPTIONS = {
    "sample_weight": "--weights",
    "n_resamples": "--stability",
    "random_state": "--seed",
    "genes=": "--genes",
    "min_genotype_quality": "--min-gq",
    "n_autosomes": "--autosome-count",
    "the CA estimator": "--method ca",
    "the FAMD estimator": "--method famd",
    "DataFrame.drop": "--ignore",
    "pandas.qcut": "--bin",
    "drop those variables": "add --drop-ungrouped",
    "autosomes_only=False": "--no-autosomes-only",
    "robust=True": "--robust",
    "absent_as_reference=True": "--absent-as-reference",
    "dosages=False": "--no-dosages",
    "dosages=True": "--dosages",
    "force=True": "--force",
    "header=False": "--no-header",
    "header=True": "--header",
    "match_by='id'": "--match-by id",
    "pass_only=True": "--pass-only",
    "tick_boxes=False": "--no-tick-boxes",
    "value_labels=False": "--no-value-labels",
    "keep_bookkeeping=True": "--keep-bookkeeping",
    "burt=True": "--burt",
    "decimal='.'": "--decimal '.'",
    "decimal=','": "--decimal ','",
    "keep_case=True": "--keep-case",
    "least_squares=True": "--least-squares",
    "missing='impute'": "--missing impute",
    "scale=True": "--scale sd",
    "shrink=False": "--no-shrink",
    "split_multiallelic=True": "--split-multiallelic",
    "unseen='missing'": "--unseen missing",
}


def as_flag(flags: Collection[str], parameter: str) -> str:
    """Return the one of a command's `flags` that sets `parameter`, or else `parameter` itself."""
    flag = "--" + parameter.removeprefix("n_").replace("_", "-")
    return _EXCEPTIONS.get(parameter, flag if flag in flags else parameter)
