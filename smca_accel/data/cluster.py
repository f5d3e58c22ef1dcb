"""A dask.distributed cluster, with checks of its members and a limit on waiting for them."""

from collections.abc import Callable, Iterable, Iterator
from itertools import cycle
from pathlib import Path
from time import monotonic, sleep
from typing import Any
from uuid import uuid4

from smca_accel.errors import BackendError, InputError, Rank, notify, spell
from smca_accel.version import __version__

_POLL_SECONDS, _RESULT_SECONDS = 0.2, 1.0


class Cluster:
    def __init__(self, client: Any, timeout: float) -> None:
        self.client, self._timeout = client, timeout
        self._checked: set[tuple[str, Path | None]] = set()

    def workers(self, paths: Iterable[Path] = ()) -> list[str]:
        """Return the workers once there is one, having checked that they can do the work."""
        if not self.client.nthreads():
            notify(
                f"The cluster has no workers. Waiting up to {self._timeout:g} s for one.",
                rank=Rank.URGENT,
            )
        deadline = monotonic() + self._timeout
        while not (workers := sorted(self.client.nthreads())):
            if monotonic() >= deadline:
                raise BackendError(
                    f"The cluster has had no workers for {self._timeout:g} s. Start one, or raise "
                    f"{spell('worker_timeout')}."
                )
            sleep(_POLL_SECONDS)
        wanted = {(worker, path) for worker in workers for path in (None, *paths)}
        if not wanted <= self._checked:
            self._check(sorted({str(path) for _, path in wanted if path}))
            self._checked |= wanted
        return workers

    def spread(self, tasks: Iterable[Callable[[], Any]], workers: list[str]) -> list[Any]:
        """Start the tasks on the workers in turn. Dask alone can put them all on one."""
        futures = [
            self.client.submit(
                task, key=f"smca_load-{uuid4().hex}", workers=[worker], allow_other_workers=True
            )
            for task, worker in zip(tasks, cycle(workers), strict=False)
        ]
        # A task that still named its worker would wait for it, even after its death.
        while not self.client.run_on_scheduler(_release, [future.key for future in futures]):
            sleep(_POLL_SECONDS / 20)
        return futures

    def results(self, futures: list[Any]) -> Iterator[Any]:
        """Yield the results in order, and let go of each. Dask itself would wait for ever."""
        from distributed import KilledWorker

        paused_since = None
        while futures:
            try:
                result = futures[0].result(timeout=_RESULT_SECONDS)
            except KilledWorker as error:
                raise BackendError(
                    "Several workers died on the same share of the calls, probably for lack of "
                    "memory. Add workers, or give each more."
                ) from error
            except TimeoutError:
                if futures[0].status == "error":
                    raise
                self.workers()
                paused_since = self._check_pauses(paused_since)
            else:
                paused_since = None
                del futures[0]
                yield result

    def _check_pauses(self, since: float | None) -> float | None:
        """Return since when some worker has been paused, and give up if that is too long."""
        if not (paused := self.client.run_on_scheduler(_paused)):
            return None
        cause = f"The worker at {paused[0]} is paused, as Dask does when memory is nearly full"
        if since is None:
            notify(f"{cause}. Waiting up to {self._timeout:g} s for it.", rank=Rank.URGENT)
            return monotonic()
        if monotonic() - since >= self._timeout:
            raise BackendError(
                f"{cause}, and has been for {self._timeout:g} s. Give the workers more memory, add "
                f"some, or raise {spell('worker_timeout')}."
            )
        return since

    def _check(self, paths: list[str]) -> None:
        # It is defined here so that it travels whole, to a member that lacks this package too.
        def examine(paths: list[str]) -> tuple[str | None, list[str]]:
            from importlib import import_module
            from os import R_OK, access

            try:
                version = import_module("smca_accel").__version__
            except ImportError:
                version = None
            return version, [path for path in paths if not access(path, R_OK)]

        reports = {"The scheduler": self.client.run_on_scheduler(examine, [])}
        found = self.client.run(examine, paths, on_error="ignore")
        reports |= {f"The worker at {address}": report for address, report in sorted(found.items())}
        for member, (version, unreadable) in reports.items():
            if version != __version__:
                has = "cannot import smca_accel" if version is None else f"has smca_accel {version}"
                raise BackendError(
                    f"{member} {has}. Install version {__version__} there, as on this client."
                )
            if unreadable:
                raise InputError(
                    f"{member} cannot read {unreadable[0]}. The file must stay in place during the "
                    f"fit, and every worker must see it at that path. For formats other than .bed, "
                    f"give a shared folder in {spell('scratch_dir')}."
                )


def _release(keys: list[str], dask_scheduler: Any) -> bool:
    """Let any worker run these tasks. Return False if the scheduler has yet to receive them."""
    if not all(key in dask_scheduler.tasks for key in keys):
        return False
    dask_scheduler.set_restrictions(dict.fromkeys(keys))
    return True


def _paused(dask_scheduler: Any) -> list[str]:
    """List the paused workers that some task may be waiting for."""
    workers = dask_scheduler.workers.values()
    paused = [worker for worker in workers if worker.status.name == "paused"]
    if len(paused) < len(workers):
        paused = [worker for worker in paused if worker.processing or worker.has_what]
    return sorted(worker.address for worker in paused)
