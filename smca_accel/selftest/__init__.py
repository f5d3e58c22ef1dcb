"""What `smca doctor` runs."""
