"""What the texts of a table's columns mean: gaps, numbers in either notation, or levels."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from smca_accel.data.labels import (
    LETTER_GENOTYPE,
    PLAIN_NUMBER,
    as_list,
    case_key,
    matching_columns,
)
from smca_accel.errors import name_some, notify, spell
from smca_accel.io.read_options import Hints, ReadOptions
from smca_accel.io.tables.cells import Cells
from smca_accel.io.tables.several_answers import (
    NO,
    YES,
    are_lists_of_codes,
    report_lists,
    separator_in,
    tick_boxes,
)
from smca_accel.threads import map_in_order

_LIKELY_TEXTS = frozenset("? ?? . - -- #n/a n/a n.a. nan null #null! <na> missing".split())  # noqa: SIM905
_LIKELY_NUMBERS = frozenset(
    [-1, -7, -8, -9, -77, -88, -97, -98, -99, -999, -9999, 9, 77, 88, 97, 98, 99, 998, 999, 9999]
)
_NO_GENOTYPE = frozenset(["--", "-/-", "00", "0/0", "0 0", "NN", "N/N", "./.", ".|.", "??", "?/?"])
_WHOLE = r"-?(?:\d*|[1-9]\d{{0,2}}(?:[{}\s'’]\d{{3}})+)"
_NOTATIONS = {
    ",": re.compile(_WHOLE.format(".") + r"(?:,\d+)?(?:[eE][-+]\d+)?"),
    ".": re.compile(_WHOLE.format(",") + r"(?:\.\d+)?(?:[eE][-+]\d+)?"),
}
_NOT_OF_THE_NUMBER = {",": re.compile(r"[.\s'’]"), ".": re.compile(r"[,\s'’]")}
_MOST_GENOTYPES = 32
_ROWS_FOR_THREADS, _ROWS_TO_SEE_A_GAP = 50_000, 30


class MissingCodes:
    """It learns which codes occur as it is asked about each column."""

    def __init__(self, names: list[str], options: ReadOptions) -> None:
        self._names, self._everywhere = names, options.missing_texts
        self._by_column: defaultdict[int, dict[str, str]] = defaultdict(dict)
        # What the user wrote for each code that has not been seen yet.
        self._unseen: dict[str, None] = {}
        self._likely: defaultdict[str, list[str]] = defaultdict(list)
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

    def marks(self, position: int, texts: np.ndarray, plain: np.ndarray) -> np.ndarray:
        """Mark the missing ones among a column's distinct `texts`, whose numbers `plain` spells."""
        missing = np.zeros(len(texts), dtype=bool)
        codes = {code: code for code in self._everywhere} | self._by_column.get(position, {})
        numbers = None
        for code, written in codes.items():
            found = texts == code
            if PLAIN_NUMBER.fullmatch(code):
                numbers = _as_numbers(plain) if numbers is None else numbers
                found |= numbers == float(code)
            if found.any():
                self._unseen.pop(written, None)
                missing |= found
        return missing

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


class Columns:
    """Some columns of `cells`, in some of their rows."""

    def __init__(
        self, cells: Cells, rows: np.ndarray, positions: list[int], options: ReadOptions
    ) -> None:
        self._names, self._options = [cells.first[at] for at in positions], options
        self._categories = [cells.categories.get(at) for at in positions]
        some = slice(None) if len(rows) == len(cells.body) else rows
        each = map_in_order if len(rows) > _ROWS_FOR_THREADS else map
        coded = list(each(lambda at: _factorize(cells.body[some, at]), positions))
        # For each column: its distinct texts, and the position of each cell among them.
        self._texts = [cells.texts[distinct] for _, distinct in coded]
        self._codes = [codes for codes, _ in coded]
        self._missing_codes = MissingCodes(self._names, options)
        self._to_split = np.isin(self._names, self._names_to_split())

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
                "Points are read as decimal points in "
                f"{name_some(list(compress(self._names, doubtful)))}. If they separate thousands, "
                "give " + spell("decimal=','")
            )
        return with_commas

    def values(self, commas: np.ndarray, ticks: list[int], hints: Hints) -> dict[int, Any]:
        """Convert each column. It is numbers if all its values are, so 1 and 1.0 are one level."""
        columns, merged, alike, swapped, lists = {}, [], [], [], []
        for position, name in enumerate(self._names):
            codes, texts = self._codes[position], self._texts[position]
            mark = "," if commas[position] else self._options.decimal
            plain = texts
            if mark is not None and not self._to_split[position]:
                plain = np.array([_plain(text, mark) for text in texts], object)
            missing = self._missing_codes.marks(position, texts, plain)
            if position in ticks:
                missing &= texts != ""
                as_numbers = hints.numeric or "1" in texts
                texts = plain = np.array(["0", "1"] if as_numbers else [NO, YES], object)[
                    1 * (texts != "")
                ]
            declared = self._categories[position]
            is_scale = declared is not None and declared.ordered and not hints.numeric
            if not is_scale and all(map(PLAIN_NUMBER.fullmatch, plain[~missing])):
                columns[position] = self._numbers(position, np.where(missing, "nan", plain))[codes]
                continue
            missing |= self._missing_codes.no_calls(texts, missing)
            self._missing_codes.examine_texts(position, texts[~missing])
            if not self._to_split[position] and separator_in(texts[~missing]):
                lists.append(name)
            texts = np.where(missing, np.array(None), texts)
            if not self._options.keep_case and declared is None:
                merged += [f"{name}={spellings}" for spellings in _merge_cases(texts, codes)]
            alike += [f"{name}={spellings}" for spellings in _typed_differently(texts)]
            swapped += [name] * _merge_genotypes(texts)
            columns[position] = _labels(
                texts, codes, None if position in ticks else declared, hints
            )
        if merged:
            notify(
                f"Merged levels that differ only in letter case: {name_some(merged)}. To keep them "
                f"apart, give {spell('keep_case=True')}."
            )
        if alike:
            notify(
                f"These levels are kept apart, but look like one answer typed in two ways: "
                f"{name_some(alike)}. If they are, correct the file."
            )
        if swapped:
            notify(
                f"Genotypes such as A/G and G/A are read as one level, in {name_some(swapped, 4)}."
            )
        report_lists(lists)
        self._missing_codes.report()
        return columns

    def tick_boxes(self, hints: Hints) -> list[int]:
        """List the columns in which an empty cell means no."""
        if not self._options.tick_boxes:
            return []
        if hints.yes_or_no is not None:
            single = (
                at for at, texts in enumerate(self._texts) if len(set(texts) - {"", "NA"}) <= 1
            )
            return [
                at
                for at in single
                if self._names[at] in hints.yes_or_no and not {NO, "0"} & set(self._texts[at])
            ]
        if ticks := tick_boxes(self._texts, len(self._codes[0]) if self._codes else 0):
            notify(
                f"Read {name_some([self._names[at] for at in ticks])} as tick boxes, in which an "
                f"empty cell means no. If it means missing, give {spell('tick_boxes=False')}."
            )
        return ticks

    def _names_to_split(self) -> list[str]:
        names = pd.Index(self._names).unique()
        found = (matching_columns(text, names) for text in as_list(self._options.split))
        return [name for positions in found for name in names[positions]]

    def _numbers(self, position: int, texts: np.ndarray) -> Any:
        numbers = texts.astype(np.float64)
        present = numbers[~np.isnan(numbers)]
        if len(self._codes[position]) >= _ROWS_TO_SEE_A_GAP:
            self._missing_codes.examine_numbers(position, present)
        if (present % 1).any() or (np.abs(present) >= 2**53).any():
            return numbers
        return numbers.astype(int) if len(present) == len(numbers) else pd.array(numbers, "Int64")

    def _all_numbers(self, mark: str) -> np.ndarray:
        passed = self._all(
            lambda text: (
                _NOTATIONS[mark].fullmatch(text) and PLAIN_NUMBER.fullmatch(_plain(text, mark))
            )
        )
        if mark == "," and self._options.decimal is None:
            for position in np.flatnonzero(passed):
                passed[position] = not are_lists_of_codes(list(filter(None, self._texts[position])))
        return passed & ~self._to_split

    def _all(self, test: Callable[[str], Any]) -> np.ndarray:
        """Mark the columns whose every value passes."""
        missing = {*self._options.missing_texts, *(code for _, code in self._options.missing_codes)}
        return np.array(
            [all(text in missing or test(text) for text in texts) for texts in self._texts], bool
        )


