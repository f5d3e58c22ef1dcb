"""Finished components on disk, so that a fit that was killed can resume."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from smca_accel import __version__
from smca_accel.backend import Backend, to_host
from smca_accel.errors import InputError, notify
from smca_accel.io.staging import staged
from smca_accel.operators.base import Operator
from smca_accel.solver.component import Found
from smca_accel.solver.journal import Entry, kept_in
from smca_accel.solver.side import Side, Step

_PATTERN = "fit*-component*.npz"
# Back ends and block sizes differ by far less, and one changed call by far more.
_SAME_DATA = 1e-8


@contextmanager
def checkpoint(folder: str | PathLike[str]) -> Iterator[None]:
    """Keep each finished component of the fits in a `with` block, and resume from those kept.

    Components of other data or options are refused. The files go once the block has succeeded.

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
    with kept_in(_Folder(folder)):
        yield
    for path in folder.glob(_PATTERN):
        path.unlink()
    with suppress(OSError):
        folder.rmdir()


class _Folder:
    def __init__(self, path: Path) -> None:
        self._path, self._n_fits, self._announced = path, 0, False

    def begin(self, operator: Operator, rows: Side, columns: Side, options: Any) -> None:
        self._n_fits += 1
        self._backend, self._options = operator.backend, f"{__version__} {options!r}"
        # A product with noise changes with any call, weight or filter, and costs one pass.
        noises = [self._backend.normal((0,), 1, size) for size in operator.shape]
        probes = operator.apply(noises[1]), rows.levels(noises[0]), columns.levels(noises[1])
        self._probes = {f"probe{number}": to_host(own) for number, own in enumerate(probes)}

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

    def _check(self, kept: dict[str, np.ndarray]) -> None:
        same_data = all(
            kept[name].shape == own.shape
            and np.abs(kept[name] - own).max() <= _SAME_DATA * np.abs(own).max()
            for name, own in self._probes.items()
        )
        if not same_data or kept["options"] != self._options:
            cause = (
                "options, or another version" if same_data else "data, filters, weights or groups"
            )
            raise InputError(
                f"The checkpoint in {self._path} is from a fit with other {cause}. Repeat that "
                "fit, or delete the folder to start afresh."
            )


def _arrays(entry: Entry) -> dict[str, Any]:
    values = {"passes": entry.passes, "count": len(entry.batch), "leading": entry.leading}
    for number, found in enumerate(entry.batch):
        fields = found._asdict()
        if (step := fields.pop("row_step")) is not None:
            fields |= step._asdict()
        values |= {f"{name}{number}": own for name, own in fields.items()}
    present = {name: own for name, own in values.items() if own is not None}
    return {name: own if np.isscalar(own) else to_host(own) for name, own in present.items()}


def _entry(arrays: dict[str, np.ndarray], backend: Backend) -> Entry:
    def value(name: str) -> Any:
        own = arrays.get(name)
        return None if own is None else backend.asarray(own) if own.ndim else own.item()

    def found(number: int) -> Found:
        step = Step(*(value(f"{name}{number}") for name in Step._fields))
        own = Found(*(value(f"{name}{number}") for name in Found._fields))
        return own if step.x is None else own._replace(row_step=step)

    return Entry(list(map(found, range(value("count")))), value("passes"), value("leading"))
