"""A simulated survey, on which the manual's examples run."""

import numpy as np
import pandas as pd

from smca_accel.errors import whole_number

_SCALE = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]
_INCOMES = ["Under 20,000", "20,000 to 39,999", "40,000 to 99,999", "100,000 or more"]


def simulated_survey(n_rows: int, seed: int) -> pd.DataFrame:
    """Two hidden attitudes drive the answers: liking the parks, and liking the buses.

    Older people like the parks more, and people in the centre the buses.
    """
    rng = np.random.default_rng(whole_number("random_state", seed, minimum=0))
    parks, buses, wealth = rng.normal(size=(3, whole_number("n_samples", n_rows, 20, 10**7)))

    def answers(attitude: np.ndarray, levels: list[str], cuts: list[float]) -> np.ndarray:
        return np.array(levels, dtype=object)[
            np.digitize(attitude + 0.7 * rng.normal(size=n_rows), cuts)
        ]

    table = {"respondent": np.array([f"R{row + 1}" for row in range(n_rows)])}
    for name in (
        "parks_clean",
        "parks_safe",
        "parks_quiet",
        "bus_on_time",
        "bus_cheap",
        "bus_frequent",
    ):
        column = answers(
            parks if name.startswith("parks") else buses, _SCALE, [-1.3, -0.5, 0.4, 1.2]
        )
        column[rng.random(n_rows) < 0.02] = "Don't know"
        column[rng.random(n_rows) < 0.02] = ""
        table[name] = column
    table["park_hours"] = (4 + 1.2 * parks + rng.normal(size=n_rows)).clip(0).round(1)
    table["age"] = (48 + 7 * parks + 11 * rng.normal(size=n_rows)).clip(18, 95).astype(int)
    table["sex"] = rng.choice(["female", "male"], n_rows)
    table["district"] = answers(buses, ["outskirts", "suburb", "centre"], [-0.6, 0.6])
    table["income"] = answers(wealth + 0.5 * parks, _INCOMES, [-0.9, 0.1, 1.1])
    return pd.DataFrame(table)
