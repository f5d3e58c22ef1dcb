"""Data in memory: genotypes, coded tables and groups."""
