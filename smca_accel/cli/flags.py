"""Python's parameters as the commands spell them, for use in messages."""

_SAME_NAMES = (
    "row_radius column_radius row_groups column_groups variable_weights impute_components "
    "min_frequency max_iter max_levels missing_values supplementary_quantitative keep_samples "
    "drop_samples keep_variants drop_variants exclude_regions min_sample_call_rate min_call_rate "
    "min_maf ld_r2 ld_window min_overlap correct_shrinkage memory_limit scratch_dir "
    "passive_levels"
)

FLAGS = {
    **{name: f"--{name.replace('_', '-')}" for name in _SAME_NAMES.split()},
    "n_components": "--components",
    "n_variables": "--variables",
    "sample_weight": "--weights",
    "n_starts": "--starts",
    "n_splits": "--splits",
    "n_resamples": "--stability",
    "genes=": "--genes",
    "drop those variables": "add --drop-ungrouped",
    "random_state": "--seed",
    "DataFrame.drop": "--ignore",
    "pandas.qcut": "--bin",
    "missing='impute'": "--missing impute",
    "keep_case=True": "--keep-case",
    "decimal='.'": "--decimal '.'",
    "decimal=','": "--decimal ','",
    "split_multiallelic=True": "--split-multiallelic",
    "least_squares=True": "--least-squares",
    "burt=True": "--burt",
    "scale=True": "--scale sd",
    "shrink=False": "--no-shrink",
    "unseen='missing'": "--unseen missing",
}
