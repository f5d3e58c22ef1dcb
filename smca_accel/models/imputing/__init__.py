"""Missing values: the imputers, and the imputation inside an analysis."""
