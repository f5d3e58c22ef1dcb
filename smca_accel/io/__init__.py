"""Files to data, and results to files."""
