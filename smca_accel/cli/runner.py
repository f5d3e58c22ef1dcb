"""What the commands that write a folder do around their work.

A run claims the names of its files before the work, so that a refusal costs no time. The files
appear together at the end, or not at all.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import copy_context
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from smca_accel import progress
from smca_accel.cli.inputs import listed_names, protect_inputs
from smca_accel.cli.options import Cohort
from smca_accel.errors import BackendError, InputError
from smca_accel.io.checkpoint import checkpoint
from smca_accel.io.model_file import write_model
from smca_accel.io.plink_files import ADMIXTURE_SUFFIXES
from smca_accel.io.read_options import ReadOptions
from smca_accel.io.result_files import (
    MODEL_FILE,
    OPTIONAL_FILES,
    REPORT_FILE,
    write_summary,
    write_table,
)
from smca_accel.io.staging import SUMMARY_FILE, refuse_to_replace, staged, written_before
from smca_accel.models.result_tables import TABLES, Results


class Run:
    """One run of a command. `notices` grows meanwhile, and goes into the summary."""

    # These three are set inside `started`.
    reading: ReadOptions
    folder: Path  # where the files are written, until the run succeeds
    _computation: dict[str, Any]

    def __init__(self, options: Any, notices: list[str]) -> None:
        self._options, self._notices = options, notices
        self.files: list[str] = []
        # What an earlier run wrote, and this one removes unless it writes it again.
        self._stale: list[str] = []
        self._look_at_folder()

    def _look_at_folder(self) -> None:
        self._ours = written_before(self._options.output)
        self._stale[:] = [
            name
            for name in self._ours
            if name in OPTIONAL_FILES or name.endswith(ADMIXTURE_SUFFIXES)
        ]
        protect_inputs(self._options.inputs, self._options.output, self._stale)

    def claim(self, names: Iterable[str]) -> None:
        self.check(names := list(names))
        self.files += names

    def check(self, names: list[str]) -> None:
        """Refuse to replace an input or, without --force, a file that no earlier run wrote."""
        inputs = [*self._options.inputs, self._options.cohort.codebook]
        protect_inputs(inputs, self._options.output, names)
        if not self._options.force:
            refuse_to_replace(self._options.output, names, self._ours)

    @contextmanager
    def started(self, resumes: bool = False) -> Iterator[None]:
        """Connect to the cluster and the device, and move the files in place at the end."""
        options = self._options
        with (
            _reading(options.cohort, options.reading.options()) as self.reading,
            checkpoint(options.output / "checkpoint") if resumes else nullcontext(),
            staged(options.output, remove=self._stale, alone=True) as self.folder,
            options.computation.running() as self._computation,
        ):
            self._look_at_folder()  # another run may have ended since
            yield

    def write(
        self,
        results: Results,
        summary: dict[str, Any],
        report: Callable[[Path, list[str]], None] | None = None,
    ) -> None:
        """Write the claimed tables, model and report, and then the summary of all the files."""
        # Much of the writing is work on long arrays, which releases the GIL.
        with progress.task("Writing"), ThreadPoolExecutor(2) as background:
            jobs = []
            if MODEL_FILE in self.files:
                jobs.append(background.submit(write_model, results.model, self.folder / MODEL_FILE))
            if report is not None and REPORT_FILE in self.files:
                job = partial(report, self.folder / REPORT_FILE, [*self._notices])
                jobs.append(background.submit(copy_context().run, job))
            for name in filter(TABLES.__contains__, self.files):
                write_table(results.table(name), self.folder / name)
            for future in jobs:
                future.result()
            common = {
                "inputs": list(map(str, self._options.sources)),
                "model": type(results.model).__name__,
                **self._computation,
                "notices": self._notices,
                "files": self.files,
            }
            write_summary(common | summary, self.folder / SUMMARY_FILE)

    @property
    def last_line(self) -> str:
        return f"Results are in {self._options.output}: {', '.join(self.files)}"


def refuse_other_results(folder: Path, kinds: dict[str, str]) -> None:
    """Refuse a folder with a model and one of the files in `kinds`, which says what each marks."""
    for name, kind in kinds.items():
        if (folder / MODEL_FILE).exists() and (folder / name).exists():
            raise InputError(
                f"{folder} holds {kind}, whose results would be replaced. Choose another -o."
            )


@contextmanager
def _reading(cohort: Cohort, options: ReadOptions) -> Iterator[ReadOptions]:
    """Yield `options` together with these, connected to the scheduler if there is one."""

    with nullcontext() if cohort.scheduler is None else _connected(cohort.scheduler) as client:
        fields = {name: value for name, value in asdict(cohort).items() if name != "scheduler"}
        for name in "split", "allele_pairs":
            fields[name] = fields[name] and listed_names(fields[name], ())
        yield replace(options, client=client, **fields)


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError as error:
        raise BackendError(
            f"--scheduler needs dask.distributed, which cannot be imported ({error}). Install it "
            "with: pip install distributed   (or this package's extra, smca-accel[cluster])"
        ) from error
    from distributed.client import FutureCancelledError
    from distributed.comm import CommClosedError

    # It logs a traceback for each failure that is explained below.
    for name in "distributed", "distributed.client":
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BackendError(
            f"No dask scheduler answers at {address} ({error}). Check the address, which looks "
            "like tcp://host:8786."
        ) from error
    with client:
        try:
            yield client
        except (CancelledError, FutureCancelledError, CommClosedError) as error:
            raise BackendError(
                f"The scheduler at {address} was lost. Start it again, and repeat the command: "
                "with --checkpoint it resumes."
            ) from error
