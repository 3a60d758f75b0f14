"""What `check`, `tilt` and `size` are told about a network."""

import math
from collections import Counter
from typing import Any

import numpy as np

from rare_sim.laws.distributions import Gamma
from rare_sim.models.interface.contract import Schedule, Tilt
from rare_sim.models.queue.day import staffing
from rare_sim.models.queue.day.day import Day
from rare_sim.models.queue.stations.importance.congestion import Congestion
from rare_sim.models.queue.stations.network import Fork, Network, Route, Station, Visit, visits
from rare_sim.models.queue.stations.stability import instability


def lines(network: Network) -> list[str]:
    """Each station's load, and each class's route or its share of the load."""
    found = []
    for station, flows, loads in zip(network.stations, network.flows, network.loads, strict=True):
        if station.is_unlimited:
            busy = sum(flow.work for flow in flows)
            found.append(f"station {station.name}: unlimited servers, {busy:.4g} busy on average")
        elif station.name:
            found.append(f"station {station.name}: load {loads.sum():.4g} on {_servers(station)}")
    for number, one in enumerate(network.classes):
        if not one.name:
            continue
        is_routed = network.stations[0].name
        text = _route(network, one.route) if is_routed else f"load {network.loads[0, number]:.4g}"
        found.append(
            "; ".join(filter(None, [f"class {one.name}: {text}", instability(network, number)]))
        )
    return found


def _servers(station: Station) -> str:
    servers = "1 server" if station.servers == 1 else f"{station.servers:,} servers"
    return f"{station.copies:,} copies of {servers}" if station.copies > 1 else servers


def _route(network: Network, route: Route) -> str:
    return " -> ".join(_step(network, step) for step in route)


def _step(network: Network, step: Visit | Fork) -> str:
    chance = f" ({step.probability:.4g} of the requests)" if step.probability < 1 else ""
    if isinstance(step, Visit):
        return network.stations[step.station].name + chance
    alike = Counter(_route(network, branch) for branch in step.branches)
    branches = ", ".join(
        f"{count} x {text}" if count > 1 else text for text, count in alike.items()
    )
    needed = "all" if step.needed == len(step.branches) else str(step.needed)
    return f"{needed} of [{branches}]{chance}"


def tilt(network: Network, load: float) -> Tilt:
    """For each class and each queue on its route, the decay rate of the wait there."""
    records: list[dict[str, Any]] = []
    for number, one in enumerate(network.classes):
        for place in dict.fromkeys(visit.station for visit, _ in visits(one.route)):
            station = network.stations[place]
            if not station.is_unlimited:
                names = {"class": one.name, "station": station.name}
                record = {key: name for key, name in names.items() if name}
                records.append(record | {"decay rate": _decay(network, number, place)})
    decay = min((record["decay rate"] for record in records), default=math.inf)
    note = (
        "the slowest decay of any class's wait at one queue, if all are served; 0 is a heavy tail"
    )
    return Tilt(decay, load, "formula", note, tables={"waits": records} if records else {})


def _decay(network: Network, class_number: int, number: int) -> float:
    station = network.stations[number]
    copies = station.copies if station.balance == "least_busy" else 1
    congestion = Congestion(network, class_number, {number: copies}, cap=math.inf)
    felt = {*congestion.counted, *congestion.blocking}
    laws = [flow.visit.service for flow in network.flows[number] if flow.class_number in felt]
    limit = station.servers * min(law.abscissa for law in laws)
    if not limit or instability(network, class_number):
        return 0.0
    likeliest = congestion.likeliest()
    decay = max(likeliest.times(min(limit / likeliest.tilt, 1)).decay, 0.0)
    return float(f"{decay:.4g}")  # the digits that its approximations leave


def first_schedule(network: Network, measure: str, level: float, target: float) -> Schedule:
    """The steady-state staff for one class of everyone, which simulation then corrects."""
    timetable = network.day
    assert timetable
    rates = timetable.rates.mean(axis=1)
    patience = [one.patience.mean for one in network.classes if one.patience]
    is_impatient = len(patience) == len(rates)
    day = Day(
        length=timetable.length,
        counts=timetable.rates.sum(axis=0) * timetable.length,
        staff=timetable.staff,
        service=Gamma(1, rates.sum() / sum(flow.work for flow in network.flows[0])),
        patience=Gamma(1, 1 / np.average(patience, weights=rates)) if is_impatient else None,
        repeats=timetable.repeats,
        places=network.stations[0].places,
    )
    steady = staffing.steady_staff(day.for_row(measure, level), measure, level, target)
    return Schedule(steady, steady, is_exact=False)
