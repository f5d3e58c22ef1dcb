"""Iterative imputation of a dense table by low-rank models."""
