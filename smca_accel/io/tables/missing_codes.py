"""Which texts of a table mean that a cell is missing, and which only look as if they did."""

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd

from smca_accel.data.labels import LETTER_GENOTYPE, PLAIN_NUMBER, matching_columns
from smca_accel.errors import counted, name_some, notify, spell
from smca_accel.io.read_options import ReadOptions

_LIKELY_TEXTS = frozenset("? ?? . - -- #n/a n/a n.a. nan null #null! <na> missing".split())  # noqa: SIM905
_LIKELY_NUMBERS = frozenset(
    [-1, -7, -8, -9, -77, -88, -97, -98, -99, -999, -9999, 9, 77, 88, 97, 98, 99, 998, 999, 9999]
)
_NO_GENOTYPE = frozenset(["--", "-/-", "00", "0/0", "0 0", "NN", "N/N", "./.", ".|.", "??", "?/?"])
# What programs write in place of a number. These are in lower case.
NOT_APPLICABLE = frozenset(["n/a", "n.a."])
NOT_A_NUMBER = frozenset(
    "nan -nan <na> #n/a #div/0! #value! #ref! #name? #num! #null!".split()  # noqa: SIM905
)
_NON_RESPONSE = re.compile(
    r"refus|don.?t know|do not know|\bdk\b|no answer|not (applicable|asked|answered|stated|"
    r"ascertained)|inapplicable|does not apply|\biap\b|missing|skip|prefer not|can.?t (say|choose)|"
    r"non.?response|no response",
    re.IGNORECASE,
)


class MissingCodes:
    """The codes for missing in one table. It learns which occur as it sees each column."""

    def __init__(self, names: list[str], options: ReadOptions) -> None:
        self._names, self._everywhere = names, options.missing_texts
        self._by_column: defaultdict[int, dict[str, str]] = defaultdict(dict)
        # What the user wrote for each code that has not been seen yet.
        self._unseen: dict[str, None] = {}
        self._likely: defaultdict[str, list[str]] = defaultdict(list)
        self._unanswered: defaultdict[str, list[str]] = defaultdict(list)
        self._non_numbers: dict[str, None] = {}
        self._with_non_numbers: dict[str, int] = {}
        for key, code in options.missing_codes:
            written = code if key is None else f"{key}={code}"
            self._unseen[written] = None
            if key is not None:
                columns = matching_columns(key, pd.Index(names).unique())
                for position in np.flatnonzero(
                    np.isin(names, pd.unique(np.array(names, object))[columns])
                ):
                    self._by_column[int(position)][code] = written
                # Unless it names a column, it is a value with an equals sign in it.
                if not len(columns):
                    self._everywhere |= {written}
        self._given = set(self._unseen)

    def marks(
        self, position: int, texts: np.ndarray, plain: np.ndarray, aliases: Mapping[str, str]
    ) -> np.ndarray:
        """Mark the missing ones among a column's distinct `texts`, whose numbers `plain` spells.

        A text also goes by its alias, which is the code of a label or the label of a code.
        """
        missing = np.zeros(len(texts), dtype=bool)
        codes = {code: code for code in self._everywhere} | self._by_column.get(position, {})
        others = (
            np.char.lower([[text, aliases.get(text, text)] for text in texts]) if aliases else None
        )
        numbers = None
        for code, written in codes.items():
            found = texts == code
            if others is not None and written in self._given:
                found |= (others == code.lower()).any(axis=1) & (texts != "")
            elif code in aliases:  # the file declares that this label is an answer
                continue
            if PLAIN_NUMBER.fullmatch(code):
                numbers = _as_numbers(plain) if numbers is None else numbers
                found |= numbers == float(code)
            if found.any():
                self._unseen.pop(written, None)
                missing |= found
        for text in set(texts[~missing]).intersection(aliases):
            code, label = (text, aliases[text]) if _is_code(text) else (aliases[text], text)
            if _NON_RESPONSE.search(label):
                self._unanswered[f"{code} ({label})"].append(self._names[position])
        return missing

    def count_non_numbers(self, position: int, texts: np.ndarray, n_cells: int) -> None:
        self._non_numbers.update(dict.fromkeys(texts))
        self._with_non_numbers[self._names[position]] = n_cells

    def no_calls(self, texts: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """Mark the texts such as -- and 0/0, if all the others are genotypes in letters."""
        marks = np.fromiter((text in _NO_GENOTYPE for text in texts), bool, len(texts))
        others = texts[~missing & ~marks] if marks.any() else ()
        return marks & (len(others) > 0 and all(map(LETTER_GENOTYPE.fullmatch, others)))

    def examine_texts(self, position: int, texts: np.ndarray) -> None:
        for text in texts:
            if looks_missing(text) and not (text == "-" and "+" in texts):
                self._likely[text].append(self._names[position])

    def examine_numbers(self, position: int, numbers: np.ndarray) -> None:
        """Note a usual code that lies far beyond all the other values."""
        # Only the least or the greatest value can lie beyond the others.
        if len(numbers) < 3 or _LIKELY_NUMBERS.isdisjoint((numbers.min(), numbers.max())):
            return
        is_code = np.isin(numbers, list(_LIKELY_NUMBERS))
        if len(others := numbers[~is_code]) < 2:
            return
        low, high = others.min(), others.max()
        margin = max(2.0, (high - low) / 2)
        for code in numbers[is_code & ((numbers > high + margin) | (numbers < low - margin))]:
            self._likely[f"{code:g}"].append(self._names[position])

    def report(self) -> None:
        option = spell("missing_values")
        if self._unseen:
            notify(
                f"{option} has no effect for {name_some(self._unseen)}: no such cell or column "
                "was found."
            )
        if counts := self._with_non_numbers:
            notify(
                f"Read {counted(sum(counts.values()), 'cell')} among numbers as missing "
                f"({name_some(self._non_numbers)}), in {name_some(counts)}. To keep them as "
                f"labels, give {spell('keep_na=True')}."
            )
        if self._unanswered:
            codes = sorted(self._unanswered.items())
            found = [f"{code} in {name_some(names, 3)}" for code, names in codes]
            notify(
                "These codes are read as answers, but their labels say that none was given: "
                f"{'; '.join(found[:8])}. To make them missing, list the codes or the labels in "
                f"{option}."
            )
        if self._likely:
            found = [f"{code!r} in {name_some(names, 3)}" for code, names in self._likely.items()]
            notify(
                "These are read as values, but look like codes for missing: "
                f"{'; '.join(found[:5])}. If they are, list them in {option}."
            )


def looks_missing(text: str) -> bool:
    return text.casefold() in _LIKELY_TEXTS


def _as_numbers(texts: np.ndarray) -> np.ndarray:
    return np.array([float(text) if PLAIN_NUMBER.fullmatch(text) else np.nan for text in texts])


def _is_code(text: str) -> bool:
    return PLAIN_NUMBER.fullmatch(text.replace(",", ".")) is not None
