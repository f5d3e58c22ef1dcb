"""The command `smca panel`."""
