"""What the texts of a table's columns mean: gaps, numbers in either notation, or levels."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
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
from smca_accel.encoding.levels import is_measurement
from smca_accel.errors import name_some, notify, spell
from smca_accel.io.read_options import Hints, ReadOptions
from smca_accel.io.tables.cells import Cells
from smca_accel.io.tables.missing_codes import NOT_A_NUMBER, NOT_APPLICABLE, MissingCodes
from smca_accel.io.tables.several_answers import (
    NO,
    YES,
    are_lists_of_codes,
    report_lists,
    separator_in,
    tick_boxes,
)
from smca_accel.threads import map_in_order

_WHOLE = r"-?(?:\d*|[1-9]\d{{0,2}}(?:[{}\s'’]\d{{3}})+)"
_NOTATIONS = {
    ",": re.compile(_WHOLE.format(".") + r"(?:,\d+)?(?:[eE][-+]\d+)?"),
    ".": re.compile(_WHOLE.format(",") + r"(?:\.\d+)?(?:[eE][-+]\d+)?"),
}
_NOT_OF_THE_NUMBER = {",": re.compile(r"[.\s'’]"), ".": re.compile(r"[,\s'’]")}
_NO_NUMBERS = NOT_A_NUMBER | NOT_APPLICABLE
_MOST_GENOTYPES, _LONGEST_SCALE = 32, 10
_ROWS_FOR_THREADS, _ROWS_TO_SEE_A_GAP = 50_000, 30


@dataclass
class _Findings:
    """What was noticed in the columns. Each kind gets one notice."""

    merged: list[str] = field(default_factory=list)
    alike: list[str] = field(default_factory=list)
    swapped: list[str] = field(default_factory=list)
    thousands: list[str] = field(default_factory=list)
    lists: list[str] = field(default_factory=list)

    def report(self) -> None:
        if self.merged:
            notify(
                f"Merged levels that differ only in letter case: {name_some(self.merged)}. To keep "
                f"them apart, give {spell('keep_case=True')}."
            )
        if self.alike:
            notify(
                f"These levels are kept apart, but look like one answer typed in two ways: "
                f"{name_some(self.alike)}. If they are, correct the file."
            )
        if self.swapped:
            notify(
                "Genotypes such as A/G and G/A are read as one level, in "
                f"{name_some(self.swapped, 4)}."
            )
        if self.thousands:
            notify(
                f"Commas are read as separators of thousands in {name_some(self.thousands)}. If "
                "they are decimal commas, give " + spell("decimal=','")
            )
        report_lists(self.lists)


class Columns:
    """Some columns of `cells`, in some of their rows."""

    def __init__(
        self, cells: Cells, rows: np.ndarray, positions: list[int], options: ReadOptions
    ) -> None:
        self._names, self._options = [cells.first[at] for at in positions], options
        self._categories = [cells.categories.get(at) for at in positions]
        self._aliases = [cells.aliases.get(at, {}) for at in positions]
        self._typed_as_text = [at in cells.typed_as_text for at in positions]
        some = slice(None) if len(rows) == len(cells.body) else rows
        each = map_in_order if len(rows) > _ROWS_FOR_THREADS else map
        coded = list(each(lambda at: _factorize(cells.body[some, at]), positions))
        # For each column: its distinct texts, and the position of each cell among them.
        self._texts = [cells.texts[distinct] for _, distinct in coded]
        self._codes = [codes for codes, _ in coded]
        self._missing_codes = MissingCodes(self._names, options)
        # `values` marks here, by column and by spelling, the genotypes that it spells otherwise.
        self.respelled: dict[int, dict[str, np.ndarray]] = {}
        self._gaps = {*options.missing_texts, *(code for _, code in options.missing_codes)}
        self._to_split = np.isin(self._names, self._names_to_split())

    def decimal_commas(self, delimiter: str | None) -> np.ndarray:
        """Mark the columns whose numbers have decimal commas, or points between thousands."""
        nowhere, chosen = np.zeros(len(self._names), dtype=bool), self._options.decimal
        if chosen == ".":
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
        if delimiter in (None, ","):  # such files seldom have them, so a short scale stays text
            surely_commas &= [len(texts) > _LONGEST_SCALE for texts in self._texts]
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
        columns, found = {}, _Findings()
        for position, name in enumerate(self._names):
            codes, texts = self._codes[position], self._texts[position]
            known = hints.levels.get(name, set())
            plain = self._plain(position, commas[position], known, found)
            declared = self._categories[position]
            missing = self._missing_codes.marks(position, texts, plain, self._aliases[position])
            if position in ticks:
                missing &= texts != ""
                as_numbers, declared = hints.numeric or "1" in texts, None
                texts = plain = np.array(["0", "1"] if as_numbers else [NO, YES], object)[
                    1 * (texts != "")
                ]
            as_fitted = bool(known) and known >= set(texts[~missing])
            is_scale = declared is not None and declared.ordered and not hints.numeric
            if not (is_scale or as_fitted) and (
                (numbers := self._as_numbers(position, plain, missing, hints)) is not None
            ):
                columns[position] = numbers[codes]
                continue
            missing |= self._missing_codes.no_calls(texts, missing)
            self._missing_codes.examine_texts(position, texts[~missing])
            if not self._to_split[position] and separator_in(texts[~missing]):
                found.lists.append(name)
            texts = np.where(missing, np.array(None), texts)
            if not self._options.keep_case and declared is None:
                found.merged += [f"{name}={spellings}" for spellings in _merge_cases(texts, codes)]
            found.alike += [f"{name}={spellings}" for spellings in _typed_differently(texts)]
            if not (as_fitted or self._options.keep_allele_order):
                written = texts.copy()
                found.swapped += [name] * _merge_genotypes(texts)
                if not hints.categorical and len(changed := np.flatnonzero(texts != written)):
                    self.respelled[position] = {written[at]: codes == at for at in changed}
            columns[position] = _labels(texts, codes, declared, hints)
        found.report()
        self._missing_codes.report()
        return columns

    def _plain(self, position: int, has_commas: bool, known: Any, found: "_Findings") -> np.ndarray:
        """Return a column's texts, with its numbers as Python writes them."""
        texts, mark = self._texts[position], "," if has_commas else self._options.decimal
        if self._to_split[position]:
            return texts
        if mark is None and any("," in text for text in texts):
            values = [text for text in texts if not self._is_gap(text)]
            if all(map(_NOTATIONS["."].fullmatch, values)) and not are_lists_of_codes(values):
                mark = "."
                found.thousands += [self._names[position]] * known.isdisjoint(values)
        return texts if mark is None else np.array([_plain(text, mark) for text in texts], object)

    def _as_numbers(
        self, position: int, plain: np.ndarray, missing: np.ndarray, hints: Hints
    ) -> Any:
        """Return a column's distinct values as numbers, or None if they are labels."""
        words = np.zeros(len(plain), dtype=bool)
        for at in np.flatnonzero(~missing).tolist():
            if not PLAIN_NUMBER.fullmatch(plain[at]):
                if self._options.keep_na or plain[at].casefold() not in _NO_NUMBERS:
                    return None
                words[at] = True
        numbers = np.where(missing | words, "nan", plain).astype(np.float64)
        present = numbers[~np.isnan(numbers)]
        # The codes 1.1 and 1.10 differ, if the file says that they are text.
        if self._typed_as_text[position] and len(np.unique(present)) < len(present):
            return None
        if words.any():
            # On a short scale, "not applicable" is one of the answers.
            is_answer = not (hints.numeric or is_measurement(pd.Series(present)))
            spellings = {text.casefold() for text in plain[words]}
            if not len(present) or (is_answer and spellings & NOT_APPLICABLE):
                return None
            n_cells = int(words[self._codes[position]].sum())
            self._missing_codes.count_non_numbers(position, plain[words], n_cells)
        if len(self._codes[position]) >= _ROWS_TO_SEE_A_GAP and not self._aliases[position]:
            self._missing_codes.examine_numbers(position, present)
        if (present % 1).any() or (np.abs(present) >= 2**53).any():
            return numbers
        return numbers.astype(int) if len(present) == len(numbers) else pd.array(numbers, "Int64")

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
        return np.array(
            [all(test(text) or self._is_gap(text) for text in texts) for texts in self._texts], bool
        )

    def _is_gap(self, text: str) -> bool:
        return text in self._gaps or text.casefold() in _NO_NUMBERS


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
