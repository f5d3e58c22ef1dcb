"""Files about rows and variables: groups, weights, genes and lists of names."""
