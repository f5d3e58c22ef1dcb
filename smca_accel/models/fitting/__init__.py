"""From an estimator's parameters to the solver's constraints, and from its output to a solution."""
