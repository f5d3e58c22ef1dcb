"""Reading and simulating genotype files."""
