"""The commands `smca fit` and `smca tune`."""
