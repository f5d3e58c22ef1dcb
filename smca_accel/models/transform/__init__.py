"""New rows and supplementary variables, placed on the axes of a fitted model."""
