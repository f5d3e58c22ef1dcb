"""Notices about one genotype file, which are given once for all the files of a cohort."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from smca_accel.errors import counted, name_some, notify


class FileNotice(NamedTuple):
    """Something that a reader found. Files whose notices have the same text share one notice."""

    # A template with any of {files}, {count}, {names} and {share}.
    text: str
    # How many `noun`s it applies to, which ones, and out of how many.
    number: int = 0
    noun: str = ""
    names: Sequence[str] = ()
    total: int = 1


def notify_once(notices_of_files: Iterable[tuple[Path, Iterable[FileNotice]]]) -> None:
    """Give each kind of notice once, with the sum of its counts over the files."""
    kinds = defaultdict(list)
    for path, notices in notices_of_files:
        for notice in notices:
            kinds[notice.text].append((path.name, notice))
    for text, found in kinds.items():
        files, alike = zip(*found, strict=True)
        count = sum(notice.number for notice in alike)
        notify(
            text.format(
                files=f"{len(files)} files ({name_some(files, 2)})" if files[1:] else files[0],
                count=counted(count, alike[0].noun),
                names=name_some([name for notice in alike for name in notice.names]),
                share=f"{count / sum(notice.total for notice in alike):.0%}",
            )
        )
