"""The rows whose answer needs no method: 0, 1, infinite, or undefined without a steady state."""

import math

from rare_sim.models.interface.contract import Answer
from rare_sim.models.queue.stations.blocks import Subject
from rare_sim.models.queue.stations.exact.stays import felt_flows
from rare_sim.models.queue.stations.network import Network, Route, Visit, visits
from rare_sim.models.queue.stations.stability import instability
from rare_sim.models.queue.system import OF_ALL_ARRIVALS, SOJOURNS, TIMES


def certainty(network: Network, subject: Subject) -> Answer | None:
    number = subject.class_number
    one = network.classes[number]
    if reason := instability(network, number):
        return Answer(subject.key, None, reason)
    is_empty = network.day and subject.interval and not subject.arrival_rate(network)
    if is_empty and subject.measure != "tail":
        return Answer(subject.key, -math.inf, "nobody of this class arrives in this interval")
    if reason := _impossibility(network, subject):
        return Answer(subject.key, -math.inf, reason)
    may_end_unserved = subject.measure == "sojourn_time" and one.patience
    if (
        subject.measure in SOJOURNS
        and subject.level < _shortest(one.route)
        and not may_end_unserved
    ):
        return Answer(subject.key, 0.0, "the services alone take longer than that")
    if subject.measure.startswith("mean") and _has_infinite_mean(network, number):
        reason = "the tail of a service time is so heavy that the mean wait is infinite"
        return Answer(subject.key, math.inf, f"{reason}; use a measure with levels")
    return None


def _impossibility(network: Network, subject: Subject) -> str:
    """Why the measure is 0, if it is."""
    measure = subject.measure
    one = network.classes[subject.class_number]
    station = network.stations[0]
    is_shared = station.discipline == "processor_sharing"
    is_pushed_out = station.discipline == "preemptive" and subject.class_number
    may_wait = not is_shared and bool(station.places)
    if measure in ("blocking", "loss"):
        return "" if network.turns_away else "nobody is ever turned away"
    if measure == "abandonment":
        return "" if one.patience and may_wait else "nobody of this class ever leaves unserved"
    if measure == "tail":
        most = (network.day.staff.max() if network.day else station.servers) + station.places
        return f"there are never more than {most:g} present" if subject.level > most else ""
    if measure in OF_ALL_ARRIVALS and (network.turns_away or (one.patience and may_wait)):
        return ""
    if measure in (*SOJOURNS, "mean_sojourn_time"):
        longest = _longest(network, one.route)
        if one.patience and not is_shared and not is_pushed_out:
            longest = one.patience.support[1] + max(
                x.service.support[1] for x, _ in visits(one.route)
            )
        is_beyond = measure in TIMES and subject.level >= longest
        return f"nobody stays longer than {longest:g}" if is_beyond else ""
    if is_shared:
        return "under processor_sharing every service starts at once; use the measure sojourn_time"
    if not may_wait:
        return "nobody ever waits"
    if measure in TIMES and one.patience and subject.level >= one.patience.support[1]:
        return f"nobody waits longer than {one.patience.support[1]:g}"
    return ""


def _shortest(route: Route) -> float:
    total = 0.0
    for step in (step for step in route if step.probability == 1):
        if isinstance(step, Visit):
            total += step.service.support[0]
        else:
            total += sorted(map(_shortest, step.branches))[step.needed - 1]
    return total


def _longest(network: Network, route: Route) -> float:
    """An upper bound, which is infinite wherever there is a queue."""
    total = 0.0
    for step in route:
        if isinstance(step, Visit):
            is_unlimited = network.stations[step.station].is_unlimited
            total += step.service.support[1] if is_unlimited else math.inf
        else:
            total += sorted(_longest(network, branch) for branch in step.branches)[step.needed - 1]
    return total


def _has_infinite_mean(network: Network, class_number: int) -> bool:
    """A long wait needs one long job for each spare server, as in a queue without classes."""
    one = network.classes[class_number]
    if one.patience or network.turns_away or (network.day and not network.day.repeats):
        return False
    for visit in _awaited(one.route):
        station = network.stations[visit.station]
        if station.is_unlimited or station.discipline == "processor_sharing":
            continue
        flows = felt_flows(network, class_number, visit.station)
        pooled = station.copies if station.balance == "least_busy" else 1
        ahead = [x for x in flows if not station.has_priorities or x.class_number <= class_number]
        patient = [x for x in ahead if not network.classes[x.class_number].patience]
        offered = sum(flow.work for flow in patient) * pooled / station.copies
        index = min(flow.visit.service.tail_index for flow in flows)
        if (station.servers * pooled - math.floor(offered)) * (index - 1) <= 1:
            return True
    return False


def _awaited(route: Route) -> set[Visit]:
    """The visits that a request cannot do without, once it has made them."""
    found = set()
    for step in route:
        if isinstance(step, Visit):
            found.add(step)
        elif step.needed == len(step.branches):
            found.update(*map(_awaited, set(step.branches)))
    return found
