"""The command `smca project`."""
