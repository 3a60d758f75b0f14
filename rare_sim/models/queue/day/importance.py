"""`is` for a day: a customer is tagged at a random moment, and the time before it is tilted.

Each interval is cut into *strata*. For each stratum, pilots find the tilt of each window under
which the event is common, and then how much of the answer each brings. A path follows one tilt of
one stratum, and is weighted against the mixture of that stratum's tilts. The tagged customer's own
service and patience are averaged out.
"""

import math
import threading
from typing import Any, NamedTuple

import numpy as np

from rare_sim.models.interface.contract import OutOfReach, PartLevel
from rare_sim.models.queue.day.day import Day
from rare_sim.models.queue.day.hall import first_capacity, new_hall
from rare_sim.models.queue.day.memory import backlog_ages, memory_of
from rare_sim.models.queue.day.tilted import FINDING, Paths, Tilts, run_paths
from rare_sim.models.queue.day.windows import Windows
from rare_sim.models.queue.system import OF_ALL_ARRIVALS, SOJOURNS, TIMES
from rare_sim.numerics.arrays import Floats, Integers, log_of, log_sum
from rare_sim.sampling.sampler import Estimator, Sampler
from rare_sim.sampling.streams import new_generator, new_lanes, pilot_stream
from rare_sim.sampling.tally import Tally
from rare_sim.sampling.weights import log_tally

_STRATA = 4  # in an interval, at first
_MOST_HALVINGS = 6
_STEEP = 1.0  # the difference in the logs of two halves
_WEIGHINGS = 2
_FLATTENING = 0.25  # the power to which a tilt's part in the squares is raised
_PATHS = 8  # that share a warm-up, and make one replication
_TUNING_ROWS = 8
_BISECTIONS = 7
_WEIGHING_ROWS = 72
_WANTED_HITS = 0.4
_MOST_GROWTH = 200  # of the customers on a path, by a tilt
_MOST_KEPT = 8  # tilts of a stratum
_UNTILTED = 0.02
_DEFENSIVE = 0.15
_MOST_TUNED = 12  # intervals, for the whole day
_NEGLIGIBLE = 1e-5  # of the likeliest interval's guess
_BATCH_CUSTOMERS = 2**19
_LARGEST_POOL = 2**22


class _Stratum(NamedTuple):
    start: float
    width: float
    tilts: Tilts
    chances: Floats  # of the tilts
    log_size: float  # of the root mean square of a replication in a pilot, times the width


def _stream_of(stratum: _Stratum, step: int) -> np.random.SeedSequence:
    place = np.array([stratum.start, stratum.width]).view(np.uint32).tolist()
    return pilot_stream(20, step, *place)


