"""From the user's data to an operator, and from new rows to theirs: one module per kind of data."""
