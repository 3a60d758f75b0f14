"""The ways in which a long wait can come about, and roughly how likely each is."""

import math

import numpy as np

from rare_sim.models.queue.guided.question import Question
from rare_sim.models.queue.guided.station import Station
from rare_sim.models.queue.guided.tail import MOST_HAZARD
from rare_sim.models.queue.guided.window import Cause, Window

NEGLIGIBLE = 12.0  # a cause whose cost is this far above the least is left out
_RISE_GROWTH = 1.25
_LEAST_RISE_GROWTH = 1.05
_RISE_HAZARD_STEP = 0.6
_LEAST_OVERLOAD = 0.01  # in servers


def causes_of(station: Station, question: Question) -> list[Cause]:
    """A shorter wait costs less, but leaves more to chance, such as the customer's own service."""
    causes: list[Cause] = []
    least = math.inf
    own_costs = -question.log_chances(question.waits)
    if not question.waits[-1]:
        least = own_costs[-1]
        causes.append(Cause(least, rise=0.0, wait=0.0, theta=0.0, cap=0.0))
    for wait, own_cost in zip(question.waits.tolist(), own_costs.tolist(), strict=True):
        if not wait or own_cost > least + NEGLIGIBLE:
            continue
        for cause in _wait_causes(station, wait, least - own_cost):
            least = min(least, cause.cost + own_cost)
            causes.append(cause._replace(cost=cause.cost + own_cost))
    return [cause for cause in causes if cause.cost < least + NEGLIGIBLE]


def _wait_causes(station: Station, wait: float, bound: float) -> list[Cause]:
    """The causes of a wait this long, without those that are negligible beside the `bound`."""
    found: list[Cause] = []
    least = bound
    previous = math.inf
    slowest_rise = _slowest_rise(station, wait)
    rise = 0.0
    while station.tail.hazard(rise + wait) < MOST_HAZARD:
        own = Window(station, rise, wait).causes()
        cost = min((cause.cost for cause in own), default=math.inf)
        least = min(least, cost)
        found += own
        is_negligible = cost > max(least + NEGLIGIBLE, previous)
        if is_negligible and rise > slowest_rise:
            break
        previous = cost
        needs_long_jobs = any(one.long_jobs and one.cost < least + NEGLIGIBLE / 2 for one in own)
        rise = _next_rise(station, rise, wait, needs_long_jobs)
    return [cause for cause in found if cause.cost < least + NEGLIGIBLE]


def _slowest_rise(station: Station, wait: float) -> float:
    """The cost may fall again until the fewest long jobs that can do it have had their time."""
    offered_load = station.offered_load
    overload = max(offered_load % 1, _LEAST_OVERLOAD)
    return wait * max(offered_load / overload, station.servers / (station.servers - offered_load))


def _next_rise(station: Station, rise: float, wait: float, needs_long_jobs: bool) -> float:
    """Steps are shorter where long jobs must outlast the window."""
    longest = max(rise * _RISE_GROWTH, rise + wait / 10)
    if not needs_long_jobs:
        return longest
    tail = station.tail
    by_hazard = tail.size(float(tail.hazard(rise + wait)) + _RISE_HAZARD_STEP) - wait
    return float(np.clip(by_hazard, max(rise * _LEAST_RISE_GROWTH, rise + wait / 50), longest))
