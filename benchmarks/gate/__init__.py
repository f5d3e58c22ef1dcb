"""The regression gate: costs that survive a noisy machine, against a stored baseline."""
