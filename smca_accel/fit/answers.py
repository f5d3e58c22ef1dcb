"""Signs that an axis of a survey shows how people answer, and not what they think."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import cache, cached_property
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from smca_accel.backend import to_host
from smca_accel.data.coded_table import MISSING_LEVEL
from smca_accel.data.numbers import ratio
from smca_accel.data.scales import scale_order
from smca_accel.fit.evidence import MOST, NON_RESPONSE, Axis, Finding, correlation
from smca_accel.fit.solution import Solution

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
    if (levels := _levels_of(axis.solution)) is None:
        return None
    loadings = axis.q[levels.positions]
    heavier = np.sign(loadings @ np.abs(loadings))
    kept = levels.is_minority & (heavier * loadings > 0)
    answers, squares, largest = (
        levels.answers[kept],
        loadings[kept] ** 2,
        np.zeros(len(levels.texts)),
    )
    shares, sizes = (np.bincount(answers, each, len(largest)) for each in (squares, None))
    np.maximum.at(largest, answers, squares)
    recurring = np.flatnonzero((sizes >= _LEAST_QUESTIONS) & (largest <= _MOST_IN_ONE * shares))
    leading = recurring[np.argsort(-shares[recurring], kind="stable")]
    for count, (share, least) in enumerate(
        zip(shares[leading].cumsum(), _CARRIED, strict=False), 1
    ):
        if share >= least:
            names = " and ".join(f'"{name}"' for name in levels.texts[leading[:count]])
            subject = f"The answers {names} carry" if count > 1 else f"The answer {names} carries"
            n_questions = sizes[leading[:count]].max()
            return Finding(
                NON_RESPONSE, f"{subject} {share:.0%} of it, in {n_questions} questions."
            )
    return None


def extreme_answers(axis: Axis) -> str:
    """Return a note if the axis follows the count of answers at the ends or middle of a scale."""
    if axis.operator is None or (levels := _levels_of(axis.solution)) is None:
        return ""
    steps = levels.commonest_scale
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


class _Levels:
    """The levels of a table of labels that have mass. They are the same for every axis."""

    def __init__(self, solution: Solution) -> None:
        labels, margins = solution.labels, solution.margins
        frequencies = margins.centres[labels.positions]
        held = (frequencies > 0) & (margins.column_masses[labels.positions] > 0)
        self._columns, self._declared = labels.columns[held], solution.ordered
        # Their positions in q, and their answers as positions in `texts`.
        self.positions = labels.positions[held]
        numbers, self.texts = pd.factorize(
            pd.Index(list(map(str, self._columns.levels[1])), dtype=object), sort=True
        )
        self.answers = numbers[self._columns.codes[1]]
        self._variables = margins.variable_of_column[self.positions]
        self.is_minority = (frequencies[held] <= _MINORITY) & (
            _sizes(self._variables) >= _LEAST_LEVELS
        )

    @cached_property
    def commonest_scale(self) -> np.ndarray:
        """The positions in q of the steps of the most used scale, with a line for each question."""
        steps = np.flatnonzero(np.asarray(self.texts != MISSING_LEVEL)[self.answers])
        # This spares the loop a wide table of genotypes, which have three levels.
        steps = steps[_sizes(self._variables[steps]) >= _LEAST_STEPS]
        variables, answers = (codes[steps].tolist() for codes in self._columns.codes)
        starts = np.flatnonzero(np.diff(self._variables[steps], prepend=-1)).tolist()
        declared = self._columns.levels[0].isin([] if self._declared is None else self._declared)

        @cache  # most questions have the same answers
        def scale_of(answers: tuple[int, ...], is_declared: bool) -> tuple[Hashable, Sequence[int]]:
            names = tuple(self._columns.levels[1][list(answers)])
            order = range(len(names)) if is_declared else scale_order(names)
            return tuple(names[step] for step in order), order

        scales = defaultdict(list)
        for first, stop in pairwise([*starts, len(steps)]):
            scale, order = scale_of(tuple(answers[first:stop]), declared[variables[first]])
            if len(order) >= _LEAST_STEPS:
                scales[scale].append([first + step for step in order])
        return self.positions[
            steps[np.array(max(scales.values(), key=len, default=[]), dtype=np.intp)]
        ]


_levels: WeakKeyDictionary[Solution, _Levels] = WeakKeyDictionary()


def _levels_of(solution: Solution) -> _Levels | None:
    if solution.labels.loci is not None or not solution.labels.has_levels:
        return None
    if solution not in _levels:
        _levels[solution] = _Levels(solution)
    return _levels[solution]


def _sizes(variables: np.ndarray) -> np.ndarray:
    """Return, for each level, how many of these levels its variable has."""
    return np.bincount(variables)[variables]
