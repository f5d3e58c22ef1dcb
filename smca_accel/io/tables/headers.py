"""What survey tools add to the answers: several header lines, and columns of IDs and dates."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from smca_accel.data.labels import PLAIN_NUMBER
from smca_accel.errors import counted, notify, spell
from smca_accel.io.tables.cells import Cells, Texts

# In lower case, and without anything but letters.
_IDS = {"responseid", "respondentid"}
_NAMES = _IDS | set(
    """startdate enddate status responsetype ipaddress progress durationinseconds duration finished
    recordeddate recipientlastname recipientfirstname recipientemail externalreference
    externaldatareference locationlatitude locationlongitude locationaccuracy distributionchannel
    userlanguage responseset name email emailaddress firstname lastname customdata collectorid
    datecreated datemodified timestamp starttime completiontime lastmodifiedtime qrecaptchascore
    qrelevantidduplicate qrelevantidduplicatescore qrelevantidfraudscore qrelevantidlaststartdate
    """.split()  # noqa: SIM905
)
# Qualtrics' timings, display orders and browser details.
_ADDED_TO_A_QUESTION = re.compile(
    r".*_(First Click|Last Click|Page Submit|Click Count|DO(_.*)?"
    r"|Browser|Version|Operating System|Resolution)"
)
_FREE_TEXT = re.compile(r".*(_TEXT|\(please specify\))", re.IGNORECASE)
_TIME = re.compile(r"\d+[-/.]\d+[-/.]\d+[ T]\d+:\d\d.*")
# With so many of those names, a table with one header line is an export too.
_ENOUGH_NAMES = 4
_COMPARED_ROWS, _COMPARED_COLUMNS = 1000, 200
_SORTED_BY_CHANCE = 4
_ONE_ANSWER = ("Response", "Open-Ended Response")
_LEGACY_QUALTRICS = re.compile(r"V\d+")


def is_bookkeeping(name: str) -> bool:
    return _letters(name) in _NAMES


def response_ids(cells: Cells) -> int | None:
    """Return the column in which the survey tool numbers the responses, if there is one."""
    found = (at for at, name in enumerate(cells.first) if _letters(name) in _IDS)
    return next((at for at in found if _all_differ(cells.body[cells.body.any(axis=1), at])), None)


def bookkeeping_columns(cells: Cells) -> list[int]:
    """List the columns that are no answers. It is empty unless the table is a tool's export."""
    named = [at for at, name in enumerate(cells.first) if is_bookkeeping(name)]
    if not (
        cells.header_lines or (len(named) >= _ENOUGH_NAMES and response_ids(cells) is not None)
    ):
        # Google Forms starts with the time, and may go on with an address.
        is_form = (
            named[:1] == [0]
            and _letters(cells.first[0]) == "timestamp"
            and _TIME.fullmatch(cells.line(0)[0])
        )
        return (
            [at for at in named if at == 0 or "email" in _letters(cells.first[at])]
            if is_form
            else []
        )
    kinds = cells.header_lines[-1] if cells.header_lines else cells.first
    return [
        at
        for at, name in enumerate(cells.first)
        if at in named
        or _ADDED_TO_A_QUESTION.fullmatch(name)
        or _FREE_TEXT.fullmatch(name)
        or ((kinds[at] == "Open-Ended Response" or '_TEXT"' in kinds[at]) and _is_prose(cells, at))
    ]


def _is_prose(cells: Cells, column: int) -> bool:
    return not all(
        map(PLAIN_NUMBER.fullmatch, filter(None, cells.texts[np.unique(cells.body[:, column])]))
    )


def _all_differ(column: np.ndarray) -> bool:
    return bool(column.all()) and len(np.unique(column)) == len(column)


def _letters(name: str) -> str:
    return re.sub("[^a-z]", "", name.lower())


def with_header(cells: Cells, header: bool | None, path: Path) -> Cells:
    """Return the cells with one name for each column, and with data alone in the body."""
    if header is False:
        return _without_header(cells)
    second, third = cells.line(0), cells.line(1)
    if any(text.startswith(('{"ImportId"', "{'ImportId'")) for text in third):
        return _of_qualtrics(cells, 2, path)
    if _is_second_line_of_questions(cells, second):
        return _of_qualtrics(cells, 1, path)
    if _is_second_line_of_items(cells, second):
        return _of_surveymonkey(cells, path)
    if header is None and _is_data(cells):
        notify(
            f"The first line of {path.name} looks like the others, so it is read as data, and the "
            f"columns are named V1, V2 and so on. If it is the header, give {spell('header=True')}."
        )
        return _without_header(cells)
    return cells


