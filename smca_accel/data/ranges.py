"""Long axes cut into pieces."""

Range = tuple[int, int]


def ranges(count: int, step: int) -> list[Range]:
    """Return the (start, stop) of each run of `step` positions below `count`."""
    return [(start, min(start + step, count)) for start in range(0, count, step)]
