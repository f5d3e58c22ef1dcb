"""The short names under which variables and levels are shown."""

import re
import textwrap
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from smca_accel.fit.solution import Solution
from smca_accel.reporting.style import text, texts

Words = tuple[str, ...]

_WORD = re.compile(r"[^\s\[\]()_:?]+")
_FILLERS = frozenset(
    """a an and are as at be by do does for from have how i if in is it my of on or our that the
    there this to was we were what when which with would you your""".split()  # noqa: SIM905
)
_NEGATION = re.compile(r"no|not|never|neither|nor|none|without|\w+n['’]t")
_LONGEST_VARIABLE, _LONGEST_LEVEL = 40, 60
# A variant's name is an ID, of which no part can go. So many variables are variants too.
_MOST_SHORTENED = 5_000


def shortened(labels: Sequence[str], limit: int) -> list[str]:
    """Return labels of at most `limit` characters, which differ wherever `labels` do."""
    distinct = list(dict.fromkeys(labels))
    if all(len(label) <= limit for label in distinct):
        return list(labels)
    words = [tuple(_WORD.findall(label)) or (label,) for label in distinct]
    uses = Counter(word.casefold() for label in words for word in set(label))
    starts = Counter(label[:size] for label in words for size in range(1, len(label)))
    cuts = [_before_negation(label, _shared_opening(label, starts, limit)) for label in words]
    stems = [label[:cut] for label, cut in zip(words, cuts, strict=True)]
    cores = [label[cut:] for label, cut in zip(words, cuts, strict=True)]
    # An ending is dropped only if questions with the same opening share it.
    ends: dict[Words, Counter[Words]] = defaultdict(Counter)
    openings: dict[Words, list[Words]] = defaultdict(list)
    for stem, core in zip(stems, cores, strict=True):
        ends[stem].update(core[::-1][:size] for size in range(1, len(core)))
        openings[core].append(stem)
    short, taken = {}, {label for label in distinct if len(label) <= limit}
    for label, stem, core in zip(distinct, stems, cores, strict=True):
        if len(label) <= limit:
            continue
        tag = _tag(stem, openings[core], limit // 3)
        room, number = limit - len(tag), 1
        kept = core[: len(core) - _shared_opening(core[::-1], ends[stem], room)]
        short[label] = text = tag + _rarest(kept, uses, room)
        while short[label] in taken:
            suffix = f" #{(number := number + 1)}"
            short[label] = text[: limit - len(suffix)] + suffix
        taken.add(short[label])
    return [short.get(label, label) for label in labels]


def _shared_opening(words: Words, counts: Counter[Words], limit: int) -> int:
    """Count the first words that other labels share, or as few of them as it takes to fit."""
    shared = [counts[words[:size]] for size in range(1, len(words))] + [0]
    # Each size at which fewer labels go on alike is a place to cut. One word alone is no opening.
    cuts = [size for size in range(2, len(words)) if shared[size - 1] > max(1, shared[size])]
    # A cut just after "the" would part this question from the others under its opening.
    cuts = [cut for cut in cuts if not (cut - 1 in cuts and words[cut - 1].casefold() in _FILLERS)]
    fitting = (cut for cut in [0, *cuts] if len(" ".join(words[cut:])) <= limit)
    return next(fitting, max(cuts, key=lambda cut: cut * shared[cut - 1], default=0))


def _before_negation(words: Words, cut: int) -> int:
    """Move a cut back if the words just before it deny what follows, as in "I do not"."""
    for at in range(max(0, cut - 3), cut):
        if _NEGATION.fullmatch(words[at].casefold()) and words[at - 1].casefold() != "or":
            return at
    return cut


def _tag(stem: Words, stems: list[Words], limit: int) -> str:
    """If the same thing is asked under several openings, return a word of this one alone."""
    others = {word.casefold() for other in stems if other != stem for word in other}
    ours = [word.strip(",.;") for word in stem if word.casefold() not in others | _FILLERS]
    return f"{ours[0][:limit]}: " if others and ours else ""


def _rarest(words: Words, uses: Counter[str], limit: int) -> str:
    """Keep, in their order, any negation and the words that the fewest other labels have."""
    if len(whole := " ".join(words)) <= limit:
        return whole
    folded = [word.casefold() for word in words]
    ranks = [(not _NEGATION.fullmatch(word), word in _FILLERS, uses[word]) for word in folded]
    order = sorted(range(len(words)), key=ranks.__getitem__)
    if len(first := words[order[0]]) > limit:
        return f"{first[: (limit - 1) // 2]}…{first[-(limit // 2) :]}"
    kept: list[int] = []
    room = limit + 1
    for at in order:
        if len(words[at]) < room and not (kept and folded[at] in _FILLERS):
            kept.append(at)
            room -= len(words[at]) + 1
    return " ".join(words[at] for at in sorted(kept))


class Names:
    """The names of a fit's variables, whether active or supplementary, and of their levels.

    `renamed` gives other names to variables, to levels, or to pairs of the two.
    """

    def __init__(self, solution: Solution, renamed: Mapping[Any, Any] | None = None) -> None:
        self._solution = solution
        self._renamed = {text(old): text(new) for old, new in (renamed or {}).items()}

    def variables(self, names: pd.Index) -> list[str]:
        return [self._renamed.get(name) or self._short.get(name, name) for name in texts(names)]

    def columns(self, names: pd.Index) -> list[str]:
        """Name pairs (variable, level), or plain columns."""
        variables = self.variables(names.get_level_values(0))
        if names.nlevels == 1:
            return variables
        pairs = zip(texts(names), _with_levels(variables, self.levels(names)), strict=True)
        return [self._renamed.get(whole, short) for whole, short in pairs]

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

    def levels(self, names: pd.Index) -> list[str]:
        levels = texts(names.get_level_values(1))
        return [self._renamed.get(level) or self._cut.get(level, level) for level in levels]

    @cached_property
    def _cut(self) -> dict[str, str]:
        """Cut the end off a very long answer, unless it would then look like another."""
        indexes = (index for index in self._indexes if index.nlevels > 1)
        answers = {text(level) for index in indexes for level in index.levels[1]}
        cut = {
            answer: textwrap.shorten(answer, _LONGEST_LEVEL, placeholder=" …")
            for answer in answers
            if len(answer) > _LONGEST_LEVEL
        }
        uses = Counter(cut.values())
        return {whole: short for whole, short in cut.items() if uses[short] == 1 and len(short) > 9}

    @property
    def _indexes(self) -> list[Any]:
        placed = (
            tables["coordinates"].index
            for kind, tables in self._solution.supplementary.items()
            if kind != "rows"
        )
        return [self._solution.labels.columns, *placed]

    @cached_property
    def _short(self) -> dict[str, str]:
        solution = self._solution
        if solution.labels.loci is not None or len(solution.inputs) > _MOST_SHORTENED:
            return {}
        names = [text(name) for index in self._indexes for name in index.unique(0)]
        return dict(zip(names, shortened(names, _LONGEST_VARIABLE), strict=True))


def _with_levels(variables: list[str], levels: list[str]) -> list[str]:
    pairs = zip(variables, levels, strict=True)
    return [f"{variable}={level}" if level else variable for variable, level in pairs]
