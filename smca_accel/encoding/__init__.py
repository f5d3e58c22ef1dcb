"""From the user's data to the operator X and its labels, with one module for each kind of data."""
