import contextlib
import threading
import time

import pytest

from rare_sim.cancellation import OutOfTime, cancellable, checkpoint
from rare_sim.numerics.sharing import shared_map
from rare_sim.runner.executors import Threads


def on_two_threads(function):
    """`function(is_helper)` runs once on the thread that shares the work, and once on another."""
    both = threading.Barrier(2, timeout=30)

    def task(_):
        owner = threading.current_thread()

        def part(_):
            both.wait()
            return function(threading.current_thread() is not owner)

        with cancellable(0.3, lambda: False):
            return shared_map(part, [0, 1])

    with contextlib.closing(Threads(2)) as threads:
        return threads.submit(task).result()


def test_outcomes_keep_the_order_of_the_parts():
    with contextlib.closing(Threads(3)) as threads:
        found = threads.submit(lambda _: shared_map(str, range(100))).result()
    assert found == list(map(str, range(100)))


def test_an_error_on_another_thread_is_raised():
    with pytest.raises(ZeroDivisionError):
        on_two_threads(lambda is_helper: 1 / (not is_helper))


def test_the_other_thread_stops_when_time_is_up():
    has_stopped = threading.Event()

    def endless(is_helper):
        try:
            while is_helper:
                time.sleep(0.01)
                checkpoint()
        finally:
            if is_helper:
                has_stopped.set()

    with pytest.raises(OutOfTime):
        on_two_threads(endless)
    assert has_stopped.wait(30)
