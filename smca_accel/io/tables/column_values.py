"""What the texts of a table's columns mean: gaps, numbers in either notation, or levels."""

import re
from collections import defaultdict
from collections.abc import Callable
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.labels import PLAIN_NUMBER, case_key
from smca_accel.errors import name_some, notify, spell
from smca_accel.io.read_options import ReadOptions

_WHOLE = r"-?(?:\d*|[1-9]\d{{0,2}}(?:[{}\s'’]\d{{3}})+)"
_NOTATIONS = {
    ",": re.compile(_WHOLE.format(".") + r"(?:,\d+)?(?:[eE][-+]\d+)?"),
    ".": re.compile(_WHOLE.format(",") + r"(?:\.\d+)?(?:[eE][-+]\d+)?"),
}
_NOT_OF_THE_NUMBER = {",": re.compile(r"[.\s'’]"), ".": re.compile(r"[,\s'’]")}


class Columns:
    """The columns of `body`, whose cells are positions in `texts`."""

    def __init__(
        self, names: list[str], body: np.ndarray, texts: np.ndarray, options: ReadOptions
    ) -> None:
        self._names, self._body, self._texts, self._options = names, body, texts, options
        self._missing = np.fromiter(map(options.missing_texts.__contains__, texts), bool)

    def decimal_commas(self, delimiter: str | None) -> np.ndarray:
        """Mark the columns whose numbers have decimal commas, or points between thousands."""
        nowhere, chosen = np.zeros(len(self._names), dtype=bool), self._options.decimal
        if chosen == "." or (chosen is None and delimiter in (None, ",")):
            return nowhere
        with_comma = ~self._all(lambda text: "," not in text)
        with_point = ~self._all(lambda text: "." not in text)
        if chosen is None and not with_comma.any() and not (delimiter == ";" and with_point.any()):
            return nowhere
        commas, points = self._all_numbers(","), self._all_numbers(".")
        if chosen:
            return commas
        # 1,250 and 1.250 go by what the file's other numbers show. Semicolons suggest commas.
        surely_commas, surely_points = commas & ~points, points & ~commas
        likely = surely_commas.any() or (delimiter == ";" and (commas & with_comma).any())
        with_commas = commas if likely and not surely_points.any() else surely_commas
        if names := list(compress(self._names, with_commas & (with_comma | with_point))):
            notify(
                f"Commas are read as decimal commas, and points as separators of thousands, in "
                f"{name_some(names)}. If they are not, give " + spell("decimal='.'")
            )
        doubtful = commas & points & with_point & ~with_commas & (delimiter == ";")
        if doubtful.any() and (surely_commas.any() or not surely_points.any()):
            notify(
                f"Points are read as decimal points in "
                f"{name_some(list(compress(self._names, doubtful)))}. If they separate thousands, "
                "give " + spell("decimal=','")
            )
        return with_commas

    def values(self, commas: np.ndarray) -> dict[int, Any]:
        """Convert each column. It is numbers if all its values are, so 1 and 1.0 are one level."""
        columns, merged = {}, []
        for position, name in enumerate(self._names):
            codes, distinct = pd.factorize(self._body[:, position])
            texts, missing = self._texts[distinct], self._missing[distinct]
            mark = "," if commas[position] else self._options.decimal
            plain = (
                texts if mark is None else np.array([_plain(text, mark) for text in texts], object)
            )
            if all(map(PLAIN_NUMBER.fullmatch, plain[~missing])):
                columns[position] = self._numbers(np.where(missing, "nan", plain))[codes]
                continue
            texts = np.where(missing, np.array(None), texts)
            if not self._options.keep_case:
                merged += [
                    f"{name}={spellings}" for spellings in _merge_cases(texts, np.bincount(codes))
                ]
            # Converted before they are repeated, since pandas would look at every cell.
            columns[position] = pd.Series(texts).array.take(codes)
        if merged:
            notify(
                f"Merged levels that differ only in letter case: {name_some(merged)}. To keep them "
                f"apart, give {spell('keep_case=True')}."
            )
        return columns

    def _numbers(self, texts: np.ndarray) -> Any:
        numbers = texts.astype(np.float64)
        codes = filter(PLAIN_NUMBER.fullmatch, self._options.missing_texts)
        numbers[np.isin(numbers, list(map(float, codes)))] = np.nan
        present = numbers[~np.isnan(numbers)]
        if (present % 1).any() or (np.abs(present) >= 2**53).any():
            return numbers
        return numbers.astype(int) if len(present) == len(numbers) else pd.array(numbers, "Int64")

    def _all_numbers(self, mark: str) -> np.ndarray:
        return self._all(
            lambda text: (
                _NOTATIONS[mark].fullmatch(text) and PLAIN_NUMBER.fullmatch(_plain(text, mark))
            )
        )

    def _all(self, test: Callable[[str], Any]) -> np.ndarray:
        """Mark the columns whose every value passes."""
        passed = np.array([bool(test(text)) for text in self._texts]) | self._missing
        return np.ones(len(self._names), bool) if passed.all() else passed[self._body].all(axis=0)


def _plain(text: str, mark: str) -> str:
    """A number whose decimal mark is `mark`, as Python writes it. Other text stays as it is."""
    if not _NOTATIONS[mark].fullmatch(text):
        return text
    return _NOT_OF_THE_NUMBER[mark].sub("", text).replace(",", ".")


def _merge_cases(levels: np.ndarray, counts: np.ndarray) -> list[str]:
    """Give each level its commonest spelling, in place, and list what was merged."""
    spellings = defaultdict(list)
    for position, level in enumerate(levels):
        if level is not None:
            spellings[case_key(level)].append(position)
    merged = []
    for key, positions in spellings.items():
        # With no other letter in its column, A and a are alleles.
        if len(positions) > 1 and not (len(key) == len(spellings) == 1):
            positions.sort(key=lambda position: (-counts[position], levels[position]))
            merged.append(" / ".join(levels[positions]))
            levels[positions] = levels[positions[0]]
    return merged