def _without_header(cells: Cells) -> Cells:
    texts = Texts()
    texts.positions(list(cells.texts))
    body = np.vstack([texts.positions(cells.first), cells.body])
    names = [f"V{number + 1}" if body[:, number].any() else "" for number in range(body.shape[1])]
    return replace(cells, first=names, body=body, texts=texts.array(), header_lines=[])


def _is_data(cells: Cells) -> bool:
    """Return whether the first line holds values of its columns, instead of their names."""
    first = cells.first[:_COMPARED_COLUMNS]
    below = cells.texts[cells.body[:_COMPARED_ROWS, :_COMPARED_COLUMNS]].T
    numbers = [float(text) for text in first if PLAIN_NUMBER.fullmatch(text)]
    # Years, wavelengths and 1, 2, 3 are names.
    steps = np.diff(numbers)
    is_sorted = len(numbers) > 2 and ((steps > 0).all() or (steps < 0).all())
    if is_sorted and (len(numbers) > _SORTED_BY_CHANCE or np.allclose(steps, steps[0])):
        return False
    votes = []
    for name, column in zip(first, below, strict=True):
        values = set(column) - {""}
        # A tick box repeats its name, and a column of IDs repeats nothing.
        if name and len(values) > 1:
            if PLAIN_NUMBER.fullmatch(name) and "." in name and len(numbers) > 2:
                votes.append(True)
            elif len(values) < np.count_nonzero(column != "") or len(numbers) > 2:
                votes.append(name in values)
    return len(votes) > 1 and sum(votes) >= 0.75 * len(votes)


def _is_second_line_of_questions(cells: Cells, second: list[str]) -> bool:
    """Qualtrics repeats the names of its own columns there, with spaces."""
    pairs = list(zip(cells.first, second, strict=True))
    return (
        sum(
            is_bookkeeping(text)
            and (is_bookkeeping(name) or bool(_LEGACY_QUALTRICS.fullmatch(name)))
            for name, text in pairs
        )
        >= 2
    )


def _is_second_line_of_items(cells: Cells, second: list[str]) -> bool:
    """SurveyMonkey has "Response" there, or the items of a grid under one question."""
    if len(cells.body) < 3:
        return False
    below = cells.body[1:_COMPARED_ROWS]
    is_new = [
        bool(text) and code not in column
        for text, code, column in zip(second, cells.body[0], below.T, strict=True)
    ]
    if any(new and text in _ONE_ANSWER for new, text in zip(is_new, second, strict=True)):
        return True
    # Otherwise a grid shows itself by nameless columns, and by the ID that the line lacks.
    nameless = [at for at, name in enumerate(cells.first) if at and not name and below[:, at].any()]
    return (
        bool(nameless)
        and all(second[at] for at in nameless)
        and not second[0]
        and bool(below[:, 0].all())
    )


def _of_qualtrics(cells: Cells, n_lines: int, path: Path) -> Cells:
    questions = cells.line(0)
    names = [
        text if _LEGACY_QUALTRICS.fullmatch(name) and is_bookkeeping(text) else name
        for name, text in zip(cells.first, questions, strict=True)
    ]
    return _with_lines(cells, n_lines, names, questions, f"{path.name} is a Qualtrics export")


def _of_surveymonkey(cells: Cells, path: Path) -> Cells:
    names, question = [], ""
    for name, item in zip(cells.first, cells.line(0), strict=True):
        question = name or question
        names.append(f"{question}: {item}" if item and item not in _ONE_ANSWER else name)
    return _with_lines(cells, 1, names, [], f"{path.name} has a header like SurveyMonkey's")


def _with_lines(
    cells: Cells, n_lines: int, names: list[str], questions: list[str], finding: str
) -> Cells:
    notify(f"{finding}, so its first {counted(n_lines + 1, 'line')} are read as the header.")
    return replace(
        cells,
        first=names,
        body=cells.body[n_lines:],
        header_lines=[cells.first, *map(cells.line, range(n_lines))],
        labels={at: text for at, text in enumerate(questions) if text and text != names[at]},
    )
