"""Quality control of genotypes: filters and linkage pruning."""
