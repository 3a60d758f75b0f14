"""Parts of one computation, done by whichever of a run's threads are idle.

How the work is cut up never depends on the number of threads, and so no digit does.
"""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import TypeVar

import numpy as np

from rare_sim.cancellation import cancellable, checkpoint

Part = TypeVar("Part")
Outcome = TypeVar("Outcome")
Submit = Callable[[Callable[[], None]], Future[None]]

_CHECKPOINT_SECONDS = 0.05


class _Thread(threading.local):
    submit: Submit | None = None
    helpers = 0


_thread = _Thread()


def share_work(submit: Submit, helpers: int) -> None:
    """From now on, this thread offers parts to so many others, which take them if idle."""
    _thread.submit = submit
    _thread.helpers = helpers


def shared_map(function: Callable[[Part], Outcome], parts: Sequence[Part]) -> list[Outcome]:
    """The function of each part. Calls may run at the same time, and are cancelled together."""
    helpers = min(_thread.helpers, len(parts) - 1)
    if _thread.submit is None or helpers < 1:
        return [function(part) for part in parts]
    outcomes: dict[int, Outcome] = {}
    pending = iter(range(len(parts)))  # shared, so that each part goes to one thread
    error_handling = np.geterr()
    is_over = threading.Event()

    def work() -> None:
        for number in pending:
            checkpoint()
            outcomes[number] = function(parts[number])

    def help_out() -> None:
        with np.errstate(**error_handling), cancellable(math.inf, is_over.is_set):
            work()

    offers = [_thread.submit(help_out) for _ in range(helpers)]
    try:
        work()
        for offer in offers:
            _withdraw_or_await(offer)
    finally:
        is_over.set()
    return [outcomes[number] for number in range(len(parts))]


def _withdraw_or_await(offer: Future[None]) -> None:
    if offer.cancel():
        return
    while not wait([offer], _CHECKPOINT_SECONDS).done:
        checkpoint()
    offer.result()
