"""Choosing the sparsity, and measuring the stability of a selection."""
