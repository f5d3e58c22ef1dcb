"""Finished components on disk, so that a fit that was killed can resume."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from smca_accel.backend import Backend, to_host
from smca_accel.errors import InputError, notify
from smca_accel.io.staging import staged
from smca_accel.operators.base import Operator
from smca_accel.solver.component import Checkpoint, Entry, Limits, Settings, Triplet, saving_to
from smca_accel.solver.constraints import ConstraintSet, HalfStep

# The release that first wrote the present format.
_FORMAT = "0.1.0"
_PATTERN = "fit*-component*.npz"
# Back ends and block sizes differ by far less, and one changed call by far more.
_SAME_DATA = 1e-8
# The name in the files of each field that has another name in the code.
_STORED_NAMES = {"gradient": "pull", "held_at_zero": "idle"}


@contextmanager
def checkpoint(folder: str | PathLike[str]) -> Iterator[None]:
    """Save each finished component of the fits in a `with` block, and resume from those saved.

    Components of other data or options are refused. The files are removed once the block has
    succeeded.

    Parameters
    ----------
    folder : path
        The folder for the files. It is made if it does not exist.

    Examples
    --------
    >>> import smca_accel as smca
    >>> cohort = smca.read(smca.simulate("cohort", n_samples=50, n_variants=440).bed)
    >>> with smca.checkpoint("kept"):
    ...     model = smca.SparseMCA(2, n_variables=20).fit(cohort)
    """
    folder = Path(folder).expanduser()
    with staged(folder):  # fails now if it cannot be written
        pass
    with saving_to(_Folder(folder)):
        yield
    for path in folder.glob(_PATTERN):
        path.unlink()
    with suppress(OSError):
        folder.rmdir()


class _Folder(Checkpoint):
    def __init__(self, path: Path) -> None:
        self._path, self._n_fits, self._announced = path, 0, False

    def begin(
        self,
        operator: Operator,
        rows: ConstraintSet,
        columns: ConstraintSet,
        plan: Sequence[Limits],
        settings: Settings,
    ) -> None:
        self._n_fits, self._backend = self._n_fits + 1, operator.backend
        limits = (f"c1={c1.radius}, c2={c2.radius}, count={c2.n_groups}" for c1, c2 in plan)
        self._options = f"{_FORMAT} {', '.join(limits)}, {settings!r}"
        self._options += ", refit=True" if settings.refit else ""
        # A product with noise changes with any call, weight or filter, and costs one pass.
        p, q = (self._backend.normal((0,), 1, size) for size in operator.shape)
        probes = operator.apply(q), rows.breakpoints(p), columns.breakpoints(q)
        self._probes = {f"probe{number}": to_host(probe) for number, probe in enumerate(probes)}

    def recall(self, index: int) -> Entry | None:
        if not (path := self._file(index)).exists():
            return None
        try:
            with np.load(path) as file:
                arrays = dict(file)
            self._check(arrays)
            entry = _entry(arrays, self._backend)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
            raise InputError(
                f"{path} is damaged ({error}). Delete it to compute it again."
            ) from error
        if not self._announced:
            notify(f"Resuming from the finished components in {self._path}.")
            self._announced = True
        return entry

    def record(self, index: int, entry: Entry) -> None:
        path = self._file(index)
        with staged(self._path) as scratch, (scratch / path.name).open("wb") as file:
            np.savez(
                file, allow_pickle=False, options=self._options, **self._probes, **_arrays(entry)
            )
            file.flush()
            os.fsync(file.fileno())

    def _file(self, index: int) -> Path:
        return self._path / f"fit{self._n_fits}-component{index + 1}.npz"

    def _check(self, saved: dict[str, np.ndarray]) -> None:
        same_data = all(
            saved[name].shape == probe.shape
            and np.abs(saved[name] - probe).max() <= _SAME_DATA * np.abs(probe).max()
            for name, probe in self._probes.items()
        )
        if not same_data or _values_in(str(saved["options"])) != _values_in(self._options):
            cause = (
                "options, or another format" if same_data else "data, filters, weights or groups"
            )
            raise InputError(
                f"The checkpoint in {self._path} is from a fit with other {cause}. Repeat that "
                "fit, or delete the folder to start afresh."
            )


def _arrays(entry: Entry) -> dict[str, Any]:
    values = {"passes": entry.passes, "count": len(entry.triplets), "leading": entry.leading}
    for number, triplet in enumerate(entry.triplets):
        fields = triplet._asdict()
        if (step := fields.pop("row_step")) is not None:
            fields |= step._asdict()
        values |= {_stored_name(name, number): value for name, value in fields.items()}
    present = {name: value for name, value in values.items() if value is not None}
    return {
        name: value if np.isscalar(value) else to_host(value) for name, value in present.items()
    }


def _entry(arrays: dict[str, np.ndarray], backend: Backend) -> Entry:
    def value(name: str) -> Any:
        array = arrays.get(name)
        return None if array is None else backend.asarray(array) if array.ndim else array.item()

    def triplet_of(number: int) -> Triplet:
        step = HalfStep(*(value(_stored_name(name, number)) for name in HalfStep._fields))
        without_step = Triplet(*(value(_stored_name(name, number)) for name in Triplet._fields))
        return without_step if step.x is None else without_step._replace(row_step=step)

    return Entry(list(map(triplet_of, range(value("count")))), value("passes"), value("leading"))


def _stored_name(field: str, number: int) -> str:
    return f"{_STORED_NAMES.get(field, field)}{number}"


def _values_in(options: str) -> list[str]:
    """List the format and the options' values. Their names are not part of the format."""
    return [options.partition(" ")[0], *re.findall(r"=([^,)]+)", options)]
