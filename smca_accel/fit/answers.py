"""Signs that an axis of a survey shows how people answer, and not what they think."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np
import pandas as pd

from smca_accel.backend import to_host
from smca_accel.data.coded_table import MISSING_LEVEL
from smca_accel.data.numbers import ratio
from smca_accel.data.scales import scale_order
from smca_accel.fit.evidence import MOST, NON_RESPONSE, Axis, Finding, correlation

# An answer such as "Don't know" is given by a minority, and beside at least two real answers.
_MINORITY, _LEAST_LEVELS = 0.25, 3
# It is a habit if it recurs in this many questions, none of which has over this share of it.
_LEAST_QUESTIONS, _MOST_IN_ONE = 3, 0.75
# The share of an axis that one such answer, or two, must carry. The rare end of a scale has less,
# because the other end contributes too.
_CARRIED = 0.7, 0.85
# A style shows in at least this many questions on one scale, which has at least this many steps.
_LEAST_ON_A_SCALE, _LEAST_STEPS = 4, 4


def non_response(axis: Axis) -> Finding | None:
    """One or two minority answers, the same in several questions, carry the axis."""
    if (table := _levels(axis)) is None:
        return None
    table["share"] = table["loading"] ** 2
    heavier = np.sign(table["loading"] @ table["loading"].abs())
    table = table[
        (table["frequency"] <= _MINORITY)
        & (_n_levels(table) >= _LEAST_LEVELS)
        & (heavier * table["loading"] > 0)
    ]
    shares = table.groupby(table["level"].map(str))["share"].agg(["sum", "max", "size"])
    recurs = (shares["size"] >= _LEAST_QUESTIONS) & (shares["max"] <= _MOST_IN_ONE * shares["sum"])
    leading = shares["sum"][recurs].nlargest(len(_CARRIED))
    for count, (share, least) in enumerate(zip(leading.cumsum(), _CARRIED, strict=False), 1):
        if share >= least:
            names = " and ".join(f'"{name}"' for name in leading.index[:count])
            subject = f"The answers {names} carry" if count > 1 else f"The answer {names} carries"
            n_questions = shares["size"][leading.index[:count]].max()
            return Finding(
                NON_RESPONSE, f"{subject} {share:.0%} of it, in {n_questions} questions."
            )
    return None


def extreme_answers(axis: Axis) -> str:
    """Return a note if the axis follows the count of answers at the ends or middle of a scale."""
    if axis.operator is None or (table := _levels(axis)) is None:
        return ""
    steps = _commonest_scale(table, axis.solution.ordered)
    # Where answers lean to one end, its count also follows the opinion. A style takes both ends.
    if (
        len(steps) < _LEAST_ON_A_SCALE
        or axis.q[steps[:, 0]].sum() * axis.q[steps[:, -1]].sum() <= 0
    ):
        return ""
    marks, n_steps = np.zeros((2, len(axis.q))), steps.shape[1]
    marks[0, steps[:, [0, -1]]] = marks[1, steps[:, [(n_steps - 1) // 2, n_steps // 2]]] = 1
    vectors = axis.operator.backend.asarray(ratio(marks, axis.solution.margins.column_scales))
    r2 = max(
        correlation(counts, axis.scores, axis.masses) ** 2
        for counts in to_host(axis.operator.project_rows(vectors))
    )
    if r2 <= MOST:
        return ""
    return (
        f"It opposes extreme answers to moderate ones, in {len(steps)} questions (r² = {r2:.2f}). "
        "That can be a style of answering, or the bend of a strong earlier axis."
    )


def _commonest_scale(table: pd.DataFrame, declared: pd.Index | None) -> np.ndarray:
    """Return the positions in q of the steps of the most used scale, a line for each question."""
    table = table[table["level"] != MISSING_LEVEL]
    # This spares the loop a wide table of genotypes, which have three levels.
    table = table[_n_levels(table) >= _LEAST_STEPS]
    questions: dict[Hashable, dict[Hashable, int]] = defaultdict(dict)
    scales = defaultdict(list)
    for variable, level, position in zip(
        table["variable"], table["level"], table.index, strict=True
    ):
        questions[variable][level] = position
    for variable, positions in questions.items():
        names = tuple(positions)
        is_declared = declared is not None and variable in declared
        scale = names if is_declared else tuple(names[step] for step in scale_order(names))
        if len(scale) >= _LEAST_STEPS:
            scales[scale].append([positions[name] for name in scale])
    return np.array(max(scales.values(), key=len, default=[]))


def _n_levels(table: pd.DataFrame) -> np.ndarray:
    """Return, for each level of the table, how many levels its variable has there."""
    numbers = table["number"].to_numpy()
    return np.bincount(numbers)[numbers]


def _levels(axis: Axis) -> pd.DataFrame | None:
    """List the levels of a table of labels that have mass, by their positions in q."""
    solution = axis.solution
    labels, margins = solution.labels, solution.margins
    if labels.loci is not None or not labels.has_levels:
        return None
    columns = {
        "variable": labels.columns.get_level_values(0).to_numpy(object),
        "number": margins.variable_of_column[labels.positions],
        "level": labels.columns.get_level_values(1).to_numpy(object),
        "frequency": margins.centres[labels.positions],
        "loading": axis.q[labels.positions],
    }
    table = pd.DataFrame(columns, labels.positions)
    return table[(table["frequency"] > 0) & (margins.column_masses[labels.positions] > 0)].copy()
