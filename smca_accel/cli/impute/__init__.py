"""The command `smca impute`."""
