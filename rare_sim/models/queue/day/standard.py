"""`standard` and `replay` for a day. One run serves every interval and level."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rare_sim.models.interface.contract import Answer, OutOfReach, PartLevel
from rare_sim.models.queue.day.day import Day
from rare_sim.models.queue.day.hall import first_capacity
from rare_sim.models.queue.day.memory import memory_of
from rare_sim.models.queue.day.run import Customers, TooFull, totals_of
from rare_sim.numerics.arrays import Floats, log_of
from rare_sim.sampling.sampler import Estimator, Sampler
from rare_sim.sampling.source import Source
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import log_tally

_CHUNK = 2**15
_BATCH_CUSTOMERS = 2**20
_BATCH_INTERVALS = 2**18
_FEWEST_IN_BATCH = 4
_MOST_IN_REPLICATION = 2**26
_LARGEST_POOL = 2**24


def days_of_a_replication(day: Day) -> int:
    """Enough for its neighbours to be nearly independent."""
    return math.ceil(memory_of(day) / (len(day) * day.length)) if day.repeats else 1


def sampler(day: Day, measure: str, keys: Sequence[PartLevel]) -> Sampler:
    """A batch is one run. If the day repeats, it begins with a replication that is not counted."""
    days = days_of_a_replication(day)
    customers = days * float(day.counts.sum())
    if customers > _MOST_IN_REPLICATION:
        raise OutOfReach("the queue forgets its past too slowly to simulate; add servers")
    levels = sorted({key.level for key in keys})
    warm_up = int(day.repeats)

    def sample(stream: np.random.SeedSequence, count: int) -> list[Tally]:
        run_days = (warm_up + count) * days
        totals = _totals(day, measure, levels, lambda: _drawn(day, stream, run_days), run_days)
        totals = totals.reshape(-1, days, len(day), len(levels) + 1).sum(axis=1)[warm_up:]
        tallies = []
        for key in keys:
            own = totals[:, key.part.interval - 1] if key.part.interval else totals.sum(axis=1)
            logs = log_of(own[:, levels.index(key.level)])
            tallies.append(log_tally(logs, round(count * customers), own[:, -1]))
        return tallies

    batch_size = min(_BATCH_CUSTOMERS / customers, _BATCH_INTERVALS / (days * len(day)))
    estimator = Estimator(
        keys, max(int(batch_size), _FEWEST_IN_BATCH), has_light_tails=day.service.abscissa > 0
    )
    return Sampler(estimator, sample)


def _totals(
    day: Day,
    measure: str,
    levels: Sequence[float],
    chunks: Callable[[], Iterator[Customers]],
    days: int,
) -> Floats:
    capacity = first_capacity(day)
    while capacity <= _LARGEST_POOL:
        try:
            return totals_of(day, measure, levels, chunks(), days * len(day), capacity)
        except TooFull:
            capacity *= 4
    raise OutOfReach("the queue grows into the millions; add servers")


def _drawn(day: Day, stream: np.random.SeedSequence, days: int) -> Iterator[Customers]:
    """Arrivals at the rate 1 are mapped onto the days through the expected count so far."""
    source = Source(stream)
    expected = np.append(0.0, np.tile(day.counts, days).cumsum())
    edges = day.length * np.arange(len(expected))
    passed = 0.0
    while passed < expected[-1]:
        count = min(int(1.1 * (expected[-1] - passed)) + 16, _CHUNK)
        points = passed + source.exponentials(count).cumsum()
        passed = points[-1]
        near = slice(expected.searchsorted(points[0]) - 1, expected.searchsorted(passed) + 1)
        yield Customers(
            arrivals=np.interp(points, expected[near], edges[near], right=math.inf),
            services=day.service.sample(source, count),
            patience=day.patience.sample(source, count) if day.patience else np.zeros(0),
        )


def replay(day: Day, measure: str, keys: Sequence[PartLevel], log: Customers) -> list[Answer]:
    """The logged customers, once, with the staff of the interval that the clock is in."""
    levels = sorted({key.level for key in keys})
    first, last = (log.arrivals[[0, -1]] // day.length).astype(int)
    days = last // len(day) + 1
    totals = _totals(day, measure, levels, lambda: iter([log]), days)
    totals[:first] = 0
    totals[last + 1 :] = 0
    totals = totals.reshape(days, len(day), -1).sum(axis=0)
    note = f"one pass over {len(log.arrivals):,} customers, with no interval of confidence"
    answers = []
    for key in keys:
        own = totals[key.part.interval - 1] if key.part.interval else totals.sum(axis=0)
        total = own[levels.index(key.level)]
        is_count = measure not in ("tail", "mean_waiting_time")
        hits = int(total) if is_count or (measure == "tail" and not total) else None
        trials = int(own[-1]) if measure != "tail" else len(log.arrivals)
        log_value = math.log(total / own[-1]) if total else -math.inf
        answers.append(Answer(key, log_value, note, trials=trials, hits=hits))
    return answers
