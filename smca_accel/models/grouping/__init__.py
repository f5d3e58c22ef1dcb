"""Groups from the axes: clusters, ancestry proportions, and assignment to reference groups."""
