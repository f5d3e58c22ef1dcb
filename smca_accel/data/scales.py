"""The order of levels that form a scale: numbers, amounts, and the usual English answers."""

import re
from functools import lru_cache
from numbers import Real
from typing import Any

from smca_accel.data.labels import PLAIN_NUMBER

_LEAST_STEPS, _MOST_AMOUNTS = 3, 50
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
    "never",
    "almost never",
    "very rarely",
    "rarely",
    "seldom",
    "occasionally",
    "sometimes",
    "about half the time",
    "often",
    "frequently",
    "very often",
    "usually",
    "most of the time",
    "almost always",
    "always",
]
# These only sort levels, and join them on a map. Pooling keeps to the scales above.
_QUALITIES = (
    "favou?rabl[ey]|comfortable|safe|useful|helpful|interested|concerned|confident|familiar|"
    "effective|acceptable|certain|true|worried|willing|friendly|appropriate"
)
_FURTHER_POLES = [(f"(?:un|in|dis){word}", word) for word in _QUALITIES.split("|")]
_FURTHER_SCALES = [
    "not at all|none|no|not much|very little|a little|slightly|some|somewhat|moderately|"
    "a fair amount|quite a bit|much|very|a lot|very much|a great deal|extremely",
    "never|yearly|once a year|less than once a month|monthly|once a month|a few times a month|"
    "weekly|once a week|a few times a week|several times a week|daily|once a day|every day|"
    "several times a day",
]
_AMOUNT = re.compile(
    r"(?P<before>[a-z .<>=≤≥]*?)[$€£¥+]? ?(?P<number>\d{1,3}(?:[, ]\d{3})+|\d+(?:\.\d+)?)"
    r"(?P<unit>[km]\b)?(?P<after>.*)"
)
_BELOW = re.compile(r"less|under|below|fewer|up to|younger|[<≤]")
_ABOVE = re.compile(r"more|over|above|greater|older|at least|[>≥+]")
_FACTORS = {None: 1, "k": 1e3, "m": 1e6}
_PERIOD = re.compile(r"\b(second|minute|min|hour|day|week|month|year)s?\b")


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
    return _best_order(readings)


def _best_order(readings: list[list[Any]]) -> tuple[int, ...]:
    """Each reading has a rank or None for every level. Take the one that knows most of them."""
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


@lru_cache(maxsize=1024)
def natural_order(levels: tuple[Any, ...]) -> tuple[int, ...]:
    """Return `scale_order` or, failing that, the order of amounts and of some further scales."""
    if (order := scale_order(levels)) or not _LEAST_STEPS <= len(levels) <= _MOST_AMOUNTS:
        return order
    words = [" ".join(str(level).casefold().split()) for level in levels]
    readings = [[_between(word, *poles) for word in words] for poles in _FURTHER_POLES]
    for steps in (scale.split("|") for scale in _FURTHER_SCALES):
        readings.append([steps.index(word) if word in steps else None for word in words])
    # "3 days" and "2 weeks" cannot be compared by their numbers.
    if len(set(_PERIOD.findall(" ".join(words)))) <= 1:
        readings.append(list(map(_as_amount, words)))
    return _best_order(readings)


def _as_amount(words: str) -> float | None:
    """Read the first number of "$10,000 to $24,999", "under 18" or "65+"."""
    if not (match := _AMOUNT.fullmatch(words)):
        return None
    before, after = match["before"].strip(), match["after"]
    shift = bool(_ABOVE.search(before + after)) - bool(_BELOW.search(before + after))
    if before and not shift:
        return None
    unit = match["unit"] or next(iter(re.findall(r"\d([km])\b", after)), None)
    value = float(re.sub("[, ]", "", match["number"])) * _FACTORS[unit]
    # A range comes after the bound that it starts from, as "18-24" does after "under 18".
    return value + 1e-6 * (shift if shift and not re.search(r"\d", after) else 0)
