"""The short names under which variables and levels are shown."""

from functools import cached_property

import numpy as np
import pandas as pd

from smca_accel.data.short_labels import shortened
from smca_accel.models.fitting.solution import Solution
from smca_accel.reporting.style import text, texts

_LONGEST_VARIABLE, _LONGEST_LEVEL = 32, 26
# A variant's name is an ID, of which no part can go. So many variables are variants too.
_MOST_SHORTENED = 5_000


class Names:
    """The names of a fit's variables, whether active or supplementary, and of their levels."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution

    def variables(self, names: pd.Index) -> list[str]:
        return [self._short.get(name, name) for name in texts(names)]

    def columns(self, names: pd.Index) -> list[str]:
        """Name pairs (variable, level), or plain columns."""
        variables = self.variables(names.get_level_values(0))
        if names.nlevels == 1:
            return variables
        return _with_levels(variables, self.levels(names))

    def in_full(self, names: pd.Index) -> list[str]:
        """Give the whole text, with a variable's question if the file had one."""
        variables = texts(names.get_level_values(0))
        if (questions := self._solution.questions) is not None:
            asked = questions["label"].reindex(names.get_level_values(0)).fillna("")
            pairs = zip(variables, texts(asked), strict=True)
            variables = [f"{name} ({question})" if question else name for name, question in pairs]
        if names.nlevels == 1:
            return variables
        return _with_levels(variables, texts(names.get_level_values(1)))

    @staticmethod
    def levels(names: pd.Index) -> list[str]:
        levels = np.array(texts(names.get_level_values(1)), dtype=object)
        if max(map(len, levels), default=0) > _LONGEST_LEVEL:
            owners = pd.factorize(names.get_level_values(0))[0]
            for places in pd.Series(owners).groupby(owners).indices.values():
                levels[places] = shortened(list(levels[places]), _LONGEST_LEVEL)
        return levels.tolist()

    @cached_property
    def _short(self) -> dict[str, str]:
        solution = self._solution
        if solution.labels.loci is not None or len(solution.inputs) > _MOST_SHORTENED:
            return {}
        placed = (
            tables["coordinates"].index.get_level_values(0)
            for tables in solution.supplementary.values()
        )
        names = [text(name) for index in (solution.labels.variables, *placed) for name in index]
        return dict(zip(names, shortened(names, _LONGEST_VARIABLE), strict=True))


def _with_levels(variables: list[str], levels: list[str]) -> list[str]:
    pairs = zip(variables, levels, strict=True)
    return [f"{variable}={level}" if level else variable for variable, level in pairs]
