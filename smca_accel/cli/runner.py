"""The files that a command is about to write."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from smca_accel.cli.inputs import protect_inputs
from smca_accel.errors import InputError
from smca_accel.io.result_files import MODEL_FILE, OPTIONAL_FILES
from smca_accel.io.staging import refuse_to_replace, written_before


class Outputs:
    """The names of a run's files. Each is checked when it is claimed, which is before the work."""

    def __init__(self, folder: Path, inputs: Iterable[Any], force: bool) -> None:
        self._folder, self._inputs, self._force = folder, list(inputs), force
        self._ours = written_before(folder)
        self.names: list[str] = []
        # What an earlier run wrote, and this one removes unless it writes it again.
        self.stale = [name for name in OPTIONAL_FILES if name in self._ours]
        protect_inputs(self._inputs, folder, self.stale)

    def claim(self, names: Iterable[str]) -> None:
        self.check(names := list(names))
        self.names += names

    def check(self, names: list[str]) -> None:
        """Refuse to replace an input or, without --force, a file that no earlier run wrote."""
        protect_inputs(self._inputs, self._folder, names)
        if not self._force:
            refuse_to_replace(self._folder, names, self._ours)


def refuse_other_results(folder: Path, kinds: dict[str, str]) -> None:
    """Refuse a folder with a model and one of the files in `kinds`, which says what each marks."""
    for name, kind in kinds.items():
        if (folder / MODEL_FILE).exists() and (folder / name).exists():
            raise InputError(
                f"{folder} holds {kind}, whose rows.csv would be replaced. Choose another -o."
            )
