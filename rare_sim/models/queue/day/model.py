"""A `queue` whose day varies, and its own forms of that family's methods."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rare_sim.models.interface.contract import (
    DOUBTFUL,
    QUICK,
    SLOW,
    Answer,
    Method,
    OutOfReach,
    PartLevel,
    Schedule,
    Tilt,
)
from rare_sim.models.queue.day import ample, exact, notes, staffing, standard
from rare_sim.models.queue.day.day import OF_THE_ADMITTED, Day
from rare_sim.models.queue.day.exact import Share
from rare_sim.models.queue.day.importance import Tagging
from rare_sim.models.queue.day.run import Customers
from rare_sim.models.queue.parameters import QueueParameters
from rare_sim.models.queue.system import OF_ALL_ARRIVALS, SOJOURNS, TIMES
from rare_sim.models.queue.trace import Trace
from rare_sim.models.validation.times import law_of
from rare_sim.numerics.arrays import Floats
from rare_sim.results.rows import Row
from rare_sim.sampling.sampler import Sampler
from rare_sim.sampling.streams import pilot_stream

_CUSTOMER_SECONDS = 8e-8
_USUAL_ERROR = 0.01
_FEWEST_PILOT_HITS = 8
_PILOT_REPLICATIONS = 16
_SHARED_RUN = 6.0  # seconds up to which one plain run for many rows is the quickest
_QUICK_SOLUTION = 15.0
_NOT_EXPONENTIAL = (
    "for a day, exact needs exponential service and patience, except for a tail where nobody waits"
)


class DayModel:
    def __init__(self, parameters: QueueParameters) -> None:
        places = parameters.waiting_places
        self.parameters = parameters
        self.own_methods = _METHODS
        self.day = Day(
            length=float(parameters.interval or 0),
            counts=np.array(parameters.profile["arrivals"], float),
            staff=np.array(parameters.profile["servers"], np.int64),
            service=law_of(parameters.service),
            patience=law_of(parameters.patience) if parameters.patience else None,
            repeats=parameters.start is None,
            places=math.inf if places is None else places,
        )
        self.shares = functools.lru_cache(maxsize=16)(self._shares)
        self.ample_shares = functools.lru_cache(maxsize=16)(self._ample_shares)
        self.tagging = functools.lru_cache(maxsize=4)(self._tagging)
        self.plain_seconds = functools.lru_cache(maxsize=16)(self._plain_seconds)

    @property
    def load(self) -> float:
        return self.day.load

    def overload(self, measure: str) -> str:
        return self.day.for_row(measure, 1).overload()

    def certainty(self, measure: str, level: Any) -> Answer | None:
        day = self.day.for_row(measure, level.level)
        if overload := day.overload():
            return Answer(level, None, overload)
        if level.part.interval and not day.weights(measure)[level.part.interval - 1]:
            return Answer(level, -math.inf, "nobody arrives in this interval")
        if reason := _impossibility(day, measure, level.level):
            return Answer(level, -math.inf, reason)
        return None

    def tilt(self, route: str | None, measure: str, level: float) -> Tilt:
        raise OutOfReach("a day that varies has no one decay rate; ask for one interval's rates")

    def _shares(self, measure: str, level: float) -> list[Share]:
        """With exponential times in place of any others."""
        day = self.day.for_row(measure, level).with_exponential_times()
        return exact.shares_of(day, measure, level)

    def _ample_shares(self, level: float) -> list[Share]:
        return [Share(late=tail, counted=1.0) for tail in ample.tails(self.day, level).tolist()]

    def _tagging(self, measure: str, level: float) -> Tagging:
        return Tagging(self.day.for_row(measure, level), measure, level)

    def _plain_seconds(self, measure: str, level: float) -> Floats:
        """By a pilot, what `standard` would take for the whole day, and then for each interval."""
        *intervals, whole = self.parameters.parts
        keys = [PartLevel(1, level, part) for part in (whole, *intervals)]
        try:
            sampler = standard.sampler(self.day.for_row(measure, level), measure, keys)
        except OutOfReach:
            return np.full(len(keys), math.inf)
        count = max(sampler.estimator.batch_size, _PILOT_REPLICATIONS)
        seconds = []
        for tally in sampler.sample(pilot_stream(22), count):
            needed = tally.relative_variance / _USUAL_ERROR**2 * tally.events / count
            seconds.append(needed * _CUSTOMER_SECONDS if tally.hits >= _FEWEST_PILOT_HITS else SLOW)
        return np.minimum(seconds, SLOW)

    def annotate(self, row: Row) -> Row:
        return notes.annotate(self.day, self.parameters, row)

    def schedule(self, measure: str, level: float, target: float) -> Schedule:
        day = self.day.for_row(measure, level)
        if _impossibility(day, measure, level):
            raise OutOfReach(f"{measure} is 0 under any staff; choose another measure")
        steady = staffing.steady_staff(day, measure, level, target)
        return staffing.schedule(day, measure, level, target, steady)


def _impossibility(day: Day, measure: str, level: float) -> str:
    """Why the measure is 0, if it is."""
    if measure == "blocking" and not day.turns_away:
        return "nobody is ever turned away"
    if measure == "abandonment" and not (day.patience and day.places):
        return "nobody ever leaves unserved"
    if measure == "tail" and level > day.staff.max() + day.places:
        return f"there are never more than {day.staff.max() + day.places:g} present"
    if measure in OF_THE_ADMITTED and measure not in SOJOURNS and not day.places:
        return "nobody ever waits"
    if measure in TIMES and measure not in OF_ALL_ARRIVALS and day.patience:
        longest = day.patience.support[1] + (measure in SOJOURNS and day.service.support[1])
        return f"nobody stays longer than {longest:g}" if level >= longest else ""
    return ""


def _of_one_queue(model: DayModel, measure: str, keys: Sequence[Any]) -> int:
    """Each level of `loss` is another queue."""
    return sum(key.level == keys[0].level for key in keys) if measure == "loss" else len(keys)


def _share_of(model: DayModel, measure: str, key: PartLevel) -> Share:
    if model.day.is_exponential:
        shares = model.shares(measure, key.level)
    else:
        shares = model.ample_shares(key.level)
    if key.part.interval:
        return shares[key.part.interval - 1]
    return Share(*(model.day.weights(measure) @ np.array(shares)))


def _solve(model: DayModel, measure: str, keys: Sequence[Any]) -> list[Answer]:
    answers = []
    for key in keys:
        whole = _share_of(model, measure, key)
        value = whole.value if measure == "mean_waiting_time" else min(whole.value, 1.0)
        if whole.late > exact.SMALLEST:
            answers.append(Answer(key, math.log(value)))
        elif not whole.counted:
            answers.append(Answer(key, -math.inf, "nobody is admitted in this interval"))
        else:
            answers.append(Answer(key, -math.inf, f"0, or below {exact.SMALLEST:g}"))
    return answers


def _solving_seconds(model: DayModel, measure: str, key: Any, patience: float) -> float:
    if not model.day.is_exponential:
        return QUICK
    seconds = exact.seconds(model.day.for_row(measure, key.level))
    return min(seconds, QUICK) if seconds <= _QUICK_SOLUTION else seconds


def _solver_objection(model: DayModel) -> str:
    return "" if model.day.is_exponential or ample.is_ample(model.day) else _NOT_EXPONENTIAL


def _solver_obstacle(model: DayModel, measure: str, key: Any) -> str:
    if model.day.is_exponential:
        return ""
    if measure == "tail" and ample.is_ample(model.day, _share_of(model, measure, key).value):
        return ""
    return _NOT_EXPONENTIAL


def _standard(model: DayModel, measure: str, keys: Sequence[Any]) -> Sampler:
    return standard.sampler(model.day.for_row(measure, keys[0].level), measure, keys)


def _standard_seconds(model: DayModel, measure: str, key: Any, patience: float) -> float:
    seconds = float(model.plain_seconds(measure, key.level)[key.part.interval or 0])
    return QUICK if seconds <= _SHARED_RUN else seconds


def _tilted(model: DayModel, measure: str, keys: Sequence[Any]) -> Sampler:
    (key,) = keys
    guesses = np.ones(len(model.day))
    if not key.part.interval and exact.seconds(model.day) <= _QUICK_SOLUTION:
        guesses = np.array([share.late for share in model.shares(measure, key.level)])
    return model.tagging(measure, key.level).sampler(key, guesses)


def _tilt_obstacle(model: DayModel, measure: str, key: Any) -> str:
    if measure in OF_THE_ADMITTED and model.day.turns_away:
        return (
            "with waiting_places, is serves only the measures of all arrivals, such as unanswered"
        )
    return ""


def _replay(model: DayModel, measure: str, keys: Sequence[Any]) -> list[Answer]:
    trace = Trace.of(model.parameters)
    patience = np.zeros(0) if trace.patience is None else trace.patience
    log = Customers(np.sort(model.parameters.moments), trace.services, patience)
    day = model.day.for_row(measure, keys[0].level)
    if not day.staff.any():
        raise OutOfReach("the day has no staff; give it a server")
    return standard.replay(day, measure, keys, log)


def _no_log(model: DayModel) -> str:
    if not model.parameters.arrivals.recording:
        return "replay needs a log of arrivals; give them as {file, column}"
    lengths = sorted(Trace.of(model.parameters).lengths)
    if len(lengths) > 1:
        counts = " and ".join(f"{length:,}" for length in lengths)
        return f"replay pairs the columns row by row, but they have {counts} rows"
    return ""


_METHODS = {
    method.name: method
    for method in (
        Method(
            "exact",
            "solver",
            _solve,
            _solving_seconds,
            _of_one_queue,
            _solver_obstacle,
            _solver_objection,
        ),
        Method("is", "accelerated", _tilted, lambda *_: DOUBTFUL / 4, obstacle=_tilt_obstacle),
        Method("standard", "plain", _standard, _standard_seconds, _of_one_queue),
        Method("replay", "replay", _replay, group=_of_one_queue, objection=_no_log),
    )
}
