"""The order of answers on the usual scales, such as those of agreement and frequency."""

import re
from functools import lru_cache
from numbers import Real
from typing import Any

from smca_accel.data.labels import PLAIN_NUMBER

_LEAST_STEPS = 3
# Answers such as "don't know" can stand beside a scale.
_MOST_OTHERS = 3
_POLES = [
    ("disagree", "agree"),
    ("dissatisfied|unsatisfied", "satisfied"),
    ("unlikely", "likely"),
    ("unimportant", "important"),
    ("oppose|opposed", "support|favou?r"),
    ("disapprove", "approve"),
    ("difficult|hard", "easy"),
    ("unhappy", "happy"),
    ("negative", "positive"),
    ("worse", "better"),
    ("low", "high"),
    ("bad|poor", "good"),
]
_STRENGTHS = {
    **dict.fromkeys(["slightly", "a little", "a bit"], 1),
    **dict.fromkeys(["somewhat", "fairly", "rather", "moderately", "tend to", "partly"], 2),
    **dict.fromkeys(["quite", "mostly"], 3),
    "": 4,
    **dict.fromkeys(["very", "strongly", "much"], 5),
    **dict.fromkeys(["extremely", "completely", "totally", "definitely"], 6),
    **{"not very": -2, "not so": -2, "not": -4, "not at all": -6},
}
_MIDDLE = re.compile(
    r"neutral|neither\b.*|undecided|medium|moderate|average|fair|(about )?the same"
)
_EXTREMES = {"terrible": -7, "excellent": 7}
_FREQUENCIES = [
    *("never", "almost never", "very rarely", "rarely", "seldom", "occasionally", "sometimes"),
    *("about half the time", "often", "frequently", "very often", "usually", "most of the time"),
    *("almost always", "always"),
]


@lru_cache(maxsize=1024)
def scale_order(levels: tuple[Any, ...]) -> tuple[int, ...]:
    """Return the positions of the levels that form a scale, in its order, or nothing."""
    if len(levels) < _LEAST_STEPS:
        return ()
    words = [" ".join(str(level).casefold().split()) for level in levels]
    readings = [list(map(_as_number, levels))]
    if len(levels) <= len(_FREQUENCIES) + _MOST_OTHERS:
        readings.append([_FREQUENCIES.index(w) if w in _FREQUENCIES else None for w in words])
        readings += [[_between(word, *poles) for word in words] for poles in _POLES]
    ranks = min(readings, key=lambda reading: reading.count(None))
    on_scale = sorted((rank, at) for at, rank in enumerate(ranks) if rank is not None)
    n_steps, n_others = len({rank for rank, _ in on_scale}), ranks.count(None)
    if n_steps < _LEAST_STEPS or n_others > _MOST_OTHERS or n_others >= n_steps:
        return ()
    return tuple(at for _, at in on_scale)


def _as_number(level: Any) -> float | None:
    if isinstance(level, str):
        return float(level) if PLAIN_NUMBER.fullmatch(level) else None
    return float(level) if isinstance(level, Real) and not isinstance(level, bool) else None


def _between(words: str, low: str, high: str) -> float | None:
    if _MIDDLE.fullmatch(words):
        return 0
    if match := re.fullmatch(f"(.*?) ?\\b(?:({low})|{high})\\b ?(.*)", words):
        strength = _STRENGTHS.get(match[1] + match[3])
        return None if strength is None else -strength if match[2] else strength
    return _EXTREMES.get(words) if high == "good" else None
