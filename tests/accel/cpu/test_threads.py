"""Tasks that are shared between the calling thread and the pool."""

import threading

import pytest

from smca_accel.threads import kernel_threads, map_in_order


@pytest.mark.parametrize("n_threads", [2, 3])
def test_tasks_run_together_on_exactly_the_threads_allowed(n_threads):
    together = threading.Barrier(n_threads, timeout=60)

    def run(task):
        together.wait()
        return task, threading.get_ident()

    with kernel_threads(n_threads):
        tasks, threads = zip(*map_in_order(run, range(4 * n_threads)), strict=True)
    assert tasks == tuple(range(4 * n_threads))
    assert len(set(threads)) == n_threads
    assert threading.get_ident() in threads


def test_a_task_can_share_tasks_of_its_own():
    def total(count):
        with kernel_threads(2):
            return sum(map_in_order(abs, range(count)))

    with kernel_threads(2):
        assert list(map_in_order(total, [3, 4, 5, 0])) == [3, 6, 10, 0]


def test_the_first_error_is_raised_after_the_results_before_it():
    def run(task):
        if task >= 3:
            raise ValueError(task)
        return task

    with kernel_threads(2):
        results = map_in_order(run, range(9))
    assert [next(results) for _ in range(3)] == [0, 1, 2]
    with pytest.raises(ValueError, match="3"):
        next(results)


def test_an_interruption_drops_the_tasks_that_are_left():
    caller, may_end, started = threading.get_ident(), threading.Event(), []

    def run(task):
        started.append(task)
        if threading.get_ident() == caller:
            raise KeyboardInterrupt
        may_end.wait(60)

    with kernel_threads(2), pytest.raises(KeyboardInterrupt):
        list(map_in_order(run, range(50)))
    may_end.set()
    both = threading.Barrier(2, timeout=60)
    with kernel_threads(2):
        list(map_in_order(lambda _: both.wait(), range(2)))  # so the pool has run all that it had
    assert len(started) <= 2
