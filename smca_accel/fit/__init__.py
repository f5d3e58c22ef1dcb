"""One fit from start to end, its verdicts, and the placing of new rows. See `pipeline`."""
