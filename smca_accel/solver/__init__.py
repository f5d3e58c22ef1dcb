"""The sparse SVD of an operator. Array API only: no labels, no files."""
