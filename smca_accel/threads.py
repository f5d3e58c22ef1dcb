"""The threads that the CPU kernels and other long loops on the host run on.

Kernels release the GIL and run on a plain thread pool. Unlike Numba's own threading layers, it
is safe to fork and to call from several threads, and it does not slow compilation.
"""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import Context, ContextVar
from functools import cache
from threading import Lock
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from smca_accel.errors import whole_number
from smca_accel.limits import MOST_THREADS

Task = TypeVar("Task")
Result = TypeVar("Result")

_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)
_blas_lock = Lock()
_blas_limits: list[int] = []
# Each BLAS library, and its number of threads before any limit, by its file.
_blas_defaults: dict[str, tuple[Any, int]] = {}


@contextmanager
def thread_limit(n_threads: int) -> Iterator[None]:
    """Limit the CPU threads of the kernels and of BLAS inside a `with` block.

    Parameters
    ----------
    n_threads : int
        The largest number of threads.

    Examples
    --------
    >>> with thread_limit(1):
    ...     thread_count()
    1
    """
    n_threads = whole_number("The number of threads", n_threads, maximum=MOST_THREADS)
    with kernel_threads(n_threads), library_threads(n_threads):
        yield


@contextmanager
def library_threads(n_threads: int) -> Iterator[None]:
    """Limit the threads of BLAS and OpenMP inside a `with` block.

    The limit of OpenBLAS holds for the whole process. So while several threads ask for one, the
    least applies, and the last to finish restores what there was before the first.
    """
    libraries = ThreadpoolController()
    blas = [library for library in libraries.lib_controllers if _is_process_wide(library)]
    others = [library.filepath for library in libraries.lib_controllers if library not in blas]
    with _blas_lock:
        for library in blas:
            _blas_defaults.setdefault(library.filepath, (library, library.num_threads))
        _blas_limits.append(n_threads)
        _apply_blas_limits()
    try:
        with libraries.select(filepath=others).limit(limits=n_threads):
            yield
    finally:
        with _blas_lock:
            _blas_limits.remove(n_threads)
            _apply_blas_limits()


def _is_process_wide(library: Any) -> bool:
    uses_openmp = getattr(library, "threading_layer", None) == "openmp"
    return library.user_api == "blas" and library.internal_api != "mkl" and not uses_openmp


def _apply_blas_limits() -> None:
    for library, default in _blas_defaults.values():
        library.set_num_threads(min(_blas_limits, default=default))
        # threadpoolctl would otherwise ignore the next thread that sets it.
        getattr(library, "clear_controlling_thread", lambda: None)()
    if not _blas_limits:
        _blas_defaults.clear()


@contextmanager
def kernel_threads(n_threads: int) -> Iterator[None]:
    """Limit the threads of the kernels but not of BLAS, for the calling thread only."""
    token = _limit.set(n_threads)
    try:
        yield
    finally:
        _limit.reset(token)


def thread_count() -> int:
    """Return the limit of `thread_limit`, NUMBA_NUM_THREADS or OMP_NUM_THREADS, or the cores."""
    if limit := _limit.get():
        return limit
    for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (value := os.getenv(variable, "")).isdecimal() and int(value) > 0:
            return int(value)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def map_in_order(function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
    """Run the tasks in parallel, and yield their results in the tasks' order."""
    n_threads = thread_count()
    if n_threads == 1 or len(tasks) <= 1:
        return map(function, tasks)
    return _shared(function, tasks, n_threads - 1)


def _shared(
    function: Callable[[Task], Result], tasks: Sequence[Task], n_helpers: int
) -> Iterator[Result]:
    """The calling thread takes tasks too. To sleep and be woken for each would cost more."""
    results: deque[Future[Result]] = deque(Future() for _ in tasks)
    waiting = deque(zip(tasks, results, strict=True))

    def run_next() -> bool:
        try:
            task, result = waiting.popleft()
        except IndexError:
            return False
        try:
            result.set_result(Context().run(function, task))  # the same in every thread
        except BaseException as error:
            result.set_exception(error)
            if not isinstance(error, Exception):  # an interruption must not wait for its turn
                raise
        return True

    def help_out() -> None:
        while run_next():
            pass

    try:
        for _ in range(min(n_helpers, len(tasks) - 1)):
            _pool(n_helpers, os.getpid()).submit(help_out)
        while results:
            if results[0].done() or not run_next():
                yield results.popleft().result()
    finally:
        waiting.clear()


@cache
def _pool(n_threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process too: a forked child inherits a pool without its threads.
    return ThreadPoolExecutor(n_threads, thread_name_prefix="smca")
