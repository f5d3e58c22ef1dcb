"""The columns that a survey tool adds to the answers: IDs, dates, addresses and free text."""

import re

import numpy as np

from smca_accel.data.labels import PLAIN_NUMBER
from smca_accel.io.tables.cells import Cells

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
