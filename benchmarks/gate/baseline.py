"""The stored costs, and what counts as a regression from them."""

import json
from pathlib import Path

from benchmarks.gate.costs import Costs

PATH = Path(__file__).with_name("baseline.json")

# Counts move a little with rounding. Time ratios move a lot with the CPU and its neighbours.
_COUNT_ALLOWANCE = 1.15
_TIME_ALLOWANCE = 3.0


def load() -> dict[str, Costs]:
    return json.loads(PATH.read_text(encoding="utf-8"))


def store(case: str, costs: Costs) -> None:
    rounded = {quantity: float(f"{cost:.4g}") for quantity, cost in sorted(costs.items())}
    PATH.write_text(json.dumps(load() | {case: rounded}, indent=2) + "\n", encoding="utf-8")


def regressions(costs: Costs, baseline: Costs) -> list[str]:
    """A line for each quantity that has grown too much, or that only one side has."""
    found = [f"{name}: no longer measured" for name in baseline if not costs.get(name)]
    for name, cost in costs.items():
        allowance = _TIME_ALLOWANCE if name.startswith("time") else _COUNT_ALLOWANCE
        if name not in baseline:
            found.append(f"{name}: missing from the baseline")
        elif not cost <= allowance * baseline[name]:
            found.append(f"{name}: {cost:.4g}, over {allowance} times {baseline[name]:.4g}")
    return found
