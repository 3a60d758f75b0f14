"""Which classes have a steady state, and what the others do to them."""

import math
from typing import NamedTuple

import numpy as np

from rare_sim.models.queue.stations.network import Network, Visit, visits

_FULL = 1 - 1e-12


class Starvation(NamedTuple):
    """At a station with priorities, the classes from the `first` on pile up without end."""

    station: int
    first: int


def starvations(network: Network) -> list[Starvation]:
    """Also at other stations that are overloaded, where the first class already piles up."""
    if network.day and not network.day.repeats:
        return []
    found = []
    for number, station in enumerate(network.stations):
        if station.turns_away:
            continue
        loads = _patient_loads(network, number).cumsum()
        if loads[-1] >= _FULL:
            first = int((loads >= _FULL).argmax()) if station.has_priorities else 0
            found.append(Starvation(number, first))
    return found


def may_starve(network: Network) -> bool:
    """Whether a class could starve behind impatient ones, whose load depends on how many stay."""
    (station, *_) = network.stations
    if not station.has_priorities or station.turns_away:
        return False
    is_patient = np.array([one.patience is None for one in network.classes])
    is_crowded_out = network.loads[0].cumsum() >= _FULL
    return bool((is_patient & is_crowded_out & (_patient_loads(network, 0).cumsum() < _FULL)).any())


def _patient_loads(network: Network, station: int) -> np.ndarray:
    """By class. Those who give up cannot pile up."""
    return np.where([one.patience is None for one in network.classes], network.loads[station], 0)


def instability(network: Network, class_number: int) -> str:
    """Why the class has no steady state that can be found, with the remedy; otherwise empty."""
    day = network.day
    one = network.classes[class_number]
    may_wait = one.patience is None and network.stations[0].places
    if day and may_wait and not (day.staff.any() if day.repeats else day.staff[-1]):
        fault = "the day has no staff" if day.repeats else "the last interval has no staff"
        return f"{fault}, so the load left is never served; give it a server, or add patience"
    for starvation in starvations(network):
        is_visited = network.loads[starvation.station, class_number] > 0
        if is_visited and class_number >= starvation.first:
            return _reason(network, starvation, class_number)
        if not _has_endless_backlog(network, starvation) and _meets(
            network, starvation, class_number
        ):
            starved = _reason(network, starvation, starvation.first)
            return f"it shares its way with requests that pile up: {starved}"
    return ""


def backlogged_visit(network: Network, starvation: Starvation) -> Visit | None:
    """The visit of which an endless supply waits at the station, if that describes the overload."""
    station = network.stations[starvation.station]
    flows = network.flows[starvation.station]
    own = [flow.visit for flow in flows if flow.class_number == starvation.first]
    is_pooled = station.copies > 1 and station.balance == "least_busy"
    if not station.has_priorities or is_pooled or len(own) != 1:
        return None
    for flow in flows:
        is_in_fork = flow.visit not in network.classes[flow.class_number].route
        if flow.class_number >= starvation.first and is_in_fork:
            return None
    return own[0]


def _has_endless_backlog(network: Network, starvation: Starvation) -> bool:
    return backlogged_visit(network, starvation) is not None


def _meets(network: Network, starvation: Starvation, class_number: int) -> bool:
    """Whether the class is linked to the overloaded station, through any chain of queues."""
    routes = [{visit.station for visit, _ in visits(one.route)} for one in network.classes]
    linked = {starvation.station}
    for _ in routes:
        linked = linked.union(*(route for route in routes if route & linked))
        linked = {number for number in linked if not network.stations[number].is_unlimited}
    return bool(routes[class_number] & linked)


def _reason(network: Network, starvation: Starvation, class_number: int) -> str:
    station = network.stations[starvation.station]
    loads = _patient_loads(network, starvation.station)
    place = f" at station {station.name}" if station.name else ""
    if starvation.first and loads[: starvation.first].any():
        name = network.classes[class_number].name
        load = float(loads[: class_number + 1].sum())
        fault = f"class {name} starves{place}: with those before it, the load is {load:.4g}"
    else:
        fault = f"the load{place} is {loads.sum():.4g}, so the queue grows without end"
    return f"{fault}; {_remedy(network, starvation.station)}"


def _remedy(network: Network, number: int) -> str:
    station = network.stations[number]
    load = float(_patient_loads(network, number).sum()) / _FULL
    if network.day:
        least = math.floor(load * network.day.staff.sum()) + 1
        return f"give servers that add up to at least {least:,}, or start: empty, or patience"
    servers = f"give at least {math.floor(load * station.servers) + 1:,} servers"
    if not station.name:
        return f"{servers}, or waiting_places, or patience"
    return f"{servers}, or {math.floor(load * station.copies) + 1:,} copies"
