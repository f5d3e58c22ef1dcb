"""The matrix X of an analysis, as products with it. It is never built."""
