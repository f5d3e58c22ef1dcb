"""The half-step of ALS: the best unit vector in a constraint set with disjoint groups."""