def _factorize(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number a column's texts. Counting is quicker than hashing, unless the file has very many."""
    if (largest := int(cells.max())) > 4 * len(cells):
        return pd.factorize(cells)
    used = np.zeros(largest + 1, dtype=bool)
    used[cells] = True
    distinct = np.flatnonzero(used)
    return (used.cumsum() - 1).astype(np.min_scalar_type(len(distinct))).take(cells), distinct


def _labels(texts: np.ndarray, codes: np.ndarray, declared: Any, hints: Hints) -> Any:
    """Convert the distinct texts before repeating them, since pandas would look at every cell."""
    if declared is not None:
        held = declared.categories[declared.categories.isin(texts)]
        return pd.Categorical(texts, held, declared.ordered).take(codes)
    return (pd.Categorical(texts) if hints.categorical else pd.Series(texts).array).take(codes)


def _merge_genotypes(levels: np.ndarray) -> bool:
    """Write A/G for G/A in place, if both occur among genotypes. Return whether any changed."""
    texts = [level for level in levels if level is not None]
    if len(texts) > _MOST_GENOTYPES or not all(map(LETTER_GENOTYPE.fullmatch, texts)):
        return False
    # Two letters alone could be states or countries, unless they are those of one SNP.
    if len(set("".join(texts))) > 2 and any(len(text) == 2 for text in texts):
        return False
    first: dict[str, str] = {}
    spelling = {
        text: first.setdefault("".join(sorted(text[0] + text[-1])), text) for text in sorted(texts)
    }
    levels[:] = [spelling.get(level) for level in levels]
    return len(first) < len(spelling)


def _plain(text: str, mark: str) -> str:
    """A number whose decimal mark is `mark`, as Python writes it. Other text stays as it is."""
    if not _NOTATIONS[mark].fullmatch(text):
        return text
    return _NOT_OF_THE_NUMBER[mark].sub("", text).replace(",", ".")


def _merge_cases(levels: np.ndarray, codes: np.ndarray) -> list[str]:
    """Give each level its commonest spelling, in place, and list what was merged."""
    spellings = defaultdict(list)
    for position, level in enumerate(levels):
        if level is not None:
            spellings[case_key(level)].append(position)
    merged = []
    for key, positions in spellings.items():
        # With no other letter in its column, A and a are alleles.
        if len(positions) > 1 and not (len(key) == len(spellings) == 1):
            counts = np.bincount(codes)
            positions.sort(key=lambda position: (-counts[position], levels[position]))
            merged.append(" / ".join(levels[positions]))
            levels[positions] = levels[positions[0]]
    return merged


def _typed_differently(levels: np.ndarray) -> list[str]:
    """List the pairs of levels that differ only by a final period, or by the width of a letter."""
    plain = {
        level: unicodedata.normalize("NFKC", level).removesuffix(".")
        for level in levels
        if level is not None and (level.endswith(".") or not level.isascii())
    }
    present = set(levels) if plain else set()
    return [
        f"{text} / {level}" for level, text in plain.items() if text != level and text in present
    ]
