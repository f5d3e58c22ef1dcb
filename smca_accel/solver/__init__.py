"""The sparse SVD of an operator, in the Array API alone. Start reading at `sgsvd`."""
