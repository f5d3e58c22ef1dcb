"""Speed and memory, measured by `scripts/benchmark` and guarded by `scripts/gate`."""