class Tagging:
    """The strata of one measure and level, which the intervals and the whole day share."""

    def __init__(self, day: Day, measure: str, level: float) -> None:
        self._day = day
        self._measure = measure
        self._level = level
        self._windows = Windows(day, measure, level)
        self._steepest = self._windows.steepest(math.log(_MOST_GROWTH))
        self._warm_ups = memory_of(day) + np.maximum(
            backlog_ages(day), np.roll(backlog_ages(day), -1)
        )
        self._capacity = first_capacity(day)
        self._strata: dict[int, list[_Stratum]] = {}
        self._locks = [threading.Lock() for _ in range(len(day))]

    def sampler(self, key: PartLevel, guesses: Floats) -> Sampler:
        """For the whole day, only the intervals that the `guesses` make likeliest are tilted."""
        weights = (
            self._day.weights(self._measure)
            if not key.part.interval
            else np.eye(1, len(self._day), key.part.interval - 1)[0]
        )
        weights = weights / weights.sum()
        numbers = np.flatnonzero(weights)
        likeliest = numbers[np.argsort(-(weights * guesses)[numbers], kind="stable")[:_MOST_TUNED]]
        shares = weights * guesses
        likeliest = likeliest[shares[likeliest] >= _NEGLIGIBLE * shares.max()]
        strata = []
        for number in numbers.tolist():
            strata += self._tuned(number) if number in likeliest else [self._untilted(number)]
        owners = np.array([self._interval_of(stratum) for stratum in strata])
        widths = np.array([stratum.width for stratum in strata])
        log_weights = np.log(weights[owners] * widths / self._day.length)
        log_sizes = np.log(weights[owners]) + [stratum.log_size for stratum in strata]
        if log_sizes.max() == -math.inf:
            raise OutOfReach("no tilt of the arrivals and services brings the event about")
        is_tuned = np.isin(owners, likeliest)
        chances = np.exp(log_sizes - log_sum(log_sizes))
        chances += _DEFENSIVE * is_tuned / is_tuned.sum() + _UNTILTED / len(strata)
        chances /= chances.sum()
        customers = self._customers()

        def sample(stream: np.random.SeedSequence, count: int) -> list[Tally]:
            counts = new_generator(stream).multinomial(count, chances)
            logs = []
            for index in np.flatnonzero(counts).tolist():
                own = np.random.SeedSequence(stream.entropy, spawn_key=(*stream.spawn_key, index))
                found = self._log_replications(strata[index], own, counts[index])[0]
                logs.append(found + log_weights[index] - math.log(chances[index]))
            return [log_tally(np.concatenate(logs), round(count * customers))]

        batch_size = max(int(_BATCH_CUSTOMERS / customers), 16)
        return Sampler(Estimator([key], batch_size, may_hide_weights=True), sample)

    def _customers(self) -> float:
        """About those of one replication."""
        time = self._warm_ups.mean() - _PATHS * self._windows.scene.edges[0]
        return float(self._day.counts.mean() / self._day.length * time + _PATHS * 20)

    def _interval_of(self, stratum: _Stratum) -> int:
        return int((stratum.start + stratum.width / 2) / self._day.length)

    def _untilted(self, number: int) -> _Stratum:
        tilts = self._windows.tilts(np.zeros(1, np.int64), np.zeros(1))
        length = self._day.length
        return _Stratum(number * length, length, tilts, np.ones(1), -math.inf)

    def _tuned(self, number: int) -> list[_Stratum]:
        with self._locks[number]:
            if number not in self._strata:
                self._strata[number] = self._refined(self._untilted(number))
            return self._strata[number]

    def _refined(self, whole: _Stratum) -> list[_Stratum]:
        """The stratum that counts most is halved, while its halves differ much."""
        strata = self._parts(whole, _STRATA)
        for _ in range(_MOST_HALVINGS):
            largest = int(np.argmax([stratum.log_size for stratum in strata]))
            early, late = self._parts(strata[largest], 2)
            strata[largest : largest + 1] = early, late
            if not abs(early.log_size - late.log_size) > _STEEP:
                break
        return strata

    def _parts(self, stratum: _Stratum, count: int) -> list[_Stratum]:
        width = stratum.width / count
        starts = stratum.start + width * np.arange(count)
        return [
            self._tilted(stratum._replace(start=start, width=width)) for start in starts.tolist()
        ]

    def _tilted(self, stratum: _Stratum) -> _Stratum:
        """With the tilts that bring most of its answer."""
        numbers = np.arange(len(self._windows.windows))
        thetas = self._thetas(stratum)
        chances = np.full(len(numbers), 1 / len(numbers))
        for round_number in range(_WEIGHINGS):
            stratum = stratum._replace(tilts=self._windows.tilts(numbers, thetas), chances=chances)
            stream = _stream_of(stratum, _BISECTIONS + round_number)
            logs, log_credits = self._log_replications(stratum, stream, _WEIGHING_ROWS)
            log_size = (log_sum(2 * logs) - math.log(len(logs))) / 2 + math.log(stratum.width)
            stratum = stratum._replace(log_size=log_size)
            if log_size == -math.inf:
                break
            credits = np.exp((log_credits - log_credits.max()) * _FLATTENING)
            kept = np.append(0, 1 + np.argsort(-credits[1:], kind="stable")[:_MOST_KEPT])
            numbers = numbers[kept]
            thetas = thetas[kept]
            chances = credits[kept] / credits[kept].sum() + _DEFENSIVE / len(kept)
            chances /= chances.sum()
        return stratum

    def _thetas(self, stratum: _Stratum) -> Floats:
        """For each window, the tilt under which its aim is often met, by a noisy bisection."""
        windows = self._windows.windows
        numbers = np.arange(len(windows))
        lows = np.zeros(len(windows))
        highs = self._steepest
        ends = np.array([window.end for window in windows])
        is_for_a_crowd = np.array([window.is_for_a_crowd for window in windows])
        choices = np.tile(numbers, (_TUNING_ROWS, 1))
        for step in range(_BISECTIONS):
            thetas = (lows + highs) / 2
            trial = stratum._replace(tilts=self._windows.tilts(numbers, thetas))
            found = self._run(trial, choices, _stream_of(stratum, step)).findings
            is_crowded = (
                found["present"] >= self._level if self._measure == "tail" else found["is_refused"]
            )
            is_met = np.where(is_for_a_crowd, is_crowded, found["wait"] > ends)
            is_too_steep = is_met.mean(axis=0) > _WANTED_HITS
            highs = np.where(is_too_steep, thetas, highs)
            lows = np.where(is_too_steep, lows, thetas)
        return (lows + highs) / 2

    def _log_replications(
        self, stratum: _Stratum, stream: np.random.SeedSequence, count: int
    ) -> tuple[Floats, Floats]:
        """Their logs; and for each tilt, the log of its part in their paths' squares."""
        generator = np.random.default_rng(stream)
        points = (generator.random((count, 1)) + np.arange(_PATHS)) / _PATHS
        choices = stratum.chances.cumsum()[:-1].searchsorted(points)
        paths = self._run(stratum, choices, stream)
        log_parts = paths.log_ratios + np.log(stratum.chances)
        log_mixture = np.logaddexp.reduce(log_parts, axis=2)
        logs = self._log_scores(paths.findings) - log_mixture
        log_credits = np.logaddexp.reduce(
            log_parts + (2 * logs - log_mixture)[:, :, None], axis=(0, 1)
        )
        return np.logaddexp.reduce(logs, axis=1) - math.log(_PATHS), log_credits

    def _run(self, stratum: _Stratum, choices: Integers, stream: np.random.SeedSequence) -> Paths:
        tilts = stratum.tilts
        day = self._day
        scene = self._windows.scene
        warm_up = self._warm_ups[self._interval_of(stratum)] - scene.edges[tilts.first_cell]
        period = len(day) * day.length
        start = stratum.start + day.repeats * period * math.ceil(warm_up / period)
        moments = start + stratum.width * new_generator(stream).random(len(choices))
        while self._capacity <= _LARGEST_POOL:
            capacity = self._capacity
            paths = Paths(
                moments=moments,
                openings=(moments - warm_up).clip(0),
                choices=choices,
                findings=np.zeros(choices.shape, FINDING),
                log_ratios=np.zeros((*choices.shape, len(tilts.cumulative))),
            )
            hall = new_hall(scene.rules, capacity)
            if run_paths(scene, tilts, paths, hall, hall.words.copy(), new_lanes([], stream)):
                return paths
            self._capacity = max(self._capacity, 2 * capacity)
        raise OutOfReach("the queue grows into the millions; add servers")

    def _log_scores(self, findings: Any) -> Floats:
        """The log of what the tagged customer adds to the measure, on average."""
        day = self._day
        measure = self._measure
        level = self._level
        is_refused = findings["is_refused"] > 0
        if measure in ("tail", "blocking", "loss"):
            is_hit = findings["present"] >= level if measure == "tail" else is_refused
            return np.where(is_hit, 0.0, -math.inf)

        waits = findings["wait"].ravel()
        ends = np.minimum(waits, level) if measure in TIMES else waits
        log_stays = day.patience.log_survival(ends) if day.patience else np.zeros(len(waits))
        log_stays[waits == 0] = 0.0
        log_gone = log_of(-np.expm1(log_stays))
        if measure == "abandonment":
            logs = log_gone
        elif measure == "mean_waiting_time":
            logs = log_of(
                day.patience.limited_mean(waits.clip(max=1e100)) if day.patience else waits
            )
        else:
            log_long = day.service.log_survival(level - ends) if measure in SOJOURNS else -math.inf
            logs = log_stays + np.where(waits > level, 0.0, log_long)
            logs = np.logaddexp(logs, log_gone) if measure in OF_ALL_ARRIVALS else logs
        if_refused = 0.0 if measure in OF_ALL_ARRIVALS else -math.inf
        return np.where(is_refused, if_refused, logs.reshape(is_refused.shape))
